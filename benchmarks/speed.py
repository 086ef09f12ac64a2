"""Time whole calls, from formula to standard errors, as ratios within one run.

The calls of each comparison take turns in a process of their own, and each one's median counts.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

from benchmarks.report import markdown, publish, sections
from cpmgee import cpmgee, datasets, impute_visits

Call = Callable[[], Any]
MILLION, R_TIME_LIMIT = 10**6, 30.0
FITS: dict[str, dict[str, Any]] = {
    "independence": {},
    "scores": {"cov_struct": "exchangeable", "method": "scores"},
    "onestep": {"cov_struct": "exchangeable"},
}
_ORM = """
suppressMessages(library(rms)); d <- read.csv(commandArgs(TRUE)[1])
cat(system.time(robcov(orm(y ~ x + t, d, x = TRUE, y = TRUE), d$id))[["elapsed"]])
"""


def simulated(rows: int, size: int | None = None, covariates: int = 2) -> pd.DataFrame:
    """Return the paper's design with about this many rows, or clusters of one size."""
    design = {"visits": size, "time_step": 1 / size} if size else {}
    data = datasets.simulate(rows // (size or 4), transform="identity", rng=0, **design)
    rng = np.random.default_rng(1)
    for extra in range(covariates - 2):
        data[f"z{extra}"] = rng.normal(size=len(data))
    return data.drop(columns="latent")


def _formula(data: pd.DataFrame) -> str:
    return "y ~ " + " + ".join(data.filter(regex=r"^(x|t|z\d+)$").columns)


def fitted(data: pd.DataFrame, **options: Any) -> Any:
    """Fit with this package."""
    return cpmgee(_formula(data), data, **{"groups": "id", "time": "visit", **options})


def ours(data: pd.DataFrame, **options: Any) -> Call:
    """Return a call of this package."""
    return lambda: fitted(data, **options).bse


def peer(data: pd.DataFrame, name: str, bins: int = 0) -> Call:
    """Return a call of one of statsmodels' models."""
    data, formula = (
        data.assign(y=pd.qcut(data["y"], bins, labels=False)) if bins else data,
        _formula(data),
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["id"]}}
    structures = sm.cov_struct.Exchangeable, partial(sm.cov_struct.GlobalOddsRatio, "ordinal")
    fit = {
        "Logit": lambda: smf.logit(formula, data).fit(disp=False, **clustered),
        "GEE": lambda: smf.gee(formula, "id", data, cov_struct=structures[0]()).fit(),
        "OrderedModel": lambda: OrderedModel.from_formula(formula, data, distr="logit").fit(
            method="bfgs", disp=False
        ),
        "OrdinalGEE": lambda: smf.ordinal_gee(
            f"{formula} - 1", "id", data, cov_struct=structures[1]()
        ).fit(),
    }[name]
    return lambda: fit().bse


def medians(calls: dict[Any, Call], rounds: int) -> dict[Any, float]:
    """Run the calls in turn, and return each one's median time."""
    times: dict[Any, list[float]] = {name: [] for name in calls}
    for name, call in [*calls.items()] * rounds:
        start = time.perf_counter()
        call()
        times[name].append(time.perf_counter() - start)
    return {name: float(np.median(own)) for name, own in times.items()}


def against_first(calls: dict[str, Call], rounds: int = 5, per: Any = None) -> pd.DataFrame:
    """Tabulate the calls' times against the first's. ``per`` counts the things that one does."""
    seconds = pd.Series(medians(calls, rounds)) / pd.Series(per or {}, list(calls), float).fillna(1)
    ratios = (seconds / seconds.iloc[0]).map("{:.3g}".format)
    return pd.DataFrame(
        {"work": seconds.index, "seconds": seconds.map("{:.3g}".format), "ratio": ratios}
    )


def million_levels() -> pd.DataFrame:
    """A million rows, each a level of its own."""
    data = simulated(MILLION)
    fits = FITS | {
        f"{name}, AR1": FITS[name] | {"cov_struct": "ar1"} for name in ("scores", "onestep")
    }
    fits |= {
        "scores, `Serial`": {"cov_struct": "serial"},
        "independence, small-sample errors": {"cov_type": "small_sample"},
    }
    calls = {name: ours(data, **options) for name, options in fits.items()}
    return against_first({"statsmodels' clustered logit": peer(data, "Logit", 2), **calls})


