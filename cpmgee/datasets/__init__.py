"""Data to try the package on: a real study, the paper's simulation, and a simulated trial."""

from cpmgee.datasets.pbcseq import load_pbcseq
from cpmgee.datasets.simulation import simulate
from cpmgee.datasets.trial import simulate_trial

__all__ = ["load_pbcseq", "simulate", "simulate_trial"]
