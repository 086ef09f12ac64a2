"""The sandwich with Mancl and DeRouen's correction for leverage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.covariances.base import CovType
from cpmgee.covariances.forms import Sandwich
from cpmgee.estimators.base import Estimate, Specification


class BiasReduced(CovType):
    """Influences scaled up by their leverage, with N - p degrees of freedom."""

    name = "bias_reduced"

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse a fit with no degrees of freedom."""
        cls.need_more_clusters_than_slopes(sample)

    def covariance(self, estimate: Estimate) -> Sandwich:
        """Take a cluster's leverage on the intercepts to be its share of the rows."""
        sample, influence = estimate.sample, estimate.influence
        clusters = sample.clusters
        shares = clusters.sizes if sample.weights is None else clusters.sum(sample.weights)
        factors = 1 / (1 - shares / shares.sum())[clusters.index]
        lower, upper = influence.lower_score * factors, influence.upper_score * factors
        inflated = replace(influence, lower_score=lower, upper_score=upper)
        return Sandwich(
            inflated, deletion_influence(estimate), len(clusters) - len(estimate.slopes)
        )


def deletion_influence(estimate: Estimate) -> Array:
    """Return inv(H - H_i) H a_i, (N, p): about how far the slopes fall without cluster i."""
    whole = estimate.influence.jacobian.slope_block
    corrected = estimate.influence.on_slopes @ whole.T
    if whole.size:
        for run, shares in estimate.estimator.cluster_shares(estimate):
            corrected[run] = np.linalg.solve(whole - shares, corrected[run, :, None])[..., 0]
    return corrected
