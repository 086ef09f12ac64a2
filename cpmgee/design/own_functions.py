"""Clear a factor's calls of unknown functions, without evaluating all its code for each row.

If every other step is known to work row by row, only those calls can let one row reach another.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design import sealed, steps
from cpmgee.design.evaluation import Factor
from cpmgee.exceptions import InputError


def is_cleared(factor: Factor, rows: Array) -> bool:
    """Say whether a factor is sure to give each of these rows the same value on its own.

    False decides nothing: the factor as a whole may yet do so.
    """
    try:
        return _Inspected(factor, rows).row_wise
    except InputError:
        return False


class _Inspected(Factor):
    """A factor evaluated again, in which a call may prove to work row by row."""

    def __init__(self, factor: Factor, rows: Array) -> None:
        self._rows = rows
        super().__init__(factor.part.code, factor.scope, factor.memory, None, factor.as_floats)

    def _is_row_wise(self, function: Any, args: Any, keywords: dict[str, Any]) -> bool:
        if super()._is_row_wise(function, args, keywords):
            return True
        given = [*args, *keywords.values()]
        places = [place for place, one in enumerate(given) if self._runs_along(one)]
        fixed = [one for place, one in enumerate(given) if place not in places]
        # A method's object, or a list, could hold a column that no trial would reach.
        if not (self.row_wise and self._is_fixed(fixed)) or hasattr(function, "__self__"):
            return False

        def call(*columns: Any) -> Any:
            instead = dict(zip(places, columns, strict=True))
            own = [instead.get(place, one) for place, one in enumerate(given)]
            return function(*own[: len(args)], **dict(zip(keywords, own[len(args) :], strict=True)))

        columns = [given[place] for place in places]
        whole = call(*(one.copy() for one in columns))
        if not self._runs_along(whole) or self._in_order(whole) is not whole:
            return False
        # A function that asks for its argument's type may treat a sealed column in another way.
        if _same(sealed.row_by_row(call, columns), whole):
            return True
        return _same_alone(call, columns, np.asarray(whole), self._rows)

    def _is_fixed(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(map(self._is_fixed, value))
        return steps.is_constant(value) and not self._runs_along(value)


def _same_alone(call: Callable[..., Any], columns: list[Any], whole: Array, rows: Array) -> bool:
    """Say whether a call gives each of these rows its number in ``whole`` with no other there."""
    if not columns or whole.dtype.kind not in "iubf":
        return False
    pairs = np.column_stack([rows, rows])  # Some functions treat a single row as a scalar.
    for some in np.split(pairs, [10]):  # Most functions that fail do so at once.
        try:
            each = zip(*(_copies(column, some) for column in columns), strict=True)
            alone = np.array([_numbers(call(*own)) for own in each])
        except Exception:  # The trial of the whole factor will report it.
            return False
        if len(some) and not _same(alone, whole[some]):
            return False
    return True


def _copies(column: Any, pairs: Array) -> Iterator[Any]:
    """Yield a column at each pair of rows, as a factor's code would see it there."""
    if isinstance(column, pd.Series):
        return (tidying.take(column, pair) for pair in pairs)
    return (column[pair] for pair in pairs) if isinstance(column, np.ndarray) else iter(())


def _numbers(value: Any) -> Array:
    return value.to_numpy(copy=True) if isinstance(value, pd.Series) else np.array(value)


def _same(first: Any, second: Any) -> bool:
    """Say whether two results are exactly equal, since a later step may swell any difference."""
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    return bool(pd.Series(first.ravel()).equals(pd.Series(second.ravel())))
