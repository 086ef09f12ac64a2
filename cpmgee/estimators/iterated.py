"""Parsons' repolr: Fisher scoring on all the equations, alternating with the choice of alpha."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import linalg, sparse

from cpmgee import limits
from cpmgee.arrays import Array, apply_columns
from cpmgee.core import newton
from cpmgee.core.arrowhead import dense_tridiagonal, tridiagonal_product
from cpmgee.core.influence import Influence
from cpmgee.core.likelihood import Point
from cpmgee.core.links import LINKS
from cpmgee.core.newton import Control
from cpmgee.core.precision import Component, Pairs
from cpmgee.core.sample import Sample
from cpmgee.cov_struct.base import MAX_ALPHA, CovStruct
from cpmgee.estimators.base import Estimate, Method, Specification
from cpmgee.estimators.pair_sums import RowEnd, row_ends, totals
from cpmgee.estimators.repolr import Indicators, Information, minimize_alpha
from cpmgee.estimators.residuals import ResidualModel
from cpmgee.exceptions import InputError, NoSolutionError

#: alpha has settled when an update moves it less than this.
_ALPHA_TOL = 1e-5
_MAX_UPDATES = 30


class Iterated(Method):
    """The estimator of R's repolr, which weights the intercepts' equations too."""

    name = label = "iterated"
    fallback = under_dropout = "the scores method"
    weights_intercepts = True

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse updates of an alpha that is not estimated, and too many levels."""
        structure = spec.cov_struct
        estimated = structure.correlated and structure.fixed_alpha(sample.clusters) is None
        if spec.alpha_updates is not None and not estimated:
            raise InputError(
                "alpha_updates needs an alpha to estimate: use Exchangeable() or Autoregressive() "
                "without one."
            )
        if structure.correlated:
            check_size(sample, 'method="iterated"')

    @classmethod
    def has_work(cls, sample: Sample) -> bool:
        """Even without slopes, the working correlation moves the intercepts."""
        return True

    @classmethod
    def solve(cls, spec: Specification, sample: Sample, start: Point) -> Estimate:
        """Settle alpha, unless it is fixed, and solve U = 0 with it."""
        structure, steps = spec.cov_struct, list[float]()
        residuals = ResidualModel(sample, spec.link, start).residuals(sample.clusters)
        equations = RepolrEquations.at(sample, structure, start)
        alpha, settled = structure.fixed_alpha(sample.clusters), True
        if alpha is None:
            equations, alpha, settled = _settle_alpha(equations, spec, steps)
        equations, converged = _fisher_scoring(equations, alpha, spec.control, steps)
        influence = equations.influence(alpha) if spec.control.for_errors else None
        solved = equations.point, influence, converged and settled, steps
        resid_corr = structure.residual_correlation(residuals)
        return Estimate(spec, sample, cls(), *solved, alpha, resid_corr)

    @classmethod
    def failure(cls, sample: Sample, alpha: float | None = None) -> NoSolutionError:
        """Explain equations that drive intercepts together, or run off."""
        rows, levels = len(sample.rank), len(sample.levels)
        at = "" if alpha is None else f", alpha {alpha:.3g}"
        return NoSolutionError(
            "Fisher scoring finds no solution of the iterated repolr equations with increasing "
            f"intercepts ({levels:,} levels, {rows / levels:.1f} rows a level{at}). Use the "
            'default method="onestep" or method="scores", which need no bins; or try fewer levels '
            "with bins=, alpha_updates=1, or a smaller fixed alpha."
        )

    def linearise(
        self, spec: Specification, sample: Sample, alpha: float, point: Point
    ) -> Influence:
        """Use the expected information."""
        return RepolrEquations.at(sample, spec.cov_struct, point).influence(alpha)

    def cluster_shares(self, estimate: Estimate) -> Iterator[tuple[slice, Array]]:
        """Split M's slope block, with the intercepts projected out, by cluster."""
        clusters, point = estimate.sample.clusters, estimate.point
        indicators = Indicators(estimate.sample.exog, point.eta, point.intercepts)
        shift = estimate.influence.jacobian.shift
        shares = np.zeros((len(clusters), shift.shape[1], shift.shape[1]))
        for component in estimate.spec.cov_struct.components(clusters):
            owner = clusters.index[component.sets.indices[component.sets.indptr[:-1]]]
            weights = component.weight(estimate.alpha, component.keys)
            for run, sums in indicators.sums(component.sets):
                projected = sums[1:] + sums[0] * shift.T[:, None]
                whitened = tridiagonal_product(*indicators.precision, projected)
                products = projected.transpose(1, 0, 2) @ whitened.transpose(1, 2, 0)
                np.add.at(shares, owner[run], weights[run, None, None] * products)
        yield slice(None), shares


