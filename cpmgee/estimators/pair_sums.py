"""The repolr GEE's sums over the rows that share a cluster with a given row.

For row t and a point u_t, these are the sums over the rows s of its cluster of
``inv(K)_ts sd(u_t - eta_s) v_s``, and the same with the derivative of sd in its place. "The
repolr equations" on the method page calls sd, an indicator's standard deviation, s.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, apply_columns
from cpmgee.core import interpolation
from cpmgee.core.likelihood import Point
from cpmgee.core.precision import Pairs
from cpmgee.core.sample import Rows
from cpmgee.estimators.repolr import indicator_sd

#: The grid on which a large cluster's sums are interpolated, good to about six digits.
_STEP, _ORDER = 0.25, 6
#: With more slopes than this, a sparse product takes all the columns at once.
WIDE = 6


@dataclass(frozen=True)
class Kernel:
    """The (n, n) matrix of ``inv(K)_ts f(u_t - eta_s)``, for f = sd or its derivative.

    It is a matrix of the ``listed`` pairs, plus for large clusters a ``table`` of f on a grid.
    """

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

    def times(self, exog: Array) -> Array:
        """Multiply (n, p) values, which if p is over `WIDE` should be row-major."""
        if self.grid or exog.shape[1] <= WIDE:
            return apply_columns(self, exog)
        return self.listed @ exog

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
    constants: Array
    targets: sparse.csr_matrix
    sources: sparse.csc_matrix

    def spread(self, table: Array, values: Array) -> Array:
        at_sources = (self.sources @ values).reshape(len(self.constants), -1)
        return self.targets @ (self.constants[:, None] * at_sources @ table.T).ravel()

    def gather(self, table: Array, values: Array) -> Array:
        at_targets = (self.targets.T @ values).reshape(len(self.constants), -1)
        return self.sources.T @ (self.constants[:, None] * at_targets @ table).ravel()


@dataclass(frozen=True)
class PairSums:
    """The rows of some clusters, each with its point u (n,) and linear predictor eta (n,).

    ``roots`` is exp(u / 2), and ``partners`` exp(-eta / 2) at the second row of each listed pair.
    """

    pairs: Pairs
    points: Array
    eta: Array
    roots: Array
    partners: Array

    def kernels(self, alpha: float, entries: Array, derivative: bool = False) -> list[Kernel]:
        """Return the kernel of sd and, if asked, of its derivative, given the pairs' entries."""
        pairs, (sd, tail) = self.pairs, self._listed
        listed = [sd * entries]
        if derivative:
            listed.append(listed[0] * (tail - 0.5))
        grid, tables = None, [None, None]
        if alpha and pairs.large is not None:
            rows, targets, sources, tables = self._interpolation
            grid = _Grid(rows, pairs.constant(alpha)[pairs.large], targets, sources)
        return [Kernel(pairs.matrix(one), grid, tables[at]) for at, one in enumerate(listed)]

    @cached_property
    def _listed(self) -> tuple[Array, Array]:
        """For each listed pair, sd and 1 - F. One exponential a row serves every pair."""
        root_odds = self.roots.take(self.pairs.rows)
        root_odds *= self.partners
        tail = np.square(root_odds)
        tail += 1.0
        root_odds *= np.reciprocal(tail, out=tail)
        return root_odds, tail

    @cached_property
    def _interpolation(self) -> tuple[Any, sparse.csr_matrix, sparse.csc_matrix, list[Any]]:
        """The large clusters' rows, their weights on the grids of u and eta, and the tables."""
        clusters, large = self.pairs.clusters, np.asarray(self.pairs.large)
        sizes = clusters.sizes[large]
        rows = slice(None) if large.all() else np.flatnonzero(large[clusters.index])
        cluster = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes * _ORDER)

        def by_cluster(points: Array) -> tuple[Array, sparse.csr_matrix]:
            nodes, weights = interpolation.grid_nodes(points[rows], _STEP, _ORDER)
            pattern = (weights.indices + cluster * len(nodes), weights.indptr)
            shape = (weights.shape[0], len(sizes) * len(nodes))
            return nodes, sparse.csr_matrix((weights.data, *pattern), shape)

        (u, targets), (eta, sources) = by_cluster(self.points), by_cluster(self.eta)
        z = u[:, None] - eta
        return rows, targets, sources.T, [indicator_sd(z), -indicator_sd(z) * np.tanh(z / 2) / 2]


@dataclass(frozen=True)
class RowEnd:
    """One of the two intercepts of each row.

    Attributes
    ----------
    index : (n,) int
        Which intercept; any, at an infinite end, where the rest is 0.
    score : (n,)
        The row's likelihood score g for it.
    weight : (n,)
        The entry of inv(C) r there: sd / P, negative at the lower end.
    sums : PairSums
    """

    index: Array
    score: Array
    weight: Array
    sums: PairSums

    @property
    def log_slope(self) -> Array:
        """The derivative of log sd, (n,)."""
        return -np.tanh((self.sums.points - self.sums.eta) / 2) / 2


def row_ends(rows: Rows, point: Point, pairs: Pairs) -> tuple[RowEnd, RowEnd]:
    """Return the lower and upper ends of the rows that the pairs span."""
    own = np.exp(point.eta / -2)
    partners = own.take(pairs.columns)

    def end(index: Array, score: Array) -> RowEnd:
        points = point.intercepts.take(index)
        sums = PairSums(pairs, points, point.eta, np.exp(points / 2), partners)
        root_odds = (sums.roots * own).clip(1e-300, 1e300)
        return RowEnd(index, score, score * (root_odds + 1 / root_odds), sums)

    lower, upper = rows.intercept_indices()
    return end(lower, point.terms.lower_score), end(upper, point.terms.upper_score)


def totals(ends: tuple[RowEnd, RowEnd], alpha: float, entries: Array) -> Array:
    """Return (3, n): what each row puts in its two intercepts' equations, and its total as partner.

    A cluster's slope equations are minus the sum of its x times the last. That takes no pass over
    the pairs for each slope.
    """
    ones = np.ones(len(ends[0].weight))
    found = np.zeros((3, len(ones)))
    for place, end in enumerate(ends):
        (kernel,) = end.sums.kernels(alpha, entries)
        found[place] = end.weight * (kernel @ ones)
        found[2] += kernel.transposed_dot(end.weight)
    return found


def totals_by_alpha(ends: tuple[RowEnd, RowEnd]) -> Callable[[float], Array]:
    """Return `totals` as a function of alpha, which visits the pairs only once if it can."""
    pairs = ends[0].sums.pairs
    if (diagonal := pairs.diagonal) is None:
        return lambda alpha: totals(ends, alpha, pairs.entries(alpha))
    # They are linear in inv(K). Under the identity they are the likelihood's scores.
    alone = np.array([ends[0].score, ends[1].score, ends[0].score + ends[1].score])
    shared, cluster = totals(ends, 0.5, pairs.entries(0.5)), pairs.clusters.index
    shared = (shared - diagonal(0.5) * alone) / pairs.constant(0.5)[cluster]
    return lambda alpha: diagonal(alpha) * alone + pairs.constant(alpha)[cluster] * shared
