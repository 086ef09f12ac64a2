"""Smooth functions at many points, from their values at a few nodes.

`distinct_nodes` and `grid_nodes` return ``nodes`` (k,) and a sparse ``weights`` (n, k) for which
``weights @ f(nodes)`` stands for ``f(points)``. SciPy's splines would need a solve for
each f; local Lagrange weights also transpose, so they carry sums onto the nodes.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks
from cpmgee.core.arrowhead import Tridiagonal


def distinct_nodes(points: Array) -> tuple[Array, sparse.csr_matrix]:
    """Use the distinct points as nodes, so that nothing is approximated."""
    nodes, index = np.unique(points, return_inverse=True)
    return nodes, selector(index, len(nodes))


def grid_nodes(
    points: Array, step: float, order: int = 8, factors: Array | None = None
) -> tuple[Array, sparse.csr_matrix]:
    """Interpolate each point from the ``order`` nearest multiples of ``step``.

    Any ``factors`` (n,) multiply the points' weights.
    """
    scaled = points / step
    cell = np.floor(scaled)
    offsets, polynomials = _stencil(order)
    weights = np.empty((len(points), order))
    for block in blocks(len(points), order):
        powers, gap = np.empty((order, block.stop - block.start)), scaled[block] - cell[block] - 0.5
        powers[0] = 1.0 if factors is None else factors[block]
        for degree in range(1, order):
            np.multiply(powers[degree - 1], gap, out=powers[degree])
        weights[block] = powers.T @ polynomials
    if np.ptp(cell) <= len(points):  # Counting finds the cells in use without a sort.
        own = (cell - cell.min()).astype(np.intp)
        used = np.bincount(own) > 0
        cells, place = np.flatnonzero(used) + cell.min(), (np.cumsum(used) - 1)[own]
    else:
        cells, place = np.unique(cell, return_inverse=True)
    nodes = np.unique(cells[:, None] + offsets)
    stencils = np.searchsorted(nodes, cells[:, None] + offsets).astype(np.int32)
    parts = (
        weights.ravel(),
        stencils.take(place, axis=0).ravel(),
        np.arange(0, weights.size + 1, order),
    )
    return nodes * step, sparse.csr_matrix(parts, (len(points), len(nodes)))


class Nodes(NamedTuple):
    """Nodes for a function of a row's eta, sigma and stratum, (k,) each and in order of stratum.

    ``weights`` (n, k) interpolates from them to the rows.
    """

    eta: Array
    spread: Array
    stratum: Array
    weights: sparse.csr_matrix

    @classmethod
    def fewest(
        cls, eta: Array, spread: Array | None, stratum: Array | None, steps: tuple[float, float],
        orders: tuple[int, int],
    ) -> Nodes:  # fmt: skip
        """Use the distinct rows or the `grid`, whichever has fewer nodes."""
        grid = cls.grid(eta, spread, stratum, steps, orders)
        if len(np.unique(eta[: 2 * len(grid.eta)])) > len(grid.eta):  # That spares a sort of all.
            return grid
        exact = cls.distinct(eta, spread, stratum)
        return exact if len(exact.eta) <= len(grid.eta) else grid

    @classmethod
    def distinct(cls, eta: Array, spread: Array | None, stratum: Array | None) -> Nodes:
        """Use the distinct rows."""
        if spread is None and stratum is None:
            return cls._plain(*distinct_nodes(eta))
        every = np.array(
            [
                eta,
                eta * 0 + 1 if spread is None else spread,
                eta * 0 if stratum is None else stratum,
            ]
        )
        order = np.lexsort(every)
        new, index = np.append(True, np.diff(every[:, order]).any(axis=0)), np.empty_like(order)
        index[order] = np.cumsum(new) - 1
        etas, spreads, strata = every[:, order[new]]
        return cls(etas, spreads, strata.astype(np.intp), selector(index, len(etas)))

    @classmethod
    def grid(
        cls,
        eta: Array,
        spread: Array | None,
        stratum: Array | None,
        steps: tuple[float, float],
        orders: tuple[int, int],
    ) -> Nodes:
        """Use a grid in eta / sigma and log sigma, with these steps and orders of interpolation."""
        if spread is None and stratum is None:
            return cls._plain(*grid_nodes(eta, steps[0], orders[0]))
        spreads, across = np.ones(1), selector(np.zeros(len(eta), dtype=int), 1)
        if spread is not None:
            logs, across = grid_nodes(np.log(spread), steps[1], orders[1])
            if len(np.unique(spread[:1000])) <= len(logs) and len(np.unique(spread)) <= len(logs):
                logs, across = distinct_nodes(np.log(spread))
            spreads = np.exp(logs)
        # The grids of all the strata and sigmas are laid end to end, a whole number of steps apart.
        each, step = across.nnz // len(eta), steps[0]
        points = np.repeat(eta, each) / spreads[across.indices] / step
        low = np.floor(points.min()) - orders[0]
        room = np.ceil(points.max()) + orders[0] - low
        which = across.indices + (0 if stratum is None else np.repeat(stratum, each) * len(spreads))
        nodes, along = grid_nodes(points - low + room * which, 1.0, orders[0], across.data)
        shape, (grid, place) = (len(eta), len(nodes)), np.divmod(nodes, room)
        weights = sparse.csr_matrix((along.data, along.indices, along.indptr[::each]), shape)
        strata, sigmas = np.divmod(grid.astype(np.intp), len(spreads))
        return cls((place + low) * step * spreads[sigmas], spreads[sigmas], strata, weights)

    @classmethod
    def _plain(cls, eta: Array, weights: sparse.csr_matrix) -> Nodes:
        return cls(eta, np.ones(len(eta)), np.zeros(len(eta), dtype=np.intp), weights)


def selector(index: Array, width: int, values: Array | None = None) -> sparse.csr_matrix:
    """Return the matrix whose row t holds ``values[t]`` (or 1) in column ``index[t]``."""
    values = np.ones(len(index)) if values is None else values
    return sparse.csr_matrix((values, index, np.arange(len(index) + 1)), shape=(len(index), width))


def rows_of(matrix: sparse.csr_matrix, rows: slice) -> sparse.csr_matrix:
    """Return a run of a matrix's rows, several times as fast as by slicing."""
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    parts = matrix.data[entries], matrix.indices[entries], starts - starts[0]
    return sparse.csr_matrix(parts, (len(starts) - 1, matrix.shape[1]))


