"""The covariates of a fit, and the design at new values of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array, take
from cpmgee.design import columns as tidying
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.design.scaling import Scaling
from cpmgee.design.strata import Strata
from cpmgee.design.terms import Terms, reads_other_rows
from cpmgee.exceptions import InputError, quoted, suggestion


@dataclass(frozen=True)
class DesignRows:
    """Rows to predict for: their labels (m,), and the solver's design for the complete ones."""

    index: pd.Index
    complete: Array
    exog: Array
    offset: Array
    stratum: Array | None = None

    def __getitem__(self, rows: slice) -> DesignRows:
        """Take a run of rows, all of which are complete."""
        return self.picked(self.index[rows], self.complete[rows], rows)

    def picked(self, index: pd.Index, complete: Array, rows: slice | Array) -> DesignRows:
        """Return some of the complete rows, under other labels."""
        return DesignRows(
            index, complete, self.exog[rows], self.offset[rows], take(self.stratum, rows)
        )


@dataclass(frozen=True)
class Covariates:
    """The right side of a fitted formula, with the map from its columns to the solver's.

    Attributes
    ----------
    source : Terms
    order : (n,) int
        The rows of `variables` as they stand in the sample.
    column_names : list of str
        patsy's names for all k columns, those absorbed by the intercepts included.
    term_slices : dict of slice
        Each term's place among those k.
    scaling : Scaling
    exog : (n, p)
        The fitted design on the solver's scale, with the columns of any scale term last.
    offset_name : str or None
    offset_centre : float
    strata : Strata or None
    """

    source: Terms
    order: Array
    column_names: list[str]
    term_slices: dict[str, slice]
    scaling: Scaling
    exog: Array
    offset_name: str | None = None
    offset_centre: float = 0.0
    strata: Strata | None = None

    @property
    def formula(self) -> Formula:
        """The formula."""
        return self.source.formula

    @property
    def variables(self) -> Mapping[str, pd.Series]:
        """The columns that the right side reads, for the n rows kept, in the caller's order."""
        return self.source.scope.columns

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
    def term_factors(self) -> dict[str, tuple[str, ...]]:
        """The code of the factors of each of those terms."""
        return {name: self.formula.named[name] for name in self.terms}

    @cached_property
    def term_variables(self) -> dict[str, list[str]]:
        """The variables that each of them reads."""
        return {name: self.reads(codes) for name, codes in self.term_factors.items()}

    def reads(self, codes: Iterable[str]) -> list[str]:
        """Return the variables that some factors read."""
        read = dict.fromkeys(name for code in codes for name in expression(code).values)
        return [name for name in read if name in self.variables]

    @cached_property
    def n_location(self) -> int:
        """The number of slopes that come before those of any scale term."""
        return sum(not self.formula.is_scale(name) for name in self.slope_names)

    @cached_property
    def scale_variables(self) -> list[str]:
        """The variables that change the spread."""
        read = (own for term, own in self.term_variables.items() if self.formula.is_scale(term))
        return list(dict.fromkeys(name for own in read for name in own))

    @property
    def transform(self) -> Array:
        """The matrix, (p, p), that takes the solver's slopes to the user's."""
        return self.scaling.transform

    @property
    def origin(self) -> Array:
        """The row whose covariates are all zero, on the solver's scale, (p,)."""
        return -self.scaling.centre @ self.transform

    def location(self, exog: Array) -> Array:
        """Return rows of the solver's design with 0 in the columns of any scale term."""
        width = self.n_location
        return exog if width == exog.shape[-1] else exog * (np.arange(exog.shape[-1]) < width)

    def spread(self, exog: Array, slopes: Array) -> Array | None:
        """Return sigma at those rows, or None if the model has no scale term."""
        width = self.n_location
        return None if width == exog.shape[-1] else np.exp(exog[..., width:] @ slopes[width:])

    @cached_property
    def curved_terms(self) -> list[str]:
        """The terms that are part of a spline or a polynomial, whose slopes nobody reports."""
        curved = set(filter(self.is_curved, self.variables))
        return [term for term, names in self.term_variables.items() if curved & set(names)]

    def is_strata(self, name: Any) -> bool:
        """Say whether a variable is the one that names the strata."""
        return self.strata is not None and name == self.strata.name

    def check_unchanged(self) -> None:
        """Refuse to go on if the formula no longer gives the fitted design."""
        # A function of the caller's may have changed at any time, and the rest only in a file.
        if changed := self._changed_terms() if self.source.learnt.unproven else self._changed_once:
            raise reads_other_rows(changed)

    def design_rows(self, new: Any, offset: Any = None) -> DesignRows:
        """Build the design at new rows; one with a missing value is marked, not refused."""
        frame = Frame(self._as_table(new), "new")
        columns = {name: frame.column(name, "prediction") for name in self.variables}
        offsets = self._offsets(frame, offset)
        self.check_unchanged()
        usable, stratum = ~np.isnan(offsets), None
        if self.strata:
            stratum = self.strata.find(columns[self.strata.name])
            usable &= stratum >= 0
        matrix, complete = self.source.at(columns, usable)
        for constant in self.scaling.constants:
            if not np.allclose(matrix @ constant, 1.0, atol=1e-6):
                involved = [self.column_names[column] for column in np.flatnonzero(constant)]
                raise InputError(
                    f"{quoted(involved)} made a constant in the fitted rows, so the fit says "
                    "nothing about other values. Predict at the same value."
                )
        return DesignRows(
            frame.index,
            complete,
            self.scaling.apply(matrix),
            offsets[complete],
            take(stratum, complete),
        )

    def with_factors(self, row: pd.DataFrame, values: Mapping[str, pd.Series]) -> Array:
        """Return the solver's design at copies of a row, with these values for some factors."""
        frame = Frame(row.iloc[[0] * len(next(iter(values.values())))], "new")
        columns = {name: frame.column(name, "prediction") for name in self.variables}
        return self.scaling.apply(self.source.at(columns, np.ones(len(frame), bool), values)[0])

    def grid(self, values: Mapping[str, Any]) -> pd.DataFrame:
        """Cross the given values, with the other covariates at their median or mode."""
        typical = {name: self.typical(name) for name in self.variables}
        if self.offset_name:
            typical.setdefault(self.offset_name, self.offset_centre)
        for name in values:
            self.check_name(name, typical)
        axes = {name: self._axis(name, value) for name, value in values.items()}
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
        return (
            in_c
            or self.is_strata(name)
            or tidying.is_categorical(column)
            or column.dtype.kind == "b"
        )

    def is_indicator(self, name: str) -> bool:
        """Say whether a numeric variable takes only the values 0 and 1."""
        column = self.variables[name]
        return column.dtype.kind in "iuf" and bool(column.dropna().isin([0, 1]).all())

    def is_curved(self, name: str) -> bool:
        """Say whether a numeric variable has several columns of its own, as in a spline."""
        own = [code for code in self.factors_of(name) if self.reads([code]) == [name]]
        binned = any(expression(code).functions & {"C", "cut", "qcut"} for code in own)
        if binned or self.is_discrete(name):
            return False
        terms = [term for term in self.formula.terms if set(term) & set(own)]
        beside = [frozenset(term) - set(own) for term in terms]
        wide = any(self.is_wide(code) for term in terms for code in term if code in own)
        return wide or len(set(beside)) < len(beside)

    def is_wide(self, code: str) -> bool:
        """Say whether a factor that is not categorical has several columns."""
        return any(f"{self.formula.label(code)}[1]" in name for name in self.column_names)

    def factors_of(self, name: str) -> list[str]:
        """Return the code of the factors that read a variable."""
        return [code for code in self.formula.factors if name in expression(code).values]

    def partners(self, name: str, spread: bool = True) -> list[str]:
        """Return the other variables of its terms, and if asked those that change the spread."""
        terms = [[expression(code).values for code in term] for term in self.formula.terms]
        shared = [sum(term, ()) for term in terms if any(name in read for read in term)]
        shared.append(tuple(self.scale_variables) if spread else ())
        return [one for one in self.variables if one != name and any(one in s for s in shared)]

    def variable_of(self, code: str) -> str | None:
        """Return the variable that a factor is, as it stands or within ``C()``; else None."""
        part = expression(code)
        coded = part.categorical if code.startswith("C(") else ()
        return next((one for one in (part.bare, *coded) if one in self.variables), None)

    def reference(self, name: str) -> Any:
        """Return the value of a discrete variable that has no slope of its own, or its first."""
        values, names = self.observed_values(name), "".join(self.slope_names)
        labels = [self.formula.label(code) for code in self.factors_of(name)]
        plain = [one for one in values if not any(f"{at}[T.{one}]" in names for at in labels)]
        return (plain or values)[0]

    def unlisted_category(self, term: str) -> str | None:
        """Return the reference of a term that is one categorical factor, if it has one."""
        names = [self.slope_names[slope] for slope in self.terms[term]]
        if not all(name.startswith(f"{term}[T.") for name in names):
            return None
        with suppress(InputError):  # A loaded fit may lack a function that the term calls.
            known = self.source.learnt.builder.categories[self.term_factors[term][0]]
            return next((str(one) for one in known if f"{term}[T.{one}]" not in names), None)
        return None

    def observed_values(self, name: str) -> list[Any]:
        """Return a variable's distinct values, in order."""
        return list(
            tidying.used_categories(self.variables[name].astype(pd.CategoricalDtype())).categories
        )

    def typical(self, name: str) -> Any:
        """Return a variable's mode if it is discrete, and otherwise its median."""
        column = self.variables[name]
        return column.mode().iloc[0] if self.is_discrete(name) else column.dropna().median()

    def _axis(self, name: str, value: Any) -> pd.Series:
        """Return one value or several of a covariate as a column; a duration's number is days."""
        axis = pd.Series(tidying.widen(value if np.ndim(value) else [tidying.widen(value)]))
        is_duration = name in self.variables and self.variables[name].dtype.kind == "m"
        return pd.to_timedelta(axis, unit="D") if is_duration and axis.dtype.kind in "iuf" else axis

    def _as_table(self, new: Any) -> Any:
        """Read a named Series as a column, and name the columns of a plain array."""
        if isinstance(new, pd.Series) and new.name in self.variables and new.name not in new.index:
            return new.to_frame()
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
        column = pd.Series(tidying.floats(frame.argument(given, "offset"), "offset"))
        return tidying.numbers(column, "offset") - self.offset_centre

    @cached_property
    def _changed_once(self) -> list[str]:
        return [] if self.source.from_fit else self._changed_terms()

    def _changed_terms(self) -> list[str]:
        """Return the terms that no longer give every fitted row the value that it had."""
        unproven = self.source.learnt.unproven or list(self.term_slices)
        try:
            matrix = self.source.fitted_matrix()
        except InputError:
            return unproven
        if matrix.shape != (len(self.exog), len(self.column_names)):
            return unproven
        error = self.scaling.apply(matrix[self.order]) - self.exog
        if np.abs(error).max(initial=0.0) < 1e-6:
            return []
        inverse = np.linalg.inv(self.scaling.transform)
        moved = ~(np.abs(error @ inverse).max(axis=0) < 1e-7 * np.abs(inverse).max(axis=0))
        return [name for name, slopes in self.terms.items() if moved[slopes].any()] or unproven
