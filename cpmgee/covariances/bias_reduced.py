"""The sandwich with Mancl and DeRouen's correction for leverage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.influence import Influence
from cpmgee.core.sample import Sample
from cpmgee.covariances.base import CovType
from cpmgee.covariances.forms import Sandwich
from cpmgee.estimators.base import Estimate, Specification


class BiasReduced(CovType):
    """Influences scaled up by their leverage, with N - p degrees of freedom."""

    name = "bias_reduced"
    bias_power = -1.0

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse a fit with no degrees of freedom."""
        cls.need_more_clusters_than_slopes(sample)

    def covariance(self, estimate: Estimate) -> Sandwich:
        """Correct the slopes' influences now, and the intercepts' when they are needed."""
        df = len(estimate.sample.clusters) - len(estimate.slopes)
        moves = deletion_influence(estimate)
        return Sandwich(lambda: _inflated(estimate.reported_influence), moves, df)


def _inflated(influence: Influence) -> Influence:
    """Take a cluster's leverage on the intercepts to be its share of the rows' weight."""
    clusters, weights = influence.sample.clusters, influence.sample.weights
    shares = clusters.sizes if weights is None else clusters.sum(weights)
    factors = 1 / (1 - shares / shares.sum())[clusters.index]
    lower, upper = influence.lower_score * factors, influence.upper_score * factors
    return replace(influence, lower_score=lower, upper_score=upper)


def deletion_influence(estimate: Estimate) -> Array:
    """Return inv(H - H_i) H a_i, (N, p): about how far the slopes fall without cluster i."""
    whole = estimate.influence.jacobian.slope_block
    corrected = estimate.influence.on_slopes @ whole.T
    if whole.size:
        for run, shares in estimate.estimator.cluster_shares(estimate):
            corrected[run] = np.linalg.solve(whole - shares, corrected[run, :, None])[..., 0]
    return corrected
