"""Slope equations other than the likelihood's, and Newton's method for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from cpmgee.arrays import BLOCK, Array, column_major, largest, take_rows
from cpmgee.core import likelihood, newton, threads
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.core.clusters import Block
from cpmgee.core.interpolation import distinct_nodes
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.newton import Control, Solution
from cpmgee.core.sample import Sample
from cpmgee.core.scale import ScaledTerms

#: From this many rows the solution is near its start, and can be approached without Jacobians.
_APPROACHED_ROWS = 2000
#: With more slopes than this, it is faster to scatter whole rows than a column at a time.
_BY_COLUMN = 12


@dataclass(frozen=True)
class SlopeTerms:
    """The slope equations of a block of m rows.

    Attributes
    ----------
    block : Block
    scores : (m, p)
        Each row's term phi in the slope equations.
    by_lower, by_upper : (m, p)
        Its derivatives in the row's lower and upper intercept.
    by_slopes : list of pairs of (m, p)
        A cluster's derivative in the slopes is the sum of ``left.T @ right`` over its rows.
    """

    block: Block
    scores: Array
    by_lower: Array
    by_upper: Array
    by_slopes: list[tuple[Array, Array]]


class SlopeEquations(Protocol):
    """Equations that are solved beside the likelihood's equations for the intercepts."""

    def __call__(self, point: Point) -> Iterator[SlopeTerms]:
        """Evaluate the equations, block by block."""

    def approach(self, link: Link, point: Point, guess: Array, control: Control) -> Solution:
        """Run `newton.approach` on their sum, which costs less than their derivatives."""


@dataclass(frozen=True)
class WeightedResiduals:
    """The equations phi = w psi, for fixed (n, p) multipliers w. Independence has w = x.

    Those of a scale term follow. They are the likelihood's, with its covariates z less
    ``scale_centre``.
    """

    sample: Sample
    multipliers: Array
    scale_centre: Array | float = 0.0

    def __call__(self, point: Point) -> Iterator[SlopeTerms]:
        """Evaluate the equations, block by block."""
        return threads.each(partial(self._block, point), row_blocks(self.sample))

    def approach(self, link: Link, point: Point, guess: Array, control: Control) -> Solution:
        """Approach the root of the sum of w psi, for which the rows may stand in any order."""
        rows = self.sample.rows
        if not rows.has_many_levels:
            total = partial(newton.projected_scores, rows, self.multipliers)
            return newton.approach(rows, link, point, guess, total, control)
        ordered = rows[order := rows.level_order()]
        total = partial(newton.projected_scores, ordered, take_rows(self.multipliers, order))
        near = newton.approach(ordered, link, point.for_rows(ordered, link), guess, total, control)
        del order, ordered, total  # They are as large as the point to come.
        return replace(near, point=near.point.for_rows(rows, link))

    def _block(self, point: Point, block: Block) -> SlopeTerms:
        terms, weights = point.terms[block.span], self.multipliers[block.span]
        by_lower = weights * terms.lower_info[:, None]
        by_upper = weights * terms.upper_info[:, None]
        scores, exog = weights * terms.residual[:, None], self.sample.exog[block.span]
        if self.sample.scale_exog is None or not isinstance(terms, ScaledTerms):
            return SlopeTerms(block, scores, by_lower, by_upper, [(-(by_lower + by_upper), exog)])
        scale, cross = self.sample.scale_exog[block.span], terms.lower_cross + terms.upper_cross
        own = scale - self.scale_centre
        scores = _beside(scores, own * terms.scale_score[:, None])
        by_lower = _beside(by_lower, own * -terms.lower_cross[:, None])
        by_upper = _beside(by_upper, own * -terms.upper_cross[:, None])
        by_scale = _beside(weights * cross[:, None], own * -terms.scale_info[:, None])
        by_slopes = [
            (-(by_lower + by_upper), _beside(exog, 0 * scale)),
            (by_scale, _beside(0 * exog, scale)),
        ]
        return SlopeTerms(block, scores, by_lower, by_upper, by_slopes)


def _beside(left: Array, right: Array) -> Array:
    """Join two tall matrices, keeping them column-major."""
    return np.vstack([left.T, right.T]).T


