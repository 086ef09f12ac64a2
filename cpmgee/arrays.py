"""The array type, and the small array operations that every layer shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Elements in one block of a blocked computation: temporaries this small stay in cache.
BLOCK = 2**17


def allows_underflow(function: _Function) -> _Function:
    """Let a function's tiny probabilities become 0, even under ``np.errstate(all="raise")``."""

    @wraps(function)
    def allowing(*args: Any, **keywords: Any) -> Any:
        # A new one each time: before NumPy 2, threads cannot share an errstate.
        with np.errstate(under="ignore"):
            return function(*args, **keywords)

    return cast(_Function, allowing)


def blocks(count: int, width: int = 1, budget: int = BLOCK) -> Iterator[slice]:
    """Cut ``count`` items of ``width`` elements each into slices of ``budget`` elements."""
    size = max(1, budget // max(1, width))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def runs_of(ordered: Array) -> Iterator[tuple[int, slice]]:
    """Yield each value of some integers that are in order, with the run of it."""
    values, starts = np.unique(ordered, return_index=True)
    return zip(values.tolist(), map(slice, starts, [*starts[1:], len(ordered)]), strict=False)


def seams(starts: Array) -> Array:
    """Return the last place of each run that another follows, given the runs' starts and end."""
    return starts[1:-1] - 1


def take_rows(matrix: Array, rows: Array) -> Array:
    """Return ``matrix[rows]`` in column-major order, the layout of every tall matrix here."""
    return matrix.T.take(rows, axis=1).T


def column_major(matrix: Array) -> Array:
    """Do as `numpy.asfortranarray`, but by blocks, which is faster for a tall matrix."""
    if matrix.flags.f_contiguous:
        return matrix
    found = np.empty(matrix.shape, order="F")
    for block in blocks(len(matrix), 8 * matrix.shape[1]):
        found[block] = matrix[block]
    return found


def take(values: Any, rows: slice | Array) -> Any:
    """Return some rows of a vector or a tall matrix, or None of None."""
    if values is None:
        return None
    return values[rows] if values.ndim == 1 or isinstance(rows, slice) else take_rows(values, rows)


def centred_within(values: Array, group: Array, counted: Array | None = None) -> Array:
    """Return (n, k) values less the mean of the ``counted`` rows of each one's group."""
    sizes, found = np.maximum(np.bincount(group, counted), 1), np.empty(values.shape, order="F")
    for target, column in zip(found.T, values.T, strict=True):
        totals = np.bincount(group, column if counted is None else column * counted)
        np.subtract(column, (totals / sizes)[group], out=target)
    return found


def apply_columns(operator: Any, matrix: Array) -> Array:
    """Return ``operator @ matrix`` without the row-major copy that SciPy would make."""
    product = np.empty((operator.shape[0], matrix.shape[1]), order="F")
    for column in range(matrix.shape[1]):
        product[:, column] = operator @ matrix[:, column]
    return product


def row_dot(left: Array, right: Array) -> Array:
    """Return the inner product of each row of ``left`` with the same row of ``right``."""
    return np.einsum("ij,ij->i", left, right)


def largest(values: Array) -> float:
    """Return the largest absolute value, or 0 if there is none."""
    return float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0)))


def distinct(keys: Array) -> Array:
    """Return the distinct values of some integers in order, faster than `numpy.unique` does."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])]


def first_of_each(codes: Array) -> Array:
    """Return where each of the codes 0, 1, 2 and so on first stands, given that all of them do."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first
