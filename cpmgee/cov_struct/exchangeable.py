"""The exchangeable working correlation, whose inverse is a diagonal plus a constant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.core.precision import Component, Pairs, consecutive_columns
from cpmgee.cov_struct.base import OneParameter, Product

#: Clusters larger than this are not visited pair by pair.
PAIRWISE_SIZE = 24


@dataclass(frozen=True)
class Exchangeable(OneParameter):
    """The same correlation between any two rows of a cluster.

    Parameters
    ----------
    alpha : float, optional
        A value in [0, 1) to hold fixed. By default it is estimated.
    """

    name = "exchangeable"

    def inverse(self, clusters: Clusters, alpha: float) -> Product:
        """Scale each row, and add a multiple of its cluster's total."""

        def product(values: Array) -> Array:
            totals = clusters.sum(values) * _off_diagonal(alpha, clusters.sizes)[:, None]
            return values / (1 - alpha) + clusters.spread(totals)

        return product

    def pairs(self, clusters: Clusters) -> Pairs:
        """List every pair of a small cluster, and only the diagonal of a large one."""
        sizes, rows = clusters.sizes, np.arange(len(clusters.time))
        large = sizes > PAIRWISE_SIZE
        first = np.where(large[clusters.index], rows, clusters.starts[clusters.index])
        columns, starts = consecutive_columns(first, np.where(large, 1, sizes)[clusters.index])
        constant, diagonal = partial(_off_diagonal, sizes=sizes), starts[:-1] + rows - first
        counts = np.where(large, sizes, sizes**2)

        def entries(alpha: float) -> Array:
            values = (constant(alpha) * ~large).repeat(counts)
            values[diagonal] += _diagonal(alpha)
            return values

        some = large if large.any() else None
        return Pairs(clusters, columns, starts, entries, some, constant, _diagonal)

    def components(self, clusters: Clusters) -> list[Component]:
        """Return the rows and the clusters' totals, which serve the square of inv(K) too."""

        def in_square(alpha: float, sizes: Array) -> Array:
            entry = _off_diagonal(alpha, sizes)
            return entry * (2 / (1 - alpha) + entry * sizes)

        return [
            Component.identity(clusters, _diagonal),
            Component(clusters.membership, clusters.sizes, _off_diagonal, in_square),
        ]


def _diagonal(alpha: float) -> float:
    """Return what the diagonal of inv(K) has on top of the other entries."""
    return 1 / (1 - alpha)


def _off_diagonal(alpha: float, sizes: Array) -> Array:
    """Return the off-diagonal entry of inv(K) for clusters of these sizes."""
    return -alpha / ((1 - alpha) * (1 + (sizes - 1) * alpha))
