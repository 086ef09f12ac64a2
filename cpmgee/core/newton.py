"""Newton's method on the independence likelihood, and the steps that other equations share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cpmgee.arrays import Array, blocks, largest, seams
from cpmgee.core import threads
from cpmgee.core.arrowhead import Arrowhead, Tridiagonal
from cpmgee.core.likelihood import Point, information, intercept_block, intercept_gradient, scores
from cpmgee.core.links import Link
from cpmgee.core.sample import Rows

#: A Newton step that promises less log-likelihood than this has nothing left to gain.
_FLAT = 1e-10
#: One that promises less than this changes the information by a few percent at most.
_SMALL_GAIN = 1e-2
_HALVINGS, _MOST_APPROACHES = 40, 15
#: The slope equations' sum at a point, (p,), as it would be after a small step in the intercepts.
Total = Callable[[Point, Array], Array]


@dataclass(frozen=True)
class Control:
    """When to stop: after ``maxiter`` steps, or at a step smaller than ``tol``.

    ``for_errors`` is False for a solution that needs no standard errors, such as a refit or the
    start of another fit. It may then come without its Jacobian.
    """

    maxiter: int = 100
    tol: float = 1e-8
    for_errors: bool = True


@dataclass(frozen=True)
class Solution:
    """Where an iteration stopped.

    Attributes
    ----------
    point : Point
    jacobian : Arrowhead or None
        Minus the derivative of the equations at ``point``, if it was wanted or came for nothing.
    converged : bool
    steps : list of float
        The size of each Newton step.
    separation_direction : (p,) or None
        Under separation, the direction in which the slopes run off.
    """

    point: Point
    jacobian: Arrowhead | None
    converged: bool
    steps: list[float]
    separation_direction: Array | None = None


def solve_from(
    rows: Rows, link: Link, control: Control, point: Point, near: float = 0.0
) -> Solution:
    """Iterate until the step is small, or the slopes run off at no gain, as under separation.

    It also stops, unconverged, before a step that is smaller than ``near``.
    """
    steps: list[float] = []
    jacobian, damped = information(rows, point.terms)
    stale = False
    while True:
        gradient = intercept_gradient(rows, point.terms)
        slope_gradient = np.concatenate(
            [part.T @ score for part, score in scores(rows, point.terms)]
        )
        step, slope_step = jacobian.solve(gradient, slope_gradient)
        gain = gradient @ step + slope_gradient @ slope_step
        steps.append(step_size(point, step, slope_step))
        if not damped and is_settled(steps[-1], slope_step, gain, control.tol):
            if stale and not control.for_errors:
                return Solution(point, None, True, steps)
            jacobian = information(rows, point.terms)[0] if stale else jacobian
            return Solution(point, jacobian, True, steps)
        if gain < _FLAT and rows.largest_move(slope_step) > 1e-3:
            return Solution(point, jacobian, False, steps, slope_step)
        if steps[-1] < near:
            return Solution(point, jacobian, False, steps)
        # After a small step the old information will do, unless the new one is needed anyway.
        stale = not (stale or damped) and steps[-1] < 1e-3 and gain < _SMALL_GAIN
        last = steps[-1] ** 2 < control.tol
        stale &= not control.for_errors if last else len(rows) >= threads.MANY_ROWS
        origin, kept = (point.intercepts, point.slopes, point.loglike), jacobian if stale else None
        del point, jacobian, gradient  # They are as large as the next ones.
        ahead = _line_search(rows, link, origin, step, slope_step, damped)
        if ahead is None or len(steps) > control.maxiter:
            break
        point = ahead
        del ahead, step
        try:
            jacobian, damped = (kept, damped) if kept else information(rows, point.terms)
        except np.linalg.LinAlgError:
            break
    point = Point.at(rows, link, *origin[:2])
    direction = slope_step if gain < 1e-4 and rows.largest_move(slope_step) > 0.1 else None
    return Solution(point, information(rows, point.terms)[0], False, steps, direction)


def settle_intercepts(rows: Rows, link: Link, point: Point) -> tuple[Point, Tridiagonal]:
    """Bring the intercepts within one accurate Newton step of their maximum at fixed slopes.

    Raises `numpy.linalg.LinAlgError` if that fails.
    """
    for _ in range(50):
        block, damped = intercept_block(rows, point.terms)
        gradient = intercept_gradient(rows, point.terms)
        step = block.solve(gradient)
        if not damped and gradient @ step < 1e-3:
            return point, block
        origin = point.intercepts, point.slopes, point.loglike
        ahead = _line_search(rows, link, origin, step, np.zeros_like(point.slopes), damped)
        if ahead is None:
            break
        point = ahead
    raise np.linalg.LinAlgError("the intercepts did not settle")


def approach(
    rows: Rows, link: Link, point: Point, slope_block: Array, equations: Total, control: Control
) -> Solution:
    """Move from a point to a solution, or close to it, without a Jacobian.

    A Jacobian costs p passes over the rows, and these steps a few. ``slope_block`` is a guess at H,
    which Broyden's rule improves. It stops once a step does not shrink; Newton's method goes on.
    """
    steps: list[float] = []
    inverse, last = np.linalg.inv(slope_block), None
    while len(steps) < min(control.maxiter - 1, _MOST_APPROACHES):
        (block, damped), gradient = threads.together(
            len(rows),
            partial(intercept_block, rows, point.terms),
            partial(intercept_gradient, rows, point.terms),
        )
        if damped:
            break
        remainder = equations(point, block.solve(gradient))
        if last is not None:
            moved, fall = last[0], inverse @ (last[1] - remainder)
            inverse += np.outer(moved - fall, moved @ inverse) / (moved @ fall)
        slope_step = inverse @ remainder
        gradient += rows.scatter(
            point.terms.lower_info, point.terms.upper_info, rows.exog @ slope_step
        )
        step = block.solve(gradient)
        size = step_size(point, step, slope_step)
        if not control.for_errors and is_settled(size, slope_step, gradient @ step, control.tol):
            return Solution(point, None, True, [*steps, size])
        shrinking = size < (steps[-1] / 1.5 if steps else 1.0)
        if not shrinking or ordered_fraction(rows, point.intercepts, step) < 1:
            break
        ahead = point.intercepts + step, point.slopes + slope_step
        del point, block, gradient, step  # They are as large as the next ones.
        point = Point.at(rows, link, *ahead)
        last = slope_step, remainder
        coming = size**2 / steps[-1] if steps else size
        steps.append(size)
        if control.for_errors and coming < control.tol / 2:
            break  # The Jacobian, which is needed anyway, will confirm it.
    return Solution(point, None, False, steps)


def projected_scores(rows: Rows, multipliers: Array, point: Point, step: Array) -> Array:
    """Return the sum of w psi, to first order after a step in the intercepts."""
    moves = np.concatenate([[0.0], step, [0.0]])

    def of_block(run: slice) -> Array:
        terms = point.terms[run]
        lower, upper = moves[rows.lower[run]], moves[rows.upper[run]]
        residual = terms.residual + terms.lower_info * lower + terms.upper_info * upper
        return residual @ multipliers[run]

    return np.sum(list(threads.each(of_block, blocks(len(rows), 4))), axis=0)


def step_size(point: Point, step: Array, slope_step: Array) -> float:
    """Measure a step. Intercepts count relatively, since the cauchit's grow with n."""
    sizes = (step[run] / (1.0 + np.abs(point.intercepts[run])) for run in blocks(len(step), 4))
    return float(np.max([*map(largest, sizes), largest(slope_step)]))


