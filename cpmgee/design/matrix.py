"""The design matrix: patsy, with categories, missing values and size kept in hand."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.formula import PATSY_NAMES, RESERVED, Formula, expression
from cpmgee.exceptions import InputError, quoted


class Variables(dict[str, pd.Series]):
    """Settled columns on their way through patsy.

    Attributes
    ----------
    size : int
        The number of rows.
    undefined : dict of (size,) bool
        For each factor that had any, the rows where it came out missing.
    """

    def __init__(self, columns: Mapping[str, pd.Series], size: int) -> None:
        super().__init__(columns)
        self.size = size
        self.undefined: dict[str, Array] = {}

    @classmethod
    def of(cls, columns: Mapping[str, pd.Series], names: Iterable[str], rows: Array) -> Variables:
        """Take these rows of the named columns; other names are passed over."""
        used = [name for name in dict.fromkeys(names) if name in columns]
        return cls({name: tidying.settle(columns[name], rows) for name in used}, len(rows))

    def scope(self, code: str, names: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values that some code reads; one named like a function it calls is hidden."""
        calls = expression(code).calls
        return {name: value for name, value in {**names, **self}.items() if name not in calls}

    def note(self, label: str, missing: Array) -> None:
        """Record where a factor is missing."""
        if missing.any():
            self.undefined[label] = missing


@dataclass(frozen=True)
class _Coded:
    """What ``C()`` returns here: its arguments, for `_Factor` to code without a Python loop."""

    data: Any
    contrast: Any = None
    levels: Any = None


class _Factor(patsy.EvalFactor):
    """A factor that fixes its categories on first sight, and reports missing values."""

    def __init__(self, code: str, owner: MatrixBuilder) -> None:
        super().__init__(code, patsy.Origin(code, 0, len(code)))
        self._source, self._owner = code, owner
        self.categories: pd.Index | None = None
        self.in_days = False

    def name(self) -> str:
        return self._owner.formula.label(self._source)

    def memorize_chunk(self, state: Any, which_pass: int, data: Variables) -> None:
        super().memorize_chunk(state, which_pass, data.scope(self._source, self._owner.names))

    def eval(self, memorize_state: Any, data: Variables) -> Any:
        value = super().eval(memorize_state, data.scope(self._source, self._owner.names))
        coded = value if isinstance(value, _Coded) else None
        value = coded.data if coded else value
        if type(value).__module__.startswith("patsy"):
            return value
        if np.ndim(value) == 0 or len(value) != data.size:
            raise InputError(
                f"The term {self.name()!r} does not have one value for each of the {data.size:,} "
                "rows."
            )
        if np.ndim(value) == 2 and not coded:
            return self._finite(np.asarray(value, dtype=float), data)
        column = tidying.tidy(value, f"The term {self.name()!r}")
        column = tidying.settle(column, np.arange(data.size))
        if coded or tidying.is_categorical(column):
            values = self._categorical(column, coded, data)
            return patsy.builtins.C(values, coded and coded.contrast)
        if column.dtype.kind in "mM":
            self.in_days = True
            return self._finite(tidying.days(column), data)
        if column.dtype.kind == "b":
            return column.to_numpy()
        return self._finite(column.to_numpy(float), data)

    def _finite(self, values: Array, data: Variables) -> Array:
        """Refuse infinite values, and note the missing ones."""
        if not np.isfinite(values).all():
            largest = pd.Series(np.abs(values.reshape(len(values), -1)).max(axis=1))
            data.note(self.name(), np.isnan(tidying.numbers(largest, f"The term {self.name()!r}")))
        return values

    def _categorical(
        self, column: pd.Series, coded: _Coded | None, data: Variables
    ) -> pd.Categorical:
        values = tidying.used_categories(column.astype("category"))
        if self.categories is None:
            declared = coded and coded.levels is not None
            order = pd.Index(list(coded.levels)) if coded and declared else values.categories
            self.categories = order[tidying.find_labels(values.categories, order) >= 0]
            self._owner.check_size(data.size)
        places = tidying.find_labels(self.categories, values.categories)
        if (places < 0).any():
            raise unseen(self.name(), values.categories[places < 0], self.categories)
        if not len(self.categories):
            raise InputError(f"The term {self.name()!r} is missing in every row.")
        data.note(self.name(), values.codes < 0)
        return pd.Categorical.from_codes(np.append(places, 0)[values.codes], self.categories)


