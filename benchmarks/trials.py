"""Simulations of a trial's report: population averages, simultaneous intervals and imputation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from benchmarks import harness
from benchmarks.harness import COLUMNS, Record, Scenario
from cpmgee import cpmgee, pool

ARMS, WEEKS = ["a", "b", "c"], [0, 4, 8, 12]
#: Each arm's shift of the latent outcome at week 12, and the slope of the baseline covariate.
SHIFTS, SLOPE = {"a": 0.0, "b": 0.5, "c": 1.0}, 1.5
FITS: dict[str, dict[str, Any]] = {
    "independence": {},
    "onestep": {"cov_struct": "exchangeable"},
    "scores": {"cov_struct": "serial"},
}
#: Points and weights that integrate over the baseline covariate, and over the latent outcome.
_X, _W = np.polynomial.hermite_e.hermegauss(80)
_W, _LATENT = _W / _W.sum(), np.linspace(-40, 40, 16001)


def outcome(latent: Any) -> Any:
    """Return the skewed outcome that a latent one stands for."""
    return np.exp(latent / 4)


def trial(rng: np.random.Generator, patients: int = 200, normal: bool = False) -> pd.DataFrame:
    """Return three arms at four visits, with a strong baseline covariate and correlated errors."""
    patient, week = np.repeat(np.arange(patients), len(WEEKS)), np.tile(WEEKS, patients)
    arm, x = np.array(ARMS)[patient % 3], rng.normal(size=patients)[patient]
    error = np.sqrt(0.5) * (rng.normal(size=patients)[patient] + rng.normal(size=len(patient)))
    error = error if normal else special.logit(special.ndtr(error))
    latent = pd.Series(arm).map(SHIFTS) * week / 12 + SLOPE * x + error
    return pd.DataFrame({"id": patient, "arm": arm, "week": week, "x": x, "y": outcome(latent)})


def cdf(latent: Any, shift: float) -> Any:
    """Return the population's CDF of the latent outcome."""
    return special.expit(np.subtract.outer(latent, shift + SLOPE * _X)) @ _W


def population(arm: str, week: int, which: str) -> float:
    """Return a true mean, median or P(Y > 2)."""
    shift = SHIFTS[arm] * week / 12
    if which == "mean":
        return outcome((_LATENT[1:] + _LATENT[:-1]) / 2) @ np.diff(cdf(_LATENT, shift))
    if which == "median":
        return outcome(optimize.brentq(lambda latent: cdf(latent, shift) - 0.5, -9, 9))
    return 1 - cdf(4 * np.log(2), shift)


def compared(later: str, earlier: str, week: int, which: str) -> float:
    """Return a true difference, or probabilistic index."""
    if which != "index":
        return population(later, week, which) - population(earlier, week, which)
    above, below = (cdf(_LATENT, SHIFTS[arm] * week / 12) for arm in (later, earlier))
    return (below[1:] + below[:-1]) / 2 @ np.diff(above)


QUANTITIES: dict[str, dict[str, Any]] = {"mean": {}, "median": {}, "exceedance": {"y": 2}}
FAMILIES = {
    which: [compared(*pair, week, which) for week in WEEKS for pair in ("ba", "ca", "cb")]
    for which in ("mean", "median", "index")
}
TRUTH = {
    **{f"{which} of c": population("c", 12, which) for which in QUANTITIES},
    **{f"{which}, c less a": compared("c", "a", 12, which) for which in QUANTITIES},
    "index of c over a": compared("c", "a", 12, "index"),
    "marginal effect of x": np.average(
        [population(a, w, "mean") for a in ARMS for w in WEEKS], weights=[1, 0.8, 0.8, 0.8] * 3
    )
    * SLOPE
    / 4,
}


def fits(rng: np.random.Generator, names: Any = FITS) -> Iterator[tuple[str, Any, pd.DataFrame]]:
    """Yield each estimator's fit to one trial, in which a fifth of the later visits are missed."""
    data = trial(rng)
    data = data[(data["week"] == 0) | (rng.random(len(data)) > 0.2)]
    for name in names:
        options = {"groups": "id", "time": "week", **FITS[name]}
        yield name, cpmgee("y ~ arm * C(week) + x", data, **options), data


