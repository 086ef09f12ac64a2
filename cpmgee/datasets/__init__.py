"""Data to try the package on: a real study, and the paper's simulation."""

from cpmgee.datasets.pbcseq import load_pbcseq
from cpmgee.datasets.simulation import simulate

__all__ = ["load_pbcseq", "simulate"]
