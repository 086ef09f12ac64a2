"""The information A - C of Louis' identity, and solves with it that never form C.

A is the information if the effects were known, an arrowhead. C is the sum over clusters of the
posterior covariance of their scores. Vectors of all the parameters are rows here: (k, size).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpmgee.arrays import Array, row_dot
from cpmgee.core import threads
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.mixed.panels import Layout, Panel

_MOST_ITERATIONS = 200
#: The inverse leaves out the directions in which C is less than this share of A.
_SLIGHT = 3e-4
#: Directions are looked for this many at a time, besides the slopes'.
_PROBES = 12


@dataclass(frozen=True)
class Lost:
    """A panel's part of C: what it loses because its effects are not known.

    Attributes
    ----------
    values : (d, d, c) or (d, K, c)
        The covariance of the d scores of `Posterior.scores`, or a root of it if that is smaller.
    is_root : bool
    """

    values: Array
    is_root: bool

    def times(self, moves: Array) -> Array:
        """Multiply (k, d, c) values by it."""
        if not self.is_root:
            return np.einsum("abc,kbc->kac", self.values, moves)
        return np.einsum("anc,knc->kac", self.values, np.einsum("anc,kac->knc", self.values, moves))


class Solved(NamedTuple):
    """Some solutions, their residuals, and whether the matrix proved positive on the way."""

    values: Array
    residuals: Array
    positive: bool


@dataclass(frozen=True)
class Information:
    """The observed information of the intercepts, the slopes and Lambda.

    Attributes
    ----------
    layout : Layout
    complete : Arrowhead
        A. Its slopes are the model's p, and then the r entries of Lambda.
    lost : list of Lost
        C, by panel.
    """

    layout: Layout
    complete: Arrowhead
    lost: list[Lost]

    def solve_complete(self, right: Array) -> Array:
        """Return inv(A) times each vector."""
        complete, count, found = self.complete, len(self.complete.shift), np.empty(right.shape)
        remainder = right[:, count:] - right[:, :count] @ complete.shift
        found[:, count:] = slopes = np.linalg.solve(complete.slope_block, remainder.T).T
        direct = complete.intercept_block.solve(right[:, :count].T).T
        np.subtract(direct, slopes @ complete.shift.T, out=found[:, :count])
        return found

    def lost_times(self, vectors: Array) -> Array:
        """Return C times each vector."""
        rows, count = self.layout.rows, len(self.complete.shift)
        width = rows.exog.shape[1]
        ends = np.zeros((len(vectors), count + 2))
        ends[:, 1:-1] = vectors[:, :count]
        slopes, root = vectors[:, count : count + width], vectors[:, count + width :]
        at_lower, at_upper = np.empty((2, len(vectors), len(rows)))

        def of_panel(pair: tuple[Panel, Lost]) -> Array:
            panel, lost = pair
            exog, size = rows.exog[panel.span], len(panel.of(rows.lower))
            eta = (slopes @ exog.T).reshape(len(vectors), size, -1)
            moves = np.empty((len(vectors), len(lost.values), eta.shape[2]))
            np.subtract(ends.take(panel.of(rows.lower), axis=1), eta, out=moves[:, :size])
            np.subtract(ends.take(panel.of(rows.upper), axis=1), eta, out=moves[:, size : 2 * size])
            moves[:, 2 * size :] = root[:, :, None]
            found = lost.times(moves)
            lower, upper = found[:, :size], found[:, size : 2 * size]
            panel.of(at_lower)[:], panel.of(at_upper)[:] = lower, upper
            by_slopes = -(lower + upper).reshape(len(vectors), -1) @ exog
            return np.hstack([by_slopes, found[:, 2 * size :].sum(axis=2)])

        product = np.empty(vectors.shape)
        product[:, count:] = sum(
            threads.each(of_panel, zip(self.layout.panels, self.lost, strict=True))
        )
        for target, lower, upper in zip(product, at_lower, at_upper, strict=True):
            target[:count] = rows.scatter(lower, upper)
        return product

    def solve(self, right: Array, tol: float, guess: Array | None = None) -> Solved:
        """Solve ``(A - C) x = right`` by conjugate gradients, with A as the preconditioner.

        It ends once what is left is about ``tol`` of x'(A - C)x. A times each direction follows by
        recurrence. Where the curvature is negative it goes some way uphill, and stops.
        """
        if guess is None:
            solution, residual = np.zeros(right.shape), right.copy()
        else:
            solution = guess.copy()
            residual = right - self._complete_times(guess) + self.lost_times(guess)
        direction, image = self.solve_complete(residual), residual.copy()
        size, total = row_dot(residual, direction), row_dot(solution, right + residual)
        for _ in range(_MOST_ITERATIONS):
            product = image - self.lost_times(direction)
            curvature, whole = row_dot(direction, product), row_dot(direction, image)
            if (curvature < 1e-13 * whole).any():
                length = size / np.maximum(np.abs(curvature), 1e-6 * whole + 1e-300)
                return Solved(solution + length[:, None] * direction, residual, False)
            length = size / (curvature + 1e-300)
            solution += length[:, None] * direction
            total += length * size
            residual -= length[:, None] * product
            solved = self.solve_complete(residual)
            gained, before, size = length * size, size, row_dot(residual, solved)
            if (length * size <= tol * total).all() and (gained <= tol**0.5 * total).all():
                return Solved(solution, residual, True)
            keep = (size / (before + 1e-300))[:, None]
            direction *= keep
            direction += solved
            image *= keep
            image += residual
        return Solved(solution, residual, False)

    def slope_columns(self, tol: float, guess: Array | None = None) -> tuple[Array, Array]:
        """Return the inverse's columns for the slopes and Lambda, (p + r, size), and their block.

        Raises `numpy.linalg.LinAlgError` unless A - C is positive definite.
        """
        count, width = self.complete.shift.shape
        # Along these axes, a slope with next to no information does not swamp the others.
        axes, right = np.linalg.eigh(self.complete.slope_block)[1], np.zeros((width, count + width))
        right[:, count:] = axes.T
        found = self.solve(right, tol, None if guess is None else axes.T @ guess)
        if not found.positive:
            raise np.linalg.LinAlgError("the information is not positive definite")
        # With the residuals' part, the error is the square of the solutions'.
        block = found.values[:, count:] @ axes + found.values @ found.residuals.T
        return axes @ found.values, axes @ (block + block.T) @ axes.T / 2

    def correction(self) -> Array:
        """Return W, (rank, size), for which the inverse of A - C is ``inv(A) + W.T @ W``.

        C is all but of low rank beside A, since it sees only smooth changes in the intercepts.
        Block Lanczos steps gather ``G.T @ G``, which equals C in every direction that they have
        tried, until what they find is slight. Woodbury's identity then gives W. Raises
        `numpy.linalg.LinAlgError` unless A - C is positive definite.
        """
        columns, count = self.slope_columns(1e-10)[0], len(self.complete.shift)
        cycles = np.arange(min(_PROBES, count))[:, None]
        waves = np.zeros((len(cycles), columns.shape[1]))
        waves[:, :count] = np.cos(np.pi * cycles * (np.arange(count) + 0.5) / count)
        probes, found = np.vstack([columns, waves]), list[Array]()
        floor = None
        while len(probes):
            probes /= np.abs(probes).max(axis=1, keepdims=True)
            images = self.lost_times(probes)
            for part in found:
                images -= (probes @ part.T) @ part
            values, vectors = np.linalg.eigh(probes @ images.T)
            floor = 1e-11 * abs(values[-1]) + 1e-200 if floor is None else floor
            found.append((vectors[:, values > floor] / np.sqrt(values[values > floor])).T @ images)
            probes = self.solve_complete(found[-1])
            shares, vectors = np.linalg.eigh(found[-1] @ probes.T)
            probes = vectors[:, shares > _SLIGHT].T @ probes
        root = np.vstack(found)
        del found
        solved = self.solve_complete(root)
        factor = np.linalg.cholesky(np.eye(len(root)) - root @ solved.T)
        return np.linalg.inv(factor) @ solved

    def _complete_times(self, vectors: Array) -> Array:
        """Return A times each vector, from its factors."""
        complete, count = self.complete, len(self.complete.shift)
        block, slopes = complete.intercept_block, vectors[:, count:]
        moves = vectors[:, :count] + slopes @ complete.shift.T
        moves[:, :-1] += block.multipliers * moves[:, 1:]
        moves *= block.pivots
        moves[:, 1:] += block.multipliers * moves[:, :-1]
        return np.hstack([moves, moves @ complete.shift + slopes @ complete.slope_block])