def natural_spline(knots: Array, values: Array) -> Array:
    """Return the cubics, (m + 1, 4, k), of the natural spline through (m, k) values at m knots.

    Piece j + 1 starts at knot j, and has the coefficients of rising powers of the gap from there.
    The first and last pieces are the straight lines beyond the knots.
    """
    cubics, gaps = np.zeros((len(knots) + 1, 4, values.shape[1])), np.diff(knots)[:, None]
    cubics[0, 0], cubics[1:, 0] = values[0], values
    if len(knots) > 1:
        rises, bends = np.diff(values, axis=0) / gaps, np.zeros(values.shape)
        if len(knots) > 2:
            matrix = Tridiagonal.factor(2 * (gaps[1:] + gaps[:-1])[:, 0], gaps[1:-1, 0].copy())
            bends[1:-1] = matrix.solve(3 * np.diff(rises, axis=0))
        cubics[1:-1, 1] = rises - gaps * (2 * bends[:-1] + bends[1:]) / 3
        cubics[1:-1, 2], cubics[1:-1, 3] = bends[:-1], np.diff(bends, axis=0) / (3 * gaps)
        cubics[0, 1], cubics[-1, 1] = cubics[1, 1], rises[-1] + gaps[-1] * bends[-2] / 3
    return cubics


def nearest(ordered: Array, targets: Array) -> Array:
    """Return the distinct elements of ``ordered`` that lie nearest to the targets."""
    return ordered[np.unique(np.searchsorted((ordered[1:] + ordered[:-1]) / 2, targets))]


@cache
def _stencil(order: int) -> tuple[Array, Array]:
    offsets = np.arange(order) - (order // 2 - 1)
    return offsets, np.linalg.inv(np.vander(offsets - 0.5, increasing=True))
