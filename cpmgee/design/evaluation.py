"""Evaluate one factor of a formula, watching each step.

Watching shows three things that the result alone cannot: the rows in which a missing value was
silently turned into a number; the constants, such as a column's median, that predictions must
reuse; and whether every step is known to treat each row on its own.
"""

from __future__ import annotations

import ast
import copy
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design import expression as syntax
from cpmgee.design import steps
from cpmgee.design.expression import expression
from cpmgee.design.formula import PATSY_NAMES, RESERVED
from cpmgee.exceptions import InputError

_ARRAYS = (list, np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


class Coded(NamedTuple):
    """What ``C()`` returns here: its arguments, so that no Python loop codes the rows."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Scope:
    """What a formula's code can see.

    Attributes
    ----------
    columns : mapping of tidy columns
    size : int
        Their length.
    names : mapping
        The functions and values that come from the caller.
    wraps : bool
        Whether integers overflow, and booleans add as a logical or, as they do in NumPy. That is
        so only for a fit that was saved in format 1.
    index : pandas.Index or None
        The caller's own row labels, if they are distinct. The code sees its columns under them,
        so that it can line them up with a Series of the caller's.
    """

    columns: Mapping[str, pd.Series]
    size: int
    names: Mapping[str, Any]
    wraps: bool = False
    index: pd.Index | None = None

    def take(self, rows: Array) -> Scope:
        """Return the scope at some of its rows."""
        columns = {name: tidying.take(column, rows) for name, column in self.columns.items()}
        return Scope(columns, len(rows), self.names, self.wraps)


@dataclass(frozen=True)
class Memory:
    """What a factor learnt from the fitted data, by the code of the step that learnt it.

    Attributes
    ----------
    constants : dict
        The value of each step that gave no column, such as ``age.median()``.
    transforms : dict
        patsy's stateful transforms, such as a spline with its knots.
    """

    constants: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, Any] = field(default_factory=dict)


class Factor:
    """A piece of a formula's code, evaluated on the n rows of a scope.

    Parameters
    ----------
    code : str
    scope : Scope
    memory : Memory
    learn_from : (n,) bool, optional
        The rows from which to learn what is not yet in the memory. Without it nothing is learnt.
    as_floats : str
        The dtype kinds of the columns to read as floats.

    Attributes
    ----------
    value : tidy column, or (n, k) array
    coding : Coded or None
        The arguments of ``C()``, if that is the outermost call.
    row_wise : bool
        Whether every step is known to compute each row from that row alone.
    """

    def __init__(
        self, code: str, scope: Scope, memory: Memory, learn_from: Array | None, as_floats: str = ""
    ) -> None:
        self.part, self.scope, self.memory = expression(code), scope, memory
        self.as_floats, self.learnt_from = as_floats, learn_from
        self.row_wise = not any(
            isinstance(one, steps.UNWATCHED) for one in ast.walk(self.part.root)
        )
        self._results, self._gaps = dict[str, Any](), dict[str, Array]()
        self._evaluate()

    def relearn(self, rows: Array) -> None:
        """Let the stateful transforms learn from other rows. No step before them runs again."""
        stale = list(self.memory.transforms)
        for known in (self._results, self.memory.constants, self.memory.transforms):
            for step in [step for step in known if any(one in step for one in stale)]:
                del known[step]
        self.learnt_from = rows.copy()
        self._evaluate()

    @property
    def missing(self) -> Array:
        """The rows whose value is missing, or was made up from one that is, as ``nan > 0`` is."""
        calls = (
            one
            for one in ast.walk(self.part.root)
            if syntax.function_of(one) in syntax.MISSING_TESTS
        )
        tested = {self.part.source(one) for call in calls for one in syntax.operands(call)}

        def lost(node: ast.expr) -> Any:
            if (step := self.part.source(node)) in self.memory.constants or step in tested:
                return False
            found, function = self._gaps_at(node), syntax.function_of(node)
            for place, one in enumerate(syntax.operands(node)):
                forgiven = function in syntax.TOLERANT and (place or function not in syntax.CHOICES)
                found = found | (lost(one) & ~(self._gaps_at(one) & bool(forgiven)))
            return found

        return _gaps(self.value) | lost(self.part.root)

    @property
    def in_days(self) -> bool:
        """Whether it is a date or a duration, or took one as a number of days."""
        kinds = {
            one.dtype.kind for name, one in self.scope.columns.items() if name in self.part.values
        }
        converted = self.memory.transforms or "m" in self.as_floats
        return not self.coding and bool(
            {self.value.dtype.kind, *(kinds if converted else ())} & set("mM")
        )

    def needs(self) -> tuple[set[str], dict[str, Any], bool]:
        """Return the names and the constants that it takes to evaluate the code at new rows.

        The last result says whether a step took a value for each row from outside the data, so
        that new rows can have none.
        """
        names, constants, pending, detached = set(), {}, [self.part.root], False
        while pending:
            if (step := self.part.source(node := pending.pop())) in self.memory.constants:
                constants[step] = copy.deepcopy(self.memory.constants[step])
                continue
            names.add(syntax.name_of(node) or "")
            pending += syntax.operands(node)
            if step in self._gaps and not self.scope.columns.keys() & expression(step).values:
                detached = True
                for name in expression(step).values:
                    if getattr(self.scope.names.get(name), "ndim", 0) == 2:
                        raise InputError(
                            f"The formula reads the table {name!r}, whose rows could not follow "
                            "the rows that are dropped or predicted. Put its columns in data, and "
                            "name them directly."
                        )
        return names, constants, detached

    def _gaps_at(self, node: ast.expr) -> Any:
        column = self.scope.columns.get(syntax.name_of(node) or "")
        return (
            self._gaps.get(self.part.source(node), np.False_) if column is None else _gaps(column)
        )

    def _evaluate(self) -> None:
        part, scope, self.coding = self.part, self.scope, None
        if part.bare in scope.columns:
            self.value: Any = scope.columns[part.bare or ""]
            return
        values = {
            name: tidying.widen(scope.names[name]) for name in part.values if name in scope.names
        }
        for name in scope.columns.keys() & part.values:
            column = scope.columns[name]
            array = tidying.floats(column) if column.dtype.kind in self.as_floats else column.array
            values[name] = pd.Series(array, scope.index, name=name, copy=True)
        known = {
            name: one for name, one in scope.names.items() if callable(one) and name not in RESERVED
        }
        functions = {**PATSY_NAMES, "Q": values.__getitem__, **known}
        visible = functions | {name: one for name, one in values.items() if name not in part.calls}
        visible |= {"_step_": self._step, "_call_": self._call, "_count_": self._count}
        with _explained(part.code):
            value = eval(steps.instrumented(part.code), visible)
        if isinstance(value, Coded):
            self.coding, value = value, value.data
        self.value = self._as_column(value)
        if not self.memory.transforms:
            self._results = {}

    def _as_column(self, value: Any) -> Any:
        what, size = f"The term {self.part.code!r}", self.scope.size
        if not isinstance(value, _ARRAYS) and np.ndim(value):
            value = np.asarray(value)
        if not self._runs_along(value):
            raise InputError(f"{what} does not have one value for each of the {size:,} rows.")
        value = self._in_order(value)
        if np.ndim(value) == 2 and not self.coding:
            with _explained(self.part.code):
                return tidying.widen(np.asarray(value)).astype(float, copy=False)
        return tidying.tidy(value, what)

    def _in_order(self, value: Any) -> Any:
        """Put back the rows of a result that sorting or grouping has rearranged."""
        index = pd.RangeIndex(len(value)) if self.scope.index is None else self.scope.index
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(index):
            places = index.get_indexer(value.index.get_level_values(-1))
            if np.array_equal(np.sort(places), np.arange(len(index))):
                return value.iloc[np.argsort(places)]
        return value

    def _runs_along(self, value: Any) -> bool:
        is_array = isinstance(value, _ARRAYS) and getattr(value, "ndim", 1) in (1, 2)
        return is_array and len(value) == self.scope.size

    def _step(self, step: str, trusted: bool, compute: Callable[[], Any]) -> Any:
        """Run one step of the code, unless its result is known."""
        for known in (self.memory.constants, self._results):
            if step in known:
                return known[step]
        before, reads = self.row_wise, expression(step).values
        value = self._results[step] = compute()
        if self._runs_along(value):
            self._gaps[step] = _gaps(self._in_order(value))
        elif steps.is_constant(value):
            if self.learnt_from is not None:
                value = self.memory.constants[step] = tidying.widen(value)
            self.row_wise, trusted = before, True
        self.row_wise &= trusted or not self.scope.columns.keys() & reads
        return value

    def _call(self, step: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
        """Call a function of the code, or stand in for one of patsy's."""
        if function is patsy.builtins.C:
            return Coded(*args, **keywords)
        if kind := getattr(function, "__patsy_stateful_transform__", None):
            return self._transform(step, kind, args, keywords)
        if self.scope.columns.keys() & expression(step).values:
            self.row_wise &= self._is_row_wise(function, args, keywords)
        return function(*args, **keywords)

    def _is_row_wise(self, function: Any, args: Any, keywords: dict[str, Any]) -> bool:
        return steps.is_row_wise(function, args, keywords, self._runs_along)

    def _transform(self, step: str, kind: Any, args: Any, keywords: dict[str, Any]) -> Any:
        """Apply a stateful transform, which learns only from rows that are finite and kept."""
        what, size = f"The input of {step}", self.scope.size
        inputs = {
            place: one if np.ndim(one) == 2 else tidying.floats(tidying.tidy(one, what), what)
            for place, one in [*enumerate(args), ("x", keywords.get("x"))]
            if self._runs_along(one) and (place in (0, "x") or np.ndim(one) == 2)
        }
        sizes = np.abs(np.column_stack([np.zeros(size), *inputs.values()])).max(axis=1)

        def run(method: Any, rows: Array) -> Any:
            at = {place: np.asarray(one)[rows] for place, one in inputs.items()}
            named = {name: at.get(name, one) for name, one in keywords.items()}
            return method(*(at.get(place, one) for place, one in enumerate(args)), **named)

        rows = np.isfinite(sizes)
        kept = rows if self.learnt_from is None else rows & self.learnt_from
        if not kept.any():
            return sizes
        if step not in self.memory.transforms:
            transform = kind()
            given = inspect.signature(transform.memorize_chunk).bind(*args, **keywords).arguments
            width = math.prod(np.shape(one)[1] for one in inputs.values() if np.ndim(one) == 2)
            width = max(width, given.get("df") or 0, np.size(given.get("knots", [])))
            limits.check_design({step: width}, size)
            run(transform.memorize_chunk, kept)
            transform.memorize_finish()
            self.memory.transforms[step] = transform
        try:
            found = np.asarray(run(self.memory.transforms[step].transform, rows))
        except NotImplementedError:  # A row that is to be dropped lies beyond a spline's knots.
            found = np.asarray(run(self.memory.transforms[step].transform, rows := kept))
        if not rows.all():
            whole = np.empty((size, *found.shape[1:]))
            whole.T[...], whole[rows] = np.where(np.isinf(sizes), np.inf, np.nan), found
            found = whole
        return pd.Series(found, self.scope.index) if found.ndim == 1 else found

    def _count(self, value: Any) -> Any:
        """Return booleans as integers, for a sum."""
        is_boolean = getattr(getattr(value, "dtype", None), "kind", "") == "b"
        return value * 1 if is_boolean and not self.scope.wraps else value


def evaluate(
    code: str, scope: Scope, memory: Memory | None = None, learn_from: Array | None = None
) -> Factor:
    """Evaluate a factor with its columns as they are, or as floats where that matters.

    Integers keep their labels and their last digit, so they are tried first. Floats never overflow,
    hold a missing value that NumPy can work with, and give a duration in days.
    """

    def attempt(as_floats: str) -> Factor:
        known = memory or Memory()
        own = Memory(dict(known.constants), dict(known.transforms))
        return Factor(code, scope, own, learn_from, as_floats)

    part = expression(code)
    columns = [scope.columns[name] for name in part.values if name in scope.columns]
    try:
        first = attempt("")
    except InputError:
        with suppress(InputError):
            if any(column.dtype.kind in "iubm" for column in columns):
                return attempt("iubm")
        raise
    computes = any(isinstance(one, ast.BinOp) for one in ast.walk(part.root))
    whole = [column for column in columns if column.dtype.kind in "iu"]
    if whole and not scope.wraps and (computes or part.functions - PATSY_NAMES.keys()):
        with suppress(InputError):
            if not any((column.abs() >= 2**53).any() for column in whole):
                second = attempt("iu")
                if not agree(_numbers_of(first.value), _numbers_of(second.value)).all():
                    return second
    return first


def agree(first: Any, second: Any) -> Array:
    """Say in which rows two values of a factor are the same, rounding aside."""
    if np.shape(first) != np.shape(second):
        return np.zeros(len(first), dtype=bool)
    if not (_is_numeric(first) and _is_numeric(second)):
        return np.asarray(first, dtype=str) == np.asarray(second, dtype=str)
    a, b = (one if np.ndim(one) == 2 else tidying.floats(one)[:, None] for one in (first, second))
    scale = np.abs(a).max(initial=0.0, where=np.isfinite(a))
    return np.asarray(np.isclose(a, b, 1e-9, 1e-13 * scale, equal_nan=True).all(axis=1))


def _numbers_of(value: Any) -> Any:
    """Return a value with its categories numbered as they appear, whatever their labels."""
    if np.ndim(value) == 1 and tidying.is_categorical(value):
        return pd.Series(pd.factorize(value)[0])
    return value


def _is_numeric(value: Any) -> bool:
    return value.dtype.kind in "iubf"


def _gaps(value: Any) -> Any:
    missing = np.asarray(pd.isna(value.array if isinstance(value, pd.Series) else value))
    return missing.any(axis=1) if missing.ndim == 2 else missing


@contextmanager
def _explained(code: str) -> Iterator[None]:
    """Turn any failure of a formula's code into an error that names the code."""
    try:
        with np.errstate(all="ignore"):  # The NaNs and infinities are reported by name.
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        if "outermost knots" in message:
            message = (
                "a value lies outside the range of a bs() spline. Widen lower_bound and "
                "upper_bound, or use cr()"
            )
        elif "Categorical" in message or "category" in message:
            message += ". A column in it holds text where numbers are needed"
        raise InputError(f"The formula failed at {code!r}: {message}.") from error
