"""The score residuals, standardised by their variance under the model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array
from cpmgee.core import interpolation
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.sample import Sample, padded
from cpmgee.cov_struct.base import Residuals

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
        variance = self.nodes[1] @ -self.moments[0].sum(axis=1)
        return np.sqrt(np.maximum(variance, max(_FLOOR * variance.max(), 1e-300)))

    def residuals(self) -> Residuals:
        """Return psi / sigma, without the weights, scaled to mean square 1."""
        sample, values = self.sample, self.point.terms.residual / self.sd
        if sample.weights is not None:
            values /= np.where(sample.observed, sample.weights, 1.0)
        values /= max(np.sqrt(values @ values / sample.observed.sum()), 1e-300)
        return Residuals(sample.clusters, values, sample.observed)

    @cached_property
    def nodes(self) -> tuple[Array, sparse.csr_matrix]:
        """The k values of eta, and the (n, k) weights that interpolate from them to the rows."""
        return interpolation.grid_nodes(self.point.eta, self.link.grid_step / 2, 4)

    @cached_property
    def moments(self) -> tuple[Array, Array, Array]:
        """The covariances d (k, m) of psi with the intercepts' scores, and their information.

        That expected information is tridiagonal, and comes as its diagonal and off-diagonal.
        """
        nodes, to_rows = self.nodes
        z = padded(thin(self.link, self.point.intercepts, self.point.eta)) - nodes[:, None]
        probability = np.exp(self.link.log_prob(z[:, :-1], z[:, 1:]))
        inverse = (probability > 1e-290) / np.maximum(probability, 1e-290)
        density = self.link.pdf(z)
        residual = -np.diff(density, axis=1) * inverse
        density, counts = density[:, 1:-1], to_rows.T @ np.ones(to_rows.shape[0])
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
