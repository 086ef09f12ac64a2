"""The names under which tables and figures show variables, their values and the slopes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.design.formula import SCALE
from cpmgee.exceptions import InputError
from cpmgee.formats.text import short


class FactorName(NamedTuple):
    """A factor in a slope's name: its code, the variables that it reads, and any category.

    ``variable`` is set if the factor is just that variable.
    """

    code: str
    reads: list[str]
    variable: str | None
    category: Any


class SlopeName(NamedTuple):
    """A slope's name, with its term's, the factors that make it, and any reference category."""

    name: str
    term: str
    factors: list[FactorName]
    reference: Any
    is_scale: bool

    @classmethod
    def of(cls, covariates: Covariates) -> list[SlopeName]:
        """Take apart the name of every slope."""
        found = []
        for term, codes in covariates.term_factors.items():
            parts = (re.escape(covariates.formula.label(code)) for code in codes)
            is_scale = covariates.formula.is_scale(term)
            pattern = SCALE * is_scale + ":".join(
                part + r"(?:\[(?:T\.)?(.*?)\])?" for part in parts
            )
            unlisted = covariates.unlisted_category(term) if len(codes) == 1 else None
            reference = _factor_name(covariates, codes[0], unlisted).category
            for name in (covariates.slope_names[place] for place in covariates.terms[term]):
                match = re.fullmatch(pattern, name, re.DOTALL)
                texts = zip(codes, match.groups() if match else (), strict=False)
                found.append(
                    cls(
                        name,
                        term,
                        [_factor_name(covariates, *one) for one in texts],
                        reference,
                        is_scale,
                    )
                )
        return found


class Labels:
    """A user's ``labels=``: text for a name, for a pair (name, value), or for a category."""

    def __init__(self, given: Mapping[Any, Any] | None = None) -> None:
        if not (given is None or isinstance(given, Mapping)):
            raise InputError(
                'labels must be a dict, such as {"age": "Age (years)", ("trt", 1): "Drug"}; it is '
                f"{given!r}."
            )
        self._given = dict(given or {})
        if odd := [key for key, text in self._given.items() if isinstance(text, Mapping)]:
            raise InputError(
                f"A label is text. Name each value of {odd[0]!r} by a pair: ({odd[0]!r}, value)."
            )

    def name(self, name: Any) -> str:
        """Return the label of a variable."""
        return str(self._given.get(name, name))

    def names_value(self, name: str, value: Any) -> bool:
        """Say whether a variable's value has a label of its own."""
        return self._of_value(name, value) is not None

    def value(self, name: str, value: Any) -> str:
        """Return the label of a variable's value."""
        return self._of_value(name, value) or short(value)

    def settings(self, values: Mapping[str, Any]) -> str:
        """Say which value each variable has. A value with its own label speaks for itself."""
        return ", ".join(
            self._of_value(name, one) or f"{self.name(name)} = {short(one)}"
            for name, one in values.items()
        )

    def slope(self, slope: SlopeName) -> tuple[str, str]:
        """Return a slope's heading, and the categories that it is for."""
        if slope.name in self._given or not slope.factors:
            return self.name(slope.name), ""
        heading = "Spread: " * slope.is_scale + " \u00d7 ".join(map(self._factor, slope.factors))
        heading = self._given.get(slope.term, heading)
        coded = (one for one in slope.factors if one.category is not None)
        return str(heading), ", ".join(self.value(str(one.variable), one.category) for one in coded)

    def reference(self, slope: SlopeName) -> str:
        """Return the category that a slope is against, or "" if it has none."""
        if slope.reference is None or not self.slope(slope)[1]:
            return ""
        return self.value(str(slope.factors[0].variable), slope.reference)

    def versus(self, slope: SlopeName) -> tuple[str, str]:
        """Do as `slope`, and name the reference too."""
        heading, category = self.slope(slope)
        return heading, " vs ".join(filter(None, [category, self.reference(slope)]))

    def _factor(self, factor: FactorName) -> str:
        """Return the label of a factor such as ``np.log(age)``."""
        if factor.code in self._given or factor.variable:
            return self.name(factor.code if factor.code in self._given else factor.variable)
        text = re.sub(r"^I\((.*)\)$", r"\1", re.sub(r"\b(np|numpy|math)\.", "", factor.code))
        names = "|".join(map(re.escape, factor.reads)) or "$^"
        pattern = rf"""Q\(['"]({names})['"]\)|(?<![\w.])({names})\b"""
        return re.sub(pattern, lambda found: self.name(found[1] or found[2]), text)

    def _of_value(self, name: str, value: Any) -> str | None:
        found = self._given.get((name, value))
        if found is None and isinstance(value, str):
            found = self._given.get(value)
        return None if found is None else str(found)


def _factor_name(covariates: Covariates, code: str, text: str | None) -> FactorName:
    variable, values = covariates.variable_of(code), {}
    if variable and text is not None and covariates.is_discrete(variable):
        values = {str(value): value for value in covariates.observed_values(variable)}
    reads = [one for one in expression(code).values if one in covariates.variables]
    return FactorName(code, reads, variable, values.get(text or "", text))