def is_settled(size: float, slope_step: Array, gain: float, tol: float) -> bool:
    """Say whether both the step and the gradient are small.

    An intercept in a wide gap between the rows may drift for ever at no gain at all.
    """
    return (size < tol and abs(gain) < max(_FLAT, tol**2)) or (
        largest(slope_step) < tol and abs(gain) < _FLAT**2
    )


def ordered_fraction(rows: Rows, intercepts: Array, step: Array) -> float:
    """Return the largest of 1, 1/2, 1/4, ... of a step that keeps measured levels positive."""
    runs = (slice(run.start, run.stop + 1) for run in blocks(len(step), 4))
    if all((one[1:] > one[:-1]).all() for one in (intercepts[run] + step[run] for run in runs)):
        return 1.0
    shrink = -np.diff(step) / np.maximum(np.abs(np.diff(intercepts)), 1e-300)
    unused = seams(rows.starts)
    shrink[unused[unused < len(shrink)]] = shrink[unused[unused > 0] - 1] = 0.0
    if shrink.max(initial=0.0) < 1:
        return 1.0
    measured = np.bincount(rows.lower, rows.upper - rows.lower == 1, rows.n_levels)[1:-1] > 0
    return float(0.5 ** np.ceil(np.log2(max(1.0, 1.001 * shrink[measured].max(initial=0.0)))))


def _line_search(
    rows: Rows,
    link: Link,
    origin: tuple[Array, Array, float],
    step: Array,
    slope_step: Array,
    damped: bool,
) -> Point | None:
    """Halve a step from some intercepts and slopes until their log-likelihood rises, to rounding.

    A damped step is too short, and would crawl away from a saddle, so it doubles while that pays.
    """
    intercepts, slopes, loglike = origin

    def moved(fraction: float) -> Point:
        return Point.at(rows, link, intercepts + fraction * step, slopes + fraction * slope_step)

    floor = loglike - 1e-12 * (1.0 + abs(loglike))
    fraction = ordered_fraction(rows, intercepts, step)
    for _ in range(_HALVINGS):
        ahead = moved(fraction)
        if ahead.loglike >= floor:
            while damped and fraction < 1000:
                if not (further := moved(2 * fraction)).loglike > ahead.loglike:
                    break
                ahead, fraction = further, 2 * fraction
            return ahead
        fraction /= 2
    return None
