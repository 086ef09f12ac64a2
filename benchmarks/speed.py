"""Time whole calls, from formula to standard errors, as ratios within one run.

Each measurement has a process of its own, which gives it a time limit and a true peak of memory.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

from benchmarks.report import markdown, publish
from cpmgee import cpmgee, datasets
from cpmgee.fit import Fit
from cpmgee.results.shortfall import of_slopes

TIME_LIMIT = 30.0
#: A call is repeated for about this many seconds, and its best time counts.
_PATIENCE, _REPEATS = 6.0, 15
_ORM = """
suppressMessages(library(rms)); d <- read.csv(commandArgs(TRUE)[1])
cat(system.time(robcov(orm(y ~ x + t, d, x = TRUE, y = TRUE), d$id))[["elapsed"]])
"""


class Cost(NamedTuple):
    """Seconds; the process's peak memory in MB; and how much of that the call added."""

    seconds: float
    peak: float
    added: float


def simulated(rows: int, size: int | None = None, covariates: int = 2) -> pd.DataFrame:
    """Return the paper's design with about this many rows, or clusters of one size."""
    design = {"visits": size, "time_step": 1 / size} if size else {}
    data = datasets.simulate(rows // (size or 4), transform="identity", rng=0, **design)
    rng = np.random.default_rng(1)
    for extra in range(covariates - 2):
        data[f"z{extra}"] = rng.normal(size=len(data))
    return data.drop(columns="latent")


def ours(data: pd.DataFrame, **options: Any) -> Callable[[], Any]:
    """Return a call of this package."""
    formula = "y ~ " + " + ".join(data.columns.drop(["id", "visit", "y"]))
    return lambda: cpmgee(formula, data, groups="id", time="visit", **options).bse


def after_fit(data: pd.DataFrame, what: str) -> Callable[[], Any]:
    """Return a call on a fitted model. Each takes a new one, so that nothing is cached."""
    fits = [cpmgee("y ~ x + t", data, groups="id") for _ in range(_REPEATS)]
    new = data.sample(1000, random_state=0)
    return lambda: fits.pop().predict_mean(new) if what == "means" else getattr(fits.pop(), what)


def peer(data: pd.DataFrame, name: str, bins: int = 0) -> Callable[[], Any]:
    """Return a call of one of statsmodels' models."""
    data = data.assign(y=pd.qcut(data["y"], bins, labels=False)) if bins else data
    exchangeable, clustered = (
        sm.cov_struct.Exchangeable,
        {"cov_type": "cluster", "cov_kwds": {"groups": data["id"]}},
    )
    return {
        "Logit": lambda: smf.logit("y ~ x + t", data).fit(disp=False, **clustered).bse,
        "GEE": lambda: smf.gee("y ~ x + t", "id", data, cov_struct=exchangeable()).fit().bse,
        "OrderedModel": lambda: (
            OrderedModel.from_formula("y ~ x + t", data, distr="logit")
            .fit(method="bfgs", disp=False)
            .bse
        ),
        "OrdinalGEE": lambda: (
            smf.ordinal_gee(
                "y ~ 0 + x + t", "id", data, cov_struct=sm.cov_struct.GlobalOddsRatio("ordinal")
            )
            .fit()
            .bse
        ),
    }[name]


def _resident(field: str) -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) / 1024 for line in status if line.startswith(field))


def _measure(
    prepare: Callable[..., Callable[[], Any]],
    shape: tuple[Any, ...],
    options: dict[str, Any],
    results: Any,
) -> None:
    warnings.simplefilter("ignore")
    call, times = prepare(simulated(*shape), **options), []
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")  # Forget the peak of making the data.
    before = _resident("VmRSS")
    while len(times) < _REPEATS and sum(times) < _PATIENCE:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    results.put(Cost(min(times), _resident("VmHWM"), _resident("VmHWM") - before))


@cache
def cost(prepare: Callable[..., Callable[[], Any]], *shape: Any, **options: Any) -> Cost:
    """Measure a call on `simulated` data; the time is infinite past `TIME_LIMIT`."""
    results: Any = multiprocessing.SimpleQueue()
    process = multiprocessing.Process(target=_measure, args=(prepare, shape, options, results))
    process.start()
    process.join(TIME_LIMIT * (1 if prepare is peer else 10))
    if process.is_alive():
        process.kill()
        return Cost(np.inf, np.nan, np.nan)
    if process.exitcode:
        raise RuntimeError(f"{prepare.__name__} failed on {shape} with {options}")
    return results.get()


def orm_seconds(bins: int) -> float:
    """Time R's orm and robcov in the primary setting, without R's start-up."""
    data = simulated(4000)
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        data.assign(y=pd.qcut(data["y"], bins, labels=False) if bins else data["y"]).to_csv(
            file.name
        )
        try:
            done = subprocess.run(
                ["Rscript", "-e", _ORM, file.name], capture_output=True, timeout=TIME_LIMIT
            )
        except subprocess.TimeoutExpired:
            return np.inf
    return np.nan if done.returncode else float(done.stdout)


