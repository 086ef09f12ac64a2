"""Sums over all the levels and all the rows, of values as tame as ranks.

A CDF is smooth in the intercept as well as in eta, so many levels can share a few nodes too. That
is good to about 1e-8, which would not do for the mean of an outcome with far outliers.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.interpolation import grid_nodes
from cpmgee.inference.distribution import Distributions

#: Fewer levels than this are summed exactly.
_MANY_LEVELS = 2000


class _Grid(NamedTuple):
    """A stratum's rows and intercepts, their weights on two grids, and z at each pair of nodes."""

    rows: Array
    cuts: slice
    to_rows: Any
    to_cuts: Any
    z: Array


class RankSums:
    """The distributions at r rows, with J levels."""

    def __init__(self, at: Distributions) -> None:
        self._at, self._grids = at, list[_Grid]()
        plain = type(at) is Distributions and at.spread is None and at.link.concave
        if not plain or len(at.intercepts) < _MANY_LEVELS:
            return
        for stratum, (start, stop) in enumerate(pairwise(at.support.starts)):
            rows = (
                np.arange(len(at)) if at.stratum is None else np.flatnonzero(at.stratum == stratum)
            )
            if len(rows):
                etas, to_rows = grid_nodes(at.eta[rows], at.link.grid_step)
                cuts, to_cuts = grid_nodes(at.intercepts[start : stop - 1], at.link.grid_step)
                z = cuts - etas[:, None]
                self._grids.append(_Grid(rows, slice(start, stop - 1), to_rows, to_cuts, z))

    def masses(self, weights: Array) -> Array:
        """Return the probability of every level, (J,), of the rows mixed with these weights."""
        if not self._grids:
            return self._at.mixture(weights)
        masses = np.zeros(len(self._at.support.low))
        for rows, cuts, to_rows, to_cuts, z in self._grids:
            cdf = to_cuts @ ((to_rows.T @ weights[rows]) @ self._at.link.cdf(z))
            masses[cuts.start : cuts.stop + 1] = np.diff(cdf, prepend=0, append=weights[rows].sum())
        return masses

    def means(self, values: Array) -> Array:
        """Return each row's mean of (J,) values of the levels, which rise within each stratum."""
        if not self._grids:
            return self._at.expectation(values)
        means = np.empty(len(self._at))
        for rows, cuts, to_rows, to_cuts, z in self._grids:
            rises = to_cuts.T @ np.diff(values[cuts.start : cuts.stop + 1])
            means[rows] = values[cuts.stop] - to_rows @ (self._at.link.cdf(z) @ rises)
        return means

    def gradient(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return the gradient of ``weights @ means(values)``, in the intercepts and the slopes."""
        if not self._grids:
            total = self._at.expectation_gradient(values).total(weights)
            return total.basis(np.zeros(1, dtype=int))[:, 0], total.at_slopes[0]
        at_intercepts, by_eta = np.zeros(len(self._at.intercepts)), np.empty(len(self._at))
        for rows, cuts, to_rows, to_cuts, z in self._grids:
            rises, density = np.diff(values[cuts.start : cuts.stop + 1]), self._at.link.pdf(z)
            at_intercepts[cuts] = -rises * (to_cuts @ ((to_rows.T @ weights[rows]) @ density))
            by_eta[rows] = to_rows @ (density @ (to_cuts.T @ rises))
        return at_intercepts, (weights * by_eta) @ self._at.exog
