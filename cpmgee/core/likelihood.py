"""The independence likelihood at a point: its scores and its information."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np

from cpmgee.arrays import Array, blocks, seams, take
from cpmgee.core import threads
from cpmgee.core.arrowhead import Arrowhead, Tridiagonal
from cpmgee.core.links import Link, RowTerms
from cpmgee.core.sample import Rows
from cpmgee.core.scale import ScaledTerms

#: Multiples of a row's negative curvature to add back, in the order tried.
_DAMPINGS = (0.0, 1 / 256, 1 / 64, 1 / 16, 0.25, 0.5, 1.01)
_Matrix = TypeVar("_Matrix", Tridiagonal, Arrowhead)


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

    def for_rows(self, rows: Rows, link: Link) -> Point:
        """Evaluate the same intercepts and slopes at other rows, or at these in another order."""
        return Point.at(rows, link, self.intercepts, self.slopes)

    def __getitem__(self, rows: slice | Array) -> Point:
        own = self.eta[rows], self.terms[rows], take(self.spread, rows)
        return Point(self.intercepts, self.slopes, *own)

    @cached_property
    def loglike(self) -> float:
        """The log-likelihood, which is NaN if a row's intercepts have crossed."""
        return float(self.terms.log_prob.sum())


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


def intercept_block(rows: Rows, terms: RowTerms) -> tuple[Tridiagonal, bool]:
    """Do as `information` for T alone."""
    return _least_damped(_intercept_block, rows, terms)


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
        total = rows.scatter(terms.lower_info, terms.upper_info, rows.exog[:, place])
        np.negative(total, out=matrix[:, place])

    threads.together(len(rows), *(partial(fill, place) for place in range(rows.exog.shape[1])))
    if rows.scale_exog is not None and isinstance(terms, ScaledTerms):
        for target, column in zip(matrix.T[rows.exog.shape[1] :], rows.scale_exog.T, strict=True):
            target[:] = rows.scatter(terms.lower_cross, terms.upper_cross, column)
    return matrix


def _intercept_block(rows: Rows, terms: RowTerms) -> Tridiagonal:
    """Return T, the intercepts' information, factorised."""
    coupling = np.zeros(rows.n_levels + 1)
    np.subtract.at(coupling, rows.lower, terms.coupling)
    diagonal = rows.scatter(terms.lower_info, terms.upper_info)
    diagonal -= coupling[:-2]
    diagonal -= coupling[1:-1]
    diagonal += 1e-300
    diagonal[seams(rows.starts)] = 1.0
    return Tridiagonal.factor(diagonal, coupling[1:-2])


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