def targets() -> pd.DataFrame:
    """Measure each target."""
    rows, million = [], 10**6
    fits = {"independence": {}} | {
        f"{method}, {structure}": {"method": method, "cov_struct": structure}
        for method in ("onestep", "scores")
        for structure in ("exchangeable", "ar1")
    }
    correlated = list(fits.items())[1:]

    def add(
        work: str, found: float, against: str, baseline: float, most: float, unit: str = "s"
    ) -> None:
        ratio = found / baseline
        rows.append(
            [
                work,
                f"{found:.3g} {unit}" if found < 1000 else f"{found:.0f} {unit}",
                against,
                f"{ratio:.2f}",
                f"{most:g}",
                "yes" if ratio <= most else "**no**",
            ]
        )
        print(*rows[-1], flush=True)

    plain, gee = cost(ours, million).seconds, cost(peer, 4000, name="GEE", bins=0).seconds
    add(
        "A million levels: independence",
        plain,
        "clustered Logit",
        cost(peer, million, name="Logit", bins=2).seconds,
        2,
    )
    for name, options in correlated:
        add(
            f"A million levels: {name}",
            cost(ours, million, **options).seconds,
            "our independence fit",
            plain,
            3 if "scores" in name else 5,
        )
    add(
        "Primary setting: onestep, no bins",
        cost(ours, 4000, cov_struct="exchangeable").seconds,
        "linear GEE",
        gee,
        0.2,
    )
    add(
        "Primary setting: iterated, 300 bins",
        cost(ours, 4000, cov_struct="exchangeable", method="iterated", bins=300).seconds,
        "linear GEE",
        gee,
        10,
    )
    for name, options in correlated:
        large, small = (cost(ours, 10**5, size, **options).seconds for size in (5000, 4))
        add(f"20 clusters of 5000: {name}", large, "clusters of 4", small, 3)
    for name, options in fits.items():
        large, small = (cost(ours, size, **options) for size in (million, 10**5))
        add(f"A million rows, time: {name}", large.seconds, "100,000 rows", small.seconds, 15)
        add(
            f"A million rows, added memory: {name}",
            large.added,
            "100,000 rows",
            small.added,
            11,
            "MB",
        )
    for covariates in (2, 20):
        for name, options in [("independence", {}), correlated[0], correlated[2]]:
            peak = (
                cost(ours, million, None, 20, **options)
                if covariates == 20
                else cost(ours, million, **options)
            ).peak
            add(
                f"A million rows, {covariates} covariates, peak memory: {name}",
                peak,
                "2 GB",
                2e9 / 2**20,
                1,
                "MB",
            )
    for what, words in {
        "fittedvalues": "`fittedvalues`",
        "intercepts_bse": "`intercepts_bse`",
        "means": "1000 means with intervals",
    }.items():
        add(
            f"100,000 levels: {words}",
            cost(after_fit, 10**5, what=what).seconds,
            "the fit",
            cost(ours, 10**5).seconds,
            5,
        )
    return pd.DataFrame(rows, columns=["work", "measured", "against", "ratio", "target", "met"])


def added_costs() -> pd.DataFrame:
    """Time what `Serial` and the small-sample machinery add, on a million rows."""
    rows = []
    for size, shape in ((None, "clusters of 2 to 6"), (50_000, "20 clusters")):
        data = simulated(10**6, size)
        fit = partial(cpmgee, "y ~ x + t", data, groups="id", time="visit", method="scores")
        res, plain = _timed(fit)
        _, exchangeable = _timed(partial(fit, cov_struct="exchangeable"))
        anew = Fit(res._fit.design, replace(res._fit.estimate), res._fit.cov_type)
        for work, call, against, baseline in [
            ("`Serial`", partial(fit, cov_struct="serial"), "scores, exchangeable", exchangeable),
            (
                "The check for few clusters",
                lambda one=anew: list(of_slopes(one)),
                "independence",
                plain,
            ),
            ('`"small_sample"`', partial(fit, cov_type="small_sample"), "independence", plain),
        ]:
            seconds = _timed(call)[1]
            rows.append([work, shape, f"{seconds:.3g} s", against, f"{seconds / baseline:.2f}"])
    return pd.DataFrame(rows, columns=["work", "rows in", "measured", "against", "ratio"])


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        return call(), time.perf_counter() - start


def peers() -> pd.DataFrame:
    """Time each peer in the primary setting, against our fit without bins."""
    runs: list[tuple[str, str, int, Callable[[], float]]] = [
        (
            f"statsmodels {name}",
            structure,
            bins,
            lambda name=name, bins=bins: cost(peer, 4000, name=name, bins=bins).seconds,
        )
        for name, structure, bins in [
            ("GEE", "exchangeable", 0),
            ("OrdinalGEE", "exchangeable", 5),
            ("OrderedModel", "independence", 50),
            ("Logit", "independence", 2),
        ]
    ]
    if shutil.which("Rscript"):
        runs += [
            ("R orm + robcov", "independence", bins, partial(orm_seconds, bins))
            for bins in (300, 0)
        ]
    rows = []
    for name, structure, bins, run in runs:
        seconds, own = run(), cost(ours, 4000, cov_struct=structure).seconds
        shown = f"over {TIME_LIMIT:g}" if np.isinf(seconds) else f"{seconds:.3g}"
        ratio = f"over {TIME_LIMIT / own:.0f}" if np.isinf(seconds) else f"{seconds / own:.1f}"
        rows.append([name, bins or "none", shown, f"{structure}, {own:.3g}", ratio])
    return pd.DataFrame(
        rows, columns=["peer", "bins", "seconds", "ours without bins, seconds", "times slower"]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--options", action="store_true", help="time only the table of options")
    only_options = parser.parse_args().options
    versions = ", ".join(
        f"{module.__name__.split('.')[0]} {module.__version__}" for module in (np, pd, sm)
    )
    machine = (
        f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, "
        f"{versions}"
    )
    publish("speed_of_options", f"Measured on {machine}, once each.\n\n{markdown(added_costs())}")
    if not only_options:
        publish("speed", f"Measured on {machine}.\n\n{markdown(targets())}\n\n{markdown(peers())}")
