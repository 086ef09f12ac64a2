"""Newton's method on the independence likelihood."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np

from cpmgee.arrays import Array, blocks, largest, take
from cpmgee.core import threads
from cpmgee.core.arrowhead import Arrowhead, Tridiagonal
from cpmgee.core.links import Link, RowTerms
from cpmgee.core.sample import Rows
from cpmgee.core.scale import ScaledTerms

#: Multiples of a row's negative curvature to add back, in the order tried.
_DAMPINGS = (0.0, 1 / 256, 1 / 64, 1 / 16, 0.25, 0.5, 1.01)
#: A Newton step that promises less log-likelihood than this has nothing left to gain.
_FLAT = 1e-10
_HALVINGS = 40
#: Fewer intercepts than this stay in the processor's cache, in whatever order they are read.
_CACHED_LEVELS = 150_000
#: A large fit starts from one of about this many of its rows.
_COARSE_ROWS = 10_000
_MOST_APPROACHES = 15
_Matrix = TypeVar("_Matrix", Tridiagonal, Arrowhead)


@dataclass(frozen=True)
class Control:
    """When to stop: after ``maxiter`` steps, or at a step smaller than ``tol``."""

    maxiter: int = 100
    tol: float = 1e-8


@dataclass(frozen=True)
class Point:
    """Intercepts (J - 1,) and slopes (p,), with the rows' eta, terms and any sigma there."""

    intercepts: Array
    slopes: Array
    eta: Array
    terms: RowTerms
    spread: Array | None = None

    @classmethod
    def at(cls, rows: Rows, link: Link, intercepts: Array, slopes: Array) -> Point:
        """Evaluate the likelihood."""
        eta, spread = rows.predictor(slopes), rows.spread(slopes)
        return cls(intercepts, slopes, eta, rows.terms(link, intercepts, eta, spread), spread)

    def __getitem__(self, rows: slice | Array) -> Point:
        own = self.eta[rows], self.terms[rows], take(self.spread, rows)
        return Point(self.intercepts, self.slopes, *own)

    @cached_property
    def loglike(self) -> float:
        """The log-likelihood, which is NaN if a row's intercepts have crossed."""
        return float(self.terms.log_prob.sum())


@dataclass(frozen=True)
class Solution:
    """Where an iteration stopped.

    Attributes
    ----------
    point : Point
    jacobian : Arrowhead
        Minus the derivative of the equations at ``point``.
    converged : bool
    steps : list of float
        The size of each Newton step.
    separation_direction : (p,) or None
        Under separation, the direction in which the slopes run off.
    """

    point: Point
    jacobian: Arrowhead
    converged: bool
    steps: list[float]
    separation_direction: Array | None = None


def maximize(rows: Rows, link: Link, control: Control, start: Array | None = None) -> Solution:
    """Find the nonparametric maximum likelihood estimate, from these intercepts if given."""
    if rows.n_levels < _CACHED_LEVELS and len(rows) < threads.MANY_ROWS:
        return _from_start(rows, link, control, start)
    # In the order of their levels, the rows read and write the intercepts in sequence.
    if rows.n_levels < _CACHED_LEVELS:
        return _from_start(rows, link, control, start, _level_order(rows))
    found = _from_start(rows[_level_order(rows)], link, control, start, range(len(rows)))
    at, rest = (found.point.intercepts, found.point.slopes), list(vars(found).values())[1:]
    del found
    return Solution(Point.at(rows, link, *at), *rest)


def _level_order(rows: Rows) -> Array:
    level = rows.level
    if rows.n_levels < 2**15:
        return np.argsort(level.astype(np.int16), kind="stable")
    # With the row's number in the low bits a plain sort does it, which is several times as fast.
    bits = len(rows).bit_length()
    return np.sort((level << bits) | np.arange(len(rows))) & ((1 << bits) - 1)


