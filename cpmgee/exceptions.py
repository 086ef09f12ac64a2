"""The package's errors and warnings."""

from __future__ import annotations

import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, TypeVar

from statsmodels.tools.sm_exceptions import ConvergenceWarning

_Answer = TypeVar("_Answer")


class InputError(ValueError):
    """The data or the options cannot be used; the message says why."""


class SizeLimitError(InputError):
    """A request is past one of the stated size limits."""


class NoSolutionError(InputError):
    """The estimating equations have no solution on these data."""


class CPMGEEWarning(UserWarning):
    """A result needs care before it is reported."""


class FewClustersWarning(CPMGEEWarning):
    """The clusters are too few for the interval or test asked for."""


class DetectionLimitWarning(CPMGEEWarning):
    """A detection limit leaves a quantity undetermined."""


class SeparationWarning(ConvergenceWarning):
    """A term orders the outcomes perfectly, so its slope is infinite."""


class Caution(NamedTuple):
    """A note for the summary, which is also a warning if it has a category."""

    text: str
    category: type[Warning] | None = None

    @property
    def line(self) -> str:
        """The text as a summary prints it."""
        return f"{'Warning' if self.category else 'Note'}: {self.text}"


#: The warnings given so far in this thread's call, if it gives each only once.
_GIVEN: ContextVar[set[Any] | None] = ContextVar("given", default=None)
#: The warnings that this thread has held back, if it is showing a result.
_HELD: ContextVar[list[Caution] | None] = ContextVar("held", default=None)


@contextmanager
def warning_once() -> Iterator[None]:
    """Leave out any warning that only repeats an earlier one, perhaps with other numbers."""
    token = _GIVEN.set(set() if _GIVEN.get() is None else _GIVEN.get())
    try:
        yield
    finally:
        _GIVEN.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[Caution]]:
    """Collect this thread's warnings in a list, and issue none."""
    held: list[Caution] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def gist(message: str) -> tuple[str, frozenset[str]]:
    """Return what makes two messages the same: their words less any numbers, and their names."""
    name = r"(?<!\w)'[^']*'"
    return re.sub(rf"{name}|-?\d[\d.,]*(e[-+]\d+)?", "", message), frozenset(
        re.findall(name, message)
    )


def warn(message: str, category: type[Warning] = CPMGEEWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if (held := _HELD.get()) is not None:
        if all(gist(one.text) != gist(message) for one in held):
            held.append(Caution(message, category))
        return
    if (given := _GIVEN.get()) is not None:
        if gist(message) in given:
            return
        given.add(gist(message))
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("cpmgee", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of(cautions: Iterable[Caution]) -> None:
    """Issue those of some cautions that are warnings."""
    for caution in cautions:
        if caution.category:
            warn(caution.text, caution.category)


class Kept(Generic[_Answer]):
    """Answers that are worked out once, and give their warnings each time they are asked for."""

    def __init__(self) -> None:
        self._found: dict[Any, tuple[_Answer, list[Caution]]] = {}

    def answer(self, key: Any, work: Callable[[Any], _Answer]) -> _Answer:
        """Return ``work(key)``."""
        if key not in self._found:
            with held_warnings() as cautions:
                self._found[key] = work(key), cautions
        found, cautions = self._found[key]
        warn_of(cautions)
        return found


def quoted(values: Iterable[Any], most: int = 5) -> str:
    """List the first few values for a message."""
    items = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return " Did you mean ...?" for the nearest known name, or "" if none is near."""
    lowered = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.55)
    return f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` in lower case if it is one of ``choices``, or refuse it."""
    choices = list(choices)
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise InputError(
        f"Unknown {argument} {value!r}.{suggestion(value, choices)} "
        f"The choices are {quoted(choices, len(choices))}."
    )
