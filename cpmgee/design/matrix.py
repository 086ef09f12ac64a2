"""The design matrix: patsy's dummies and interactions, from factors that are already evaluated."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.evaluation import Factor
from cpmgee.design.formula import SCALE, Formula
from cpmgee.exceptions import InputError, quoted

_KEEP_ALL = patsy.NAAction(NA_types=[])


class MatrixBuilder:
    """A formula's right side, with its categories learnt from some rows of its factors.

    Attributes
    ----------
    formula : Formula
    categories : dict of pandas.Index
        Those of each categorical factor, by its code.
    column_names : list of str
    term_slices : dict of slice
        Each term's columns.
    in_days : list of str
        The factors that are dates or durations, or computed from them in days.
    """

    def __init__(self, formula: Formula, factors: Mapping[str, Factor], rows: Array) -> None:
        self.formula, self.categories = formula, dict[str, pd.Index]()
        self.in_days = [formula.label(code) for code, one in factors.items() if one.in_days]
        values = self._values(factors, rows)
        widths = {code: math.prod(np.shape(one)[1:]) for code, one in values.items()}
        widths |= {code: max(len(known) - 1, 1) for code, known in self.categories.items()}
        limits.check_design(
            {
                name: math.prod(widths[code] for code in term)
                for name, term in formula.named.items()
            },
            len(rows),
        )
        # A marked name cannot clash with patsy's own "Intercept".
        lookups = {code: patsy.LookupFactor(f"\0{formula.label(code)}") for code in factors}
        parts = [
            [patsy.INTERCEPT, *(patsy.Term(map(lookups.get, term)) for term in part)]
            for part in (formula.terms, formula.scale_terms)
        ]
        try:
            data = self._for_patsy(values, factors)
            infos = patsy.design_matrix_builders(parts, lambda: [data], 0, _KEEP_ALL)
        except (patsy.PatsyError, TypeError, ValueError) as error:
            cause = str(getattr(error, "message", error)).replace("\0", "")
            raise InputError(f"The formula's categories cannot be coded: {cause}.") from error
        self.column_names, self.term_slices = list[str](), dict[str, slice]()
        for start, info in zip(("", SCALE), infos, strict=True):
            shift = len(self.column_names) - 1
            self.column_names += [start + name.replace("\0", "") for name in info.column_names[1:]]
            for name, span in list(info.term_name_slices.items())[1:]:
                self.term_slices[start + name.replace("\0", "")] = slice(
                    span.start + shift, span.stop + shift
                )
        self._infos = [info for info in infos if len(info.terms) > 1]
        limits.check_design(
            {k: at.stop - at.start for k, at in self.term_slices.items()}, len(rows)
        )

    def build(self, factors: Mapping[str, Factor], rows: Array) -> Array:
        """Return the matrix of these rows, in which no factor is missing, without its constant."""
        if not (factors and len(rows)):
            return np.empty((len(rows), len(self.column_names)))
        data = self._for_patsy(self._values(factors, rows), factors)
        try:
            parts = patsy.build_design_matrices(self._infos, data, NA_action=_KEEP_ALL)
        except patsy.PatsyError as error:
            cause = error.message.replace("\0", "")
            raise InputError(f"A term has another form than it had in the fit: {cause}.") from error
        parts = [np.asarray(part)[:, 1:] for part in parts]
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def empty_cell(self, factors: Mapping[str, Factor], rows: Array) -> str | None:
        """Describe a combination of an interaction's categories that no row has, if any."""
        values = self._values(factors, rows)
        for term in self.formula.named.values():
            codes = [code for code in term if code in self.categories]
            if len(codes) > 1:
                counts = pd.DataFrame({code: values[code] for code in codes})
                counts = counts.groupby(codes, observed=False).size()
                if not counts.all():
                    cell = zip(map(self.formula.label, codes), counts.idxmin(), strict=True)
                    return " and ".join(f"{name} = {value}" for name, value in cell)
        return None

    def _values(self, factors: Mapping[str, Factor], rows: Array) -> dict[str, Any]:
        """Return each factor at these rows: a Categorical, or finite floats."""
        values = {}
        for code, factor in factors.items():
            what, value = f"The term {self.formula.label(code)!r}", factor.value
            if np.ndim(value) == 2:
                values[code] = value if len(rows) == len(value) else value[rows]
                tidying.numbers(pd.Series(np.abs(values[code]).max(axis=1, initial=0.0)), what)
            elif factor.coding or tidying.is_categorical(value) or value.dtype.kind == "b":
                values[code] = self._categorical(code, tidying.take(value, rows), factor.coding)
            else:
                values[code] = tidying.numbers(tidying.take(value, rows), what).astype(float)
        return values

    def _categorical(self, code: str, column: pd.Series, coding: Any) -> pd.Categorical:
        """Code a column by the factor's categories, which are fixed on first sight."""
        values = tidying.used_categories(column.astype(pd.CategoricalDtype()))
        if code not in self.categories:
            declared = coding and coding.levels is not None
            order = pd.Index(list(coding.levels)) if declared else values.categories
            order = order[tidying.find_labels(values.categories, order) >= 0]
            plain_boolean = column.dtype.kind == "b" and not coding
            self.categories[code] = pd.Index([False, True]) if plain_boolean else order
        known = self.categories[code]
        places = tidying.find_labels(known, values.categories)
        if (places < 0).any():
            raise unseen(self.formula.label(code), values.categories[places < 0], known)
        return pd.Categorical.from_codes(places[values.codes], known)

    def _for_patsy(self, values: Mapping[str, Any], factors: Mapping[str, Factor]) -> Any:
        data = {}
        for code, value in values.items():
            if coding := factors[code].coding:
                value = patsy.builtins.C(value, coding.contrast)
            data[f"\0{self.formula.label(code)}"] = value
        return data


def unseen(name: str, found: Any, known: Any) -> InputError:
    """Return the error for categories that the fit has not seen."""
    return InputError(
        f"{name!r} has categories that the fit has not seen: {quoted(found)}. It knows "
        f"{quoted(known, 10)}."
    )