class MatrixBuilder:
    """A formula's right side, with its categories and transforms learnt from ``variables``.

    Attributes
    ----------
    formula : Formula
    names : mapping
        What the formula takes from its caller.
    column_names : list of str
    term_slices : dict of slice
        Each term's columns.
    """

    def __init__(self, formula: Formula, names: Mapping[str, Any], variables: Variables) -> None:
        self.formula, self.names = formula, names
        self._factors = {code: _Factor(code, self) for code in formula.factors}
        self.check_size(variables.size)
        terms = [patsy.Term([self._factors[code] for code in term]) for term in formula.terms]
        with _explained():
            (self._info,) = patsy.design_matrix_builders(
                [[patsy.INTERCEPT, *terms]], lambda: [variables], _environment(names), _KEEP_ALL
            )
        self.column_names: list[str] = self._info.column_names[1:]
        self.term_slices: dict[str, slice] = {
            name: slice(span.start - 1, span.stop - 1)
            for name, span in list(self._info.term_name_slices.items())[1:]
        }
        widths = {name: span.stop - span.start for name, span in self.term_slices.items()}
        _check_widths(widths, variables.size)

    @property
    def in_days(self) -> list[str]:
        """The factors that are dates or durations, and so enter in days."""
        return [factor.name() for factor in self._factors.values() if factor.in_days]

    def build(self, variables: Variables) -> Array:
        """Return the (n, k) matrix without its constant; missing rows go in ``variables``."""
        if not self._factors:
            return np.empty((variables.size, 0))
        with _explained():
            (matrix,) = patsy.build_design_matrices([self._info], variables, NA_action=_KEEP_ALL)
        return np.asarray(matrix)[:, 1:]

    def check_size(self, rows: int) -> None:
        """Refuse too many dummies, by the categories seen so far, before patsy makes any."""
        counts = {
            code: 1 if factor.categories is None else max(len(factor.categories) - 1, 1)
            for code, factor in self._factors.items()
        }
        widths = {
            ":".join(map(self.formula.label, term)): math.prod(counts[code] for code in term)
            for term in self.formula.terms
        }
        _check_widths(widths, rows)


def evaluate(code: str, names: Mapping[str, Any], variables: Variables) -> Any:
    """Evaluate one piece of code on the variables."""
    with _explained(code):
        value = _environment(names).eval(code, inner_namespace=variables.scope(code, names))
    return pd.Categorical(value.data, value.levels) if isinstance(value, _Coded) else value


def unseen(name: str, found: Any, known: Any) -> InputError:
    """Return the error for categories that the fit has not seen."""
    return InputError(
        f"{name!r} has categories that the fit has not seen: {quoted(found)}. It knows "
        f"{quoted(known, 10)}."
    )


_KEEP_ALL = patsy.NAAction(NA_types=[])


def _environment(names: Mapping[str, Any]) -> patsy.EvalEnvironment:
    own = {name: value for name, value in names.items() if callable(value) and name not in RESERVED}
    return patsy.EvalEnvironment([own, {**PATSY_NAMES, "C": _Coded}])


def _check_widths(widths: dict[str, int], rows: int) -> None:
    if widths:
        widest, total = max(widths, key=widths.__getitem__), sum(widths.values())
        advice = (
            f"The term {widest!r} alone has {widths[widest]:,} columns. An id belongs in groups=, "
            "not in the formula."
        )
        advice = advice if widths[widest] > 20 else "Use fewer terms or fewer rows."
        limits.DESIGN_COLUMNS.check(total, "The design", advice)
        limits.DESIGN_CELLS.check(total * rows, "The design", advice)


@contextmanager
def _explained(code: str | None = None) -> Iterator[None]:
    """Turn any failure of a formula's code into an error that names the code."""
    try:
        with np.errstate(all="ignore"):  # The NaNs and infinities are reported by name.
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = error.__cause__ or error
        from_patsy = isinstance(cause, patsy.PatsyError)
        message = vars(cause)["message"] if from_patsy else f"{type(cause).__name__}: {cause}"
        source = getattr(error, "origin", None) or code
        if "outermost knots" in message:
            message = (
                "a value lies outside the range of a bs() spline. Widen lower_bound and "
                "upper_bound, or use cr()"
            )
        elif "Categorical" in message or "category" in message:
            message += ". A column in it holds text where numbers are needed"
        source = source.relevant_code() if isinstance(source, patsy.Origin) else source
        where = f" at {source!r}" if source else ""
        raise InputError(f"The formula failed{where}: {message}.") from error
