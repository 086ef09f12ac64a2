"""The one-step repolr estimator, with the intercepts projected out of the slope equations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from cpmgee.arrays import Array, apply_columns, take_rows
from cpmgee.core import interpolation
from cpmgee.core.clusters import Block
from cpmgee.core.correlation import CORRELATIONS, Pairs, ScalarCorrelation
from cpmgee.core.equations import SlopeTerms, row_blocks
from cpmgee.core.likelihood import Point
from cpmgee.core.sample import Sample
from cpmgee.estimators.mates import ends
from cpmgee.estimators.repolr import Indicators, Information, minimize_alpha

#: The spacing of the projection's knots on the latent scale.
KNOT_SPACING = 0.4
#: alpha and the projection come from a subset that has at least this many clusters and rows.
SUBSET_CLUSTERS, SUBSET_ROWS = 2_500, 10_000


@dataclass(frozen=True)
class Projection:
    """b(u): a natural cubic spline through (m, p) values at (m,) knots, straight beyond them."""

    knots: Array
    values: Array

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return b and its derivative at increasing points, each (len(points), p)."""
        shape = (len(points), self.values.shape[1])
        if len(self.knots) == 1:
            return np.broadcast_to(self.values, shape), np.zeros(shape)
        inside = np.clip(points, self.knots[0], self.knots[-1])
        values, slopes = self.spline(inside), self.spline(inside, 1)
        beyond = np.flatnonzero(inside != points)
        values[beyond] += slopes[beyond] * (points - inside)[beyond, None]
        return values, slopes

    @cached_property
    def spline(self) -> CubicSpline:
        """The spline between the knots."""
        return CubicSpline(self.knots, self.values, bc_type="natural")


@dataclass(frozen=True)
class OneStepEquations:
    """phi = -sum over a row's two ends of weight * sum over mates of inv(K) s (x + b)."""

    sample: Sample
    correlation: str
    alpha: float
    projection: Projection

    def __call__(self, point: Point) -> Iterator[SlopeTerms]:
        """Evaluate the equations and their derivatives, block by block."""
        values, slopes = self.projection(point.intercepts)
        for block, structure, pairs in self._blocks:
            exog, ones = self.sample.exog[block.span], np.ones(len(block.clusters.time))
            both = ends(self.sample.rows[block.span], point[block.span], structure)
            halves, changes, by_slopes = [], [], []
            as_mate = np.zeros(len(ones))
            for end in both:
                kernel, derivative = end.mates.kernels(pairs, derivative=True)
                weight = end.weight[:, None]
                shift, shift_slope = (
                    np.asfortranarray(table.take(end.index, axis=0)) * weight
                    for table in (values, slopes)
                )
                total, moved = (kernel @ ones)[:, None], apply_columns(derivative, exog)
                halves.append(-weight * apply_columns(kernel, exog) - total * shift)
                changes.append(
                    weight * moved + (derivative @ ones)[:, None] * shift + total * shift_slope
                )
                as_mate += derivative.transposed_dot(end.weight)
                by_slopes.append((shift, moved))
            scores = halves[0] + halves[1]
            by_lower, by_upper = (
                end.log_slope[:, None] * half - end.score[:, None] * scores
                for end, half in zip(both, halves, strict=True)
            )
            by_slopes.append((as_mate[:, None] * exog - by_lower - by_upper, exog))
            yield SlopeTerms(block, scores, by_lower - changes[0], by_upper - changes[1], by_slopes)

    @cached_property
    def _blocks(self) -> list[tuple[Block, ScalarCorrelation, Pairs]]:
        structures = [
            (block, CORRELATIONS[self.correlation](block.clusters))
            for block in row_blocks(self.sample)
        ]
        return [(block, structure, structure.pairs(self.alpha)) for block, structure in structures]


