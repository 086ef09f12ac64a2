"""One fit's population averages in each cell of a grid, and comparisons between the cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd
from scipy import special

from cpmgee.arrays import Array
from cpmgee.design.covariates import DesignRows
from cpmgee.exceptions import Kept
from cpmgee.fits.protocol import Member
from cpmgee.inference import rubin
from cpmgee.inference.average import Average
from cpmgee.inference.deaths import averaged
from cpmgee.inference.distribution import QuantityEstimates
from cpmgee.inference.estimates import AS_IS, Estimates, Scale
from cpmgee.inference.gradient import Gradient
from cpmgee.inference.quantities import LinearPredictor, Quantity
from cpmgee.questions.averages.population import Population
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions.targets import Target

#: Up to this many elements, the designs of all the cells are built at once and kept.
_KEPT = 2**22


@dataclass(frozen=True)
class Linearised:
    """One fit's m comparisons, on a scale where no effect is 0, with the gradient."""

    fit: Member
    values: Array
    gradient: Gradient
    which: str

    def combined(self, weights: Array) -> Linearised:
        """Return (k, m) combinations of them."""
        total = np.where(weights != 0, weights * self.values, 0.0).sum(axis=1)
        total[np.abs(total) < 1e-13 * (np.abs(weights) @ np.abs(np.nan_to_num(self.values)))] = 0.0
        return replace(self, values=total, gradient=self.gradient.combined(weights))

    def estimates(self, what: str = "") -> Estimates:
        """Return them with their errors. If few clusters inform them, warn of ``what`` they are."""
        errors = self.gradient.errors(self.fit.covariance, long_tailed=self.which == "mean")
        infinite = self.fit.is_separated(self.gradient.at_slopes) & (self.which == "linear")
        se = (errors := errors.without(infinite | np.isnan(self.values))).se
        if what and (se > 0).any():
            informative = np.flatnonzero(se > 0)
            if self.fit.few_clusters:
                self.fit.few_clusters.warn_of_quantities(
                    what, lambda: self.gradient[informative], self.which == "mean"
                )

        def covariance() -> Array:
            known, matrix = np.flatnonzero(np.isfinite(se)), np.full((len(se),) * 2, np.nan)
            matrix[np.ix_(known, known)] = self.gradient[known].correlation(self.fit.covariance)
            return matrix * se * se[:, None]

        return Estimates(self.values, errors, covariance)


def pooled(found: Sequence[Linearised], what: str) -> Estimates:
    """Pool the members' comparisons. The first speaks for all if few clusters inform them."""
    return rubin.pool([found[0].estimates(what), *(one.estimates() for one in found[1:])])


class Cells:
    """The K cells: by subgroup, then by value of q or y, and then by setting of the covariates."""

    def __init__(
        self, fit: Member, populations: list[Population], settings: pd.DataFrame, target: Target
    ) -> None:
        self.fit, self._settings, self._target = fit, settings, target
        self._populations = populations
        self.shape = len(populations), len(target.values), len(settings)
        self._count = prod(self.shape)
        self._small = len(settings) * sum(map(len, populations)) * (len(fit.slopes) + 8) <= _KEPT
        self._averages: dict[tuple[int, int], Average] = {}
        self._quantities = Kept[Quantity]()

    def average(self, cell: int) -> Average:
        """Return the average distribution of a cell's subgroup under its setting."""
        group, _, place = map(int, np.unravel_index(cell, self.shape))
        if (group, place) in self._averages:
            return self._averages[group, place]
        size = len(population := self._populations[group])
        if self._small:
            rows = self._every_row[group][place * size : (place + 1) * size]
        else:
            rows = population.at(self._settings.iloc[[place]])
        found = averaged(self.fit.distributions(rows), population.weights)
        return self._averages.setdefault((group, place), found) if self._small else found

    def quantity(self, cell: int) -> Quantity:
        """Return the quantity in a cell."""
        if self._small:
            return self._quantities.answer(cell, self._new_quantity)
        return self._new_quantity(cell)

    def _new_quantity(self, cell: int) -> Quantity:
        fit, target = self.fit, self._target.at_one(int(np.unravel_index(cell, self.shape)[1]))
        if target.which != "linear":
            return target.of(fit, self.average(cell))
        shift = fit.covariates.offset_centre - float(fit.covariates.origin @ fit.slopes)
        return LinearPredictor(self.average(cell), fit.covariates.origin, shift)

    def answer(self, alpha: float, warn: bool) -> QuantityEstimates:
        """Return every cell's estimate with its own interval."""
        answers, pointers = [], []
        for quantity in map(self.quantity, range(self._count)):
            answers.append(predictions.answered(self.fit, quantity, alpha))
            if warn and answers[-1].columns["se"][0] > 0:
                pointers.append(predictions.pointer(quantity)())
        if pointers:
            is_mean = self._target.which == "mean"
            if self.fit.few_clusters:
                self.fit.few_clusters.warn_of_quantities(
                    "average", lambda: Gradient.stack(pointers), is_mean
                )
        return QuantityEstimates.joined(answers)

    def combined(self, weights: Array, scale: Scale) -> Linearised:
        """Return (m, K) combinations of the cells' estimates, taken on a scale such as the log."""
        estimate, gradient = self.linearised
        if scale is not AS_IS:
            estimate, stretch = scale.carried(estimate)
            gradient = gradient * stretch
        return Linearised(self.fit, estimate, gradient, self._target.which).combined(weights)

    def probabilistic_index(self, pairs: list[tuple[int, int]]) -> Linearised:
        """Return the logit of P(A > B) + P(A = B) / 2, for each pair of cells (A, B).

        That is A's mean of B's mid-ranks, and also 1 less B's mean of A's.
        """
        ranks, estimates, parts = dict[tuple[int, int], Array](), [], []
        for a, b in pairs:
            first, second = self.average(a), self.average(b)
            first, second = first.beside(second), second.beside(first)
            # With strata the levels depend on the pair, and otherwise the ranks can be kept.
            keys = [(a, a), (b, b)] if first.places is None else [(a, b), (b, a)]
            for key, one in zip(keys, (first, second), strict=True):
                ranks[key] = ranks[key] if key in ranks else one.mid_ranks()
            mean, own = first.mean_rank(ranks[keys[1]])
            estimates.append(mean)
            parts.append(own + second.mean_rank(ranks[keys[0]])[1] * np.array([-1.0]))
        index = np.clip(estimates, 1e-15, 1 - 1e-15)
        gradient = Gradient.stack(parts) * (1 / (index * (1 - index)))
        index[np.abs(index - 0.5) < 1e-8] = 0.5  # As for two cells that must be the same.
        return Linearised(self.fit, special.logit(index), gradient, "index")

    @cached_property
    def linearised(self) -> tuple[Array, Gradient]:
        """Every cell's estimate, (K,), and their gradient."""
        estimates, parts = [], []
        for quantity in map(self.quantity, range(self._count)):
            estimates.append(quantity.estimate[0])
            if np.isnan(estimates[-1]):  # Limits hide it, so any gradient will hold its place.
                parts.append(quantity.at.z_gradient(np.zeros(1, dtype=int)))
            else:
                parts.append(quantity.gradient())
        return np.array(estimates), Gradient.stack(parts)

    @cached_property
    def _every_row(self) -> list[DesignRows]:
        return [one.at(self._settings) for one in self._populations]