def primary() -> pd.DataFrame:
    """The paper's primary setting, of 4,000 rows."""
    data = simulated(4000)
    calls = {"statsmodels' linear GEE": peer(data, "GEE")}
    calls |= {name: ours(data, **options) for name, options in FITS.items()}
    calls["iterated, 300 bins"] = ours(data, **FITS["onestep"], method="iterated", bins=300)
    return against_first(calls, 31)


def refits() -> pd.DataFrame:
    """Refits of the primary setting."""
    data = simulated(4000)
    res = fitted(data, **FITS["onestep"])
    fit = ours(data, **FITS["onestep"])
    calls = {
        "onestep": lambda: [fit() for _ in range(20)],
        "one bootstrap refit": partial(res.bootstrap, 20, 0, progress=False),
        "one jackknife refit": partial(res.get_robustcov_results, "jackknife", progress=False),
    }
    return against_first(calls, 3, dict(zip(calls, (20, 20, res.n_groups), strict=True)))


def wide() -> pd.DataFrame:
    """100,000 rows and 61 slopes."""
    data = simulated(10**5, covariates=61)
    calls = {name: ours(data, **options) for name, options in FITS.items()}
    return against_first({"statsmodels' clustered logit": peer(data, "Logit", 2), **calls})


def large_clusters() -> pd.DataFrame:
    """100,000 rows in 20 clusters."""
    small, large = simulated(10**5, 4), simulated(10**5, 5000)
    calls = {name: ours(large, **options) for name, options in FITS.items()}
    calls["scores, small-sample errors"] = ours(large, **FITS["scores"], cov_type="small_sample")
    return against_first({"scores, in clusters of 4": ours(small, **FITS["scores"]), **calls})


def structure(method: str) -> pd.DataFrame:
    """A million rows with a scale, strata or nested clusters."""
    data, plain = simulated(MILLION), FITS[method]
    data = data.assign(
        arm=data["id"] % 2, lab=data["id"] % 50, site=data["id"] // 100, region=data["id"] // 5000
    )
    nested = {"groups": ["region", "site", "id"], "cov_struct": "nested" if plain else None}
    fits = {
        method: {},
        "two scale terms": {"scale": "~ arm + x"},
        "50 strata": {"strata": "lab"},
        "three levels": nested,
    }
    return against_first({name: ours(data, **plain | own) for name, own in fits.items()}, 3)


def questions() -> pd.DataFrame:
    """Questions asked of a fit to 100,000 levels, each with the fit."""
    data = simulated(10**5)
    calls: dict[str, Call] = {
        "the fit alone": ours(data),
        "`fittedvalues`": lambda: fitted(data).fittedvalues,
        "`intercepts_bse`": lambda: fitted(data).intercepts_bse,
        "1,000 means with intervals": lambda: fitted(data).predict_mean(data[:1000]),
    }
    return against_first(calls, 3)


def imputations() -> pd.DataFrame:
    """Fifty imputations of patients at six visits, beside the 300 fits that they need."""

    def trial(patients: int) -> pd.DataFrame:
        data = datasets.simulate(patients, visits=6, rng=0)
        leaves = np.random.default_rng(1).random(len(data)) < 0.04 + 0.08 * (data["y"] > 7)
        return data[~(leaves.groupby(data["id"]).cumsum() > leaves)]

    def imputed(data: pd.DataFrame) -> Call:
        options = {"groups": "id", "time": "visit", "m": 50, "rng": 0, "progress": False}
        return lambda: impute_visits("y ~ x", data, **options).datasets

    data = trial(1000)
    wide = data.pivot(index=["id", "x"], columns="visit", values="latent").add_prefix("y")
    models = [
        (f"y{visit} ~ " + " + ".join(["x", *wide.columns[: visit - 1]]), rows.reset_index())
        for visit in range(1, 7)
        for rows in [wide.dropna(subset=f"y{visit}")]
    ]
    gaps = np.random.default_rng(2).random(len(data)) < 0.15
    calls = {
        "300 probit fits, to 1,000 patients": lambda: [
            cpmgee(*model, link="probit") for model in models * 50
        ],
        "imputing 1,000 patients": imputed(data),
        "the same, with 15% gaps": imputed(data[~gaps]),
        "imputing 4,000 patients": imputed(trial(4000)),
        "imputing 16,000 patients": imputed(trial(16_000)),
    }
    return against_first(calls, 3)


def imports() -> pd.DataFrame:
    """Starting Python and importing."""
    base = "import pandas, patsy, scipy.linalg, scipy.sparse, scipy.special"
    codes = {
        "pandas, patsy and SciPy's linalg, sparse and special": base,
        "cpmgee": "import cpmgee",
    }
    run = partial(subprocess.run, check=True)
    return against_first(
        {k: partial(run, [sys.executable, "-c", code]) for k, code in codes.items()}, 9
    )


