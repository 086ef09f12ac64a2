"""The covariates of a fit, and the design at new values of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.formula import Formula, expression
from cpmgee.design.frame import Frame
from cpmgee.design.matrix import MatrixBuilder, Variables, unseen
from cpmgee.design.scaling import Scaling
from cpmgee.exceptions import InputError, quoted, suggestion

#: Fitted rows that are rebuilt beside every set of new rows, as a check on the formula.
PROBES = 64


@dataclass(frozen=True)
class Unavailable:
    """Stands for a name in a saved formula whose value could not be saved."""


@dataclass(frozen=True)
class DesignRows:
    """Rows to predict for: their labels (m,), and the solver's design for the complete ones."""

    index: pd.Index
    complete: Array
    exog: Array
    offset: Array


@dataclass(frozen=True)
class Covariates:
    """All that it takes to build the design again.

    Attributes
    ----------
    formula : Formula
    names : mapping
        The functions and constants that the formula takes from its caller.
    variables : Variables
        The columns that its right side reads, for the n rows kept, in the caller's order.
    order : (n,) int
        The rows of ``variables`` as they stand in the sample.
    column_names : list of str
        patsy's names for all k columns, those absorbed by the intercepts included.
    term_slices : dict of slice
        Each term's place among those k.
    scaling : Scaling
    exog : (n, p)
        The fitted design on the solver's scale.
    offset_name : str or None
    offset_centre : float
    """

    formula: Formula
    names: Mapping[str, Any]
    variables: Variables
    order: Array
    column_names: list[str]
    term_slices: dict[str, slice]
    scaling: Scaling
    exog: Array
    offset_name: str | None = None
    offset_centre: float = 0.0

    @cached_property
    def slope_names(self) -> list[str]:
        """The names of the p slopes."""
        return [self.column_names[column] for column in self.scaling.kept]

    @cached_property
    def terms(self) -> dict[str, Array]:
        """The slopes that belong to each term that has any."""
        kept = self.scaling.kept
        found = {
            name: np.flatnonzero((span.start <= kept) & (kept < span.stop))
            for name, span in self.term_slices.items()
        }
        return {name: slopes for name, slopes in found.items() if len(slopes)}

    @cached_property
    def builder(self) -> MatrixBuilder:
        """The formula with its categories and transforms, learnt again from the fitted rows."""
        lost = [name for name, value in self.names.items() if isinstance(value, Unavailable)]
        if lost:
            raise InputError(
                f"The formula needs {quoted(lost)}, which a saved fit cannot hold. "
                f"Open it with cpmgee.load(path, namespace={{{lost[0]!r}: ...}})."
            )
        return MatrixBuilder(self.formula, self.names, self.variables)

    def design_rows(self, new: Any, offset: Any = None) -> DesignRows:
        """Build the design at new rows; one with a missing value is marked, not refused."""
        frame = Frame(self._as_table(new), "new")
        columns = {name: frame.column(name, "prediction") for name in self.variables}
        complete = np.ones(len(frame), dtype=bool)
        for name in required(self.formula.factors, columns):
            complete &= columns[name].notna().to_numpy()
        offsets = self._offsets(frame, offset)
        complete &= ~np.isnan(offsets)
        rows = np.flatnonzero(complete)

        # New rows go through the formula beside some fitted ones. If those come out changed, a
        # term depends on its company, as x - x.mean() does, and the new rows would be wrong.
        probes = np.unique(np.linspace(0, len(self.exog) - 1, PROBES).astype(int))
        joined = {
            name: _join(name, fitted, self.order[probes], tidying.settle(columns[name], rows))
            for name, fitted in self.variables.items()
        }
        variables = Variables(joined, len(probes) + len(rows))
        matrix = self.builder.build(variables)
        self._check_probes(matrix[: len(probes)], probes)
        undefined = [np.zeros(variables.size, dtype=bool), *variables.undefined.values()]
        defined = ~np.any(undefined, axis=0)[len(probes) :]
        complete[rows[~defined]] = False
        matrix = matrix[len(probes) :][defined]
        for constant in self.scaling.constants:
            if not np.allclose(matrix @ constant, 1.0, atol=1e-6):
                involved = [self.column_names[column] for column in np.flatnonzero(constant)]
                raise InputError(
                    f"{quoted(involved)} made a constant in the fitted rows, so the fit says "
                    "nothing about other values. Predict at the same value."
                )
        return DesignRows(frame.index, complete, self.scaling.apply(matrix), offsets[complete])

    def grid(self, values: Mapping[str, Any]) -> pd.DataFrame:
        """Cross the given values, with the other covariates at their median or mode."""
        typical = {name: self.typical(name) for name in self.variables}
        if self.offset_name:
            typical.setdefault(self.offset_name, self.offset_centre)
        for name in values:
            self.check_name(name, typical)
        axes = {name: pd.Series(one if np.ndim(one) else [one]) for name, one in values.items()}
        shape = [len(axis) for axis in axes.values()]
        limits.GRID_ROWS.check(int(np.prod(shape, dtype=float)), "The grid", "Give fewer values.")
        places = np.indices(shape).reshape(len(shape), int(np.prod(shape)))
        crossed = {name: axes[name].array.take(at) for name, at in zip(axes, places, strict=True)}
        rest = {name: value for name, value in typical.items() if name not in crossed}
        return pd.DataFrame({**crossed, **rest}, index=pd.RangeIndex(places.shape[1]))

    def check_name(self, name: str, known: Any = None) -> None:
        """Refuse a name that is not a covariate."""
        known = self.variables if known is None else known
        if name not in known:
            raise InputError(
                f"{name!r} is not a covariate of this model.{suggestion(name, known)} "
                f"Its covariates are {quoted(known, 12) or 'none'}."
            )

    def is_discrete(self, name: str) -> bool:
        """Say whether the model treats a variable as categories."""
        column = self.variables[name]
        in_c = any(name in expression(code).categorical for code in self.formula.factors)
        return in_c or tidying.is_categorical(column) or column.dtype.kind == "b"

    def observed_values(self, name: str) -> list[Any]:
        """Return a variable's distinct values, in order."""
        return list(tidying.used_categories(self.variables[name].astype("category")).categories)

    def typical(self, name: str) -> Any:
        """Return a variable's mode if it is discrete, and otherwise its median."""
        column = self.variables[name]
        return column.mode().iloc[0] if self.is_discrete(name) else column.median()

    def _as_table(self, new: Any) -> Any:
        """Name the columns of a plain array, for a model that was fitted to one."""
        is_record = getattr(getattr(new, "dtype", None), "names", None)
        unnamed = isinstance(new, np.ndarray | list | tuple) and not is_record
        if self.formula.text is not None or not (unnamed or isinstance(new, pd.DataFrame)):
            return new
        if isinstance(new, pd.DataFrame):
            return new.rename(columns=str)
        array, names = np.asarray(new), list(self.variables)
        array = array.reshape((-1, 1) if len(names) == 1 else (1, -1)) if array.ndim == 1 else array
        if array.ndim != 2 or array.shape[1] != len(names):
            raise InputError(
                f"new has shape {array.shape}, but the model has {len(names)} covariates."
            )
        return pd.DataFrame(array, columns=names)

    def _offsets(self, frame: Frame, offset: Any) -> Array:
        if offset is None and self.offset_name is None:
            return np.zeros(len(frame))
        if offset is None and self.offset_name not in frame:
            raise InputError(
                f"The model has an offset, so new needs a column {self.offset_name!r}, or pass "
                "offset= (0 for none)."
            )
        given: Any = self.offset_name if offset is None else offset
        given = given if isinstance(given, str) or np.ndim(given) else np.full(len(frame), given)
        column = tidying.settle(frame.argument(given, "offset"), np.arange(len(frame)))
        return tidying.numbers(column, "offset") - self.offset_centre

    def _check_probes(self, matrix: Array, probes: Array) -> None:
        changed = list(self.term_slices)
        if matrix.shape[1] == len(self.column_names):
            error = self.scaling.apply(matrix) - self.exog[probes]
            if np.abs(error).max(initial=0.0) < 1e-6:
                return
            inverse = np.linalg.inv(self.scaling.transform)
            moved = ~(np.abs(error @ inverse).max(axis=0) < 1e-7 * np.abs(inverse).max(axis=0))
            changed = [name for name, at in self.terms.items() if moved[at].any()] or changed
        raise InputError(
            f"Cannot predict: {quoted(changed)} no longer gives the fitted rows the values they "
            "had. A term that depends on the other rows, such as x - x.mean(), does that: use "
            "center(), standardize() or a column made beforehand. So does a function changed "
            "since the fit."
        )


