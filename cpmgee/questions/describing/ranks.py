"""The rows' probability-scale residuals, with what their estimation adds to a statistic's error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cpmgee import estimators
from cpmgee.arrays import Array
from cpmgee.core.levels import MISSED
from cpmgee.core.sample import Sample, padded
from cpmgee.covariances import Robust
from cpmgee.covariances.forms import Covariance
from cpmgee.covariances.mixed import MixedCovariance
from cpmgee.design.covariates import DesignRows
from cpmgee.estimators.base import Specification
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.single import SingleFit


@dataclass(frozen=True)
class Ranks:
    """The fitted P(Y < y) - P(Y > y) of a sample's n rows.

    Attributes
    ----------
    values : (n,)
    sample : Sample
    at_lower, at_upper : (n,)
        Their derivatives in each row's two intercepts; 0 at an infinite one.
    at_slopes : (n, k)
        Those in the other parameters.
    sandwich : Covariance
        Always a sandwich, since no other knows how a cluster moves both a fit and a statistic.
    """

    values: Array
    sample: Sample
    at_lower: Array
    at_upper: Array
    at_slopes: Array
    sandwich: Covariance

    @classmethod
    def of_outcome(cls, sample: Sample, counted: Array) -> Ranks:
        """Rank the outcomes of the ``counted`` rows within strata, by a fit with no covariates.

        With one detection limit or none, that gives the usual mid-ranks.
        """
        plain = replace(
            sample,
            exog=sample.exog[:, :0],
            offset=None,
            scale_exog=None,
            weights=row_weights(sample) * counted,
            status=np.where(counted, sample.status, MISSED).astype(sample.status.dtype),
        )
        estimate = estimators.solve(Specification(), plain.with_all_levels())
        link, rows = estimate.spec.link, estimate.sample.rows
        ends = padded(estimate.point.intercepts)
        below, at_or_below = link.cdf(ends[rows.lower]), link.cdf(ends[rows.upper])
        densities = below * (1 - below), at_or_below * (1 - at_or_below)
        sandwich = Robust().covariance(estimate)
        return cls(below + at_or_below - 1, estimate.sample, *densities, plain.exog, sandwich)

    @classmethod
    def of_residuals(cls, fit: SingleFit) -> Ranks:
        """Rank each outcome in its fitted distribution; with random effects, the population's."""
        sample, count = fit.sample, len(fit.sample.rank)
        offset = np.zeros(count) if sample.offset is None else sample.offset
        every = pd.RangeIndex(count), np.ones(count, dtype=bool)
        at = fit.distributions(DesignRows(*every, fit.covariates.exog, offset, sample.stratum))
        low, high = sample.rows.lower - 1, sample.rows.upper - 1
        at_lower, at_upper = (at.density(end) * (end == at.clip(end)) for end in (low, high))
        at_slopes = -at.cut_exog(low) * at_lower[:, None] - at.cut_exog(high) * at_upper[:, None]
        values = at.cdf(low) + at.cdf(high) - 1
        return cls(values, sample, at_lower, at_upper, at_slopes, _sandwich(fit))

    def variance(self, gradient: Array, by_cluster: Array) -> float:
        """Return the variance of a statistic with this (n,) gradient in the `values`.

        ``by_cluster`` (N,) is the clusters' influence on it when those are held fixed.
        """
        at_intercepts = self.sample.rows.scatter(self.at_lower, self.at_upper, gradient)
        parts = at_intercepts, gradient @ self.at_slopes, by_cluster
        return float(self.sandwich.with_sampling(*(one[:, None] for one in parts))[0, 0])


def row_weights(sample: Sample) -> Array:
    """Return the rows' weights, (n,): 1 if none were given, and 0 for a missed visit."""
    return np.ones(len(sample.rank)) if sample.weights is None else sample.weights


def _sandwich(fit: SingleFit) -> Covariance:
    if isinstance(fit, MixedFit):
        return MixedCovariance.robust(fit.likelihood, fit.sample, len(fit.sample.clusters) - 1)
    assert isinstance(fit, Fit)
    return Robust().covariance(fit.estimate)