def growth() -> pd.DataFrame:
    """Seconds against rows."""
    found: dict[Any, float] = {}
    for size in (10**power for power in range(3, 7)):
        data = simulated(size)
        calls = {(size, name): ours(data, **options) for name, options in FITS.items()}
        calls[size, "clustered logit"] = peer(data, "Logit", 2)
        if size == MILLION:  # These two sizes take turns, so that their ratio can be read.
            calls[10 * size, "scores"] = ours(simulated(10 * size), **FITS["scores"])
        found |= medians(calls, 5 if size == MILLION else 9)
    table = pd.Series(found).map("{:.3g}".format).unstack()[[*FITS, "clustered logit"]]
    return table.reset_index(names="rows")


def _peak(rows: int, covariates: int, method: str) -> float:
    return peak(ours(simulated(rows, covariates=covariates), **FITS[method]))


def peak(call: Call) -> float:
    """Return the peak memory of a call in GiB, with the data and the interpreter."""
    with open("/proc/self/clear_refs", "w") as marks:
        marks.write("5")  # Forget the peak of making the data.
    call()
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) / 2**20 for line in status if line.startswith("VmHWM"))


def memory() -> pd.DataFrame:
    """Peak memory in GiB."""
    shapes = [(MILLION, 2, FITS), (MILLION, 20, FITS), (10 * MILLION, 2, ["scores"])]
    return pd.DataFrame(
        {"rows": rows, "slopes": slopes}
        | {name: f"{apart(_peak, rows, slopes, name):.2f}" for name in names}
        for rows, slopes, names in shapes
    )


def _orm_seconds(data: pd.DataFrame, bins: int) -> float:
    """Time R's orm and robcov, without R's start-up."""
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        data.assign(y=pd.qcut(data["y"], bins, labels=False) if bins else data["y"]).to_csv(
            file.name
        )
        try:
            done = subprocess.run(
                ["Rscript", "-e", _ORM, file.name], capture_output=True, timeout=R_TIME_LIMIT
            )
        except subprocess.TimeoutExpired:
            return np.inf
    return np.nan if done.returncode else float(done.stdout)


def peers() -> pd.DataFrame:
    """Other ordinal models in the primary setting, once each and with the bins that they need."""
    data, bins = simulated(4000), {"OrdinalGEE": 5, "OrderedModel": 50}
    found = medians({f"statsmodels' {k}, {n} bins": peer(data, k, n) for k, n in bins.items()}, 1)
    if shutil.which("Rscript"):
        found |= {f"R's orm and robcov, {n or 'no'} bins": _orm_seconds(data, n) for n in (300, 0)}
    shown = (f"over {R_TIME_LIMIT:g}" if np.isinf(one) else f"{one:.3g}" for one in found.values())
    return pd.DataFrame({"work": list(found), "seconds": list(shown)})


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """Run a function in a new process, which gives it a true peak of memory."""
    context, quiet = multiprocessing.get_context("spawn"), (warnings.simplefilter, ("ignore",))
    with ProcessPoolExecutor(1, context, *quiet) as pool:
        return pool.submit(function, *args).result()


def main(name: str, tables: list[list[Any]], spawning: Callable[[], Any] | None = None) -> None:
    """Publish tables, each a function and its arguments. ``spawning`` makes its own processes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the tables to replace")
    only, published = parser.parse_args().only, sections(name)
    versions = ", ".join(f"{one.__name__.split('.')[0]} {one.__version__}" for one in (np, pd, sm))
    machine = f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}"
    parts = [f"Measured on {machine}, {versions}."]
    for function, *args in tables:
        heading = ", ".join([function.__doc__.rstrip("."), *args])
        if re.search(only, heading):
            table = function() if function is spawning else apart(function, *args)
            published[heading] = markdown(table)
            print(heading, published[heading], sep="\n\n", flush=True)
        parts.append(f"## {heading}\n\n{published[heading]}")
    publish(name, "\n\n".join(parts))


if __name__ == "__main__":
    TABLES = [
        [million_levels],
        [primary],
        [refits],
        [wide],
        [large_clusters],
        [structure, "independence"],
        [structure, "scores"],
        [questions],
        [imputations],
        [imports],
        [growth],
        [memory],
        [peers],
    ]
    main("speed", TABLES, memory)
