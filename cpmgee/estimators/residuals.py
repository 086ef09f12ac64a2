"""The score residuals, standardised by their variance under the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpmgee.arrays import Array, allows_underflow, runs_of
from cpmgee.core import interpolation
from cpmgee.core.arrowhead import dense_tridiagonal
from cpmgee.core.clusters import Clusters
from cpmgee.core.interpolation import Nodes
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.sample import Sample, padded
from cpmgee.cov_struct.base import Residuals

#: The rise in probability from one kept intercept to the next.
RISE = 0.1
#: The least variance of a residual, as a share of the largest.
_FLOOR = 0.01
#: The spacing of the nodes in log sigma.
_SPREAD_STEP = 0.1


@dataclass(frozen=True)
class ResidualModel:
    """The moments of the score residuals psi at a fit, as if no row were censored.

    They depend on a row only through its eta, sigma and stratum, so they are tabulated at k nodes,
    for the intercepts that `thin` keeps.
    """

    sample: Sample
    link: Link
    point: Point

    @cached_property
    def sd(self) -> Array:
        """Each row's standard deviation of psi, (n,)."""
        variances = np.concatenate(
            [-covariances.sum(axis=1) for _, covariances, _ in self._moments]
        )
        variance = self.nodes.weights @ (variances * self.nodes.spread**2)
        sd = np.sqrt(np.maximum(variance, max(_FLOOR * variance.max(), 1e-300)))
        return sd if self.point.spread is None else sd / self.point.spread

    def residuals(self, units: Clusters) -> Residuals:
        """Return psi / sd, without the weights, scaled to mean square 1."""
        sample, values = self.sample, self.point.terms.residual / self.sd
        if sample.weights is not None:
            values /= np.where(sample.observed, sample.weights, 1.0)
        values /= max(np.sqrt(values @ values / sample.observed.sum()), 1e-300)
        return Residuals(units, values, sample.observed)

    @cached_property
    def nodes(self) -> Nodes:
        """The nodes."""
        rows = self.point.eta, self.point.spread, self.sample.stratum
        return Nodes.grid(*rows, (self.link.grid_step / 2, _SPREAD_STEP), (4, 2))

    @property
    def basis(self) -> tuple[Array, Array]:
        """The covariances of psi with m combinations of the intercepts' scores; their information.

        They are (k, m) and (m, m). With strata, the combinations are one broken line over the
        latent scale that all share, and a shift for each, so that m does not multiply.
        """
        if len(self._moments) == 1:
            return self._moments[0][1], self._moments[0][2].copy()
        places, covariances, informations = zip(*self._moments, strict=True)
        knots = np.unique(
            np.quantile(np.concatenate(places), np.linspace(0, 1, max(map(len, places))))
        )
        lines, shifts = [], np.eye(len(places))
        for own, shift in zip(places, shifts, strict=True):
            hats = [np.interp(own, knots, hat) for hat in np.eye(len(knots))]
            lines.append(np.column_stack([*hats, np.tile(shift, (len(own), 1))]))
        every = list(zip(lines, covariances, informations, strict=True))
        information = np.sum([line.T @ own @ line for line, _, own in every], axis=0)
        return np.vstack([own @ line for line, own, _ in every]), information

    @cached_property
    @allows_underflow
    def _moments(self) -> list[tuple[Array, Array, Array]]:
        """For each stratum: where its kept intercepts stand, their covariances and information."""
        nodes, point, found = self.nodes, self.point, []
        counts = nodes.weights.T @ np.ones(len(point.eta))
        typical = 1.0 if point.spread is None else np.exp(np.log(point.spread).mean())
        for (own, eta), (_, run) in zip(self._strata(), runs_of(nodes.stratum), strict=True):
            kept = typical * thin(self.link, own / typical, eta / typical) if len(own) else own
            z = (padded(kept) - nodes.eta[run, None]) / nodes.spread[run, None]
            probability = np.exp(self.link.log_prob(z[:, :-1], z[:, 1:]))
            inverse = (probability > 1e-290) / np.maximum(probability, 1e-290)
            density = self.link.pdf(z) / nodes.spread[run, None]
            residual, density = -np.diff(density, axis=1) * inverse, density[:, 1:-1]
            diagonal = counts[run] @ (density * (inverse[:, :-1] + inverse[:, 1:]) * density)
            off_diagonal = -counts[run] @ (density[:, :-1] * inverse[:, 1:-1] * density[:, 1:])
            information = dense_tridiagonal(diagonal, off_diagonal)[: len(own), : len(own)]
            found.append((kept - eta.mean(), -density * np.diff(residual, axis=1), information))
        return found

    def _strata(self) -> Iterator[tuple[Array, Array]]:
        """Yield the intercepts and the rows' eta of each stratum that has rows."""
        stratum, levels, point = self.sample.stratum, self.sample.levels, self.point
        if stratum is None or levels.stratum is None:
            yield point.intercepts, point.eta
            return
        counts = np.bincount(stratum)
        etas = np.split(
            point.eta[np.argsort(stratum.astype(np.int16), kind="stable")], np.cumsum(counts)
        )
        for one in np.flatnonzero(counts):
            first, stop = np.searchsorted(levels.stratum, [one, one + 1])
            yield point.intercepts[first:stop][: max(stop - first - 1, 0)], etas[one]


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
