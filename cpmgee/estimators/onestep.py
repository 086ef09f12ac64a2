"""The one-step repolr estimator, with the intercepts projected out of the slope equations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.linalg import slogdet
from scipy import sparse

from cpmgee.arrays import Array, apply_columns, blocks, take_rows
from cpmgee.core import interpolation, newton, threads
from cpmgee.core.clusters import Block
from cpmgee.core.equations import SlopeTerms, row_blocks
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.newton import Control, Solution
from cpmgee.core.precision import Pairs
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import CovStruct
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.estimators.pair_sums import WIDE, row_ends, totals, totals_by_alpha
from cpmgee.estimators.projected import ProjectedEstimator
from cpmgee.estimators.repolr import Indicators, Information, minimize_alpha
from cpmgee.estimators.residuals import ResidualModel
from cpmgee.exceptions import Caution

#: The spacing of the projection's knots on the latent scale.
KNOT_SPACING = 0.4
#: alpha and the projection come from a subset that has at least this many clusters and rows.
SUBSET_CLUSTERS, SUBSET_ROWS = 2_500, 10_000
_DEGREES = np.arange(1, 4)[:, None]


@dataclass(frozen=True)
class OneStep(ProjectedEstimator):
    """The paper's estimator: alpha is chosen once, and the repolr equations are solved with it.

    Attributes
    ----------
    knots : (m,)
    projection : (m, p)
        The function b(u) that projects the intercepts out, at those knots. It is a natural cubic
        spline between them, and straight beyond them.
    """

    name = label = "onestep"
    supports = ("nested",)
    fallback = under_dropout = "the scores method"
    knots: Array
    projection: Array

    @classmethod
    def tune(
        cls, spec: Specification, model: ResidualModel, alpha: float
    ) -> tuple[float, Callable[[float], tuple[OneStep, Array]]]:
        """Unless alpha is fixed, minimise the slopes' variance between 0 and the residuals' own."""
        sample = model.sample
        if sample.clusters.nesting is not None:
            sample = replace(sample, clusters=sample.clusters.innermost)
        criterion = VarianceCriterion(sample, spec.cov_struct, model.point)
        if spec.cov_struct.fixed_alpha(sample.clusters) is None:
            alpha = criterion.best_alpha(alpha)

        def build(alpha: float) -> tuple[OneStep, Array]:
            information = criterion.information.at(alpha)
            return cls(
                criterion.knots, information.shift
            ), information.slope_block / criterion.share

        return alpha, build

    def equations(self, spec: Specification, sample: Sample, alpha: float) -> OneStepEquations:
        """Return the repolr equations of the slopes, less b times those of the intercepts."""
        return OneStepEquations(sample, spec.cov_struct, alpha, self)

    def model_information(self, estimate: Estimate) -> Array:
        """Return the slope block of the expected information M, on thinned intercepts."""
        sample, point = estimate.sample, estimate.point
        indicators = Indicators(sample.exog, point.eta, thin(point.intercepts))
        components = estimate.spec.cov_struct.components(estimate.units)
        return Information(indicators, components).at(estimate.alpha).slope_block

    def cautions(self, estimate: Estimate) -> Iterator[Caution]:
        """Note a search for alpha that ended at its cap."""
        if estimate.alpha == estimate.resid_corr:
            yield Caution(
                "alpha is at its upper bound, the residual correlation. The estimates remain valid."
            )

    def project(self, points: Array) -> tuple[Array, Array]:
        """Return b and its derivative at increasing points, each (len(points), p)."""
        both, cubics = np.empty((2, len(points), self.projection.shape[1])), self._cubics
        paired = np.zeros((len(cubics), 2, *cubics.shape[1:]))
        paired[:, 0], paired[:, 1, :3] = cubics, cubics[:, 1:] * _DEGREES
        for run in blocks(len(points), 4):
            (ends, powers), own = self._pieces(points[run]), both[:, run]
            for place in np.flatnonzero(np.diff(ends)):
                span = slice(ends[place], ends[place + 1])
                np.matmul(powers[:, span].T, paired[place], out=own[:, span])
        return both[0], both[1]

    def projected_sum(self, points: Array, weights: Array) -> Array:
        """Return the weighted sum of b at increasing points, (p,)."""
        total = np.zeros(self.projection.shape[1])
        for run in blocks(len(points), 4):
            ends, powers = self._pieces(points[run])
            used = ends[1:] > ends[:-1]
            moments = np.add.reduceat(powers * weights[run], ends[:-1][used], axis=1)
            total += np.einsum("dk,kdp->p", moments, self._cubics[used])
        return total

    def _pieces(self, points: Array) -> tuple[Array, Array]:
        """Return where each piece of b starts among the points, then their count; and `_powers`."""
        ends = np.concatenate([[0], points.searchsorted(self.knots), [len(points)]])
        origins = np.concatenate([self.knots[:1], self.knots])
        return ends, _powers(points - origins.repeat(ends[1:] - ends[:-1]))

    @cached_property
    def _cubics(self) -> Array:
        return interpolation.natural_spline(self.knots, self.projection)


_Prepared = tuple[Block, Pairs, Array]


class OneStepEquations:
    """The one-step slope equations phi, as "The repolr equations" on the method page gives them."""

    def __init__(
        self, sample: Sample, structure: CovStruct, alpha: float, estimator: OneStep
    ) -> None:
        self.sample, self.alpha, self.estimator = sample, alpha, estimator
        blocks = [
            (block, structure.pairs(block.clusters.innermost)) for block in row_blocks(sample)
        ]
        self._blocks = [(block, pairs, pairs.entries(alpha)) for block, pairs in blocks]

    def __call__(self, point: Point) -> Iterator[SlopeTerms]:
        """Evaluate the equations and their derivatives, block by block."""
        projection = self.estimator.project(point.intercepts)
        return threads.each(partial(self._terms, point, projection), self._blocks)

    def approach(self, link: Link, point: Point, guess: Array, control: Control) -> Solution:
        """Approach the root of their sum."""
        return newton.approach(self.sample.rows, link, point, guess, self._total, control)

    def _total(self, point: Point, step: Array) -> Array:
        """Return their sum, which a step in the intercepts leaves alone: they are projected out."""
        rows, found = self.sample.rows, np.empty((3, len(point.eta)))

        def fill(prepared: _Prepared) -> None:
            block, pairs, entries = prepared
            ends = row_ends(rows[block.span], point[block.span], pairs)
            found[:, block.span] = totals(ends, self.alpha, entries)

        threads.run(fill, self._blocks)
        through_b = self.estimator.projected_sum(point.intercepts, rows.scatter(*found[:2]))
        return -(found[2] @ self.sample.exog) - through_b

    def _terms(
        self, point: Point, projection: tuple[Array, Array], prepared: _Prepared
    ) -> SlopeTerms:
        block, pairs, entries = prepared
        exog, ones = self.sample.exog[block.span], np.ones(len(block.clusters.time))
        layout = np.ascontiguousarray if exog.shape[1] > WIDE else np.asfortranarray
        exog, both = layout(exog), row_ends(self.sample.rows[block.span], point[block.span], pairs)
        halves, changes, by_slopes = [], [], []
        as_partner = np.zeros(len(ones))
        for end in both:
            kernel, derivative = end.sums.kernels(self.alpha, entries, derivative=True)
            weight = end.weight[:, None]
            shift, shift_slope = (layout(table.take(end.index, axis=0)) for table in projection)
            shift *= weight
            total, moved = (kernel @ ones)[:, None], derivative.times(exog)
            halves.append(-weight * kernel.times(exog) - total * shift)
            shift_slope *= total * weight
            shift_slope += weight * moved
            shift_slope += (derivative @ ones)[:, None] * shift
            changes.append(shift_slope)
            as_partner += derivative.transposed_dot(end.weight)
            by_slopes.append((shift, moved))
        scores = halves[0] + halves[1]
        by_lower, by_upper = (
            end.log_slope[:, None] * half - end.score[:, None] * scores
            for end, half in zip(both, halves, strict=True)
        )
        by_slopes.append((as_partner[:, None] * exog - by_lower - by_upper, exog))
        by_lower -= changes[0]
        by_upper -= changes[1]
        return SlopeTerms(block, scores, by_lower, by_upper, by_slopes)


class VarianceCriterion:
    """The log determinant of the slopes' sandwich as a function of alpha, at the independence fit.

    Attributes
    ----------
    knots : (m,)
        The thinned intercepts.
    share : float
        The share of the rows that it is computed from.
    information : Information
        The expected information M on those knots, which is the sandwich's bread.
    """

    def __init__(self, sample: Sample, structure: CovStruct, point: Point) -> None:
        clusters, rows = sample.clusters.take(tuning_clusters(sample, structure, point))
        self._exog, self._pairs = take_rows(sample.exog, rows), structure.pairs(clusters)
        if sample.exog.shape[1] > WIDE:
            self._exog = np.ascontiguousarray(self._exog)
        self._ends = row_ends(sample.rows[rows], point[rows], self._pairs)
        self.knots, self.share = thin(point.intercepts), len(rows) / len(sample.rank)
        indicators = Indicators(self._exog, point.eta[rows], self.knots)
        self.information = Information(indicators, structure.components(clusters))

    def __call__(self, alpha: float) -> float:
        """Return the criterion."""
        bread, (matrix, powers, sources) = self.information.at(alpha), self._terms
        cubics = (self._basis @ bread.shift).reshape(-1, self._exog.shape[1])
        np.multiply(self._totals(alpha).take(sources), powers, out=matrix.data)
        values = np.concatenate([self._exog, cubics])
        scores = matrix @ values if values.shape[1] > WIDE else apply_columns(matrix, values)
        value = slogdet(scores.T @ scores)[1] - 2 * slogdet(bread.slope_block)[1]
        return float(value) if np.isfinite(value) else 1e10

    def best_alpha(self, upper: float) -> float:
        """Minimise the criterion on [0, upper]; 0 if too few clusters leave it singular."""
        if not upper > 0 or len(self._pairs.clusters) <= self._exog.shape[1] + 1:
            return 0.0
        return minimize_alpha(self, upper, 1e-4)

    @cached_property
    def _totals(self) -> Callable[[float], Array]:
        return totals_by_alpha(self._ends)

    @cached_property
    def _basis(self) -> Array:
        """The spline's cubics, (pieces, 4, m), as linear functions of its values at the knots."""
        return interpolation.natural_spline(self.knots, np.eye(len(self.knots)))

    @cached_property
    def _terms(self) -> tuple[sparse.csr_matrix, Array, Array]:
        """The matrix that takes the rows' x, with those cubics under them, to the clusters' scores.

        A row has nine entries: four powers at each of its ends, and 1 for its x. Those are given
        next, and then which of the `totals` multiplies each.
        """
        size, points = len(self._exog), np.array([end.sums.points for end in self._ends])
        piece = self.knots.searchsorted(points, "right")
        powers, (columns, sources) = np.ones((9, size)), np.empty((2, 9, size), dtype=np.intp)
        powers[:8] = _powers(points - self.knots[np.maximum(piece - 1, 0)]).reshape(8, size)
        columns[:8] = (size + 4 * piece + np.arange(4)[:, None, None]).reshape(8, size)
        columns[8] = np.arange(size)
        sources[:] = columns[8] + size * np.array([[0], [1]] * 4 + [[2]])
        starts, width = 9 * self._pairs.clusters.starts, size + 4 * len(self._basis)
        pattern = (np.empty(powers.size), columns.T.ravel(), starts)
        matrix = sparse.csr_matrix(pattern, (len(starts) - 1, width))
        return matrix, powers.T.ravel(), sources.T.ravel()


