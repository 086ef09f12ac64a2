"""The record of a fit. Every prediction, test, table, plot and saved file is a function of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpmgee.arrays import Array
from cpmgee.covariances import CovType
from cpmgee.covariances.forms import Covariance
from cpmgee.design.record import Design
from cpmgee.estimators.base import Estimate
from cpmgee.exceptions import NoSolutionError
from cpmgee.inference.distribution import Support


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

    @cached_property
    def support(self) -> Support:
        """The levels on the outcome's scale."""
        return Support(*self.design.outcome.ends(self.estimate.levels))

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

    def errors(self, combinations: Array) -> Array:
        """Return the standard errors of (m, p) combinations of the solver's slopes."""
        errors = self.covariance.slope_errors(combinations)
        return np.where(self.is_separated(combinations), np.nan, errors)
