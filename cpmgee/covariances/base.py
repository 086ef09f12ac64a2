"""What every covariance type declares and computes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.covariances.forms import Covariance
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.exceptions import Caution, InputError

FEWER_TERMS = "Use fewer terms; in place of a dummy for each cluster, give the clusters as strata=."


@dataclass(frozen=True)
class CovType(ABC):
    """A way to estimate the covariance of the intercepts and slopes.

    Attributes
    ----------
    name : str
    compares_clusters : bool
        False if it trusts the working model, and so does not mind how few the clusters are.
    bias_power : float or None
        If the robust variance falls short by a factor f, this one is off by about f to this power.
        None means that few clusters call for no warning.
    replicates : (r, J - 1 + p) or None
        The intercepts and slopes of any refits, all NaN where one failed. A saved fit holds
        these and the name.
    """

    name: ClassVar[str]
    compares_clusters: ClassVar[bool] = True
    bias_power: ClassVar[float | None] = 1.0
    replicates: Array | None = None

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse, before anything is fitted, a model for which it is not defined."""
        return

    @classmethod
    def prepare(cls, estimate: Estimate, group_labels: Any, **running: Any) -> CovType:
        """Do any refits that it needs, with the ``n_jobs`` and ``progress`` given."""
        return cls()

    @abstractmethod
    def covariance(self, estimate: Estimate) -> Covariance:
        """Return the covariance, on the solver's scale."""

    def cautions(self, covariance: Covariance, bse: Array) -> Iterator[Caution]:
        """Yield what the summary should say about it, given the slopes' standard errors."""
        yield from ()

    def replicate_labels(self, group_labels: Any) -> Any:
        """Return the refits' labels, if they have any."""
        return None

    @classmethod
    def need_more_clusters_than_slopes(cls, sample: Sample) -> None:
        """Refuse a sample without."""
        clusters, slopes = len(sample.clusters), sample.n_slopes
        if clusters <= slopes:
            raise InputError(
                f'cov_type="{cls.name}" needs more clusters than slopes, and there are {clusters} '
                f"clusters for {slopes} slopes. {FEWER_TERMS}"
            )