def _powers(gaps: Array) -> Array:
    """Return the powers 0 to 3 of some gaps from a knot, along a new first axis."""
    return np.array([np.ones(gaps.shape), gaps, square := gaps * gaps, square * gaps])


def thin(intercepts: Array) -> Array:
    """Keep the first and last intercept, and about one for each `KNOT_SPACING` between."""
    count = int(np.ceil((intercepts[-1] - intercepts[0]) / KNOT_SPACING)) + 1
    return interpolation.nearest(intercepts, np.linspace(intercepts[0], intercepts[-1], count))


def tuning_clusters(sample: Sample, structure: CovStruct, point: Point) -> Array:
    """Choose the subset for alpha and b, evenly along a key that depends on content alone.

    The subset doubles until it holds a fair share of every direction of the design, so
    that a rare category is never left out.
    """
    clusters = sample.clusters
    stride = min(len(clusters) // SUBSET_CLUSTERS, len(sample.rank) // SUBSET_ROWS)
    if stride > 1:
        mixed = (point.terms.residual + 0.618 * point.eta)[:, None]
        keys = clusters.sum(mixed * structure.inverse(clusters, 0.5)(mixed))
        order = np.argsort(keys[:, 0])
    while stride > 1:
        chosen = order[stride // 2 :: stride]
        exog = take_rows(sample.exog, clusters.take(chosen)[1])
        if np.linalg.eigvalsh(np.atleast_2d(np.cov(exog.T)))[0] > 0.3:
            return chosen
        stride //= 2
    return np.arange(len(clusters))
