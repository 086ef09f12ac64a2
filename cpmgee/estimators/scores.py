"""The weighted-scores estimator: a GEE that ties rows together through their score residuals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, apply_columns, blocks
from cpmgee.core import interpolation
from cpmgee.core.correlation import CORRELATIONS
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.sample import Sample, padded

#: The rise in probability from one kept intercept to the next.
RISE = 0.1
#: The least variance of a residual, as a share of the largest.
_FLOOR = 0.01


@dataclass(frozen=True)
class ResidualModel:
    """The moments of the score residuals psi at a fit, as if no row were censored.

    They depend on a row only through eta, so they are tabulated at k nodes, for the m
    intercepts that `thin` keeps.
    """

    sample: Sample
    link: Link
    point: Point

    @cached_property
    def sd(self) -> Array:
        """Each row's sigma, the standard deviation of psi, (n,)."""
        variance = self._nodes[1] @ -self._table[0].sum(axis=1)
        return np.sqrt(np.maximum(variance, max(_FLOOR * variance.max(), 1e-300)))

    def correlation(self, name: str) -> Any:
        """Estimate the parameter of the named structure from psi / sigma, without weights."""
        sample, residuals = self.sample, self.point.terms.residual / self.sd
        if sample.weights is not None:
            residuals /= np.where(sample.observed, sample.weights, 1.0)
        residuals /= max(np.sqrt(residuals @ residuals / sample.observed.sum()), 1e-300)
        return CORRELATIONS[name](sample.clusters).estimate(residuals, sample.observed)

    def multipliers(self, name: str, alpha: Any) -> tuple[Array, Array]:
        """Return w (n, p), and the slopes' information (p, p) if the working model were true."""
        structure = CORRELATIONS[name](self.sample.clusters)
        exog, sd, spread = self.sample.exog, self.sd[:, None], self._nodes[1]
        covariances, diagonal, off_diagonal = self._table

        def excess(values: Array) -> Array:
            """Return E values / sigma, where E = inv(K) - I."""
            return (structure.solve(alpha, values) - values) / sd

        matrix = np.diag(diagonal) + np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1)
        for block in blocks(len(matrix), len(exog), 2**22):
            matrix[:, block] += covariances.T @ (
                spread.T @ excess(spread @ covariances[:, block] / sd)
            )
        border = covariances.T @ apply_columns(spread.T, exog + excess(sd * exog))
        scale = 1.0 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))[:, None]
        shift = scale * np.linalg.lstsq(matrix * scale * scale.T, scale * border, rcond=1e-12)[0]

        multipliers, information = np.empty_like(exog), np.empty((exog.shape[1],) * 2)
        for block in blocks(exog.shape[1], len(exog), 2**21):
            explained = apply_columns(spread, covariances @ shift[:, block])
            multipliers[:, block] = exog[:, block] + excess(sd * exog[:, block] - explained / sd)
            information[:, block] = exog.T @ (sd**2 * multipliers[:, block] - explained)
        return multipliers, information

    @cached_property
    def _nodes(self) -> tuple[Array, sparse.csr_matrix]:
        return interpolation.on_grid(self.point.eta, self.link.grid_step / 2, 4)

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Return d (k, m), and the diagonals of the intercepts' expected information."""
        nodes, spread = self._nodes
        z = padded(thin(self.link, self.point.intercepts, self.point.eta)) - nodes[:, None]
        probability = np.exp(self.link.log_prob(z[:, :-1], z[:, 1:]))
        inverse = (probability > 1e-290) / np.maximum(probability, 1e-290)
        density = self.link.pdf(z)
        residual = -np.diff(density, axis=1) * inverse
        density, counts = density[:, 1:-1], spread.T @ np.ones(spread.shape[0])
        return (
            -density * np.diff(residual, axis=1),
            counts @ (density * (inverse[:, :-1] + inverse[:, 1:]) * density),
            -counts @ (density[:, :-1] * inverse[:, 1:-1] * density[:, 1:]),
        )


def thin(link: Link, intercepts: Array, eta: Array) -> Array:
    """Keep the first and last intercept, and one for each `RISE` in probability between.

    The rise is the steepest over 101 quantiles of eta. Equal steps along its integral,
    unlike a greedy walk, give the same intercepts when the outcome is reversed.
    """
    ordered = np.sort(eta)
    centres = np.interp(np.linspace(0, len(eta) - 1, 101), np.arange(len(eta)), ordered)
    grid = np.add.outer(centres[::4], link.ppf(np.linspace(0.02, 0.98, 13))).ravel()
    grid = np.unique(np.clip(np.append(grid, intercepts[[0, -1]]), intercepts[0], intercepts[-1]))
    rises = np.diff(link.cdf(grid[:, None] - centres), axis=0).max(axis=1, initial=0.0)
    climbed = np.append(0.0, np.cumsum(rises))
    marks = np.linspace(0, climbed[-1], int(np.ceil(climbed[-1] / RISE)) + 1)
    targets = np.append(np.interp(marks, climbed, grid), intercepts[[0, -1]])
    return interpolation.nearest(intercepts, targets)
