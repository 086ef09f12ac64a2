"""The repolr GEE's sums over a row's cluster mates.

For row t and a point u_t, these are the sums over the rows s of its cluster of
``inv(K)_ts s(u_t - eta_s) v_s``, and the same with s' for s.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array
from cpmgee.core import correlation, interpolation
from cpmgee.core.correlation import Pairs, ScalarCorrelation
from cpmgee.core.likelihood import Point
from cpmgee.core.sample import Rows
from cpmgee.estimators.repolr import indicator_sd

#: The grid on which a large cluster's sums are interpolated, good to about six digits.
_STEP, _ORDER = 0.25, 6


@dataclass(frozen=True)
class Kernel:
    """The (n, n) matrix of ``inv(K)_ts f(u_t - eta_s)``, for f = s or s'."""

    listed: sparse.csr_matrix
    grid: _Grid | None
    table: Any

    @property
    def shape(self) -> tuple[int, int]:
        """The shape, (n, n)."""
        return self.listed.shape

    def __matmul__(self, values: Array) -> Array:
        product = self.listed @ values
        if self.grid:
            product[self.grid.rows] += self.grid.spread(self.table, values[self.grid.rows])
        return product

    def transposed_dot(self, values: Array) -> Array:
        """Multiply (n,) values by its transpose."""
        product = self.listed.T @ values
        if self.grid:
            product[self.grid.rows] += self.grid.gather(self.table, values[self.grid.rows])
        return product


@dataclass(frozen=True)
class _Grid:
    """Interpolation in both u and eta, with a stretch of nodes for each large cluster."""

    rows: Array | slice
    common: Array
    targets: sparse.csr_matrix
    sources: sparse.csc_matrix

    def spread(self, table: Array, values: Array) -> Array:
        at_sources = (self.sources @ values).reshape(len(self.common), -1)
        return self.targets @ (self.common[:, None] * at_sources @ table.T).ravel()

    def gather(self, table: Array, values: Array) -> Array:
        at_targets = (self.targets.T @ values).reshape(len(self.common), -1)
        return self.sources.T @ (self.common[:, None] * at_targets @ table).ravel()


@dataclass(frozen=True)
class Mates:
    """The rows of some clusters, each with its point u (n,) and linear predictor eta (n,)."""

    structure: ScalarCorrelation
    points: Array
    eta: Array

    def kernels(self, pairs: Pairs, derivative: bool) -> list[Kernel]:
        """Return the kernel of s and, if asked, that of s'."""
        listed, (sd, tail) = pairs.listed, self._listed
        entries = [sd * listed.data]
        if derivative:
            entries.append(entries[0] * (tail - 0.5))
        grid, tables = None, [None, None]
        if pairs.common.any():
            rows, targets, sources, tables = self._interpolation
            grid = _Grid(rows, pairs.common[self._large], targets, sources)
        return [
            Kernel(
                sparse.csr_matrix((values, listed.indices, listed.indptr), listed.shape),
                grid,
                table,
            )
            for values, table in zip(entries, tables, strict=False)
        ]

    @cached_property
    def _listed(self) -> tuple[Array, Array]:
        """For each listed pair, s and 1 - F. One exponential a row serves every pair."""
        columns, starts = self.structure.pattern
        ratio = np.repeat(np.exp(self.points / 2), np.diff(starts))
        ratio *= np.exp(-self.eta / 2).take(columns)
        tail = 1.0 / (1.0 + ratio * ratio)
        return ratio * tail, tail

    @cached_property
    def _large(self) -> Array:
        return self.structure.clusters.sizes > correlation.PAIRWISE_SIZE

    @cached_property
    def _interpolation(
        self,
    ) -> tuple[Array | slice, sparse.csr_matrix, sparse.csc_matrix, list[Any]]:
        sizes = self.structure.clusters.sizes[self._large]
        rows = (
            slice(None)
            if self._large.all()
            else np.flatnonzero(self._large[self.structure.clusters.index])
        )
        cluster = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes * _ORDER)

        def by_cluster(points: Array) -> tuple[Array, sparse.csr_matrix]:
            nodes, weights = interpolation.on_grid(points[rows], _STEP, _ORDER)
            pattern = (weights.indices + cluster * len(nodes), weights.indptr)
            shape = (weights.shape[0], len(sizes) * len(nodes))
            return nodes, sparse.csr_matrix((weights.data, *pattern), shape)

        (u, targets), (eta, sources) = by_cluster(self.points), by_cluster(self.eta)
        z = u[:, None] - eta
        return rows, targets, sources.T, [indicator_sd(z), -indicator_sd(z) * np.tanh(z / 2) / 2]


@dataclass(frozen=True)
class End:
    """One of the two intercepts of each row.

    Attributes
    ----------
    index : (n,) int
        Which intercept; any, at an infinite end, where the rest is 0.
    score : (n,)
        The row's likelihood score g for it.
    weight : (n,)
        The entry of inv(C) r there: s / P, negative at the lower end.
    log_slope : (n,)
        s' / s.
    mates : Mates
    """

    index: Array
    score: Array
    weight: Array
    log_slope: Array
    mates: Mates


def ends(rows: Rows, point: Point, structure: ScalarCorrelation) -> tuple[End, End]:
    """Return the lower and upper ends of the rows that a structure spans."""

    def end(index: Array, score: Array) -> End:
        points = point.intercepts[index]
        z = points - point.eta
        mates = Mates(structure, points, point.eta)
        return End(index, score, score / indicator_sd(z), -np.tanh(z / 2) / 2, mates)

    lower, upper = rows.intercept_indices()
    return end(lower, point.terms.lower_score), end(upper, point.terms.upper_score)
