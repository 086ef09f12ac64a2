"""A formula's right side as it was fitted, and its value at new rows."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.evaluation import Factor, Memory, Scope, agree, evaluate
from cpmgee.design.expression import TOLERANT, expression
from cpmgee.design.formula import Formula
from cpmgee.design.matrix import MatrixBuilder, unseen
from cpmgee.design.own_functions import is_cleared
from cpmgee.exceptions import InputError, quoted

#: The most distinct rows, of the fit and of a prediction, that are tried one at a time.
FITTED_ALONE, NEW_ALONE = 5000, 200


@dataclass(frozen=True)
class Unavailable:
    """Stands for a name in a saved formula whose value is not to be had, for this reason."""

    reason: str = "which a saved fit cannot hold"


class Learnt(NamedTuple):
    """What the fitted rows teach: the dummies' coding, and each factor's knots and constants.

    ``unproven`` lists the factors that are not known to treat each row on its own.
    """

    builder: MatrixBuilder
    memories: dict[str, Memory]
    unproven: list[str]


@dataclass(frozen=True)
class Terms:
    """All that it takes to evaluate the right side again.

    Attributes
    ----------
    formula : Formula
    scope : Scope
        The columns that it reads, at the rows kept and in the caller's order; and a copy of what
        it takes from the caller.
    constants : dict
        What it computed from whole columns, such as ``age.median()``, by its code.
    detached : list of str
        The factors that took a value for each row from outside the data.
    from_fit : Learnt or None
        None after loading, since patsy's objects cannot be saved.
    """

    formula: Formula
    scope: Scope
    constants: dict[str, Any]
    detached: list[str]
    from_fit: Learnt | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        builder: MatrixBuilder,
        factors: Mapping[str, Factor],
        rows: Array,
        also: Mapping[str, pd.Series],
    ) -> Terms:
        """Keep what predictions need of the evaluated factors, and nothing of the other rows.

        ``also`` holds any columns to keep that the formula does not read.
        """
        columns, names, constants, detached = dict[str, pd.Series](), {}, dict[str, Any](), []
        for code, factor in factors.items():
            needed, own, is_detached = factor.needs()
            constants |= own
            if is_detached:
                detached.append(code)
            for name in (*factor.part.values, *factor.part.calls):
                if name in needed and name in factor.scope.columns and name in factor.part.values:
                    columns[name] = factor.scope.columns[name]
                if name in needed and name in factor.scope.names and not is_detached:
                    names[name] = _private_copy(factor.scope.names[name])
        kept = {
            name: _without_unused_text(tidying.take(one, rows))
            for name, one in (columns | dict(also)).items()
        }
        learnt = _learnt(builder, factors, constants)
        return cls(builder.formula, Scope(kept, len(rows), names), constants, detached, learnt)

    @cached_property
    def learnt(self) -> Learnt:
        """What the fit learnt, or after loading the same from the saved rows."""
        for name, value in self.scope.names.items():
            if isinstance(value, Unavailable):
                raise InputError(
                    f"The formula needs {name!r}, {value.reason}. Open the fit with "
                    f"cpmgee.load(path, namespace={{{name!r}: ...}})."
                )
        if self.detached:
            raise reads_other_rows(self.detached)
        if self.from_fit:
            return self.from_fit
        every, known = np.ones(self.scope.size, dtype=bool), Memory(self.constants)
        factors = {code: evaluate(code, self.scope, known, every) for code in self.formula.factors}
        if lost := [code for code, factor in factors.items() if factor.missing.any()]:
            raise reads_other_rows(lost)
        return _learnt(MatrixBuilder(self.formula, factors, np.arange(len(every))), factors, {})

    @cached_property
    def dependent(self) -> list[str]:
        """The factors that give some fitted row another value when it is on its own."""
        return [
            code
            for code in self.learnt.unproven
            if self._differs_alone(code, self.scope, FITTED_ALONE, unless_cleared=True)
        ]

    def fitted_matrix(self) -> Array:
        """Build the design of the fitted rows anew."""
        return self._matrix(self.scope)[0]

    def at(
        self, columns: Mapping[str, pd.Series], usable: Array, instead: Any = None
    ) -> tuple[Array, Array]:
        """Return the design of new rows, and which they are: those usable that lack nothing.

        ``instead`` may give some factors' values, by their code, in place of those computed.
        """
        if self.dependent:
            raise reads_other_rows(self.dependent)
        usable, strict = usable.copy(), [expression(code) for code in self.formula.factors]
        for name, column in columns.items():
            if any(name in part.values and not part.functions & TOLERANT for part in strict):
                usable &= ~np.asarray(column.array.isna())
        if not len(rows := np.flatnonzero(usable)):
            return np.empty((0, len(self.learnt.builder.column_names))), usable
        fitted = self.scope.columns
        new = {
            name: _like(fitted[name], tidying.take(columns[name], rows), name) for name in fitted
        }
        scope = replace(self.scope, columns=new, size=len(rows))
        for code in self.learnt.unproven:
            if self._differs_alone(code, scope, NEW_ALONE) or self._differs_among_fitted(
                code, scope
            ):
                raise reads_other_rows([code])
        matrix, usable[rows] = self._matrix(scope, instead)
        return matrix, usable

    def _matrix(self, scope: Scope, instead: Any = None) -> tuple[Array, Array]:
        factors = {code: evaluate(code, scope, one) for code, one in self.learnt.memories.items()}
        for code, values in (instead or {}).items():
            factors[code].value = values
        complete = ~np.any([np.zeros(scope.size), *(one.missing for one in factors.values())], 0)
        return self.learnt.builder.build(factors, np.flatnonzero(complete)), complete

    def _differs_among_fitted(self, code: str, new: Scope) -> bool:
        """Say whether a factor gives any new row another value when the fitted rows are there."""
        fitted, memory = self.scope, self.learnt.memories[code]
        used = fitted.columns.keys() & expression(code).values
        columns = {
            k: pd.concat([fitted.columns[k], new.columns[k]], ignore_index=True) for k in used
        }
        both = evaluate(code, replace(new, columns=columns, size=fitted.size + new.size), memory)
        return not agree(evaluate(code, new, memory).value, both.value[fitted.size :]).all()

    def _differs_alone(
        self, code: str, scope: Scope, most: int, unless_cleared: bool = False
    ) -> bool:
        """Say whether a factor gives any distinct row another value when no other row is there.

        Past ``most`` distinct rows it tries that many, evenly in order, with each column's ends.
        ``unless_cleared`` leaves only those ends to try if the factor `is_cleared` for the rest.
        """
        memory, used = self.learnt.memories[code], expression(code).values
        scope = replace(scope, columns={k: one for k, one in scope.columns.items() if k in used})
        factor = evaluate(code, scope, memory)
        value = factor.value
        ranks = np.array([pd.factorize(one, sort=True)[0] for one in scope.columns.values()])
        ranks = ranks.reshape(-1, scope.size) if scope.columns else np.zeros((1, scope.size))
        twin = ranks[0]
        for more in ranks[1:]:
            twin = np.unique(twin * (scope.size + 1) + more, return_inverse=True)[1]
        _, first, twin = np.unique(twin, True, True)

        def at(rows: Array) -> Any:
            return value[rows] if np.ndim(value) == 2 else tidying.take(value, rows)

        if not agree(value, at(first[twin])).all():
            return True
        spread = first[np.linspace(0, len(first) - 1, min(len(first), most)).astype(int)]
        if unless_cleared and is_cleared(factor, spread):
            spread = spread[:0]
        for row in dict.fromkeys([*ranks.argmax(axis=1), *ranks.argmin(axis=1), *spread]):
            pair = np.array([row, row])  # Some functions treat a single row as a scalar.
            try:
                alone = evaluate(code, scope.take(pair), memory).value
            except InputError:
                return True
            if not agree(at(pair), alone).all():
                return True
        return False


def reads_other_rows(codes: list[str]) -> InputError:
    """Return the error for terms that cannot be carried to new rows."""
    return InputError(
        f"Cannot predict: {quoted(codes)} no longer gives the fitted rows the values they had, or "
        "gives a row another value on its own. A term that reads other rows, such as a rank or a "
        "lag, does that: make it a column beforehand. So does a function changed since the fit."
    )


def _learnt(builder: MatrixBuilder, factors: Mapping[str, Factor], constants: Any) -> Learnt:
    memories = {
        code: Memory(constants or one.memory.constants, one.memory.transforms)
        for code, one in factors.items()
    }
    return Learnt(builder, memories, [code for code, one in factors.items() if not one.row_wise])


def _private_copy(value: Any) -> Any:
    """Copy a caller's value if it can be, so that nothing done to it later changes a prediction."""
    if not (callable(value) or isinstance(value, ModuleType)):
        with suppress(TypeError, NotImplementedError):
            return copy.deepcopy(value)
    return value


