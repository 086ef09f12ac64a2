"""Import paths of earlier releases, which programs and pickles still use."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

#: For each module that is gone, where its released names now live.
MOVED = {
    "dropout": {"DropoutWeights": "missing.weights", "dropout_weights": "missing.weights"},
    "results.agreement": {"WorkingCorrelationTest": "results.checks"},
    "results.journal_table": {"JournalTable": "formats.journal"},
    "results.labels": dict.fromkeys(["FactorName", "SlopeName"], "questions.slopes.names"),
    "results.marginal": {"Marginal": "results.averages"},
    "results.margins": {"MarginalEffects": "results.averages", "_Printed": "results.averages"},
    "results.pooled_results": {"PooledResults": "missing.pooling", "pool": "missing.pooling"},
    "results.rendering": {
        "FitSummary": "formats.fit_summary",
        "SummaryTable": "formats.fit_summary",
        "Table": "formats.table",
    },
    "results.reports": {"compare": "results.results"},
    "storage.archive": {"from_bytes": "model", "load": "model", "model_from_bytes": "model"},
}


def register() -> None:
    """Make each of those modules importable, and an attribute of its package."""
    for path, homes in MOVED.items():
        module = ModuleType(f"cpmgee.{path}", "The names here have moved.")
        for name, home in homes.items():
            setattr(module, name, getattr(importlib.import_module(f"cpmgee.{home}"), name))
        package, _, last = module.__name__.rpartition(".")
        setattr(sys.modules[package], last, module)
        sys.modules[module.__name__] = module
