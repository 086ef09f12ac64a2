"""The sandwich of R's repolr."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.covariances.base import CovType
from cpmgee.covariances.forms import Covariance, Factored
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.estimators.iterated import Iterated, RepolrEquations, check_size
from cpmgee.exceptions import Caution, CPMGEEWarning, InputError


class Repolr(CovType):
    """A sandwich whose meat has each row's own product of residuals replaced by its mean."""

    name = "repolr"

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse any method but the iterated one, and too many levels."""
        if spec.method != Iterated.name:
            raise InputError(
                'cov_type="repolr" is the sandwich of the iterated equations. Use '
                'method="iterated", or cov_type="robust".'
            )
        check_size(sample, 'cov_type="repolr"')

    def covariance(self, estimate: Estimate) -> Factored:
        """Build the whole matrix."""
        equations = RepolrEquations.at(estimate.sample, estimate.spec.cov_struct, estimate.point)
        matrix = equations.covariance(estimate.alpha)
        return Factored(np.eye(len(matrix)), matrix, len(estimate.point.intercepts))

    def cautions(self, covariance: Covariance, bse: Array) -> Iterator[Caution]:
        """Warn if the meat, which need not be positive definite, has made a variance negative."""
        if not covariance.intercepts[0].min() > 0 or np.isnan(bse).any():
            yield Caution(
                "The repolr covariance has negative variances here, shown as NaN. Use "
                'cov_type="robust".',
                CPMGEEWarning,
            )
