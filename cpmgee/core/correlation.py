"""Working correlations K: products with the inverse, and moment estimates.

The AR1 parameter is, throughout, the correlation at the median gap, so that no fit
depends on the unit of time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse

from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.core.interpolation import selector

#: The largest working correlation that is ever estimated.
MAX_ALPHA = 0.95
#: Exchangeable clusters larger than this are not visited pair by pair.
PAIRWISE_SIZE = 24


@dataclass(frozen=True)
class Component:
    """A part ``sets.T @ diag(weight(alpha, keys)) @ sets`` of inv(K).

    Only the weights depend on alpha, so sums over the (m, n) ``sets`` serve every alpha.
    ``keys`` is (m,) and positive.
    """

    sets: sparse.csr_matrix
    keys: Array
    weight: Callable[[float, Array], Array]


@dataclass(frozen=True)
class Pairs:
    """inv(K) as a sparse (n, n) matrix, plus a constant within each large cluster.

    ``common`` (N,) is that constant, and 0 for a cluster that ``listed`` holds whole.
    """

    listed: sparse.csr_matrix
    common: Array


@dataclass(frozen=True)
class ExchangeableCorrelation:
    """One correlation between any two rows of a cluster."""

    clusters: Clusters

    def solve(self, alpha: float, values: Array) -> Array:
        """Return inv(K) times (n, k) values."""
        sizes = self.clusters.sizes
        totals = self.clusters.sum(values).T * _common(alpha, sizes)
        return values / (1 - alpha) + np.repeat(totals, sizes, axis=1).T

    def pairs(self, alpha: float) -> Pairs:
        """Return the entries of inv(K)."""
        sizes = self.clusters.sizes
        common, large = _common(alpha, sizes), sizes > PAIRWISE_SIZE
        columns, starts = self.pattern
        rows = np.arange(len(starts) - 1)
        diagonal = starts[:-1] + rows - columns[starts[:-1]]
        values = np.repeat(np.where(large, 0.0, common), np.where(large, sizes, sizes**2))
        values[diagonal] += 1 / (1 - alpha)
        shape = (len(diagonal), len(diagonal))
        return Pairs(sparse.csr_matrix((values, columns, starts), shape), common * large)

    def components(self, squared: bool = False) -> list[Component]:
        """Return the components of inv(K), or of its square, which has the same sets."""

        def shared(alpha: float, sizes: Array) -> Array:
            common = _common(alpha, sizes)
            return common * (2 / (1 - alpha) + common * sizes) if squared else common

        return [
            _own(self.clusters, lambda alpha, ones: ones / (1 - alpha) ** (1 + squared)),
            Component(self.clusters.membership, self.clusters.sizes, shared),
        ]

    def estimate(self, residuals: Array, observed: Array) -> float:
        """Return the mean product of standardised residuals over pairs; NaN without pairs."""
        counts = self.clusters.sum(observed * 1.0)
        pairs = counts @ (counts - 1)
        if not pairs:
            return np.nan
        totals = self.clusters.sum(residuals)
        return float(np.clip((totals @ totals - residuals @ residuals) / pairs, -1, 1))

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The column indices and row starts of the entries that `pairs` lists."""
        sizes = self.clusters.sizes
        rows = np.arange(len(self.clusters.time), dtype=np.int32)
        large = np.repeat(sizes > PAIRWISE_SIZE, sizes)
        counts = np.where(large, 1, np.repeat(sizes, sizes))
        first = np.where(large, rows, np.repeat(self.clusters.starts[:-1], sizes))
        return _consecutive(first, counts)


