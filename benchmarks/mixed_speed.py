"""Time whole calls of `cpmm`, as :mod:`benchmarks.speed` does those of `cpmgee`."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from benchmarks import speed
from benchmarks.speed import FITS, MILLION, R_TIME_LIMIT, Call, against_first, medians, simulated
from cpmgee import cpmm, datasets

FORMULA = "y ~ x + t"
_R_CALLS = {
    "lmer": "lme4::lmer(y ~ x + t + (1 | id), d)",
    "clmm": "ordinal::clmm(ordered(y) ~ x + t + (1 | id), d)",
}


def with_slopes(data: pd.DataFrame) -> pd.DataFrame:
    """Give each cluster a slope, as large over its visits as its intercept."""
    slopes = np.random.default_rng(1).normal(0, 3, data["id"].max() + 1)
    return data.assign(y=data["y"] + slopes[data["id"]] * data["t"])


def ours(data: pd.DataFrame, **options: Any) -> Call:
    """Return a call of `cpmm`, with its default search for the nodes."""
    return lambda: cpmm(FORMULA, data, groups="id", **options).bse


def many_levels() -> pd.DataFrame:
    """100,000 levels in clusters of four."""
    data = simulated(10**5, 4)
    calls = {
        "`cpmm`": ours(data),
        "`cpmgee`, exchangeable scores": speed.ours(data, **FITS["scores"]),
        "`cpmm`, random slope": ours(with_slopes(data), re_formula="~ t"),
        "`cpmm`, robust errors": ours(data, cov_type="robust"),
        "`cpmm`, probit": ours(data, link="probit"),
    }
    return against_first(calls, 5)


def peers() -> pd.DataFrame:
    """Seconds beside other mixed models with a random intercept, once each."""
    pbc = datasets.load_pbcseq().rename(columns={"bili": "y", "age": "x", "years": "t"})
    found = []
    for name, data in {"100,000 levels": simulated(10**5, 4), "pbcseq, 193 levels": pbc}.items():
        seconds = medians({"`cpmm`": ours(data), "`MixedLM`": partial(_linear, data)}, 1)
        if shutil.which("Rscript"):
            seconds |= {f"R's `{one}`": _r_seconds(data, call) for one, call in _R_CALLS.items()}
        found.append({"data": name} | {k: _written(one) for k, one in seconds.items()})
    return pd.DataFrame(found)


def growth() -> pd.DataFrame:
    """A million levels."""
    sizes = {"100,000 levels": 10**5, "a million levels": MILLION}
    return against_first({name: ours(simulated(rows, 4)) for name, rows in sizes.items()}, 3)


def memory() -> pd.DataFrame:
    """Peak memory in GiB, at a million levels."""
    names = {False: "random intercept", True: "random slope"}
    peaks = (f"{speed.apart(_peak, slope):.2f}" for slope in names)
    return pd.DataFrame({"fit": list(names.values()), "peak": list(peaks)})


def _linear(data: pd.DataFrame) -> Any:
    return smf.mixedlm(FORMULA, data, groups="id").fit().bse


def _peak(slope: bool) -> float:
    data = simulated(MILLION, 4)
    return speed.peak(ours(with_slopes(data), re_formula="~ t") if slope else ours(data))


def _r_seconds(data: pd.DataFrame, call: str) -> float:
    """Time a call in R once, without R's start-up. It is NaN if it fails."""
    package = call.partition("::")[0]
    code = f"d <- read.csv(commandArgs(TRUE)[1]); library({package}); cat(system.time({call})[[3]])"
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        data[["id", "x", "t", "y"]].to_csv(file.name)
        try:
            done = subprocess.run(
                ["Rscript", "-e", code, file.name], capture_output=True, timeout=2 * R_TIME_LIMIT
            )
        except subprocess.TimeoutExpired:
            return np.inf
    if done.returncode:
        print(done.stderr.decode())
    return np.nan if done.returncode else float(done.stdout)


def _written(seconds: float) -> str:
    if np.isfinite(seconds):
        return f"{seconds:.3g}"
    return "fails" if np.isnan(seconds) else f"over {2 * R_TIME_LIMIT:g}"


if __name__ == "__main__":
    speed.main("mixed_speed", [[many_levels], [peers], [growth], [memory]], memory)
