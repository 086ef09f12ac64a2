"""The cluster sandwich."""

from __future__ import annotations

from cpmgee.covariances.base import CovType
from cpmgee.covariances.forms import Sandwich
from cpmgee.estimators.base import Estimate


class Robust(CovType):
    """The sum of the outer products of the clusters' influences, as R's ``robcov`` gives it."""

    name = "robust"

    def covariance(self, estimate: Estimate) -> Sandwich:
        """Use the influences as they are."""
        return Sandwich(lambda: estimate.reported_influence, estimate.influence.on_slopes)
