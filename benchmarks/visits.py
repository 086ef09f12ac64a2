"""Simulations of real visit schedules: dropout, re-tests and irregular times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks import harness, truth
from benchmarks.harness import COLUMNS, Record, Scenario
from cpmgee import CPMGEEResults, cpmgee, cpmm, datasets, impute_visits

Design = Callable[[np.random.Generator], pd.DataFrame]
fit = partial(cpmgee, groups="id", time="t")
FITS: dict[str, dict[str, Any]] = {
    "independence": {},
    **{
        name: {"cov_struct": name, "method": "scores"} for name in ("exchangeable", "ar1", "serial")
    },
    **{f"onestep, {name}": {"cov_struct": name} for name in ("exchangeable", "ar1")},
}
ENDS = pd.DataFrame({"x": 0.0, "t": [0.0, 1.0]}, ["first", "last"])


def logistic_errors(
    times: np.ndarray, persistent: float, fading: float, decay: float, rng: np.random.Generator
) -> np.ndarray:
    """Return errors whose Gaussian copula has the serial form, for (clusters, visits) times."""
    gaps = np.abs(times[:, :, None] - times[:, None])
    matrix = persistent + fading * decay**gaps + (1 - persistent - fading) * np.eye(times.shape[1])
    normal = np.linalg.cholesky(matrix) @ rng.normal(size=(*times.shape, 1))
    return special.logit(special.ndtr(normal.ravel()))


def leave(data: pd.DataFrame, staying: Any, rng: np.random.Generator) -> pd.DataFrame:
    """Let a cluster come to the next visit with the probability ``staying`` of its last row."""
    stays = pd.Series(rng.random(len(data)) < staying).groupby(data["id"]).shift(fill_value=True)
    return data[stays.groupby(data["id"]).cummin()]


def dropout_design(rng: np.random.Generator, at_random: bool = False, **errors: Any) -> Any:
    """Plan six visits for 300 clusters; those with high outcomes leave, or any at random."""
    data = datasets.simulate(300, visits=6, transform="identity", rng=rng, **errors)
    return leave(data, 0.85 if at_random else special.expit(2.2 - 0.5 * data["y"]), rng)


def irregular_design(rng: np.random.Generator, retests: bool, **errors: float) -> pd.DataFrame:
    """Give 80 clusters six visits: about yearly with 3% re-tests, or at uniformly random times."""
    if retests:
        short = rng.random((80, 6)) < 0.03
        gaps = np.where(short, rng.uniform(1, 7, (80, 6)) / 365, rng.uniform(0.8, 1.2, (80, 6)))
        times = gaps.cumsum(axis=1) - gaps[:, :1]
    else:
        times = np.sort(rng.uniform(0, 6, (80, 6)), axis=1)
    parts = {"persistent": 0.0, "fading": 0.75, "decay": 0.9, **errors}
    data = pd.DataFrame({"id": np.arange(480) // 6, "t": times.ravel(), "x": rng.normal(size=480)})
    data["arm"] = data["id"] % 2
    latent = 0.2 * data["t"] + data["arm"] + 0.5 * data["x"]
    return data.assign(y=latent + logistic_errors(times, **parts, rng=rng))


def mixed_design(rng: np.random.Generator, dropout: bool = True) -> pd.DataFrame:
    """Plan eight visits for 150 clusters, with errors that are part shared and part AR1."""
    times = np.tile(np.arange(8.0), (150, 1))
    data = pd.DataFrame(
        {"id": np.arange(1200) // 8, "t": times.ravel(), "x": rng.normal(size=1200)}
    )
    data["y"] = 0.2 * data["t"] + 0.5 * data["x"] + logistic_errors(times, 0.4, 0.4, 0.7, rng)
    return leave(data, special.expit(2.8 - 0.7 * data["y"]), rng) if dropout else data


def at_both_ends(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Return the slopes, and the mean, median and 0.9 quantile at the first and last visit."""
    means, quantiles = res.predict_mean(ENDS), res.predict_quantile(ENDS, [0.5, 0.9])
    found = {f"{visit} mean": row for visit, row in means.iterrows()}
    for visit, row in quantiles.iterrows():
        found[f"{visit} {'median' if row['q'] == 0.5 else '0.9 quantile'}"] = row
    return truth.slopes(res) | found


def formula(data: pd.DataFrame) -> str:
    """Return the true model of a design."""
    return "y ~ x + t" + " + arm" * ("arm" in data)