def row_blocks(sample: Sample) -> list[Block]:
    """Cut a sample into the blocks in which slope equations are evaluated."""
    return sample.clusters.split(max(2 * BLOCK // (8 + sample.n_slopes), 2048))


def differentiate(
    sample: Sample, link: Link, equations: SlopeEquations, point: Point
) -> tuple[Point, Arrowhead, Array]:
    """Settle the intercepts, and return the point, its Jacobian and the clusters' (N, p) scores.

    "One engine" on the method page names the Jacobian's blocks; ``left`` here is L.
    """
    rows, width = sample.rows, sample.n_slopes
    point, intercept_block = newton.settle_intercepts(rows, link, point)
    shift = intercept_block.solve(likelihood.border(rows, point.terms), overwrite=True)
    scores, corner = np.empty((len(sample.clusters), width)), np.zeros((width, width))
    left = np.zeros((rows.n_levels - 1, width), order="C" if width > _BY_COLUMN else "F")
    for terms in equations(point):
        scores[terms.block.run] = terms.block.clusters.sum(terms.scores)
        corner -= sum(first.T @ second for first, second in terms.by_slopes)
        lower, upper = rows[terms.block.span].intercept_indices()
        _subtract_at(left, lower, terms.by_lower)
        _subtract_at(left, upper, terms.by_upper)
    slope_block = corner - left.T @ shift
    if not (np.isfinite(slope_block).all() and np.isfinite(scores).all()):
        raise np.linalg.LinAlgError("the slope equations overflowed")
    dual = intercept_block.solve(column_major(left), overwrite=True)
    return point, Arrowhead(intercept_block, shift, dual, slope_block), scores


def _subtract_at(target: Array, index: Array, values: Array) -> None:
    """Subtract each of (m, p) values from its row of the target."""
    if target.shape[1] > _BY_COLUMN:
        distinct, pooled = distinct_nodes(index)
        target[distinct] -= pooled.T @ values
    else:
        for own, column in zip(target.T, values.T, strict=True):
            np.subtract.at(own, index, column)


def solve(
    sample: Sample,
    link: Link,
    equations: SlopeEquations,
    point: Point,
    control: Control,
    guess: Array,
) -> tuple[Solution, Array | None]:
    """Solve from a nearby point, and return the solution with the clusters' scores there.

    ``guess`` is near H. A solution without its Jacobian has no scores either. Raises
    `numpy.linalg.LinAlgError` if no step can be taken.
    """
    rows, steps = sample.rows, list[float]()
    if len(rows) >= _APPROACHED_ROWS and sample.scale_exog is None:
        near = equations.approach(link, point, guess, control)
        if near.converged:
            return near, None
        point, steps = near.point, near.steps
    state = differentiate(sample, link, equations, point)
    while True:
        point, jacobian, scores = state
        gradient = likelihood.intercept_gradient(rows, point.terms)
        step, slope_step = jacobian.solve(gradient, scores.sum(axis=0))
        steps.append(newton.step_size(point, step, slope_step))
        converged = newton.is_settled(steps[-1], slope_step, float(gradient @ step), control.tol)
        if converged or len(steps) > control.maxiter:
            return Solution(point, jacobian, converged, steps), scores
        origin, slope_block = (point.intercepts, point.slopes), jacobian.slope_block
        del state, point, jacobian, scores  # Each holds arrays of the size of the design.
        state = _shrink_equations(sample, link, equations, origin, step, slope_step, slope_block)


def _shrink_equations(
    sample: Sample,
    link: Link,
    equations: SlopeEquations,
    origin: tuple[Array, Array],
    step: Array,
    slope_step: Array,
    slope_block: Array,
) -> tuple[Point, Arrowhead, Array]:
    """Halve a step until the slope equations, in the metric of the old Jacobian, shrink."""
    rows, (intercepts, slopes) = sample.rows, origin
    fraction = 1.0 / max(1.0, largest(slope_step) / (1.0 + largest(slopes) / 4))
    for _ in range(12):
        allowed = fraction * newton.ordered_fraction(rows, intercepts, fraction * step)
        ahead = Point.at(rows, link, intercepts + allowed * step, slopes + fraction * slope_step)
        fraction /= 2
        try:
            ahead, jacobian, scores = differentiate(sample, link, equations, ahead)
        except np.linalg.LinAlgError:
            continue
        gradient = likelihood.intercept_gradient(rows, ahead.terms)
        remainder = np.linalg.solve(slope_block, scores.sum(axis=0) - jacobian.dual.T @ gradient)
        if np.linalg.norm(remainder) < np.maximum(np.linalg.norm(slope_step), 1e-4):
            return ahead, jacobian, scores
    raise np.linalg.LinAlgError("no step makes the slope equations smaller")


def cluster_shares(
    sample: Sample, equations: SlopeEquations, point: Point, jacobian: Arrowhead
) -> Iterator[tuple[slice, Array]]:
    """Yield runs of clusters with their shares H_i of H, (clusters, p, p).

    H_i is minus the derivative of the cluster's sum of ``phi - dual' g`` as the slopes
    move and the intercepts follow.
    """
    for terms in equations(point):
        rows, row_terms = sample.rows[terms.block.span], point.terms[terms.block.span]
        shift_low, shift_up = (take_rows(jacobian.shift, end) for end in rows.intercept_indices())
        dual_low, dual_up = (take_rows(jacobian.dual, end) for end in rows.intercept_indices())
        exog, of_scale = rows.exog, []
        if rows.scale_exog is not None and isinstance(row_terms, ScaledTerms):
            exog = _beside(rows.exog, 0 * rows.scale_exog)
            cross = (
                dual_low * row_terms.lower_cross[:, None] + dual_up * row_terms.upper_cross[:, None]
            )
            of_scale.append((-cross, _beside(0 * rows.exog, rows.scale_exog)))
        pairs = [
            *of_scale,
            *((-first, second) for first, second in terms.by_slopes),
            (terms.by_lower, shift_low),
            (terms.by_upper, shift_up),
            (dual_low * row_terms.lower_info[:, None], shift_low + exog),
            (dual_up * row_terms.upper_info[:, None], shift_up + exog),
            ((dual_up - dual_low) * row_terms.coupling[:, None], shift_up - shift_low),
        ]
        shares = [
            terms.block.clusters.sum(sum(first[:, [row]] * second for first, second in pairs))
            for row in range(rows.n_slopes)
        ]
        yield terms.block.run, np.stack(shares, axis=1)
