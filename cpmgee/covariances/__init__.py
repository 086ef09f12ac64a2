"""The covariance types, one to a file, and the table of their names."""

from __future__ import annotations

from cpmgee.core.sample import Sample
from cpmgee.covariances.base import CovType
from cpmgee.covariances.bias_reduced import BiasReduced
from cpmgee.covariances.naive import Naive
from cpmgee.covariances.refits import Bootstrap, Jackknife
from cpmgee.covariances.repolr import Repolr
from cpmgee.covariances.robust import Robust
from cpmgee.covariances.small_sample import SmallSample
from cpmgee.estimators.base import Specification
from cpmgee.exceptions import check_choice

COV_TYPES = {
    one.name: one for one in (Robust, SmallSample, Naive, BiasReduced, Jackknife, Repolr, Bootstrap)
}


def read_cov_type(name: str, spec: Specification, sample: Sample) -> type[CovType]:
    """Return the named covariance type, if it is defined for this fit."""
    chosen = COV_TYPES[check_choice("cov_type", name, COV_TYPES)]
    chosen.check(spec, sample)
    return chosen
