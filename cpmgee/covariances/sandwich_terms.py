"""The covariance G of the clusters' terms in a linear model's sandwich, which is never formed.

"Few clusters" on the method page defines G, and the vector u by which it knows an estimate. Here
``G = diag(d) - h p' - p h'``. With a = W u, a cluster's d, h and p are the sums over its rows of
a times Omega a, a times Z, and a times Y, where ``Y = Omega W inv(A)' - Z V / 2``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from cpmgee.arrays import BLOCK, Array, blocks, row_dot
from cpmgee.core.clusters import Clusters, runs

#: Elements in the largest array of a block.
_BUDGET = 2**22
#: With more columns than this, a tensor of their fourth powers is too large to hold.
_TENSOR_COLUMNS = 40
#: A bound takes this many of an estimate's clusters exactly.
_LEADING = 64
#: The rows of a piece: the products of two pieces' rows stay in the processor's cache.
_PIECE = 256


@dataclass(frozen=True)
class SandwichTerms:
    """A linear model of n rows and k columns, and the sums over G that degrees of freedom need.

    Attributes
    ----------
    clusters : Clusters
    design, partner : (n, k), row-major
        Z and Y.
    weighted, mixed : (n, k)
        W and Omega W.
    variance : (k, k)
        V.
    """

    clusters: Clusters
    design: Array
    partner: Array
    weighted: Array
    mixed: Array
    variance: Array

    def traces(self, u: Array) -> tuple[Array, Array]:
        """Return the traces of G and of its square, each (m,), for (m, k) u."""
        (count, width), rows = u.shape, len(self.design)
        tensor_work = (count + len(self.clusters)) * width**3 + rows * width
        if width <= _TENSOR_COLUMNS and count * rows > tensor_work:
            return self._by_tensor(u)
        return self._directly(u)

    def bounded_traces(self, u: Array) -> tuple[Array, Array]:
        """Do as `traces`, with only an upper bound for the second, in about 1 / k of the time.

        The squares among an estimate's leading clusters are summed. As G is a covariance, the
        squares in the other clusters' rows come to at most its trace times the largest eigenvalue
        of their own block. So the bound is close when few clusters inform the estimate.
        """
        trace, squares = row_dot(u @ self.expected, u), np.empty(len(u))
        # No sum of fitted values has a greater variance than this, for weights of length 1.
        fitted = np.linalg.eigvals(self.variance @ (self.design.T @ self.design)).real.max()
        count = min(_LEADING, len(self.clusters))
        for some in blocks(len(u), max(len(self.design), 8 * count * u.shape[1]), _BUDGET):
            a = u[some] @ self.weighted.T
            d = self.clusters.sum((a * (u[some] @ self.mixed.T)).T).T
            leading, rest = np.hsplit(np.argpartition(-d, count - 1), [count])
            chosen, rows = self.clusters.take(leading.ravel())
            sums = sparse.csr_matrix(
                (a[chosen.index // count, rows], rows, chosen.starts), (leading.size, a.shape[1])
            )
            h, p = ((sums @ one).reshape(len(a), count, -1) for one in (self.design, self.partner))
            block = -h @ p.transpose(0, 2, 1)
            block = block + block.transpose(0, 2, 1)
            block[:, range(count), range(count)] += np.take_along_axis(d, leading, 1)
            # A term is a sum of errors less a sum of fitted values, and their spreads at most add.
            eigenvalue = np.square(
                sum(
                    np.sqrt(np.take_along_axis(one, rest, 1).max(axis=1, initial=0.0))
                    for one in (d, fitted * self.clusters.sum((a * a).T).T)
                )
            )
            squares[some] = np.square(block).sum(axis=(1, 2)) + 2 * eigenvalue * trace[some]
        return trace, squares

    @cached_property
    def expected(self) -> Array:
        """The (k, k) matrix E for which the sandwich of some u has the mean ``u @ E @ u.T``."""
        width = len(self.variance)
        lost = np.zeros((width, width))
        for rows in self._pieces(BLOCK // width):
            w = self.weighted[rows]
            lost += w.reshape(-1, width).T @ self._within(rows, w).reshape(-1, width)
        return self.weighted.T @ self.mixed - lost - lost.T

    def joint_sums(self, u: Array) -> tuple[float, float]:
        """Return the sums over s and t of <G_ss, G_tt> and of <G_st, G_ts>, for (q, k) u.

        G_st is the covariance of the terms of estimate s with those of estimate t.
        """
        (count, width), rows = u.shape, len(self.design)
        # Each way's multiplications, with those outside a matrix product counted 20 times.
        by_rows = rows**2 / 2 * (2 * width + count + 20 * (2 + rows / len(self.clusters)))
        by_columns = (count * width) ** 2 * (2 * len(self.clusters) + 400)
        same, crossed = (self._over_rows if by_rows < by_columns else self._over_columns)(u)
        for d, own in self._diagonals(u):
            total = np.trace(d, axis1=1, axis2=2)
            same += total @ (total - 4 * np.trace(own, axis1=1, axis2=2))
            crossed += np.vdot(d, d - 4 * own)
        return same, crossed

    def _over_columns(self, u: Array) -> tuple[float, float]:
        """Return those sums for ``h p' + p h'`` alone, in time linear in the clusters."""
        hh, pp, ph = self._products(u)
        same = np.vdot(hh, pp) + np.einsum("satb,tbsa", ph, ph)
        crossed = np.einsum("satb,tasb", hh, pp) + np.einsum("satb,sbta", ph, ph)
        return 2 * same, 2 * crossed

    def _over_rows(self, u: Array) -> tuple[float, float]:
        """Do the same from every pair of rows, which is less work for a large test of few rows."""
        pieces = []
        for rows in self._pieces(_PIECE):
            z, y, w = (one[rows.T.ravel()] for one in (self.design, self.partner, self.weighted))
            pieces.append((rows.T.shape, np.hstack([z, y]), np.hstack([y, z]), w @ u.T))
        same = crossed = 0.0
        for first, second in combinations_with_replacement(pieces, 2):
            shape, times = (*first[0], *second[0]), 1 if first is second else 2
            between = (first[1] @ second[2].T).reshape(shape)
            weights = (first[3] @ second[3].T).reshape(shape)
            # Clusters i and m have a (q, q) covariance, whose powers have the traces of this one's.
            small = np.einsum("ribm,sibm->rsim", between, weights)
            same += times * np.square(np.trace(small)).sum()
            crossed += times * np.einsum("rsim,srim", small, small)
        return same, crossed

    def _pieces(self, most: int) -> Iterator[Array]:
        """Yield the (clusters, size) rows of clusters of one size, about ``most`` at a time."""
        sizes, starts = self.clusters.sizes, self.clusters.starts[:-1]
        for size in np.unique(sizes):
            firsts = starts[sizes == size]
            for some in blocks(len(firsts), size, most):
                yield firsts[some, None] + np.arange(size)

    def _within(self, rows: Array, values: Array) -> Array:
        """Multiply a piece's (clusters, size, m) values by each cluster's own block of Z Y'."""
        z, y = self.design[rows], self.partner[rows].transpose(0, 2, 1)
        return (z @ y) @ values if rows.shape[1] < values.shape[2] else z @ (y @ values)

    def _diagonals(self, u: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some clusters' own d and h p' for each pair of the u, (clusters, m, m)."""
        a, mixed = self.weighted @ u.T, self.mixed @ u.T
        for rows in self._pieces(4 * BLOCK // u.size):
            across = (own := a[rows]).transpose(0, 2, 1)
            yield across @ mixed[rows], across @ self._within(rows, own)

    def _terms(self, u: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield d (run, m), and h and p (m, run, k), by runs of clusters."""
        (count, width), starts = u.shape, self.clusters.starts
        for run, _ in runs(starts + width * np.arange(len(starts)), _BUDGET // count):
            rows = slice(starts[run.start], starts[run.stop])
            a, mixed = u @ self.weighted[rows].T, u @ self.mixed[rows].T
            firsts, size = starts[run] - rows.start, a.shape[1]
            ends = np.append(firsts + size * np.arange(count)[:, None], a.size)
            sums = sparse.csr_matrix((a.ravel(), np.tile(np.arange(size), count), ends))
            h, p = (
                (sums @ one[rows]).reshape(count, -1, width) for one in (self.design, self.partner)
            )
            yield np.add.reduceat(a * mixed, firsts, axis=1).T, h, p

    def _products(self, u: Array) -> Array:
        """Return the clusters' sums of the outer products hh, pp and ph, each (m, k, m, k)."""
        totals = np.zeros((3, u.size, u.size))
        for _, *both in self._terms(u):
            h, p = (one.transpose(1, 0, 2).reshape(-1, u.size) for one in both)
            for total, left, right in zip(totals, (h, p, p), (h, p, h), strict=True):
                total += left.T @ right
        return totals.reshape(3, *u.shape, *u.shape)

    def _directly(self, u: Array) -> tuple[Array, Array]:
        """Do as `traces`, with a pass over the rows for each few u."""
        trace, squares, width = np.zeros(len(u)), np.zeros(len(u)), u.shape[1]
        for some in blocks(len(u), width * max(width, 2048, self.clusters.sizes.max()), _BUDGET):
            hh, pp, ph = np.zeros((3, some.stop - some.start, width, width))
            for d, h, p in self._terms(u[some]):
                own = 2 * np.einsum("mik,mik->im", h, p)
                trace[some] += (d - own).sum(axis=0)
                squares[some] += (d * (d - 2 * own)).sum(axis=0)
                for total, left, right in ((hh, h, h), (pp, p, p), (ph, p, h)):
                    total += left.transpose(0, 2, 1) @ right
            squares[some] += 2 * (np.einsum("mab,mba->m", ph, ph) + np.einsum("mab,mab->m", hh, pp))
        return trace, squares

    def _by_tensor(self, u: Array) -> tuple[Array, Array]:
        """Do as `traces` for many u, as polynomials in u of degree two and four."""
        squares = np.empty(len(u))
        for some in blocks(len(u), len(self._quartic), _BUDGET):
            products = (u[some, :, None] * u[some, None]).reshape(-1, len(self._quartic))
            squares[some] = row_dot(products @ self._quartic, products)
        return row_dot(u @ self.expected, u), squares

    @cached_property
    def _quartic(self) -> Array:
        width = len(self.variance)
        hh, pp, ph = self._products(np.eye(width))
        quartic = 2 * np.einsum("satb,ubva->stuv", ph, ph, optimize=True)
        quartic += 2 * np.einsum("satb,uavb->stuv", hh, pp, optimize=True)
        for d, own in self._diagonals(np.eye(width)):
            quartic += np.tensordot(d, d - 4 * own, (0, 0))
        return quartic.reshape(width**2, width**2)
