"""The forms in which the repolr equations take inv(K), the working correlation's inverse.

The one product with a correlation matrix itself, which only small-sample errors need, is here too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array
from cpmgee.core.arrowhead import recurrence
from cpmgee.core.clusters import Clusters


@dataclass(frozen=True)
class Component:
    """A part ``sets.T @ diag(weight(alpha, keys)) @ sets`` of inv(K).

    Only the weights depend on alpha, so sums over the sets serve every alpha.

    Attributes
    ----------
    sets : sparse (m, n)
        Each of its rows combines some rows of one cluster.
    keys : (m,)
        The positive size or gap that, with alpha, settles each set's weight.
    weight : callable
    weight_in_square : callable or None
        The weights in the square of inv(K), if that is a sum over the same sets.
    """

    sets: sparse.csr_matrix
    keys: Array
    weight: Callable[[float, Array], Array]
    weight_in_square: Callable[[float, Array], Array] | None = None

    @classmethod
    def identity(cls, clusters: Clusters, multiple: Callable[[float], float]) -> Component:
        """Return the part that is a multiple of the identity."""
        return cls(
            sparse.identity(len(clusters.time), format="csr"),
            np.ones(len(clusters.time)),
            lambda alpha, ones: ones * multiple(alpha),
            lambda alpha, ones: ones * multiple(alpha) ** 2,
        )


@dataclass(frozen=True)
class Pairs:
    """inv(K) as a sparse (n, n) matrix of listed pairs, plus a constant within large clusters.

    Attributes
    ----------
    clusters : Clusters
    columns, starts : int arrays
        The listed pairs, as the indices and row starts of a CSR matrix.
    entries : callable
        Takes alpha, and returns the listed pairs' values.
    large : (N,) bool or None
        The clusters, if any, with a constant on top of what is listed.
    constant : callable
        Takes alpha, and returns those constants, (N,).
    diagonal : callable or None
        If every cluster's block is its constant plus one multiple of the identity, this takes alpha
        and returns that multiple.
    """

    clusters: Clusters
    columns: Array
    starts: Array
    entries: Callable[[float], Array]
    large: Array | None = None
    constant: Callable[[float], Array] = np.zeros_like
    diagonal: Callable[[float], float] | None = None

    @cached_property
    def rows(self) -> Array:
        """The row of each listed pair."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def matrix(self, values: Array) -> sparse.csr_matrix:
        """Return the (n, n) matrix with these values at the listed pairs."""
        size = len(self.starts) - 1
        return sparse.csr_matrix((values, *self._pattern), (size, size))

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        """The columns and starts in the narrow type to which SciPy would convert them each time."""
        kind = np.int32 if len(self.columns) < 2**31 else np.int64
        return self.columns.astype(kind), self.starts.astype(kind)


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


def consecutive_columns(first: Array, counts: Array) -> tuple[Array, Array]:
    """Return a CSR pattern whose row t has ``counts[t]`` columns from ``first[t]`` on."""
    starts = np.concatenate([[0], np.cumsum(counts)])
    columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
    return columns, starts


def serial_product(
    clusters: Clusters, persistent: float, fading: float, phi: float, values: Array
) -> Array:
    """Multiply (n, k) values by the correlation ``persistent + fading * phi ** gap``."""
    product = clusters.spread(persistent * clusters.sum(values))
    product += (1 - persistent - 2 * fading) * values
    if fading:
        rho = np.where(np.isfinite(clusters.gaps), phi, 0.0) ** clusters.gaps
        for target, column in zip(product.T, values.T, strict=True):
            target += fading * (recurrence(column, rho) + recurrence(column[::-1], rho[::-1])[::-1])
    return product