def averages(rng: np.random.Generator) -> Iterator[Record]:
    """Estimate the population's quantities at week 12, each with its own interval."""
    for name, res, data in fits(rng):
        found = {}
        for which, more in QUANTITIES.items():
            cells = res.marginal("arm", which=which, at={"week": 12}, **more)
            found[f"{which} of c"] = cells.summary_frame().loc["c"]
            found[f"{which}, c less a"] = cells.pairwise(adjust=None).loc["c vs a"]
        index = cells.pairwise(kind="probabilistic_index", adjust=None)
        found["index of c over a"] = index.loc["c vs a"]
        found["marginal effect of x"] = res.get_margeff(over="rows").summary_frame().loc["x"]
        yield from ((name, target, *row[COLUMNS]) for target, row in found.items())
        fixed = res.predict_mean(
            data[data["week"] == 0].assign(arm="c", week=12), average=True
        ).iloc[0]
        yield (f"{name}, average=True", "mean of c", *fixed[COLUMNS])


def families(rng: np.random.Generator) -> Iterator[Record]:
    """Say, as a p-value of 0 or 1, whether any of the twelve intervals misses its true value."""
    for name, res, _ in fits(rng, ["independence", "scores"]):
        for which, truth in FAMILIES.items():
            cells = res.marginal("arm", by="week", which="mean" if which == "index" else which)
            kind = "probabilistic_index" if which == "index" else "difference"
            for adjust in ("max-t", None) if which == "mean" else ("max-t",):
                table = cells.pairwise(kind=kind, adjust=adjust)
                covered = ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).all()
                yield (name, f"{which}, {adjust or 'unadjusted'}", float(covered))


def drawn(known: Any, predictors: Any, missing: Any, rng: np.random.Generator) -> Any:
    """Fill in values from the posterior of a normal linear regression."""
    design = np.column_stack([np.ones(len(known)), predictors])
    seen, values = design[~missing], np.array(known, dtype=float)
    slopes, (squares,), *_ = np.linalg.lstsq(seen, values[~missing], rcond=None)
    sd = np.sqrt(squares / rng.chisquare(len(seen) - len(slopes)))
    slopes = rng.multivariate_normal(slopes, sd**2 * np.linalg.inv(seen.T @ seen))
    values[missing] = design[missing] @ slopes + sd * rng.normal(size=missing.sum())
    return values


def imputed(what: str, rng: np.random.Generator) -> Iterator[Record]:
    """Lose a third of x, or of the last outcomes, at random given the first; impute 10 times."""
    data = trial(rng, normal=True)
    wide, x = np.log(data["y"].to_numpy()).reshape(-1, 4), data["x"].to_numpy()[::4]
    missing = rng.random(len(x)) < special.expit(-0.9 + 2 * wide[:, 0])
    arms = pd.get_dummies(data["arm"][::4], drop_first=True).to_numpy(float)
    completed = []
    for _ in range(10):
        if what == "x":
            filled = drawn(x, np.column_stack([arms, wide.mean(axis=1)]), missing, rng)
            completed.append(data.assign(x=filled.repeat(4)))
        else:
            last = drawn(
                wide[:, 3], np.column_stack([arms, x, wide[:, :3].mean(axis=1)]), missing, rng
            )
            completed.append(data.assign(y=np.exp(np.column_stack([wide[:, :3], last])).ravel()))
    lost = missing.repeat(4) & (what == "x" or data["week"] == 12)
    options = {"groups": "id", "link": "probit", "cov_struct": "exchangeable"}
    fit = partial(cpmgee, "y ~ arm * week + x", **options)
    for name, res in {
        "complete cases": fit(data[~lost]),
        "pooled": pool(map(fit, completed)),
    }.items():
        slopes, new = res.summary_frame(), {"arm": "c", "week": 12, "x": 1.0}
        cells = res.marginal("arm", which="median", at={"week": 12, "arm": ["a", "c"]})
        for target, row in {
            "slope of x": slopes.loc["x"],
            "slope of c by week": slopes.loc["arm[T.c]:week"],
            "median at x = 1": res.predict_quantile(new).iloc[0],
            "median of c": cells.summary_frame().loc["c"],
            "median, c less a": cells.pairwise().iloc[0],
        }.items():
            yield (name, target, *row[COLUMNS])


IMPUTED = {
    "slope of x": SLOPE,
    "slope of c by week": 1 / 12,
    "median at x = 1": outcome(1 + SLOPE),
    "median of c": outcome(1),
    "median, c less a": outcome(1) - 1,
}
SCENARIOS = [
    Scenario("Population averages", averages, TRUTH),
    Scenario("Twelve intervals together", families, {}),
    Scenario("An imputed covariate", partial(imputed, "x"), IMPUTED),
    Scenario("Imputed outcomes", partial(imputed, "y"), IMPUTED),
]

if __name__ == "__main__":
    harness.main("trials", SCENARIOS)