def required(codes: list[str], columns: Mapping[str, Any]) -> list[str]:
    """Return the columns in which a missing value costs the row."""
    parts = [part for part in map(expression, codes) if not part.handles_missing]
    return [name for name in columns if any(name in part.values for part in parts)]


def _join(name: str, fitted: pd.Series, rows: Array, new: pd.Series) -> pd.Series:
    """Append new values to these rows of a fitted column, in that column's type."""
    probes = tidying.settle(fitted, rows)
    if not len(new):
        return probes
    if tidying.is_categorical(fitted):
        known, values = fitted.cat.categories, tidying.used_categories(new.astype("category"))
        places = tidying.find_labels(known, values.categories)
        if (places < 0).any():
            seen = tidying.used_categories(fitted).categories
            raise unseen(name, values.categories[places < 0], seen)
        codes = np.append(probes.cat.codes, np.append(places, -1)[values.codes]).astype(int)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype))
    if tidying.is_categorical(new) and not tidying.is_text(new):
        new = tidying.settle(tidying.tidy(np.asarray(new), name), np.arange(len(new)))
    if fitted.dtype.kind in "mM" or new.dtype.kind in "mM":
        if new.dtype.kind != fitted.dtype.kind:
            raise InputError(
                f"Column {name!r} was {fitted.dtype} in the fit, but is {new.dtype} in new."
            )
        return pd.concat([probes, new], ignore_index=True)
    numbers = tidying.numbers(new, f"Column {name!r} of new")
    if fitted.dtype.kind == "b":
        if not np.isin(numbers, (0, 1)).all():
            raise unseen(name, np.setdiff1d(numbers, (0, 1)), (False, True))
        numbers = numbers.astype(bool)
    return pd.Series(np.concatenate([probes.to_numpy(), numbers]))
