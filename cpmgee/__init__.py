"""Cumulative probability models for clustered continuous outcomes."""

from cpmgee import datasets
from cpmgee.cov_struct import AR1, Autoregressive, Exchangeable, Independence, Unstructured
from cpmgee.model import CPMGEE, cpmgee
from cpmgee.results.reports import compare
from cpmgee.results.results import CPMGEEResults
