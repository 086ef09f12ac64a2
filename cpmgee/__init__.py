"""Regression for skewed, clustered outcomes, with no transformation to choose.

Every distinct value of the outcome is an ordinal level, so one fit gives odds ratios, means,
quantiles and probabilities, all with intervals that allow for the clusters.

Start here::

    from cpmgee import cpmgee, datasets

    pbc = datasets.load_pbcseq()
    res = cpmgee("bili ~ trt * years + age", pbc, groups="id", time="years", cov_struct="serial")
    res.summary()    # the fit, with notes on anything that needs care
    res.table()      # odds ratios, for a journal
    medians = res.marginal("trt", by="years", at={"years": [2, 4]}, which="median")
    medians.table(wide=True), medians.plot()

Then, by task; each has its own ``help``:

================================  ================================================
Fit the population's model        ``cpmgee``
Fit random effects, and forecast  ``cpmm``, ``res.given``
Predict at chosen covariates      ``res.predict_mean``, ``res.predict_quantile``
Compare arms, and subgroups       ``res.marginal``, ``subgroups``
Test terms                        ``res.anova``
Check and describe a fit          ``res.plot_diagnostics``, ``res.rank_icc``
Missed visits                     ``impute_visits``, ``dropout_weights``, ``pool``
Death as the worst outcome        ``res.with_death``
Plan a trial                      ``solve_power``
Keep a fit                        ``res.save``, ``load``
================================  ================================================
"""

from cpmgee import datasets, moved
from cpmgee.cov_struct import (
    AR1,
    Autoregressive,
    Exchangeable,
    Independence,
    Nested,
    Serial,
    Unstructured,
)
from cpmgee.exceptions import (
    CPMGEEWarning,
    DetectionLimitWarning,
    FewClustersWarning,
    InputError,
    NoSolutionError,
    SeparationWarning,
    SizeLimitError,
)
from cpmgee.missing.imputation.imputed import ImputedVisits, impute_visits
from cpmgee.missing.pooling import PooledResults, pool
from cpmgee.missing.weights import dropout_weights
from cpmgee.mixed_model import cpmm
from cpmgee.model import CPMGEE, cpmgee, load
from cpmgee.planning import solve_power
from cpmgee.results.deaths import DeathResults
from cpmgee.results.mixed import CPMMResults
from cpmgee.results.results import CPMGEEResults, compare
from cpmgee.results.subgroups import Subgroups
from cpmgee.subgroup_models import subgroups
from cpmgee.version import __version__ as __version__

__all__ = [
    "AR1",
    "CPMGEE",
    "Autoregressive",
    "CPMGEEResults",
    "CPMGEEWarning",
    "CPMMResults",
    "DeathResults",
    "DetectionLimitWarning",
    "Exchangeable",
    "FewClustersWarning",
    "ImputedVisits",
    "Independence",
    "InputError",
    "Nested",
    "NoSolutionError",
    "PooledResults",
    "SeparationWarning",
    "Serial",
    "SizeLimitError",
    "Subgroups",
    "Unstructured",
    "compare",
    "cpmgee",
    "cpmm",
    "datasets",
    "dropout_weights",
    "impute_visits",
    "load",
    "pool",
    "solve_power",
    "subgroups",
]

moved.register()
