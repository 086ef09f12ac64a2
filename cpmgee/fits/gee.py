"""The record of a fit. Every prediction, test, table, plot and saved file is a function of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee.arrays import Array, take
from cpmgee.covariances import CovType
from cpmgee.covariances.effective_df import LinearModel, largest_leverage, slope_directions
from cpmgee.covariances.forms import Covariance, Sandwich
from cpmgee.covariances.refits import bias_corrected
from cpmgee.design.covariates import DesignRows
from cpmgee.design.record import Design
from cpmgee.estimators.base import Estimate
from cpmgee.exceptions import InputError, NoSolutionError
from cpmgee.inference.distribution import Support
from cpmgee.inference.estimates import Estimates


@dataclass(frozen=True)
class Fit:
    """A fitted model.

    Attributes
    ----------
    design : Design
        The user's labels and units.
    estimate : Estimate
        The sample and the solution, on the solver's scale.
    cov_type : CovType
        Where every standard error, interval and test comes from.
    """

    design: Design
    estimate: Estimate
    cov_type: CovType

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of the intercepts and slopes, on the solver's scale."""
        try:
            return self.cov_type.covariance(self.estimate)
        except np.linalg.LinAlgError:
            raise NoSolutionError(
                f'cov_type="{self.cov_type.name}" does not exist here: without one of the '
                "clusters, the slopes are not determined. Use fewer terms, or merge rare "
                "categories."
            ) from None

    @property
    def members(self) -> tuple[Fit, ...]:
        """The fits over which a result is pooled: here, only this one."""
        return (self,)

    @property
    def slopes(self) -> Array:
        """The slopes, on the solver's scale, (p,)."""
        return self.estimate.slopes

    @property
    def uses_t(self) -> bool:
        """Whether intervals and tests use t and F distributions."""
        return self.covariance.df is not None

    @cached_property
    def coefficients(self) -> Estimates:
        """The user's slopes."""
        return self.estimates(self.transform)

    @cached_property
    def linear_model(self) -> LinearModel:
        """The model that says how many clusters inform an estimate."""
        return LinearModel(self.estimate)

    @cached_property
    def leverage(self) -> float:
        """About the most that one cluster can hold of the information on any estimate."""
        return largest_leverage(self.estimate.sample)

    @cached_property
    def support(self) -> Support:
        """The levels on the outcome's scale."""
        return Support(*self.design.outcome.ends(self.estimate.levels), self.estimate.levels.starts)

    @property
    def transform(self) -> Array:
        """The matrix, (p, p), that takes the solver's slopes to the user's."""
        return self.design.covariates.scaling.transform

    @property
    def origin(self) -> Array:
        """The row whose covariates are all zero, on the solver's scale, (p,)."""
        return -self.design.covariates.scaling.centre @ self.transform

    def is_separated(self, combinations: Array) -> Array:
        """Say whether separation makes each of (m, p) combinations of the slopes infinite."""
        direction = self.estimate.separation_direction
        if direction is None:
            return np.zeros(len(combinations), dtype=bool)
        scale = np.abs(combinations).max(axis=1) * np.abs(direction).max()
        return np.abs(combinations @ direction) > 1e-4 * scale

    def estimates(self, combinations: Array) -> Estimates:
        """Return (m, p) combinations of the solver's slopes."""
        se = self.covariance.slope_errors(combinations)
        se = np.where(self.is_separated(combinations), np.nan, se)
        errors = self.covariance.errors(se, lambda: slope_directions(combinations))
        return Estimates(combinations @ self.slopes, errors)

    def joint(self, combinations: Array) -> tuple[Array, Any]:
        """Return the matrix for their Wald statistic, and its F test's second df.

        Raises `numpy.linalg.LinAlgError` if the clusters are too few for the test.
        """
        basis, triangle = np.linalg.qr(combinations.T)
        variance = basis.T @ self.covariance.slopes @ basis
        extremes, clusters = np.linalg.eigvalsh(variance)[[0, -1]], len(self.design.group_labels)
        too_many = self.cov_type.compares_clusters and len(combinations) >= clusters
        if too_many or extremes[0] <= 1e-12 * extremes[1]:
            raise np.linalg.LinAlgError("the covariance is singular")
        variance, df = self.covariance.joint(variance, slope_directions(basis.T))
        return triangle.T @ variance @ triangle, df

    def own_rows(self) -> DesignRows:
        """Return the design of the rows used, in the caller's order."""
        sample, rows = self.estimate.sample, self.design.rows
        offset = np.zeros(len(rows)) if sample.offset is None else sample.offset[rows]
        own = take(self.design.covariates.exog, rows), offset, take(sample.stratum, rows)
        return DesignRows(self.design.index, np.ones(len(rows), dtype=bool), *own, fitted=True)

    def location(self, exog: Array) -> Array:
        """Return rows of the solver's design with 0 in the columns of any scale term."""
        width = self.design.covariates.n_location
        return exog if width == exog.shape[-1] else exog * (np.arange(exog.shape[-1]) < width)

    def spread(self, exog: Array) -> Array | None:
        """Return sigma at those rows, or None if the model has no scale term."""
        width = self.design.covariates.n_location
        return None if width == exog.shape[-1] else np.exp(exog[..., width:] @ self.slopes[width:])

    def each(self, rows: DesignRows) -> Iterator[tuple[Fit, DesignRows]]:
        """Yield each of the `members`, with these rows as it sees them."""
        yield self, rows

    def bias_corrected(self, **running: Any) -> Fit:
        """Return the fit with the jackknife's correction to its slopes."""
        estimate = bias_corrected(self.estimate, self.cov_type, self.design.group_labels, **running)
        same_levels = np.array_equal(estimate.levels.first, self.estimate.levels.first)
        if not (same_levels or isinstance(self.covariance, Sandwich)):
            raise InputError(
                "The correction changes which levels between detection limits have mass, which "
                f'cov_type="{self.cov_type.name}" cannot follow. Use cov_type="small_sample".'
            )
        return replace(self, estimate=estimate)
