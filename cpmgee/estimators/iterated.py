"""Parsons' repolr: Fisher scoring on all the equations, alternating with the choice of alpha."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import linalg, optimize, sparse

from cpmgee.arrays import Array, apply_columns
from cpmgee.core import likelihood
from cpmgee.core.correlation import (
    CORRELATIONS,
    MAX_ALPHA,
    Component,
    ExchangeableCorrelation,
    ScalarCorrelation,
    tridiagonal_product,
)
from cpmgee.core.influence import Influence
from cpmgee.core.likelihood import Control, Point
from cpmgee.core.links import LINKS
from cpmgee.core.sample import Sample
from cpmgee.estimators.mates import ends
from cpmgee.estimators.repolr import Indicators, Information, minimize_alpha
from cpmgee.exceptions import NoSolutionError

#: alpha has settled when an update moves it less than this.
_ALPHA_TOL = 1e-5
_MAX_UPDATES = 30


@dataclass(frozen=True)
class Repolr:
    """The repolr equations U and their expected information M at one point, for any alpha."""

    sample: Sample
    structure: ScalarCorrelation
    point: Point

    @cached_property
    def information(self) -> Information:
        """M."""
        return Information(self._indicators, self.structure.components())

    def row_scores(self, alpha: float) -> tuple[Array, Array, Array]:
        """Return each row's part of U: at its lower and upper intercept (n,), and slopes (n, p)."""
        exog, pairs = self.sample.exog, self.structure.pairs(alpha)
        at_ends, at_slopes = [], np.zeros_like(exog)
        for end in ends(self.sample.rows, self.point, self.structure):
            (kernel,) = end.mates.kernels(pairs, derivative=False)
            at_ends.append(end.weight * (kernel @ np.ones(len(exog))))
            at_slopes -= end.weight[:, None] * apply_columns(kernel, exog)
        return at_ends[0], at_ends[1], at_slopes

    def influence(self, alpha: float) -> Influence:
        """Return the linearisation whose bread is M."""
        lower, upper, at_slopes = self.row_scores(alpha)
        slope_scores = self.sample.clusters.sum(at_slopes)
        return Influence(self.sample, self.information.at(alpha), lower, upper, slope_scores)

    def meat(self, alpha: float) -> Array:
        """Return R repolr's meat, in which C stands for each row's own product of residuals."""
        lower, upper, at_slopes = self.row_scores(alpha)
        at_intercepts = self.sample.rows.score_matrix(lower, upper, np.arange(len(lower) + 1))
        by_row = sparse.hstack([at_intercepts, sparse.csr_matrix(at_slopes)], format="csr")
        by_cluster = self.sample.clusters.membership @ by_row
        meat = (by_cluster.T @ by_cluster - by_row.T @ by_row).toarray()

        if isinstance(self.structure, ExchangeableCorrelation):
            own = self.information.blocks(alpha, self.structure.components(squared=True))
        else:
            sets = self.structure.pairs(alpha).listed
            rows = Component(sets, np.ones(len(lower)), lambda alpha, ones: ones)
            own = Information(self._indicators, [rows]).blocks(alpha)
        diagonal, off_diagonal, border, corner = own
        top = np.diag(diagonal) + np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1)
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

    def cluster_shares(self, alpha: float) -> Iterator[tuple[slice, Array]]:
        """Yield the clusters' shares of M's slope block with the intercepts projected out."""
        clusters, shift = self.sample.clusters, self.information.at(alpha).shift
        shares = np.zeros((len(clusters), shift.shape[1], shift.shape[1]))
        for component in self.structure.components():
            owner = clusters.index[component.sets.indices[component.sets.indptr[:-1]]]
            weights = component.weight(alpha, component.keys)
            for run, sums in self._indicators.sums(component.sets):
                projected = sums[1:] + sums[0] * shift.T[:, None]
                whitened = tridiagonal_product(*self._indicators.precision, projected)
                products = projected.transpose(1, 0, 2) @ whitened.transpose(1, 2, 0)
                np.add.at(shares, owner[run], weights[run, None, None] * products)
        yield slice(None), shares

    @cached_property
    def _indicators(self) -> Indicators:
        return Indicators(self.sample.exog, self.point.eta, self.point.intercepts)


