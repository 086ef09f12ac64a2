"""Linear algebra on arrowhead matrices: a long tridiagonal block with a thin border."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cpmgee.arrays import Array, blocks


@dataclass(frozen=True)
class Tridiagonal:
    """A positive definite tridiagonal matrix T of order m, factorised as L D L'.

    Attributes
    ----------
    pivots : (m,)
        The diagonal of D.
    multipliers : (m - 1,)
        The subdiagonal of L.
    """

    pivots: Array
    multipliers: Array

    @classmethod
    def factor(cls, diagonal: Array, off_diagonal: Array) -> Tridiagonal:
        """Factorise in place, raising `numpy.linalg.LinAlgError` unless T is positive definite."""
        if len(diagonal) > 1:
            diagonal, off_diagonal, _ = lapack.dpttrf(diagonal, off_diagonal, True, True)
        if not (diagonal.min() > 0 and np.isfinite(diagonal.max())):
            raise np.linalg.LinAlgError("the tridiagonal block is not positive definite")
        return cls(diagonal, off_diagonal)

    def solve(self, right: Array, overwrite: bool = False) -> Array:
        """Return the solution of T x = right, for (m,) or (m, k), perhaps in its place."""
        if len(self.pivots) == 1 or right.size == 0:
            return right / self.pivots[0]
        return lapack.dpttrs(self.pivots, self.multipliers, right, overwrite)[0]

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse."""
        return recurrence(1.0 / self.pivots[::-1], self.multipliers[::-1] ** 2)[::-1]


@dataclass(frozen=True)
class Arrowhead:
    """The matrix [[T, B], [L', D]], held in the form that solves need.

    Attributes
    ----------
    intercept_block : Tridiagonal
        T, of order J - 1.
    shift : (J - 1, p)
        inv(T) B: the intercepts move by ``-shift @ d`` when the slopes move by d.
    dual : (J - 1, p)
        inv(T) L: the multiple of the intercepts' equations to take from the slopes', so that
        those no longer depend on the intercepts to first order.
    slope_block : (p, p)
        H = D - L' inv(T) B.
    """

    intercept_block: Tridiagonal
    shift: Array
    dual: Array
    slope_block: Array

    @classmethod
    def symmetric(cls, intercept_block: Tridiagonal, border: Array, corner: Array) -> Arrowhead:
        """Build from T, B = L and D."""
        shift = intercept_block.solve(border)
        return cls(intercept_block, shift, shift, corner - border.T @ shift)

    def solve(self, at_intercepts: Array, at_slopes: Array) -> tuple[Array, Array]:
        """Solve for a right-hand side given in its two parts, and return the same parts."""
        slopes = np.linalg.solve(self.slope_block, at_slopes - self.dual.T @ at_intercepts)
        intercepts = self.intercept_block.solve(at_intercepts)
        for block in blocks(len(intercepts), slopes[:1].size):
            intercepts[block] -= self.shift[block] @ slopes
        return intercepts, slopes


def recurrence(inputs: Array, factors: Array) -> Array:
    """Run the recurrence ``x[j] = inputs[j] + factors[j - 1] * x[j - 1]``.

    This is a bidiagonal solve, and must not pivot: factors may be 0 or exceed 1.
    """
    band = np.ones((2, len(inputs)), order="F")
    band[1, :-1] = -factors
    return lapack.dtbtrs(band, inputs[:, None], uplo="L", diag="U")[0][:, 0]


def tridiagonal_product(diagonal: Array, off_diagonal: Array, values: Array) -> Array:
    """Multiply by a symmetric tridiagonal matrix along the last axis."""
    product = values * diagonal
    product[..., 1:] += values[..., :-1] * off_diagonal
    product[..., :-1] += values[..., 1:] * off_diagonal
    return product


def dense_tridiagonal(diagonal: Array, off_diagonal: Array) -> Array:
    """Return a small symmetric tridiagonal matrix whole."""
    return np.diag(diagonal) + np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1)