def check_size(sample: Sample, request: str) -> None:
    """Refuse a request that needs matrices of levels by levels, if the levels are too many."""
    advice = 'Pass bins=, or use method="onestep" or "scores", which need no bins.'
    limits.ITERATED_LEVELS.check(len(sample.levels), request, advice)
    limits.ITERATED_CELLS.check(len(sample.levels) * len(sample.rank), request, advice)


@dataclass(frozen=True)
class RepolrEquations:
    """The repolr equations U and their expected information M at one point, for any alpha."""

    sample: Sample
    pairs: Pairs
    components: list[Component]
    point: Point

    @classmethod
    def at(cls, sample: Sample, structure: CovStruct, point: Point) -> RepolrEquations:
        """Set the equations up for a working correlation."""
        clusters = sample.clusters
        return cls(sample, structure.pairs(clusters), structure.components(clusters), point)

    @cached_property
    def information(self) -> Information:
        """The expected information M."""
        return self._information(self.components)

    def scores(self, alpha: float) -> tuple[Array, Array]:
        """Return the parts of U: each row's at its intercepts (2, n), and each cluster's (N, p)."""
        found = totals(self._ends, alpha, self.pairs.entries(alpha))
        return found[:2], -self.sample.clusters.sum(found[2, :, None] * self.sample.exog)

    def influence(self, alpha: float) -> Influence:
        """Return the linearisation whose bread is M."""
        (lower, upper), slope_scores = self.scores(alpha)
        return Influence(self.sample, self.information.at(alpha), lower, upper, slope_scores)

    def meat(self, alpha: float) -> Array:
        """Return R repolr's meat, in which C stands for each row's own product of residuals."""
        exog, entries = self.sample.exog, self.pairs.entries(alpha)
        at_ends, at_slopes = [], np.zeros_like(exog)
        for end in self._ends:
            (kernel,) = end.sums.kernels(alpha, entries)
            at_ends.append(end.weight * (kernel @ np.ones(len(exog))))
            at_slopes -= end.weight[:, None] * apply_columns(kernel, exog)
        lower, upper = at_ends
        at_intercepts = self.sample.rows.score_matrix(lower, upper, np.arange(len(lower) + 1))
        by_row = sparse.hstack([at_intercepts, sparse.csr_matrix(at_slopes)], format="csr")
        by_cluster = self.sample.clusters.membership @ by_row
        meat = (by_cluster.T @ by_cluster - by_row.T @ by_row).toarray()

        if all(component.weight_in_square for component in self.components):
            own = self.information.blocks(alpha, squared=True)
        else:
            sets = self.pairs.matrix(entries)
            rows = Component(sets, np.ones(len(lower)), lambda alpha, ones: ones)
            own = self._information([rows]).blocks(alpha)
        diagonal, off_diagonal, border, corner = own
        top = dense_tridiagonal(diagonal, off_diagonal)
        return meat + np.block([[top, border], [border.T, corner]])

    def covariance(self, alpha: float) -> Array:
        """Return the sandwich with that meat, intercepts first."""
        bread, count = self.information.at(alpha), len(self.point.intercepts)
        half = np.vstack(bread.solve(*np.split(self.meat(alpha), [count])))
        return np.vstack(bread.solve(*np.split(half.T, [count])))

    def best_alpha(self, whole: bool) -> tuple[float, bool]:
        """Minimise log |covariance|, or that of its slope block; return alpha and which it was.

        The whole matrix will not do once the search meets an alpha where it is not positive
        definite, since its log determinant falls without end on the way there.
        """

        def of_whole(alpha: float) -> float:
            bread = self.information.at(alpha)
            log_bread = np.log(bread.intercept_block.pivots).sum() + _log_det(bread.slope_block)
            return _log_det(self.meat(alpha)) - 2 * log_bread

        def of_slopes(alpha: float) -> float:
            bread = self.information.at(alpha)
            contrast = np.vstack([-bread.shift, np.eye(len(bread.slope_block))])
            try:
                meat = _log_det(contrast.T @ self.meat(alpha) @ contrast)
            except np.linalg.LinAlgError:
                return 1e10
            return meat - 2 * _log_det(bread.slope_block)

        if whole:
            with suppress(np.linalg.LinAlgError):
                return minimize_alpha(of_whole, MAX_ALPHA, _ALPHA_TOL / 4), True
        return minimize_alpha(of_slopes, MAX_ALPHA, _ALPHA_TOL / 4), False

    @cached_property
    def _ends(self) -> tuple[RowEnd, RowEnd]:
        return row_ends(self.sample.rows, self.point, self.pairs)

    def _information(self, components: list[Component]) -> Information:
        point = self.point
        return Information(Indicators(self.sample.exog, point.eta, point.intercepts), components)


