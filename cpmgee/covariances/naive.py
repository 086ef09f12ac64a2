"""The covariance that holds if the working correlation is the true one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.covariances.base import CovType
from cpmgee.covariances.forms import Covariance, InverseInformation, Sandwich
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.exceptions import Caution, InputError


class Naive(CovType):
    """The inverse of the working model's information."""

    name = "naive"
    compares_clusters, bias_power = False, None

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse equations that the working model does not describe."""
        if sample.weights is not None or (spec.cov_struct.correlated and sample.status.any()):
            raise InputError(
                'cov_type="naive" is not defined with weights, or with detection limits under a '
                "working correlation: the working model does not describe those equations. Use "
                'cov_type="robust".'
            )
        if spec.cov_struct.correlated:
            cls.need_more_clusters_than_slopes(sample)

    def covariance(self, estimate: Estimate) -> Covariance:
        """Invert the information, as far as the estimator has one.

        The one-step and scores estimators have no working model for their intercepts. So the
        clusters' influences on the slopes are rescaled to give the model's covariance, and the
        intercepts' own part stays robust, as does that of a scale term.
        """
        influence, information = estimate.influence, estimate.estimator.model_information(estimate)
        if information is None:
            return InverseInformation(influence.jacobian)
        values, vectors = np.linalg.eigh(information)
        root, width = (vectors / np.sqrt(values)) @ vectors.T, len(information)
        location, scale = np.hsplit(influence.on_slopes, [width])
        whole = influence.jacobian.slope_block
        through_scale = -scale @ np.linalg.solve(whole[:width, :width], whole[:width, width:]).T
        left, _, right = np.linalg.svd((location - through_scale) @ np.linalg.inv(root), False)
        rescaled = np.hstack([left @ right @ root + through_scale, scale])
        return Sandwich(lambda: estimate.reported_influence, rescaled)

    def cautions(self, covariance: Covariance, bse: Array) -> Iterator[Caution]:
        """State the assumption."""
        yield Caution("Naive standard errors hold only if the working correlation is the true one.")
