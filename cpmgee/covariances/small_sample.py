"""The sandwich rescaled, with degrees of freedom of its own, for each estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.covariances.base import CovType
from cpmgee.covariances.effective_df import LinearModel
from cpmgee.covariances.forms import Covariance, Errors, Sandwich
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.exceptions import Caution, FewClustersWarning


class SmallSample(CovType):
    """Bell and McCaffrey's correction, which needs no refit."""

    name = "small_sample"
    bias_power = None

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse a fit with no degrees of freedom."""
        cls.need_more_clusters_than_slopes(sample)

    def covariance(self, estimate: Estimate) -> Sandwich:
        """Keep the robust sandwich, and correct each estimate when it is asked for."""
        on_slopes, df = estimate.influence.on_slopes, len(estimate.sample.clusters) - 1
        return RescaledSandwich(
            lambda: estimate.reported_influence, on_slopes, df, model=LinearModel(estimate)
        )

    def cautions(self, covariance: Covariance, bse: Array) -> Iterator[Caution]:
        """Explain a standard error that does not exist."""
        if np.isnan(bse).any():
            yield Caution(
                "A slope on which the clusters cannot be compared has no standard error, and "
                "shows NaN. Use fewer terms, or merge rare categories.",
                FewClustersWarning,
            )


@dataclass(frozen=True, kw_only=True)
class RescaledSandwich(Sandwich):
    """A robust sandwich, with the linear model that says how far short it falls."""

    model: LinearModel

    def errors(self, se: Array, directions: Callable[[], Array]) -> Errors:
        """Divide each variance by its expected shortfall."""
        ratio, df = self.model.each(directions())
        return Errors(se / np.sqrt(ratio), df)

    def joint(self, variance: Array, directions: Array, copies: int = 1) -> tuple[Array, float]:
        """Give the approximate Hotelling test of Pustejovsky and Tipton."""
        rescale, _, wishart = self.model.jointly(directions, copies)
        rescale, df = np.kron(np.eye(copies), rescale), wishart - len(variance) + 1
        if df <= 0:
            raise np.linalg.LinAlgError("the test has no degrees of freedom")
        return rescale @ variance @ rescale.T * wishart / df, df
