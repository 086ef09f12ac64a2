"""Simulations of whom an average is over: survey weights, dropout, and cluster size."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from benchmarks import harness
from benchmarks.harness import COLUMNS, Record, Scenario
from benchmarks.small_samples import watched
from cpmgee import cpmgee, datasets, dropout_weights

SIZES, CLINIC_SD = (10, 60), 0.5
#: Points and weights that integrate over a clinic's effect.
_U, _W = np.polynomial.hermite_e.hermegauss(60)


def survey(rng: np.random.Generator) -> Iterator[Record]:
    """Sample two groups equally in 100 clusters, though one is nine times as common."""
    row = np.arange(2000)
    data = pd.DataFrame({"id": row // 20, "arm": rng.integers(2, size=2000)})
    data["rare"] = rng.integers(2, size=2000)
    noise = 0.3 * rng.normal(size=100)[data["id"]] + rng.normal(size=2000)
    data["y"], data["w"] = data["arm"] * (1 + 3 * data["rare"]) + noise, 9 - 8 * data["rare"]
    res = cpmgee("y ~ arm * rare", data, groups="id", weights="w", link="probit")
    yield from _arms("weighted", res)


def dropout(rng: np.random.Generator) -> Iterator[Record]:
    """Let the arms part by half a unit a visit, while a quarter of the patients leave at each."""
    patient, t = np.divmod(np.arange(2000), 5)
    data = pd.DataFrame({"id": patient, "t": t, "arm": patient % 2})
    data["y"] = data["arm"] * t / 2 + (rng.normal(size=400)[patient] + rng.normal(size=2000)) / 2
    data = data[t < rng.geometric(0.25, 400)[patient]]
    fit = partial(cpmgee, "y ~ arm * t", groups="id", time="t", link="probit")
    weighted = dropout_weights("y ~ lag(y)", data, groups="id", time="t").data
    yield from _arms("independence", res := fit(data))
    yield from _arms('independence, over="rows"', res, over="rows")
    yield from _arms("dropout weights", fit(weighted, weights="weight"))


def _arms(name: str, res: Any, **options: Any) -> Iterator[Record]:
    means = res.marginal("arm", **options)
    yield (name, "treated mean", *means.summary_frame().loc[1, COLUMNS])
    yield (name, "difference", *means.pairwise().iloc[0][COLUMNS])


def clinics(shift: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return 60 small or large clinics, of which the large are higher on the latent scale."""
    size = rng.choice(SIZES, 60)
    clinic = np.repeat(np.arange(60), size)
    own = shift * (size == SIZES[1]) + CLINIC_SD * rng.normal(size=60)
    latent = own[clinic] + rng.logistic(size=len(clinic))
    x = rng.normal(size=len(clinic))
    return pd.DataFrame({"id": clinic, "x": x, "y": np.exp(latent / 2), "w": 1 / size[clinic]})


def median(large: float) -> float:
    """Return the true median when the large clinics have this share of the weight."""

    def cdf(latent: float) -> float:
        each = special.expit(latent - np.add.outer([0, 0.8], CLINIC_SD * _U)) @ _W / _W.sum()
        return float(each @ [1 - large, large])

    return float(np.exp(optimize.brentq(lambda latent: cdf(latent) - 0.5, -3, 3) / 2))


def medians(rng: np.random.Generator) -> Iterator[Record]:
    """Hold each fit against the median that it is advised for, and a correlation against both."""
    fit = partial(cpmgee, "y ~ x", clinics(0.8, rng), groups="id", cov_type="small_sample")
    for name, options, targets in (
        ("independence", {}, ["patients' median"]),
        ("independence, weights 1/size", {"weights": "w"}, ["clinics' median"]),
        ("exchangeable", {"cov_struct": "exchangeable", "method": "scores"}, MEDIANS),
    ):
        row = fit(**options).marginal(which="median").summary_frame().iloc[0][COLUMNS]
        yield from ((name, target, *row) for target in targets)


def notes(rng: np.random.Generator) -> Iterator[Record]:
    """Say, as a p-value of 0 or 1, whether the summary has the note on cluster size."""
    for design, shift in (("large clinics higher", 0.8), ("size means nothing", 0.0)):
        options = {"groups": "id", "cov_struct": "exchangeable", "method": "scores"}
        text = str(cpmgee("y ~ x", clinics(shift, rng), **options).summary())
        yield ("exchangeable", design, float("Cluster size predicts" not in text))


def splines(rng: np.random.Generator) -> Iterator[Record]:
    """Fit a spline to 300 patients, and watch the fit, its table and its means for warnings."""
    data = datasets.simulate(300, transform="identity", rng=rng).eval("arm = id % 2")

    def analyse() -> Any:
        res = cpmgee("y ~ arm + t + cr(x, df=5)", data, groups="id", time="t")
        res.table()
        return res.odds_ratios(x=(-0.67, 0.67)), res.marginal("arm", at={"t": 0.4}).summary_frame()

    (odds, means), warned = watched(analyse)
    estimate, lower, upper = np.log(odds.iloc[0, :3])
    yield ("independence", "log odds ratio of x", estimate, np.nan, lower, upper, float(warned))
    yield ("independence", "an arm's mean", *means.iloc[0][COLUMNS], float(warned))


MEDIANS = {"patients' median": median(SIZES[1] / sum(SIZES)), "clinics' median": median(0.5)}
SCENARIOS = [
    Scenario("Survey weights in clusters", survey, {"treated mean": 1.3, "difference": 1.3}),
    Scenario("Time left unset under dropout", dropout, {"treated mean": 1.0, "difference": 1.0}),
    Scenario("Cluster size predicts the outcome", medians, MEDIANS),
    Scenario("The note on cluster size", notes, {}),
    Scenario("A spline", splines, {"log odds ratio of x": 1.34, "an arm's mean": 0.4}),
]

if __name__ == "__main__":
    harness.main("populations", SCENARIOS)
