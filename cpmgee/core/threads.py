"""Work on blocks of rows in several threads. The results do not depend on their number."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

_Result = TypeVar("_Result")
#: Fewer blocks than this do not repay the start of the threads.
_LEAST_BLOCKS = 4
#: Memory, and not arithmetic, limits more threads than this.
_MOST_THREADS = 4
#: From this many rows, a pass over them is worth a thread.
MANY_ROWS = 50_000
_LIMITING = threading.Lock()


def count() -> int:
    """Return the number of threads to use: the cores, or ``OMP_NUM_THREADS`` if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores or 1, _MOST_THREADS, int(asked) if asked.isdigit() else _MOST_THREADS), 1)


def each(
    function: Callable[[Any], _Result], items: Iterable[Any], least: float = _LEAST_BLOCKS
) -> Iterator[_Result]:
    """Yield the function of each item in order, with only a few results held at once."""
    items = list(items)
    if len(items) < least or (threads := count()) == 1 or not (pool := _started(threads)):
        yield from map(function, items)
        return
    state: Any = np.geterr()  # A new thread does not inherit it.

    def work(item: Any) -> _Result:
        with np.errstate(**state):
            return function(item)

    with pool:
        pending: deque[Future[_Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _started(threads: int) -> ThreadPoolExecutor | None:
    """Return a pool whose threads have all started, or None if the system does not allow them."""
    pool, gate = ThreadPoolExecutor(threads), threading.Event()
    try:
        for _ in range(threads):
            pool.submit(gate.wait)  # While those before it wait, each needs a thread of its own.
    except RuntimeError:
        pool.shutdown(wait=False)
        return None
    finally:
        gate.set()
    return pool


def run(function: Callable[[Any], Any], items: Iterable[Any]) -> None:
    """Call a function that fills in its own part of some arrays, for each item."""
    deque(each(function, items), maxlen=0)


def together(rows: int, *calls: Callable[[], Any]) -> list[Any]:
    """Return the results of a few calls, made at once if each has enough rows to work on."""
    return list(each(lambda call: call(), calls, 2 if rows >= MANY_ROWS else np.inf))


@contextmanager
def own_cores(rows: int) -> Iterator[None]:
    """Keep BLAS to one thread during a large fit. Its idle ones would spin on the cores."""
    # Were a second fit to do so meanwhile, it would restore that limit and not the user's.
    if rows < MANY_ROWS or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
