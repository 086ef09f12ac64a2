"""The values at which effects are taken when the user gives none. Fits in one table share them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.fits.protocol import Fitted
from cpmgee.questions.ordering import in_order


class Yardsticks:
    """The references, quartiles and resting values of some fits. The first that has one decides."""

    def __init__(self, fits: Iterable[Fitted]) -> None:
        self._fits = list(fits)

    def changes(self, fit: Fitted, name: str) -> list[Any]:
        """Return the changes that a variable's bare name stands for."""
        covariates = fit.covariates
        if covariates.is_discrete(name) or covariates.is_indicator(name):
            start = self.reference(covariates, name)
            return [(start, value) for value in in_order(fit, name) if value != start]
        return [self.span(covariates, name)[0] or 1]

    def span(self, covariates: Covariates, name: str) -> tuple[tuple[Any, ...], str]:
        """Return the two values that sum up a nonlinear effect, and what they are; else nothing."""
        if covariates.is_discrete(name) or covariates.is_indicator(name):
            return (), ""
        bent = [one for one in self._like(covariates, name) if not is_straight(one, name)]
        if not bent:
            return (), ""
        column = bent[0].variables[name].dropna()
        lower, upper = column.quantile([0.25, 0.75])
        if lower < upper:
            return (lower, upper), "upper vs lower quartile"
        return (column.min(), column.max()), "highest vs lowest"

    def medians(self, covariates: Covariates, scene: Mapping[str, Any]) -> list[str]:
        """Return the covariates that a scene has at their medians."""
        numeric = (k for k in scene if k in covariates.variables and not covariates.is_discrete(k))
        return [name for name in numeric if scene[name] == self.typical(covariates, name)]

    def is_curved(self, covariates: Covariates, name: str) -> bool:
        """Say whether any of the fits has a spline or a polynomial of this variable."""
        return any(one.is_curved(name) for one in self._like(covariates, name))

    def reference(self, covariates: Covariates, name: str) -> Any:
        """Return the first of the fits' references that all of them have, or else this one's."""
        every = self._like(covariates, name)
        shared = set.intersection(*(set(one.observed_values(name)) for one in every))
        choices = [*(one.reference(name) for one in every), *covariates.observed_values(name)]
        return next((one for one in choices if one in shared), covariates.reference(name))

    def typical(self, covariates: Covariates, name: str) -> Any:
        """Return a median, or a mode if this fit has it."""
        value = self._like(covariates, name)[0].typical(name)
        lacking = covariates.is_discrete(name) and value not in covariates.observed_values(name)
        return covariates.typical(name) if lacking else value

    def resting(self, covariates: Covariates, name: str) -> Any:
        """Return where a variable stays while a table shows the others' effects.

        In an interaction that is its reference, or 0 if that is in its range. Otherwise it is its
        typical value.
        """
        every = self._like(covariates, name)
        if any(one.partners(name, spread=False) for one in every):
            if covariates.is_discrete(name):
                return self.reference(covariates, name)
            column = every[0].variables[name]
            if column.dtype.kind in "iuf" and column.min() <= 0 <= column.max():
                return 0
        return self.typical(covariates, name)

    def _like(self, covariates: Covariates, name: str) -> list[Covariates]:
        """Return the fits that treat a variable as this one does: as categories, or as a number."""
        having = (one.covariates for one in self._fits if name in one.covariates.variables)
        return [one for one in having if one.is_discrete(name) == covariates.is_discrete(name)]


def is_straight(covariates: Covariates, name: str) -> bool:
    """Say whether a variable enters the formula only as itself."""
    return all(expression(code).bare for code in covariates.factors_of(name))
