"""Cumulative probability models for clustered continuous outcomes."""

from cpmgee import datasets
from cpmgee.cov_struct import (
    AR1,
    Autoregressive,
    Exchangeable,
    Independence,
    Nested,
    Serial,
    Unstructured,
)
from cpmgee.dropout import dropout_weights
from cpmgee.exceptions import (
    CPMGEEWarning,
    DetectionLimitWarning,
    FewClustersWarning,
    InputError,
    NoSolutionError,
    SeparationWarning,
    SizeLimitError,
)
from cpmgee.model import CPMGEE, cpmgee
from cpmgee.results.pooled_results import PooledResults, pool
from cpmgee.results.results import CPMGEEResults, compare
from cpmgee.storage.archive import load
from cpmgee.version import __version__ as __version__

__all__ = [
    "AR1",
    "CPMGEE",
    "Autoregressive",
    "CPMGEEResults",
    "CPMGEEWarning",
    "DetectionLimitWarning",
    "Exchangeable",
    "FewClustersWarning",
    "Independence",
    "InputError",
    "Nested",
    "NoSolutionError",
    "PooledResults",
    "SeparationWarning",
    "Serial",
    "SizeLimitError",
    "Unstructured",
    "compare",
    "cpmgee",
    "datasets",
    "dropout_weights",
    "load",
    "pool",
]
