"""The record of a GEE fit, of which every result and saved file is a function."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee.arrays import Array, take
from cpmgee.core.sample import Sample
from cpmgee.covariances import CovType
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.covariances.forms import Covariance, Sandwich
from cpmgee.covariances.refits import bias_corrected
from cpmgee.design.covariates import DesignRows
from cpmgee.design.record import Design
from cpmgee.estimators.base import Estimate
from cpmgee.estimators.centring import moved, recentred, spread_centre
from cpmgee.exceptions import InputError, NoSolutionError
from cpmgee.inference.distribution import Distributions, Support
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.few_clusters import FewClusters


@dataclass
class Fit:
    """A model fitted by estimating equations to one data set. It is a `Member`.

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

    def __post_init__(self) -> None:
        self.covariates, self.outcome = self.design.covariates, self.design.outcome
        self.link, self.slopes = self.estimate.spec.link, self.estimate.slopes
        self.converged = self.estimate.converged

    @property
    def members(self) -> tuple[Fit, ...]:
        return (self,)

    @cached_property
    def centred(self) -> Fit:
        return self.recentred(self.spread_centre()) if self.converged else self

    def spread_centre(self) -> Array:
        """Return where `centred` has sigma 1, in the user's units; empty if that cannot move."""
        if not len(centre := spread_centre(self.estimate.sample)):
            return centre
        row = self.covariates.scaling.undo(np.pad(centre, (len(self.slopes) - len(centre), 0)))
        return row[-len(centre) :]

    def recentred(self, centre: Array) -> Fit:
        """Return the same model with sigma 1 at these values of the spread's covariates."""
        if not len(centre):
            return self
        covariates, cov_type = self.covariates, self.cov_type
        origin = np.append(covariates.scaling.centre[: -len(centre)], centre)
        shift = (origin - covariates.scaling.centre) @ covariates.transform
        scaling, own = replace(covariates.scaling, centre=origin), shift[-len(centre) :]
        covariates = replace(covariates, scaling=scaling, exog=covariates.exog - shift)
        if cov_type.replicates is not None:
            cov_type = replace(cov_type, replicates=moved(cov_type.replicates, own))
        design = replace(self.design, covariates=covariates)
        found = Fit(design, recentred(self.estimate, own), cov_type)
        found.centred = found
        return found

    @property
    def sample(self) -> Sample:
        return self.estimate.reported_sample

    @cached_property
    def few_clusters(self) -> FewClusters | None:
        power, enough = self.cov_type.bias_power, len(self.design.group_labels) > len(self.slopes)
        if power is None or not (self.converged and enough):
            return None
        return FewClusters(self.estimate, self.covariance.critical_value(0.05), power)

    @cached_property
    def covariance(self) -> Covariance:
        try:
            return self.cov_type.covariance(self.estimate)
        except np.linalg.LinAlgError:
            raise NoSolutionError(
                f'cov_type="{self.cov_type.name}" does not exist here: without one of the '
                "clusters, the slopes are not determined. Use fewer terms, or merge rare "
                "categories."
            ) from None

    @cached_property
    def coefficients(self) -> Estimates:
        return self.estimates(self.covariates.transform)

    @cached_property
    def support(self) -> Support:
        return Support(*self.outcome.ends(self.estimate.levels), self.estimate.levels.starts)

    def is_separated(self, combinations: Array) -> Array:
        direction = self.estimate.separation_direction
        if direction is None:
            return np.zeros(len(combinations), dtype=bool)
        scale = np.abs(combinations).max(axis=1) * np.abs(direction).max()
        return np.abs(combinations @ direction) > 1e-4 * scale

    def estimates(self, combinations: Array) -> Estimates:
        se = self.covariance.slope_errors(combinations)
        se = np.where(self.is_separated(combinations), np.nan, se)
        errors = self.covariance.errors(se, lambda: slope_directions(combinations))
        return Estimates(combinations @ self.slopes, errors)

    def joint(self, combinations: Array) -> tuple[Array, Any]:
        basis, triangle = np.linalg.qr(combinations.T)
        variance = basis.T @ self.covariance.slopes @ basis
        extremes, clusters = np.linalg.eigvalsh(variance)[[0, -1]], len(self.design.group_labels)
        too_many = self.cov_type.compares_clusters and len(combinations) >= clusters
        if too_many or extremes[0] <= 1e-12 * extremes[1]:
            raise np.linalg.LinAlgError("the covariance is singular")
        variance, df = self.covariance.joint(variance, slope_directions(basis.T))
        return triangle.T @ variance @ triangle, df

    def each(self, rows: DesignRows | None) -> Iterator[tuple[Fit, DesignRows]]:
        yield self, self.own_rows() if rows is None else rows

    def distributions(self, rows: DesignRows) -> Distributions:
        covariates, intercepts = self.covariates, self.estimate.transformation.intercepts
        eta = covariates.location(rows.exog) @ self.slopes + rows.offset
        spread, n_scale = (
            covariates.spread(rows.exog, self.slopes),
            len(self.slopes) - covariates.n_location,
        )
        model = self.link, self.covariance, self.support, intercepts
        return Distributions(*model, rows.exog, eta, spread, rows.stratum, n_scale)

    def own_rows(self) -> DesignRows:
        """Return the design of the rows used, in the caller's order."""
        sample, rows = self.estimate.sample, self.design.rows
        offset = np.zeros(len(rows)) if sample.offset is None else sample.offset[rows]
        own = take(self.covariates.exog, rows), offset, take(sample.stratum, rows)
        return DesignRows(self.design.index, np.ones(len(rows), dtype=bool), *own)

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