def estimates(design: Design, names: list[str], targets: Any, rng: Any) -> Iterator[Record]:
    """Fit one data set with each of the named estimators."""
    data = design(rng)
    for name in names:
        yield from harness.records(name, partial(fit, formula(data), data, **FITS[name]), targets)


def agreement(design: Design, names: list[str], rng: np.random.Generator) -> Iterator[Record]:
    """Test each working correlation against independence, and see if any term disagrees."""
    data = design(rng)
    for name in names:
        res = fit(formula(data), data, **FITS[name])
        test = res.test_working_correlation()
        noted = 0.0 if test.disagreeing else 1.0
        found = {"overall": test.pvalue, **test.table["pvalue"], "a term clearly disagrees": noted}
        for target, p_value in found.items():
            yield (name, target, p_value, np.nan, np.nan, np.nan)


def unseen(rng: np.random.Generator) -> Iterator[Record]:
    """Let 100 patients come to each later visit when its value is high, and fit the true model."""
    data = datasets.simulate(100, visits=4, link="probit", transform="identity", rng=rng)
    comes = rng.random(len(data)) < special.expit(1 + 2 * (data["y"] - data["x"] - data["t"]))
    seen = data.loc[comes | (data["visit"] == 1), ["id", "x", "t", "y"]]
    options = {"groups": "id", "time": "t", "link": "probit"}
    visits = impute_visits("y ~ x", seen, m=3, rng=rng, progress=False, **options)
    fits = {
        "independence": cpmgee("y ~ x + t", seen, **options),
        "serial": cpmgee("y ~ x + t", seen, cov_struct="serial", **options),
        "cpmm": cpmm("y ~ x + t", seen, **options),
        "imputed": visits.fit("y ~ x + t", link="probit", progress=False),
    }
    for name, res in fits.items():
        change = res.contrast({"x": 0.0, "t": 0.6}, {"x": 0.0, "t": 0.0})
        yield (name, "change in the mean", *change.iloc[0][COLUMNS])


def dropout_scenario(name: str, names: list[str], **design: Any) -> Scenario:
    """Describe a variant of the dropout design."""
    values = {"x": 1.0, "t": 1.0}
    for visit, eta in ENDS["t"].items():
        values |= {f"{visit} mean": eta, f"{visit} median": eta}
        values[f"{visit} 0.9 quantile"] = eta + stats.logistic.ppf(0.9)
    run = partial(estimates, partial(dropout_design, **design), names, at_both_ends)
    return Scenario(name, run, values)


def slope_scenario(name: str, design: Design, names: list[str], **values: float) -> Scenario:
    """Describe a design in which only the slopes are examined."""
    return Scenario(name, partial(estimates, design, names, truth.slopes), values)


def agreement_scenario(name: str, design: Design, *names: str) -> Scenario:
    """Describe a design in which the working and independence fits are compared."""
    return Scenario(f"Do the fits agree? {name}", partial(agreement, design, list(names)), {})


ONESTEP = "onestep, exchangeable"
IRREGULAR = ["independence", "ar1", "onestep, ar1", "serial"]
SCENARIOS = [
    dropout_scenario(
        "Dropout, exchangeable errors", ["independence", "exchangeable", ONESTEP, "serial"]
    ),
    dropout_scenario("Dropout, AR1 errors", ["ar1", "serial"], structure="ar1", correlation=0.8),
    *(
        slope_scenario(
            name, partial(irregular_design, retests=flag), IRREGULAR, x=0.5, t=0.2, arm=1
        )
        for name, flag in (("Re-tests", True), ("Uniformly random times", False))
    ),
    slope_scenario(
        "Dropout, mixed errors",
        mixed_design,
        ["independence", "exchangeable", "ar1", "serial"],
        x=0.5,
        t=0.2,
    ),
    Scenario("Visits that depend on unseen values", unseen, {"change in the mean": 0.6}),
    agreement_scenario("Dropout after a high outcome", dropout_design, "exchangeable", ONESTEP),
    agreement_scenario(
        "Dropout completely at random",
        partial(dropout_design, at_random=True),
        "exchangeable",
        ONESTEP,
    ),
    agreement_scenario(
        "Balanced, six visits",
        lambda rng: datasets.simulate(200, visits=6, rng=rng),
        "exchangeable",
        "ar1",
        ONESTEP,
    ),
    agreement_scenario(
        "Balanced, x drawn at each visit", partial(mixed_design, dropout=False), "serial"
    ),
]

if __name__ == "__main__":
    harness.main("visits", SCENARIOS)
