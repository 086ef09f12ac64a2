"""A slope's name, taken apart into its variables and categories."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.design.formula import SCALE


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
            pattern = ":".join(part + r"(?:\[(?:T\.)?(.*?)\])?" for part in parts)
            unlisted = covariates.unlisted_category(term) if len(codes) == 1 else None
            reference = _factor_name(covariates, codes[0], unlisted).category
            for name in (covariates.slope_names[place] for place in covariates.terms[term]):
                match = re.fullmatch(SCALE + pattern if is_scale else pattern, name, re.DOTALL)
                texts = zip(codes, match.groups() if match else (), strict=False)
                factors = [_factor_name(covariates, *one) for one in texts]
                found.append(cls(name, term, factors, reference, is_scale))
        return found


def _factor_name(covariates: Covariates, code: str, text: str | None) -> FactorName:
    variable, values = covariates.variable_of(code), {}
    if variable and text is not None and covariates.is_discrete(variable):
        values = {str(value): value for value in covariates.observed_values(variable)}
    reads = [one for one in expression(code).values if one in covariates.variables]
    return FactorName(code, reads, variable, values.get(text or "", text))