@dataclass(frozen=True)
class AutoregressiveCorrelation:
    """Correlation alpha ** gap, whose inverse is tridiagonal at any spacing."""

    clusters: Clusters

    def solve(self, alpha: float, values: Array) -> Array:
        """Return inv(K) times (n, k) values."""
        diagonal, off_diagonal = markov_inverse(self._log_correlation(alpha))
        return tridiagonal_product(diagonal, off_diagonal, values.T).T

    def pairs(self, alpha: float) -> Pairs:
        """Return the entries of inv(K)."""
        diagonal, off_diagonal = markov_inverse(self._log_correlation(alpha))
        values = np.zeros((len(diagonal), 3))
        values[1:, 0], values[:, 1], values[:-1, 2] = off_diagonal, diagonal, off_diagonal
        shape = (len(diagonal), len(diagonal))
        listed = sparse.csr_matrix((values.ravel()[1:-1], *self.pattern), shape)
        return Pairs(listed, np.zeros(len(self.clusters)))

    def components(self) -> list[Component]:
        """Return the components of inv(K): the rows, and neighbours' differences and ends."""
        first = np.flatnonzero(np.isfinite(self.clusters.gaps))
        gaps, rows = self.clusters.gaps[first], len(self.clusters.time)
        columns, starts = _consecutive(first, np.full(len(first), 2))
        differences = sparse.csr_matrix(
            (np.tile([1.0, -1.0], len(first)), columns, starts), (len(first), rows)
        )
        return [
            _own(self.clusters, lambda alpha, ones: ones),
            Component(
                differences, gaps, lambda alpha, gaps: alpha**gaps / (1 - alpha ** (2 * gaps))
            ),
            Component(
                selector(columns, rows),
                np.repeat(gaps, 2),
                lambda alpha, gaps: 1 / (1 + alpha**gaps) - 1,
            ),
        ]

    def estimate(self, residuals: Array, observed: Array) -> float:
        """Match the mean of alpha ** gap to the mean product of neighbours' residuals."""
        residuals, cluster = residuals[observed], self.clusters.index[observed]
        together = cluster[1:] == cluster[:-1]
        if not together.any():
            return np.nan
        product = float(np.clip((residuals[1:] * residuals[:-1])[together].mean(), -1, 1))
        if not 0 < product < 1:
            return product
        gaps = np.diff(self.clusters.time[observed])[together] / self.clusters.unit
        gaps, counts = np.unique(gaps, return_counts=True)
        shares = counts / counts.sum()
        return optimize.brentq(lambda alpha: shares @ alpha**gaps - product, 0, 1, xtol=1e-14)

    def _log_correlation(self, alpha: float) -> Array:
        return self.clusters.gaps * (np.log(alpha) if alpha > 0 else -np.inf)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The column indices and row starts of the entries that `pairs` lists."""
        rows = np.arange(len(self.clusters.time))
        first = np.maximum(rows - 1, 0)
        return _consecutive(first, np.minimum(rows + 2, len(rows)) - first)


@dataclass(frozen=True)
class UnstructuredCorrelation:
    """A correlation for each pair of the few distinct times."""

    clusters: Clusters

    def solve(self, alpha: Array, values: Array) -> Array:
        """Return inv(K) times (n, k) values, inverting once for each pattern of visits."""
        product = np.empty_like(values)
        for rows, patterns, pattern in self._patterns:
            inverses = np.linalg.inv(alpha[patterns[:, :, None], patterns[:, None, :]])
            product[rows] = inverses[pattern] @ values[rows]
        return product

    def estimate(self, residuals: Array, observed: Array) -> Array:
        """Return the correlation of the residuals for each pair of times, steadied.

        Noise in K, which the sandwich does not see, makes intervals too narrow. So each entry
        moves toward a straight line in the gap, as far as its own noise outweighs the entries'
        true scatter about that line. The matrix is then shrunk toward independence until, like
        an exchangeable one at `MAX_ALPHA`, it has no eigenvalue under 0.05.
        """
        table, seen = (
            sparse.csr_matrix((values, self._visit, self.clusters.starts))
            for values in (residuals, observed * 1.0)
        )
        times = np.unique(self.clusters.time)
        first, second = np.triu_indices(len(times), 1)
        squares = (table.multiply(table).T @ seen).toarray()
        scale = np.sqrt(squares[first, second] * squares[second, first])
        raw = (table.T @ table).toarray()[first, second] / np.maximum(scale, 1e-300)
        counts = (seen.T @ seen).toarray()[first, second]
        matrix = np.zeros((len(times), len(times)))
        if counts.any():
            gaps = (times[second] - times[first]) / np.ptp(times)
            line = np.column_stack([np.ones(len(gaps)), gaps - np.average(gaps, weights=counts)])
            root = np.sqrt(counts)
            trend = line @ np.linalg.lstsq(line * root[:, None], raw * root, rcond=1e-8)[0]
            trend = np.clip(trend, -MAX_ALPHA, MAX_ALPHA)
            noise = (1 - trend**2) ** 2
            scatter = max((counts @ (raw - trend) ** 2 - noise @ (counts > 0)) / counts.sum(), 0.0)
            matrix[first, second] = trend + (raw - trend) * scatter * counts / (
                scatter * counts + noise
            )
            matrix += matrix.T
            matrix *= MAX_ALPHA / max(MAX_ALPHA, -np.linalg.eigvalsh(matrix)[0])
        return matrix + np.eye(len(matrix))

    @cached_property
    def _visit(self) -> Array:
        return np.unique(self.clusters.time, return_inverse=True)[1]

    @cached_property
    def _patterns(self) -> list[tuple[Array, Array, Array]]:
        """For each cluster size: the clusters' rows, the patterns, and each cluster's pattern."""
        codes, sizes = self.clusters.sum(1 << self._visit), self.clusters.sizes
        groups = []
        for size in np.unique(sizes):
            rows = self.clusters.starts[:-1][sizes == size, None] + np.arange(size)
            _, first, pattern = np.unique(codes[sizes == size], True, True)
            groups.append((rows, self._visit[rows[first]], pattern))
        return groups


ScalarCorrelation = ExchangeableCorrelation | AutoregressiveCorrelation

CORRELATIONS: dict[str, Any] = {
    "exchangeable": ExchangeableCorrelation,
    "ar1": AutoregressiveCorrelation,
    "unstructured": UnstructuredCorrelation,
}


def markov_inverse(log_correlation: Array) -> tuple[Array, Array]:
    """Return the diagonal and off-diagonal of a Markov process's inverse correlation matrix.

    ``log_correlation`` (m - 1,) is that of each pair of neighbours.
    """
    correlation = np.exp(log_correlation)
    off_diagonal = correlation / np.expm1(2 * log_correlation)
    diagonal = np.ones(len(correlation) + 1)
    diagonal[1:] -= correlation * off_diagonal
    diagonal[:-1] -= correlation * off_diagonal
    return diagonal, off_diagonal


def tridiagonal_product(diagonal: Array, off_diagonal: Array, values: Array) -> Array:
    """Multiply by a symmetric tridiagonal matrix along the last axis."""
    product = values * diagonal
    product[..., 1:] += values[..., :-1] * off_diagonal
    product[..., :-1] += values[..., 1:] * off_diagonal
    return product


def _common(alpha: float, sizes: Array) -> Array:
    """Return the off-diagonal entry of an exchangeable matrix's inverse."""
    return -alpha / ((1 - alpha) * (1 + (sizes - 1) * alpha))


def _own(clusters: Clusters, weight: Callable[[float, Array], Array]) -> Component:
    rows = len(clusters.time)
    return Component(sparse.identity(rows, format="csr"), np.ones(rows), weight)


def _consecutive(first: Array, counts: Array) -> tuple[Array, Array]:
    """Return the sparse pattern whose row t has ``counts[t]`` columns from ``first[t]`` on."""
    starts = np.concatenate([[0], np.cumsum(counts)])
    columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
    return columns.astype(np.int32), starts.astype(np.int32)
