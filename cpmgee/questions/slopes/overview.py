"""The effects that sum a model up. They do not depend on how its formula is spelt or coded."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import largest
from cpmgee.exceptions import InputError
from cpmgee.fits.protocol import Fitted
from cpmgee.questions.ordering import in_order
from cpmgee.questions.slopes.changes import read_scenes
from cpmgee.questions.slopes.effects import Effect, of_changes, of_slopes
from cpmgee.questions.slopes.names import FactorName, SlopeName
from cpmgee.questions.slopes.smaller import SmallerModels, Term, with_margins
from cpmgee.questions.slopes.yardsticks import Yardsticks


class Overview:
    """Each variable's effect at one scene, then the interactions, then the ratios of spread.

    Attributes
    ----------
    effects : list of Effect
    spread : dict
        The values of the spread's covariates at which all of them are taken, unless one says.
    medians : list of str
        Those of them that are at their medians.
    by_slope : bool
        Whether they are only the slopes, since the formula cannot be taken to new rows.
    """

    def __init__(
        self, fit: Fitted, changes: Mapping[str, Any], at: Mapping[str, Any], shared: Yardsticks
    ) -> None:
        covariates, slopes = fit.covariates, of_slopes(fit.covariates)
        self._fit, self._changes, self._given, self._shared = fit, changes, at, shared
        self.effects, self.spread, self.by_slope = slopes, dict[str, Any](), False
        self.medians: list[str] = []
        try:
            covariates.design_rows(covariates.grid({}))
        except InputError:
            if changes or at:
                raise
            self.by_slope = True
            return
        self._at = {name: shared.resting(covariates, name) for name in covariates.variables} | dict(
            at
        )
        self.spread = {
            k: self._at[k] for k in covariates.scale_variables if not np.ndim(self._at[k])
        }
        self.medians = shared.medians(covariates, self.spread)
        formula = covariates.formula
        written = [term for name, term in formula.named.items() if name in covariates.terms]
        self._terms = with_margins(term for term in formula.terms if term in written)
        found: dict[str, list[Effect]] = {}
        alone = [(code,) for code in formula.factors if (code,) in self._terms]
        for term in alone + sorted((one for one in self._terms if len(one) > 1), key=len):
            own = list(self._of_term(term))
            if term not in written:  # It may be one that the model holds at 0.
                own = [one for one in own if largest(covariates.location(one.design)) > 1e-9]
            if own:
                found.setdefault(own[0].topic, own)
        found |= {name: self._of_variable(name) for name in changes if name not in found}
        spreads = [one for one in slopes if one.is_spread]
        self.effects = [effect for own in found.values() for effect in own] + spreads

    def _of_term(self, term: Term) -> Iterator[Effect]:
        covariates, names = self._fit.covariates, self._fit.covariates.reads(term)
        if len(term) == len(names) == 1:
            if covariates.is_strata(name := names[0]):
                return
            curved = self._shared.is_curved(covariates, name)
            if curved or name in self._changes or covariates.variable_of(term[0]):
                yield from self._of_variable(name)
                return
        numeric = set(term) - covariates.source.learnt.builder.categories.keys()
        if any(map(covariates.is_curved, names)) or any(map(covariates.is_wide, numeric)):
            if len(names) == 1 and len(term) > 1:
                return  # Its variable's own row holds it.
            design = covariates.transform[covariates.terms.get(self._name(term), [])]
            if len(term) > 1:
                design = SmallerModels(self._fit).without_interaction(names)
            if len(design):
                yield Effect(names, design, " \u00d7 ".join(sorted(names)))
        else:
            yield from self._of_factors(term)

    def _of_variable(self, name: str) -> list[Effect]:
        at = {k: one for k, one in self._at.items() if k != name or k in self._given}
        found = of_changes(self._fit, {name: self._changes.get(name)}, at, self._shared)
        named = self._fit.covariates.partners(name, spread=False)
        return [one._replace(scene=self._stated(one.scene, named)) for one in found]

    def _of_factors(self, term: Term) -> Iterator[Effect]:
        """Yield the change in one factor, or the difference of differences in several."""
        covariates, width = self._fit.covariates, self._fit.covariates.n_location
        names, steps = covariates.reads(term), [self._steps(code) for code in term]
        larger = (code for other in self._terms if set(term) < set(other) for code in other)
        partners = [name for name in covariates.reads(larger) if name not in names]
        bearing = [k for k in [*partners, *covariates.scale_variables] if k not in names]
        corners = np.array(list(product((0, 1), repeat=len(term))))
        signs = np.prod(2 * corners - 1, axis=1)
        for scene in read_scenes({name: self._at[name] for name in bearing}):
            row = covariates.grid(scene)
            scene = self._stated({name: row[name].iloc[0] for name in scene}, partners)
            for chosen in (one[::-1] for one in product(*steps[::-1])):  # In patsy's order.
                ends = zip(term, chosen, corners.T, strict=True)
                values = {code: pd.Series(pair.take(at)) for code, pair, at in ends}
                exog = covariates.with_factors(row, values)
                design = signs @ exog
                spreads = set(names) & set(covariates.scale_variables)
                design[width:] = np.nan if spreads else exog[0, width:]
                slope, medians = self._slope(term, chosen), self._shared.medians(covariates, scene)
                yield Effect(slope, design, self._name(term), scene, medians=medians)

    def _steps(self, code: str) -> list[Any]:
        """Return a factor's changes, each as its two values: from its reference, or by one unit."""
        covariates, name = self._fit.covariates, self._fit.covariates.variable_of(code)
        if (known := covariates.source.learnt.builder.categories.get(code)) is None:
            return [np.array([0.0, 1.0])]
        if name:
            values, start = in_order(self._fit, name), self._shared.reference(covariates, name)
        else:
            label, coded = covariates.formula.label(code), "".join(covariates.slope_names)
            values = list(known)
            start = next((one for one in values if f"{label}[T.{one}]" not in coded), values[0])
        return [pd.Categorical([start, one], known) for one in values if one != start]

    def _slope(self, term: Term, chosen: tuple[Any, ...]) -> SlopeName:
        """Name those changes as the slope that they would be under treatment coding."""
        covariates, factors, parts = self._fit.covariates, [], []
        for code, pair in zip(term, chosen, strict=True):
            category = pair[1] if isinstance(pair, pd.Categorical) else None
            factors.append(
                FactorName(code, covariates.reads([code]), covariates.variable_of(code), category)
            )
            label = covariates.formula.label(code)
            parts.append(label if category is None else f"{label}[T.{category}]")
        alone = len(term) == 1 and factors[0].category is not None
        return SlopeName(
            ":".join(parts), self._name(term), factors, chosen[0][0] if alone else None, False
        )

    def _name(self, term: Term) -> str:
        return ":".join(map(self._fit.covariates.formula.label, term))

    def _stated(self, scene: Mapping[str, Any], partners: list[str]) -> dict[str, Any]:
        """Leave out of a scene what the table's note says of the spread."""
        return {k: one for k, one in scene.items() if k in partners or k not in self.spread}
