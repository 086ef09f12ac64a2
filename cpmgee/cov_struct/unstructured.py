"""The unstructured working correlation, whose alpha is a matrix over the planned visits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.cov_struct.base import MAX_ALPHA, CovStruct, Product, Residuals
from cpmgee.exceptions import Caution


@dataclass(frozen=True)
class Unstructured(CovStruct):
    """A correlation of its own for each pair of times. It needs ``method="scores"``.

    A correlation that few clusters bear on is shrunk toward the trend of the others.
    """

    name = "unstructured"
    distinct_times = True
    visit_limit = limits.UNSTRUCTURED_TIMES

    def inverse(self, clusters: Clusters, alpha: Array) -> Product:
        """Invert K once for each pattern of visits."""
        return _by_pattern(clusters, alpha, np.linalg.inv)

    def likely_truth(self, clusters: Clusters, alpha: Any, resid_corr: float) -> Product:
        """Use K itself, which was fitted to the residuals."""
        if alpha is None:
            return super().likely_truth(clusters, alpha, resid_corr)
        return _by_pattern(clusters, alpha, np.asarray)

    def estimate(self, residuals: Residuals, resid_corr: float) -> Array:
        """Return the correlation of the residuals for each pair of times, shrunk.

        Noise in K, which the sandwich does not see, makes intervals too narrow. So each entry
        moves toward a straight line in the gap, as far as its own noise outweighs the entries'
        true scatter about that line. The matrix is then shrunk toward independence until, like
        an exchangeable one at `MAX_ALPHA`, it has no eigenvalue under 0.05.
        """
        times, visit = np.unique(residuals.clusters.time, return_inverse=True)
        table, seen = (
            sparse.csr_matrix((values, visit, residuals.clusters.starts))
            for values in (residuals.values, residuals.observed * 1.0)
        )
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
            signal = scatter * counts
            matrix[first, second] = trend + (raw - trend) * signal / (signal + noise)
            matrix += matrix.T
            matrix *= MAX_ALPHA / max(MAX_ALPHA, -np.linalg.eigvalsh(matrix)[0])
        return matrix + np.eye(len(matrix))

    def weaken(self, alpha: Array, share: float) -> Array:
        """Mix the matrix with the identity."""
        return share * alpha + (1 - share) * np.eye(len(alpha))

    def reported(self, alpha: Any, clusters: Clusters, visits: pd.Index) -> pd.DataFrame:
        """Label the matrix with the visits."""
        matrix = alpha if np.ndim(alpha) else np.eye(len(visits))
        return pd.DataFrame(matrix, visits, visits, copy=True)

    def facts(self, alpha: Any, clusters: Clusters) -> dict[str, str]:
        """Show the range of the correlations."""
        pairs = alpha[np.triu_indices(len(alpha), 1)] if np.ndim(alpha) else []
        return {"alpha": f"{min(pairs):.2f} to {max(pairs):.2f}"} if len(pairs) else {}

    def cautions(self, alpha: Array, clusters: Clusters) -> Iterator[Caution]:
        """Note a matrix that had to be shrunk toward independence."""
        if np.linalg.eigvalsh(alpha)[0] < 1.001 - MAX_ALPHA:
            yield Caution(
                "The estimated correlations were at a bound, and were shrunk to keep them "
                "positive definite."
            )


def _by_pattern(clusters: Clusters, alpha: Array, function: Product) -> Product:
    """Return the product with a function of each cluster's K, taking equal sizes together."""
    visit, sizes = np.unique(clusters.time, return_inverse=True)[1], clusters.sizes
    codes, by_size = clusters.sum(1 << visit), []
    for size in np.unique(sizes):
        rows = clusters.starts[:-1][sizes == size, None] + np.arange(size)
        _, first, pattern = np.unique(codes[sizes == size], True, True)
        visits = visit[rows[first]]
        by_size.append((rows, function(alpha[visits[..., None], visits[:, None]]), pattern))

    def product(values: Array) -> Array:
        result = np.empty_like(values)
        for rows, matrices, pattern in by_size:
            result[rows] = matrices[pattern] @ values[rows]
        return result

    return product
