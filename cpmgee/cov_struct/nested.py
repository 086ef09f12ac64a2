"""The nested working correlation, with a part for each level of the clusters.

Its alpha is (a_1, ..., a_L), outermost first, and K is the sum of a_l where two rows share a unit
of level l, plus (1 - sum a) I. "Nested" on the method page derives the inverse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.cov_struct.base import MAX_ALPHA, CovStruct, Product, Residuals, search
from cpmgee.exceptions import Caution


@dataclass(frozen=True)
class Nested(CovStruct):
    """A share of the variance for each level of ``groups=[outer, inner, ...]``.

    Two rows are correlated by the sum of the shares of the units that they have in common. It needs
    ``method="scores"``. On a result, ``dep_params`` is a Series of those shares, by level.
    """

    name = "nested"

    def units(self, clusters: Clusters) -> Clusters:
        """Tie together all the rows of an outermost cluster."""
        return clusters

    def inverse(self, clusters: Clusters, alpha: Array) -> Product:
        """Add each level by Sherman and Morrison's formula, from the innermost out."""
        ones, steps = np.full((len(clusters.time), 1), 1 / (1 - alpha.sum())), []
        for share, units in zip(alpha[::-1], clusters.levels[::-1], strict=True):
            inflation = 1 + share * units.sum(ones)
            steps.append((units, ones, share / inflation))
            ones = ones / units.spread(inflation)

        def product(values: Array) -> Array:
            solved = values / (1 - alpha.sum())
            for units, own, shared in steps:
                solved -= own * units.spread(shared * units.sum(solved))
            return solved

        return product

    def estimate(self, residuals: Residuals, resid_corr: float) -> Array:
        """Maximise the residuals' Gaussian likelihood, with their variance profiled out."""
        levels, values = residuals.clusters.levels, residuals.values
        count = residuals.observed.sum()
        sizes, totals = (levels[-1].sum(one) for one in (residuals.observed * 1.0, values))
        merges = [
            np.searchsorted(inner.starts, outer.starts[:-1]) for outer, inner in pairwise(levels)
        ]
        squares = values @ values

        def deviance(searched: Array) -> float:
            """Each level sees only the totals 1' inv(K) 1 and 1' inv(K) r of the units in it."""
            weight, total, form, log_det = sizes, totals, squares, 0.0
            for ratio, merge in zip(
                np.expm1(searched)[::-1], [*merges[::-1], np.zeros(1, dtype=int)], strict=True
            ):
                inflation = 1 + ratio * weight
                shrunk = total / inflation
                form, log_det = form - ratio * (total @ shrunk), log_det + np.log(inflation).sum()
                weight, total = (
                    np.add.reduceat(one, merge) for one in (weight / inflation, shrunk)
                )
            return np.log(form) + log_det / count

        if not squares:
            return np.zeros(len(levels))
        # A level whose units are those of the next has no share that could be told from that one's.
        free = np.diff([*map(len, levels), len(values)]) > 0
        bounds = [(0.0, -np.log1p(-MAX_ALPHA) * one) for one in free]
        ratios = np.expm1(search(deviance, bounds, 0.2 * free).x)
        shares = ratios / (1 + ratios.sum())
        return shares * MAX_ALPHA / max(MAX_ALPHA, shares.sum())

    def residual_correlation(self, residuals: Residuals) -> float:
        """Return that within the innermost units."""
        innermost = Residuals(residuals.clusters.innermost, residuals.values, residuals.observed)
        return super().residual_correlation(innermost)

    def likely_truth(self, clusters: Clusters, alpha: Any, resid_corr: float) -> Product:
        """Use K itself, which was fitted to the residuals."""
        if alpha is None:
            return super().likely_truth(clusters, alpha, resid_corr)
        every = list(zip(alpha, clusters.levels, strict=True))
        return lambda values: sum(
            (share * units.spread(units.sum(values)) for share, units in every),
            (1 - alpha.sum()) * values,
        )

    def reported(self, alpha: Any, clusters: Clusters, visits: Any = None) -> pd.Series:
        """Label the shares with the levels' names."""
        names = list(clusters.names or ["groups"])
        return pd.Series(np.broadcast_to(alpha, len(names)), names, dtype=float, copy=True)

    def facts(self, alpha: Any, clusters: Clusters) -> dict[str, str]:
        """Show each level's share."""
        return {f"Share of {k}": f"{one:.3f}" for k, one in self.reported(alpha, clusters).items()}

    def cautions(self, alpha: Array, clusters: Clusters) -> Iterator[Caution]:
        """Note shares at the edge of their range."""
        if alpha.min() == 0 or alpha.sum() > MAX_ALPHA - 1e-9:
            yield Caution("A level's share is at a bound. The estimates remain valid.")
