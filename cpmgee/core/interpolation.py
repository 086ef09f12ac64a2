"""Smooth functions at many points, from their values at a few nodes.

Both functions return ``nodes`` (k,) and a sparse ``weights`` (n, k) for which
``weights @ f(nodes)`` stands for ``f(points)``. SciPy's splines would need a solve for
each f; local Lagrange weights also transpose, so they carry sums onto the nodes.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks


def distinct_nodes(points: Array) -> tuple[Array, sparse.csr_matrix]:
    """Use the distinct points as nodes, so that nothing is approximated."""
    nodes, index = np.unique(points, return_inverse=True)
    return nodes, selector(index, len(nodes))


def grid_nodes(points: Array, step: float, order: int = 8) -> tuple[Array, sparse.csr_matrix]:
    """Interpolate each point from the ``order`` nearest multiples of ``step``."""
    scaled = points / step
    cell = np.floor(scaled)
    offsets, polynomials = _stencil(order)
    weights = np.empty((len(points), order))
    for block in blocks(len(points), order):
        powers = np.ones((order, block.stop - block.start))
        powers[1] = scaled[block] - cell[block] - 0.5
        for degree in range(2, order):
            np.multiply(powers[degree - 1], powers[1], out=powers[degree])
        weights[block] = powers.T @ polynomials
    first, last = cell.min(), cell.max()
    if last - first <= len(points):
        nodes = np.arange(int(last - first) + order) + (first + offsets[0])
        columns = (cell - first).astype(np.int32)[:, None] + np.arange(order, dtype=np.int32)
    else:  # Scattered points: keep only the nodes in use.
        nodes, columns = np.unique((cell[:, None] + offsets).ravel(), return_inverse=True)
    starts = np.arange(0, weights.size + 1, order)
    matrix = sparse.csr_matrix(
        (weights.ravel(), columns.ravel(), starts), shape=(len(points), len(nodes))
    )
    return nodes * step, matrix


def selector(index: Array, width: int, values: Array | None = None) -> sparse.csr_matrix:
    """Return the matrix whose row t holds ``values[t]`` (or 1) in column ``index[t]``."""
    values = np.ones(len(index)) if values is None else values
    return sparse.csr_matrix((values, index, np.arange(len(index) + 1)), shape=(len(index), width))


def nearest(ordered: Array, targets: Array) -> Array:
    """Return the distinct elements of ``ordered`` that lie nearest to the targets."""
    return ordered[np.unique(np.searchsorted((ordered[1:] + ordered[:-1]) / 2, targets))]


@cache
def _stencil(order: int) -> tuple[Array, Array]:
    offsets = np.arange(order) - (order // 2 - 1)
    return offsets, np.linalg.inv(np.vander(offsets - 0.5, increasing=True))