def _settle_alpha(
    equations: RepolrEquations, spec: Specification, steps: list[float]
) -> tuple[RepolrEquations, float, bool]:
    """Update alpha ``alpha_updates`` times or until it settles, each at the last one's solution.

    Returns the equations at the last solution, alpha, and whether it settled.
    """
    rough = Control(spec.control.maxiter, max(spec.control.tol, _ALPHA_TOL / 10))
    alpha, whole = equations.best_alpha(whole=True)
    previous, updates = alpha, spec.alpha_updates

    @cache
    def move(alpha: float) -> float:
        """Solve at alpha, and return how far the criterion there would move it."""
        nonlocal equations, whole
        equations, _ = _fisher_scoring(equations, alpha, rough, steps)
        best, whole = equations.best_alpha(whole)
        return best - alpha

    for _ in range((updates or _MAX_UPDATES) - 1):
        if abs(change := move(alpha)) < _ALPHA_TOL:
            return equations, alpha + change, True
        if updates is None and change * move(previous) < 0:
            # The updates swing, perhaps for ever, around the value that they seek.
            from scipy.optimize import brentq  # It is slow to import.

            alpha = brentq(move, previous, alpha, xtol=_ALPHA_TOL)
            return equations, alpha, True
        alpha, previous = alpha + change, alpha
    return equations, alpha, updates is not None


def _fisher_scoring(
    equations: RepolrEquations, alpha: float, control: Control, steps: list[float]
) -> tuple[RepolrEquations, bool]:
    """Take Fisher steps at a fixed alpha. M costs far more than U, so small steps reuse it."""
    sample, first_gaps = equations.sample, np.diff(equations.point.intercepts)
    bread, drift, fraction, previous = equations.information.at(alpha), 0.0, 1.0, None
    for _ in range(5 * control.maxiter):
        point = equations.point
        at_ends, at_slopes = equations.scores(alpha)
        step, slope_step = bread.solve(sample.rows.scatter(*at_ends), at_slopes.sum(axis=0))
        gaps = np.diff(point.intercepts)
        change = np.diff(step) / gaps
        length = newton.step_size(point, step, slope_step)
        steps.append(size := max(length, np.abs(change).max(initial=0.0)))
        if size < control.tol:
            return equations, True
        if not length < 1e4 or (gaps < 1e-7 * first_gaps).any():
            raise Iterated.failure(sample, alpha)
        # Expected information can overshoot: halve the steps when they swing without shrinking.
        direction = np.concatenate([change, step[:1], slope_step])
        if previous is not None and direction @ previous < -0.7 * (previous @ previous):
            fraction = max(fraction / 2, 1 / 16)
        previous = direction
        scale = fraction / max(1.0, length)
        # A gap that would close shrinks on its own, so that it cannot stall the other parameters.
        moved = np.append(0.0, np.cumsum(gaps * np.maximum(1 + scale * change, 0.2)))
        moved += np.median(point.intercepts + scale * step - moved)
        point = Point.at(sample.rows, LINKS["logit"], moved, point.slopes + scale * slope_step)
        equations = replace(equations, point=point)
        drift += size
        if drift > 0.1:
            bread, drift = equations.information.at(alpha), 0.0
    return equations, False


def _log_det(matrix: Array) -> float:
    """Return the log determinant, raising `numpy.linalg.LinAlgError` unless it is positive."""
    return float(2 * np.log(np.diag(linalg.cholesky(matrix, check_finite=False))).sum())