class Tuning:
    """The projection and the variance criterion as functions of alpha, at the independence fit."""

    def __init__(self, sample: Sample, correlation: str, point: Point) -> None:
        chosen = _subset(sample, correlation, point)
        clusters, rows = sample.clusters.take(chosen)
        self._exog = take_rows(sample.exog, rows)
        self._structure = CORRELATIONS[correlation](clusters)
        self._ends = ends(sample.rows[rows], point[rows], self._structure)
        self._knots = thin(point.intercepts)
        indicators = Indicators(self._exog, point.eta[rows], self._knots)
        self._information = Information(indicators, self._structure.components())

    def projection(self, alpha: float) -> Projection:
        """Return b = inv(M_gamma,gamma) M_gamma,beta."""
        return Projection(self._knots, self._information.at(alpha).shift)

    def criterion(self, alpha: float) -> float:
        """Return the log determinant of the slopes' sandwich, with the expected bread."""
        information, pairs = self._information.at(alpha), self._structure.pairs(alpha)
        cubics = (self._basis @ information.shift).reshape(-1, self._exog.shape[1])
        scores = np.zeros_like(self._exog)
        for end, powers in zip(self._ends, self._powers, strict=True):
            (kernel,) = end.mates.kernels(pairs, derivative=False)
            shift = (kernel @ np.ones(len(scores)))[:, None] * apply_columns(powers, cubics)
            scores -= end.weight[:, None] * (apply_columns(kernel, self._exog) + shift)
        scores = self._structure.clusters.sum(scores)
        value = (
            np.linalg.slogdet(scores.T @ scores)[1]
            - 2 * np.linalg.slogdet(information.slope_block)[1]
        )
        return float(value) if np.isfinite(value) else 1e10

    def best_alpha(self, upper: float) -> float:
        """Minimise the criterion on [0, upper]; 0 if too few clusters leave it singular."""
        if not upper > 0 or len(self._structure.clusters) <= self._exog.shape[1] + 1:
            return 0.0
        return minimize_alpha(self.criterion, upper, 1e-4)

    @cached_property
    def _basis(self) -> Array:
        """The spline's cubics, (pieces, 4, m), as linear functions of its values at the knots."""
        if len(self._knots) == 1:
            return np.eye(4, 1, -3)[None]
        return Projection(self._knots, np.eye(len(self._knots))).spline.c.transpose(1, 0, 2)

    @cached_property
    def _powers(self) -> list[sparse.csr_matrix]:
        """For each end, the (n, 4 * pieces) matrix that evaluates those cubics there."""
        matrices = []
        for end in self._ends:
            points = end.mates.points
            piece = np.searchsorted(self._knots[1:-1], points, "right")
            powers = np.vander(points - self._knots[piece], 4)
            pattern = (4 * piece[:, None] + np.arange(4)).ravel(), np.arange(0, powers.size + 1, 4)
            matrices.append(
                sparse.csr_matrix((powers.ravel(), *pattern), (len(points), 4 * len(self._basis)))
            )
        return matrices


def thin(intercepts: Array) -> Array:
    """Keep the first and last intercept, and about one for each `KNOT_SPACING` between."""
    count = int(np.ceil((intercepts[-1] - intercepts[0]) / KNOT_SPACING)) + 1
    return interpolation.nearest(intercepts, np.linspace(intercepts[0], intercepts[-1], count))


def model_information(sample: Sample, correlation: str, alpha: float, point: Point) -> Array:
    """Return the inverse of the slopes' covariance if the working correlation were true."""
    indicators = Indicators(sample.exog, point.eta, thin(point.intercepts))
    components = CORRELATIONS[correlation](sample.clusters).components()
    return Information(indicators, components).at(alpha).slope_block


def _subset(sample: Sample, correlation: str, point: Point) -> Array:
    """Choose clusters evenly along a key that depends on their content alone.

    The subset doubles until it holds a fair share of every direction of the design, so
    that a rare category is never left out.
    """
    clusters = sample.clusters
    stride = min(len(clusters) // SUBSET_CLUSTERS, len(sample.rank) // SUBSET_ROWS)
    if stride > 1:
        mixed = (point.terms.residual + 0.618 * point.eta)[:, None]
        keys = clusters.sum(mixed * CORRELATIONS[correlation](clusters).solve(0.5, mixed))
        order = np.argsort(keys[:, 0])
    while stride > 1:
        chosen = order[stride // 2 :: stride]
        exog = take_rows(sample.exog, clusters.take(chosen)[1])
        if np.linalg.eigvalsh(np.atleast_2d(np.cov(exog.T)))[0] > 0.3:
            return chosen
        stride //= 2
    return np.arange(len(clusters))
