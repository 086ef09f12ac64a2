"""The likelihood's maximum: where to start, and in what order to take the rows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cpmgee.arrays import Array, take
from cpmgee.core import threads
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.newton import Control, Solution, approach, projected_scores, solve_from
from cpmgee.core.sample import Rows

#: A large fit starts from one of about this many of its rows.
_COARSE_ROWS = 10_000
#: From this many slopes, and cells in its border, a Jacobian costs many times a step without one.
_MANY_SLOPES, _LARGE_BORDER = 24, 100_000
#: After steps of this size, H changes little.
_NEAR = 0.1


@dataclass(frozen=True)
class Guide:
    """A solution for similar rows, from which to start.

    Attributes
    ----------
    marginal : (m,)
        Increasing values of the link of those rows' empirical CDF.
    intercepts : (m,)
        The intercepts at those values.
    slopes : (p,)
    slope_block : (p, p) or None
        A guess at H, if the solution is to be approached without Jacobians.
    """

    marginal: Array
    intercepts: Array
    slopes: Array
    slope_block: Array | None = None

    @classmethod
    def of(cls, rows: Rows, link: Link, intercepts: Array, slopes: Array) -> Guide | None:
        """Describe a solution, unless the start could change which maximum is found."""
        if not (link.concave and _is_plain(rows)):
            return None
        return cls(_marginal(rows, link), intercepts, slopes)

    def point(self, rows: Rows, link: Link) -> Point:
        """Return the point that gives other rows their own empirical CDF."""
        marginal = _marginal(rows, link)
        moves = np.interp(marginal, self.marginal, self.intercepts - self.marginal)
        return Point.at(rows, link, marginal + moves, self.slopes)


def maximize(
    rows: Rows,
    link: Link,
    control: Control,
    start: Array | None = None,
    guide: Guide | None = None,
) -> Solution:
    """Find the nonparametric maximum likelihood estimate.

    It starts from the ``guide``, or on many rows from a coarse fit. If there is none, or that leads
    nowhere, it starts from slopes of 0 and any intercepts given as ``start``.
    """
    if not rows.has_many_levels:
        if guide is None and start is None and len(rows) >= threads.MANY_ROWS:
            guide = _coarse(rows, link, rows.level_order())
        return _from_start(rows, link, control, start, guide)
    ordered = rows[rows.level_order()]
    if guide is None and start is None:
        guide = _coarse(ordered, link, range(len(rows)))
    found = _from_start(ordered, link, control, start, guide)
    return replace(found, point=found.point.for_rows(rows, link))


def _from_start(
    rows: Rows, link: Link, control: Control, start: Array | None, guide: Guide | None
) -> Solution:
    with suppress(np.linalg.LinAlgError):
        if guide and (found := _guided(rows, link, control, guide)).converged:
            return found
    if start is None:
        start = _marginal(rows, link)
        if rows.offset is not None:  # It spreads the latent outcomes, which the intercepts span.
            start *= np.hypot(1.0, rows.offset.std())
    if rows.scale_exog is not None:
        return _centred_first(rows, link, control, start)
    return _unaided(rows, link, control, Point.at(rows, link, start, np.zeros(rows.n_slopes)))


def _guided(rows: Rows, link: Link, control: Control, guide: Guide) -> Solution:
    if guide.slope_block is None:
        return _unaided(rows, link, control, guide.point(rows, link))
    return _approached(rows, link, control, guide.point(rows, link), guide.slope_block)


def _unaided(rows: Rows, link: Link, control: Control, point: Point) -> Solution:
    """Solve with no guess at H. If Jacobians are costly, the first near one becomes the guess."""
    costly = rows.n_slopes >= _MANY_SLOPES and rows.n_levels * rows.n_slopes >= _LARGE_BORDER
    if not (costly and link.concave and rows.scale_exog is None):
        return solve_from(rows, link, control, point)
    rough = solve_from(rows, link, control, point, _NEAR)
    if rough.converged or rough.jacobian is None or not rough.steps[-1] < _NEAR:
        return rough
    point, guess, steps = rough.point, rough.jacobian.slope_block, rough.steps[:-1]
    del rough  # Its Jacobian is as large as the design.
    found = _approached(rows, link, control, point, guess)
    return replace(found, steps=steps + found.steps)


def _approached(rows: Rows, link: Link, control: Control, point: Point, guess: Array) -> Solution:
    near = approach(rows, link, point, guess, partial(projected_scores, rows, rows.exog), control)
    if near.converged:
        return near
    found = solve_from(rows, link, control, near.point)
    return replace(found, steps=near.steps + found.steps)


def _is_plain(rows: Rows) -> bool:
    """Say whether the rows have one spread and one stratum, and one level each."""
    same_spread = rows.scale_exog is None and rows.fixed_spread is None
    return same_spread and len(rows.starts) == 2 and not (rows.upper - rows.lower > 1).any()


def _coarse(rows: Rows, link: Link, order: Any) -> Guide | None:
    """Fit some of the rows, evenly spread by level; give None if that is no cheaper, or fails."""
    stride = len(rows) // max(_COARSE_ROWS, 150 * rows.n_slopes)
    if stride < 3 or not rows.n_slopes or not _is_plain(rows):
        return None
    some = rows[np.asarray(order[stride // 2 :: stride])]
    kept, level = np.unique(some.lower, return_inverse=True)
    if len(kept) < 2:
        return None
    some = replace(some, lower=level, upper=level + 1, starts=np.array([0, len(kept)]))
    try:
        found = _from_start(some, link, Control(12, 1e-3), None, None)
    except np.linalg.LinAlgError:
        return None
    if not (found.converged and found.jacobian):
        return None
    few = slice(None, None, 1 + len(some) // 2000)
    eta, weights = found.point.eta[few], take(some.weights, few)
    tails = link.ppf(np.array([1, len(rows) - 1]) / len(rows))
    ends = np.arcsinh([tails[0] + eta.min() - 1, tails[1] + eta.max() + 1])
    grid = np.sinh(np.linspace(ends[0], ends[1], 200))
    cdf = np.average(link.cdf(grid[:, None] - eta), 1, weights).clip(1e-300, 1 - 1e-15)
    slope_block = found.jacobian.slope_block * len(rows) / len(some) if rows.n_slopes > 4 else None
    return Guide(link.ppf(cdf), grid, found.point.slopes, slope_block)


def _centred_first(rows: Rows, link: Link, control: Control, start: Array) -> Solution:
    """Solve a model with a scale term, from slopes of 0.

    Sigma is 1 where its covariates are 0, which may be far from the data. The intercepts and slopes
    then swell or shrink along a curved valley as sigma changes, so a fit with those covariates
    centred comes first. With no offset it is the same model.
    """
    assert rows.scale_exog is not None
    centre, width = rows.scale_exog.mean(axis=0), rows.exog.shape[1]
    centred = replace(rows, scale_exog=rows.scale_exog - centre)
    rough = Control(control.maxiter, max(control.tol, 1e-3), for_errors=False)
    near = solve_from(centred, link, rough, Point.at(centred, link, start, np.zeros(rows.n_slopes)))
    location, scale = np.split(near.point.slopes, [width])
    swell = np.exp(centre @ scale)
    at = swell * near.point.intercepts, np.append(swell * location, scale)
    found = solve_from(rows, link, control, Point.at(rows, link, *at))
    return replace(found, steps=near.steps + found.steps)


def _marginal(rows: Rows, link: Link) -> Array:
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
    return intercepts
