"""The record of a GEE fit, of which every result and saved file is a function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.covariances import CovType
from cpmgee.covariances.forms import Covariance, Sandwich
from cpmgee.covariances.refits import bias_corrected
from cpmgee.design.covariates import DesignRows
from cpmgee.design.record import Design
from cpmgee.estimators.base import Estimate
from cpmgee.estimators.centring import moved, recentred, spread_centre
from cpmgee.exceptions import InputError, NoSolutionError
from cpmgee.fits.single import SingleFit
from cpmgee.inference.distribution import Distributions
from cpmgee.inference.few_clusters import FewClusters


@dataclass
class Fit(SingleFit):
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
        self.converged, self.n_steps = self.estimate.converged, len(self.estimate.steps)
        self.separation_direction = self.estimate.separation_direction
        self.compares_clusters = self.cov_type.compares_clusters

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

    @property
    def intercepts(self) -> Array:
        return self.estimate.transformation.intercepts

    @property
    def footnotes(self) -> tuple[str, ...]:
        return ()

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

    def distributions(self, rows: DesignRows) -> Distributions:
        covariates = self.covariates
        eta = covariates.location(rows.exog) @ self.slopes + rows.offset
        spread, n_scale = (
            covariates.spread(rows.exog, self.slopes),
            len(self.slopes) - covariates.n_location,
        )
        model = self.link, self.covariance, self.support, self.intercepts
        return Distributions(*model, rows.exog, eta, spread, rows.stratum, n_scale)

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