def _without_unused_text(column: pd.Series) -> pd.Series:
    """Forget the text of the rows left out, which a saved fit must not hold."""
    if not tidying.is_text(column):
        return column
    return pd.Series(tidying.used_categories(column), name=column.name)


def _like(fitted: pd.Series, new: pd.Series, name: str) -> pd.Series:
    """Return new values of a column in the type that it had in the fit."""
    what, kind = f"Column {name!r} of new", fitted.dtype.kind
    if tidying.is_categorical(fitted):
        values = tidying.used_categories(new.astype(pd.CategoricalDtype()))
        places = tidying.find_labels(fitted.cat.categories, values.categories)
        if (places < 0).any():
            raise unseen(
                name, values.categories[places < 0], tidying.used_categories(fitted).categories
            )
        return pd.Series(
            pd.Categorical.from_codes(np.append(places, -1)[values.codes], dtype=fitted.dtype)
        )
    if tidying.is_categorical(new) and not tidying.is_text(new):
        new = tidying.tidy(np.asarray(new), what)
    if kind == "m" and new.dtype.kind in "iuf":
        return pd.Series(pd.to_timedelta(tidying.floats(new), unit="D"))
    if kind in "mM" or new.dtype.kind in "mM":
        zones = [getattr(one.dtype, "tz", None) for one in (fitted, new)]
        if new.dtype.kind != kind or (zones[0] is None) != (zones[1] is None):
            raise InputError(
                f"Column {name!r} was {fitted.dtype} in the fit, but is {new.dtype} in new."
            )
        return new.dt.tz_convert(zones[0]) if zones[0] else new
    values = tidying.floats(new, what)
    tidying.numbers(pd.Series(values), what)
    if kind == "b":
        if len(odd := np.setdiff1d(values[~np.isnan(values)], (0, 1))):
            raise unseen(name, odd, (False, True))
        return tidying.tidy(pd.Series(values).astype("boolean"), what)
    if (
        kind in "iu"
        and (np.isnan(values) | ((values == np.rint(values)) & (abs(values) < 2**63))).all()
    ):
        return (
            new if new.dtype.kind in "iu" else tidying.tidy(pd.Series(values).astype("Int64"), what)
        )
    return pd.Series(values)
