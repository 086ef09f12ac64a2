"""Time what users do after a fit, with its fit, each against a baseline and a target.

A piece of work and its baseline take turns, as in :mod:`benchmarks.speed`. The least time counts.
"""

from __future__ import annotations

import timeit
from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from benchmarks import speed
from benchmarks.speed import FITS, Call
from cpmgee import cpmgee

#: Sites that hold whole patients, and sites that a patient moves between.
LAYOUTS = {"site": "patients within sites", "crossed": "sites crossed with patients"}


class Row(NamedTuple):
    """Some work, its baseline, and the most that the ratio of their times should be."""

    name: str
    work: Call
    baseline: Call
    target: float


def timed(rows: Iterable[Row], rounds: int = 5) -> pd.DataFrame:
    """Tabulate each row's times, and their ratio beside its target."""
    found = []
    for row in rows:
        turns = [
            [timeit.timeit(call, number=1) for call in (row.work, row.baseline)]
            for _ in range(rounds)
        ]
        work, baseline = np.min(turns, axis=0)
        figures = (f"{one:.3g}" for one in (work, baseline, work / baseline, row.target))
        found.append([row.name, *figures])
    return pd.DataFrame(found, columns=["work", "seconds", "baseline", "ratio", "target"])


def with_sites(rows: int, sites: int) -> pd.DataFrame:
    """Return patients of four visits, with a column for each of the `LAYOUTS`."""
    data = speed.simulated(rows, 4)
    crossed = np.random.default_rng(1).integers(sites, size=len(data))
    return data.assign(site=data["id"] % sites, crossed=crossed)


def many_sites() -> pd.DataFrame:
    """`C(site)` on 6,400 rows with `summary()`, against the clustered logit with its own."""

    def ours(formula: str, data: pd.DataFrame, method: str) -> str:
        return str(cpmgee(formula, data, groups="id", **FITS[method]).summary())

    def logit(formula: str, data: pd.DataFrame) -> str:
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["id"]}}
        return str(smf.logit(formula, data).fit(disp=False, **clustered).summary())

    rows = []
    for sites, layout, method in product((200, 400), LAYOUTS, FITS):
        data, formula = with_sites(6400, sites), f"y ~ x + t + C({layout})"
        # One cut for all would leave some site on one side, and the logit running to its limit.
        binary = data.assign(y=1 * (data["y"] > data.groupby(layout)["y"].transform("median")))
        calls = partial(ours, formula, data, method), partial(logit, formula, binary)
        rows.append(Row(f"{sites} levels, {LAYOUTS[layout]}, {method}", *calls, 2))
    return timed(rows, 3)


def marginals() -> pd.DataFrame:
    """Three population averages, compared, with a covariate of each row, against the fit."""
    asked = {
        "means": ("mean", "difference", {}, 4),
        "medians": ("median", "difference", {}, 4),
        "the index": ("mean", "probabilistic_index", {}, 4),
        "means with a scale term": ("mean", "difference", {"scale": "~ x"}, 5),
    }

    def compared(data: pd.DataFrame, which: str, kind: str, options: Any) -> Any:
        averages = speed.fitted(data, **options).marginal("t", which=which, at=[0, 0.5, 1])
        return averages.pairwise(kind=kind)

    rows = []
    for size, method in ((10**5, "independence"), (10**5, "scores"), (10**6, "independence")):
        data = speed.simulated(size, covariates=3)
        data["y"] += data["z0"] / 2
        for name, (which, kind, own, target) in asked.items():
            options = own | FITS[method]
            calls = partial(compared, data, which, kind, options), speed.ours(data, **options)
            rows.append(Row(f"{name}, {size:,} rows, {method}", *calls, target))
    return timed(rows)


def own_function() -> pd.DataFrame:
    """A formula with the user's own function: fit and one prediction, against a plain fit."""
    functions = {
        "elementwise steps": lambda x: np.sign(x) * np.log1p(np.abs(x)),
        "after `np.asarray`": lambda x: np.log1p(np.abs(np.asarray(x))),
    }

    def predicted(data: pd.DataFrame, function: Any, method: str) -> Any:
        options = {"groups": "id", "time": "visit", "eval_env": {"own": function}}
        return cpmgee("y ~ own(x) + t", data, **options, **FITS[method]).predict(data[:1])

    rows = []
    for kind, size, method in product(functions, (4000, 10**5), ("independence", "onestep")):
        data = speed.simulated(size, 4)
        calls = partial(predicted, data, functions[kind], method), speed.ours(data, **FITS[method])
        rows.append(Row(f"{kind}, {size:,} rows, {method}", *calls, 4))
    return timed(rows)


def small_sample_anova() -> pd.DataFrame:
    """`anova()` under `small_sample` with 49 sites, against the fit."""
    models = {name: (f"y ~ x + C({layout})", "id") for layout, name in LAYOUTS.items()}
    models["sites as the clusters"] = "y ~ x * bs(t, df=3)", "site"

    def fitted(data: pd.DataFrame, model: str, method: str, tested: bool) -> Any:
        formula, groups = models[model]
        res = cpmgee(formula, data, groups=groups, cov_type="small_sample", **FITS[method])
        return res.anova() if tested else res.bse

    rows = []
    for model, size, method in product(models, (1600, 6400, 25_600), ("independence", "onestep")):
        fit = partial(fitted, with_sites(size, 49), model, method)
        calls = partial(fit, tested=True), partial(fit, tested=False)
        rows.append(Row(f"{model}, {size:,} rows, {method}", *calls, 4))
    return timed(rows, 3)


if __name__ == "__main__":
    speed.main("questions_speed", [[many_sites], [marginals], [own_function], [small_sample_anova]])