def solve(
    sample: Sample,
    correlation: str,
    alpha: float | None,
    updates: int | None,
    start: Point,
    control: Control,
) -> tuple[Repolr, float, bool, list[float]]:
    """Solve U = 0; return the equations there, alpha, convergence and the step sizes.

    A given ``alpha`` is held fixed. Otherwise it is updated ``updates`` times, or until it
    settles, each time at the solution for the last value.
    """
    equations = Repolr(sample, CORRELATIONS[correlation](sample.clusters), start)
    steps: list[float] = []
    whole, settled = True, True

    @cache
    def move(alpha: float) -> float:
        """Solve at alpha, and return how far the criterion there would move it."""
        nonlocal equations, whole
        rough = Control(control.maxiter, max(control.tol, _ALPHA_TOL / 10))
        equations, _ = _score(equations, alpha, rough, steps)
        best, whole = equations.best_alpha(whole)
        return best - alpha

    if alpha is None:
        alpha, whole = equations.best_alpha(whole)
        previous = alpha
        for _ in range((updates or _MAX_UPDATES) - 1):
            if abs(move(alpha)) < _ALPHA_TOL:
                alpha += move(alpha)
                break
            if updates is None and move(alpha) * move(previous) < 0:
                # The updates swing, perhaps for ever, around the value that they seek.
                alpha = optimize.brentq(move, previous, alpha, xtol=_ALPHA_TOL)
                break
            alpha, previous = alpha + move(alpha), alpha
        else:
            settled = updates is not None
    equations, converged = _score(equations, alpha, control, steps)
    return equations, alpha, converged and settled, steps


def _score(
    equations: Repolr, alpha: float, control: Control, steps: list[float]
) -> tuple[Repolr, bool]:
    """Take Fisher steps at a fixed alpha. M costs far more than U, so small steps reuse it."""
    sample, first_gaps = equations.sample, np.diff(equations.point.intercepts)
    bread, drift, fraction, previous = equations.information.at(alpha), 0.0, 1.0, None
    for _ in range(5 * control.maxiter):
        point = equations.point
        lower, upper, at_slopes = equations.row_scores(alpha)
        step, slope_step = bread.solve(sample.rows.scatter(lower, upper), at_slopes.sum(axis=0))
        gaps = np.diff(point.intercepts)
        change = np.diff(step) / gaps
        size = max(likelihood.step_size(point, step, slope_step), np.abs(change).max(initial=0.0))
        steps.append(size)
        if size < control.tol:
            return equations, True
        if (
            not likelihood.step_size(point, step, slope_step) < 1e4
            or (gaps < 1e-7 * first_gaps).any()
        ):
            raise no_solution(sample, alpha)
        # Expected information can overshoot: halve the steps when they swing without shrinking.
        direction = np.concatenate([change, step[:1], slope_step])
        if previous is not None and direction @ previous < -0.7 * (previous @ previous):
            fraction = max(fraction / 2, 1 / 16)
        previous = direction
        scale = fraction / max(1.0, likelihood.step_size(point, step, slope_step))
        # A gap that would close shrinks on its own, so that it cannot stall the other parameters.
        moved = np.append(0.0, np.cumsum(gaps * np.maximum(1 + scale * change, 0.2)))
        moved += np.median(point.intercepts + scale * step - moved)
        point = Point.at(sample.rows, LINKS["logit"], moved, point.slopes + scale * slope_step)
        equations = Repolr(sample, equations.structure, point)
        drift += size
        if drift > 0.1:
            bread, drift = equations.information.at(alpha), 0.0
    return equations, False


def no_solution(sample: Sample, alpha: float | None = None) -> NoSolutionError:
    """Return the error for equations that drive intercepts together, or run off."""
    rows, levels = len(sample.rank), len(sample.levels)
    at = "" if alpha is None else f", alpha {alpha:.3g}"
    return NoSolutionError(
        "Fisher scoring finds no solution of the iterated repolr equations with increasing "
        f"intercepts ({levels:,} levels, {rows / levels:.1f} rows a level{at}). Use the default "
        'method="onestep" or method="scores", which need no bins; or try fewer levels with '
        "bins=, alpha_updates=1, or a smaller fixed alpha."
    )


def _log_det(matrix: Array) -> float:
    """Return the log determinant, raising `numpy.linalg.LinAlgError` unless it is positive."""
    return float(2 * np.log(np.diag(linalg.cholesky(matrix, check_finite=False))).sum())
