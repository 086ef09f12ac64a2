"""Show that a function of the caller's computes each row from that row alone.

It is called once with sealed columns, which allow only steps that work row by row. If it asks
nothing else of them, then no row could have reached another.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from threading import Event
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

#: Besides ufuncs, the functions of NumPy that work row by row...
_FUNCTIONS = (np.clip, np.round, np.where, np.select, np.column_stack)
#: ...the methods that do...
_METHODS = {"abs", "astype", "between", "clip", "isna", "mask", "notna", "pow", "round", "where"}
_METHODS |= {"copy", "fillna", "to_numpy"}
#: ...and the keywords that leave them so, as ``limit`` and ``out`` would not.
_KEYWORDS = {"lower", "upper", "min", "max", "a_min", "a_max", "decimals", "dtype", "default"}
_NUMBERS = (int, float, np.number, np.bool_)
_TYPES = (int, float, bool, np.int64, np.float64)


class _Sealed(NDArrayOperatorsMixin):
    """A column, with the event that tells of a refused step on any column of the same call."""

    def __init__(self, column: Any, refusal: Event) -> None:
        self._column, self._refusal = column, refusal

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **keywords: Any) -> Any:
        if method != "__call__" or ufunc.signature or ufunc.nout > 1:
            self._refuse()
        return self._apply(ufunc, *args, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function not in _FUNCTIONS or (function is np.where and len(args) == 1):
            self._refuse()
        if function in (np.select, np.column_stack):  # They alone take lists of columns.
            lists = [[self._opened(one) for one in some] for some in args[:2]]
            return self._apply(partial(function, *lists), *args[2:], **keywords)
        return self._apply(function, *args, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name == "values":
            return _Sealed(self._column.values, self._refusal)
        if name not in _METHODS:
            self._refuse()
        return partial(self._apply, getattr(self._column, name))

    def _refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        self._refusal.set()  # The function may catch the error, and go on.
        raise TypeError("This step may read other rows.")

    __array__ = __bool__ = __float__ = __getitem__ = __iter__ = __len__ = __setitem__ = _refuse

    def _apply(self, function: Any, /, *args: Any, **keywords: Any) -> _Sealed:
        if not keywords.keys() <= _KEYWORDS:
            self._refuse()
        named = {name: self._opened(one) for name, one in keywords.items()}
        try:
            return _Sealed(function(*map(self._opened, args), **named), self._refusal)
        except Exception:  # One row's failure could decide what is done with the others.
            self._refuse()

    def _opened(self, value: Any) -> Any:
        """Return an argument of a step, which must be a sealed column or one fixed value."""
        if isinstance(value, _Sealed) and np.ndim(value._column) == 1:
            return value._column
        if value is None or isinstance(value, (*_NUMBERS, str)) or any(value is t for t in _TYPES):
            return value
        self._refuse()


def row_by_row(function: Callable[..., Any], columns: list[Any]) -> Any:
    """Return a function of some columns if it takes only row-wise steps, and otherwise None."""
    refusal = Event()
    try:
        found = function(*(_Sealed(one, refusal) for one in columns))
    except Exception:  # Whatever the function cannot do with a sealed column proves nothing.
        return None
    return found._column if isinstance(found, _Sealed) and not refusal.is_set() else None
