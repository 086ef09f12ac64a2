"""Cumulative probability models for clustered continuous outcomes."""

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