def _from_start(
    rows: Rows, link: Link, control: Control, start: Array | None, order: Any = None
) -> Solution:
    """Solve from slopes of 0, or if the rows' ``order`` is given, perhaps from a coarse fit."""
    first = _start(rows, link) if start is None else start
    if rows.scale_exog is not None:
        return _centred_first(rows, link, control, first)
    if order is not None and start is None and (coarse := _coarse(rows, link, first, order)):
        intercepts, slopes, slope_block = coarse
        equations = partial(projected_scores, rows, rows.exog)
        with suppress(np.linalg.LinAlgError):
            near = [Point.at(rows, link, intercepts, slopes)]
            steps = (
                approach(rows, link, near, slope_block, equations, control)
                if rows.n_slopes > 4
                else []
            )
            del coarse, intercepts
            found = _newton(rows, link, control, near.pop())
            if found.converged:
                return replace(found, steps=steps + found.steps)
    return _newton(rows, link, control, Point.at(rows, link, first, np.zeros(rows.n_slopes)))


def _coarse(
    rows: Rows, link: Link, marginal: Array, order: Any
) -> tuple[Array, Array, Array] | None:
    """Fit some of the rows, evenly spread by level.

    Returns the intercepts that give all the rows their CDF at its slopes, those slopes, and their
    information; or None if that fit would be no cheaper, or fails.
    """
    stride = len(rows) // max(_COARSE_ROWS, 150 * rows.n_slopes)
    if (
        stride < 3
        or not rows.n_slopes
        or len(rows.starts) > 2
        or (rows.upper - rows.lower > 1).any()
    ):
        return None
    some = rows[np.asarray(order[stride // 2 :: stride])]
    kept, level = np.unique(some.lower, return_inverse=True)
    if len(kept) < 2:
        return None
    some = replace(some, lower=level, upper=level + 1, starts=np.array([0, len(kept)]))
    try:
        found = _from_start(some, link, Control(12, 1e-3), None)
    except np.linalg.LinAlgError:
        return None
    if not found.converged:
        return None
    eta, weights = (
        found.point.eta[:: 1 + len(some) // 2000],
        take(some.weights, slice(None, None, 1 + len(some) // 2000)),
    )
    ends = np.arcsinh([marginal[0] + eta.min() - 1, marginal[-1] + eta.max() + 1])
    grid = np.sinh(np.linspace(ends[0], ends[1], 200))
    cdf = np.average(link.cdf(grid[:, None] - eta), 1, weights).clip(1e-300, 1 - 1e-15)
    intercepts = np.interp(marginal, link.ppf(cdf), grid)
    return intercepts, found.point.slopes, found.jacobian.slope_block * len(rows) / len(some)


def approach(
    rows: Rows,
    link: Link,
    held: list[Point],
    slope_block: Array,
    equations: Callable[[Point, Array], Array],
    control: Control,
) -> list[float]:
    """Move the point in ``held`` close to a solution without a Jacobian, and return the steps.

    A Jacobian costs p passes over the rows, and these steps a few. ``equations`` gives the slope
    equations as they would be after a step in the intercepts, and ``slope_block`` is a guess at H,
    which Broyden's rule improves. It stops once a step does not shrink; Newton's method goes on.
    """
    steps, inverse, last = list[float](), np.linalg.inv(slope_block), None
    while len(steps) < min(control.maxiter - 1, _MOST_APPROACHES):
        point = held[0]
        (block, damped), gradient = threads.together(
            len(rows),
            partial(_least_damped, _intercept_block, rows, point.terms),
            partial(intercept_gradient, rows, point.terms),
        )
        remainder = equations(point, block.solve(gradient))
        if last is not None:
            moved, fall = last[0], inverse @ (last[1] - remainder)
            inverse += np.outer(moved - fall, moved @ inverse) / (moved @ fall)
        slope_step = inverse @ remainder
        change = rows.exog @ slope_step
        gradient += rows.scatter(point.terms.lower_info * change, point.terms.upper_info * change)
        size = step_size(point, step := block.solve(gradient), slope_step)
        shrinking = size < (steps[-1] / 1.5 if steps else 1.0)
        if damped or not shrinking or ordered_fraction(rows, point.intercepts, step) < 1:
            break
        at = point.intercepts + step, point.slopes + slope_step
        del point, held[0], block, gradient, change, step  # They are as large as the next point's.
        held.append(Point.at(rows, link, *at))
        steps.append(size)
        last = slope_step, remainder
        if size * min(1.0, size / steps[-2] if len(steps) > 1 else 1.0) < control.tol / 2:
            break
    return steps


def projected_scores(rows: Rows, multipliers: Array, point: Point, step: Array) -> Array:
    """Return the sum of w psi, to first order after a step in the intercepts."""
    moves = np.pad(step, 1)

    def of_block(run: slice) -> Array:
        terms, (lower, upper) = (
            point.terms[run],
            (moves[end[run]] for end in (rows.lower, rows.upper)),
        )
        return (terms.residual + terms.lower_info * lower + terms.upper_info * upper) @ multipliers[
            run
        ]

    return np.sum(list(threads.each(of_block, blocks(len(rows), 4))), axis=0)


def _centred_first(rows: Rows, link: Link, control: Control, start: Array) -> Solution:
    """Solve a model with a scale term, from slopes of 0.

    Sigma is 1 where its covariates are 0, which may be far from the data. The intercepts and slopes
    then swell or shrink along a curved valley as sigma changes, so a fit with those covariates
    centred comes first. With no offset it is the same model.
    """
    assert rows.scale_exog is not None
    centre, width = rows.scale_exog.mean(axis=0), rows.exog.shape[1]
    centred = replace(rows, scale_exog=rows.scale_exog - centre)
    rough = replace(control, tol=max(control.tol, 1e-3))
    near = _newton(centred, link, rough, Point.at(centred, link, start, np.zeros(rows.n_slopes)))
    intercepts, (location, scale), steps = (
        near.point.intercepts,
        np.split(near.point.slopes, [width]),
        near.steps,
    )
    del near, centred
    swell = np.exp(centre @ scale)
    found = _newton(
        rows,
        link,
        control,
        Point.at(rows, link, swell * intercepts, np.append(swell * location, scale)),
    )
    return replace(found, steps=steps + found.steps)


def _newton(rows: Rows, link: Link, control: Control, point: Point) -> Solution:
    """Iterate until the step is small, or the slopes run off at no gain, as under separation."""
    steps: list[float] = []
    (jacobian, damped), stale = information(rows, point.terms), False
    while True:
        gradient = intercept_gradient(rows, point.terms)
        slope_gradient = np.concatenate(
            [part.T @ score for part, score in scores(rows, point.terms)]
        )
        step, slope_step = jacobian.solve(gradient, slope_gradient)
        gain = gradient @ step + slope_gradient @ slope_step
        steps.append(step_size(point, step, slope_step))
        if not damped and is_settled(steps[-1], slope_step, gain, control.tol):
            jacobian = information(rows, point.terms)[0] if stale else jacobian
            return Solution(point, jacobian, True, steps)
        if gain < _FLAT and rows.largest_move(slope_step) > 1e-3:
            return Solution(point, jacobian, False, steps, slope_step)
        running_off = gain < 1e-4 and rows.largest_move(slope_step) > 0.1
        # On many rows, the step before the last needs no new information.
        stale = not (stale or damped) and control.tol < steps[-1] ** 2 < 1e-6
        stale &= len(rows) >= threads.MANY_ROWS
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
    direction = slope_step if running_off else None
    return Solution(point, information(rows, point.terms)[0], False, steps, direction)


def settle_intercepts(rows: Rows, link: Link, point: Point) -> tuple[Point, Tridiagonal]:
    """Bring the intercepts within one accurate Newton step of their maximum at fixed slopes.

    Raises `numpy.linalg.LinAlgError` if that fails.
    """
    for _ in range(50):
        block, damped = _least_damped(_intercept_block, rows, point.terms)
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


def information(rows: Rows, terms: RowTerms) -> tuple[Arrowhead, bool]:
    """Return the observed information, and whether it took damping to make it positive.

    Only the cauchit and a scale term, whose log-likelihoods are not concave, need damping.
    """
    if rows.scale_exog is None:
        return _least_damped(_positive_arrowhead, rows, terms)
    matrix, damped = _least_damped(_arrowhead, rows, terms)
    unit = np.sqrt(np.abs(np.diag(matrix.slope_block)) + 1e-300)
    values, vectors = np.linalg.eigh(matrix.slope_block / unit / unit[:, None])
    if values[0] > 1e-10:
        return matrix, damped
    vectors *= unit[:, None]
    positive = (vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T
    return replace(matrix, slope_block=positive), True


def scores(rows: Rows, terms: RowTerms) -> list[tuple[Array, Array]]:
    """Return the covariates of eta with the rows' scores for it, and then those of any scale."""
    location = [(rows.exog, terms.residual)]
    if rows.scale_exog is None:
        return location
    return [*location, (rows.scale_exog, cast(ScaledTerms, terms).scale_score)]


def intercept_gradient(rows: Rows, terms: RowTerms) -> Array:
    """Return the intercepts' equations, the sum of g, (J - 1,)."""
    return rows.scatter(terms.lower_score, terms.upper_score)


def border(rows: Rows, terms: RowTerms) -> Array:
    """Return B: minus the derivative of the intercepts' equations in the slopes."""
    matrix = np.empty((rows.n_levels - 1, rows.n_slopes), order="F")

    def fill(place: int) -> None:
        column = rows.exog[:, place]
        total = rows.scatter(terms.lower_info * column, terms.upper_info * column)
        np.negative(total, out=matrix[:, place])

    threads.together(len(rows), *(partial(fill, place) for place in range(rows.exog.shape[1])))
    if rows.scale_exog is not None and isinstance(terms, ScaledTerms):
        for target, column in zip(matrix.T[rows.exog.shape[1] :], rows.scale_exog.T, strict=True):
            target[:] = rows.scatter(terms.lower_cross * column, terms.upper_cross * column)
    return matrix


def step_size(point: Point, step: Array, slope_step: Array) -> float:
    """Measure a step. Intercepts count relatively, since the cauchit's grow with n."""
    return max(largest(step / (1.0 + np.abs(point.intercepts))), largest(slope_step))


def is_settled(size: float, slope_step: Array, gain: float, tol: float) -> bool:
    """Say whether both the step and the gradient are small.

    An intercept in a wide gap between the rows may drift for ever at no gain at all.
    """
    return (size < tol and abs(gain) < max(_FLAT, tol**2)) or (
        largest(slope_step) < tol and abs(gain) < _FLAT**2
    )


def ordered_fraction(rows: Rows, intercepts: Array, step: Array) -> float:
    """Return the largest of 1, 1/2, 1/4, ... of a step that keeps measured levels positive."""
    shrink = -np.diff(step) / np.maximum(np.abs(np.diff(intercepts)), 1e-300)
    seams = rows.starts[1:-1] - 1
    shrink[seams[seams < len(shrink)]] = shrink[seams[seams > 0] - 1] = 0.0
    if shrink.max(initial=0.0) < 1:
        return 1.0
    measured = np.bincount(rows.lower, rows.upper - rows.lower == 1, rows.n_levels)[1:-1] > 0
    return float(0.5 ** np.ceil(np.log2(max(1.0, 1.001 * shrink[measured].max(initial=0.0)))))


def _start(rows: Rows, link: Link) -> Array:
    """Return the link of the empirical CDF, with a censored row at its nearest level."""
    weights = (rows.upper - rows.lower < rows.n_levels) * 1.0
    if rows.weights is not None:
        weights *= rows.weights
    mass = np.bincount(rows.level, weights, rows.n_levels)
    mass, intercepts = np.maximum(mass, 1e-9 * mass.max()), np.zeros(rows.n_levels - 1)
    for start, stop in pairwise(rows.starts):
        cumulative = np.cumsum(mass[start:stop])
        intercepts[start : stop - 1] = link.ppf(cumulative[:-1] / cumulative[-1])
    if rows.fixed_spread is not None:
        intercepts *= np.median(rows.fixed_spread)
    # An offset spreads the latent outcomes, and the intercepts must span them.
    return intercepts if rows.offset is None else intercepts * np.hypot(1.0, rows.offset.std())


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


def _intercept_block(rows: Rows, terms: RowTerms) -> Tridiagonal:
    """Return T, the intercepts' information, factorised."""
    coupling = np.bincount(rows.lower, terms.coupling, rows.n_levels)
    diagonal = rows.scatter(terms.lower_info, terms.upper_info) + coupling[:-1] + coupling[1:]
    diagonal[rows.starts[1:-1] - 1] = 1.0
    return Tridiagonal.factor(diagonal + 1e-300, -coupling[1:-1])


def _arrowhead(rows: Rows, terms: RowTerms) -> Arrowhead:
    """Return the information, raising `numpy.linalg.LinAlgError` unless T is positive definite."""
    parts = partial(_intercept_block, rows, terms), partial(border, rows, terms)
    block, edge = threads.together(len(rows), *parts)
    corner, width = np.zeros((rows.n_slopes,) * 2), rows.exog.shape[1]

    def of_block(run: slice) -> Array:
        exog, part = rows.exog[run], np.zeros(corner.shape)
        part[:width, :width] = (exog.T * (terms.lower_info[run] + terms.upper_info[run])) @ exog
        if rows.scale_exog is not None and isinstance(terms, ScaledTerms):
            scale, cross = rows.scale_exog[run], terms.lower_cross[run] + terms.upper_cross[run]
            part[width:, :width] = (scale.T * -cross) @ exog
            part[width:, width:] = (scale.T * terms.scale_info[run]) @ scale
        return part

    corner = sum(threads.each(of_block, blocks(len(rows), rows.n_slopes)), corner)
    corner[:width, width:] = corner[width:, :width].T
    if not np.isfinite((matrix := Arrowhead.symmetric(block, edge, corner)).slope_block).all():
        raise np.linalg.LinAlgError("the information overflowed")
    return matrix


def _positive_arrowhead(rows: Rows, terms: RowTerms) -> Arrowhead:
    """Do the same unless all of it is positive definite."""
    matrix = _arrowhead(rows, terms)
    np.linalg.cholesky(matrix.slope_block)
    return matrix


def _least_damped(
    build: Callable[[Rows, RowTerms], _Matrix], rows: Rows, terms: RowTerms
) -> tuple[_Matrix, bool]:
    """Build a matrix with the least damping that makes it positive; say if it took any."""
    for damping in _DAMPINGS:
        with suppress(np.linalg.LinAlgError):
            return build(rows, _damp(rows, terms, damping)), damping > 0
    raise np.linalg.LinAlgError("the information is singular")


def _damp(rows: Rows, terms: RowTerms, damping: float) -> RowTerms:
    """Raise the diagonal of each row's information by a multiple of its negative eigenvalue."""
    if not damping:
        return terms
    half = (terms.upper_info - terms.lower_info) / 2
    spread = half**2 / (terms.coupling + np.hypot(half, terms.coupling) + 1e-300)
    extra = damping * np.maximum(spread - (terms.upper_info + terms.lower_info) / 2, 0.0)
    return replace(
        terms,
        upper_info=terms.upper_info + extra * (rows.upper < rows.n_levels),
        lower_info=terms.lower_info + extra * (rows.lower > 0),
    )
