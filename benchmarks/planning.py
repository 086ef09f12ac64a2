"""Simulations of planning: power at the planned size, and the coverage of the rank ICC and of c."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from benchmarks import harness
from benchmarks.harness import COLUMNS, Record, Scenario
from cpmgee import cpmgee, cpmm, solve_power

GRADES, HALF_ZERO = (0.1, 0.2, 0.4, 0.3), (0.5,) + (0.01,) * 50
#: The arm's log odds ratio, in the designs that have a covariate.
EFFECT = 0.7
#: Points and weights that integrate over a standard normal.
_U = np.linspace(-6, 6, 241)
_W = np.exp(-(_U**2) / 2) / np.exp(-(_U**2) / 2).sum()


def correlation(icc: float) -> float:
    """Return the correlation of two normal variables whose ranks have this one."""
    return float(2 * np.sin(np.pi * icc / 6))


def logistic(normal: Any) -> Any:
    """Return the logistic quantile of a standard normal one."""
    return special.log_ndtr(normal) - special.log_ndtr(-normal)


def draw(rng: np.random.Generator, count: int, size: int, icc: float, cv: float) -> pd.DataFrame:
    """Return clusters of gamma sizes, with logistic errors that have this rank ICC."""
    sizes = np.full(count, size)
    if cv:
        sizes = np.rint(rng.gamma(1 / cv**2, size * cv**2, count)).clip(1).astype(int)
    cluster, shared = np.repeat(np.arange(count), sizes), correlation(icc)
    normal = np.sqrt(shared) * rng.normal(size=count)[cluster]
    normal += np.sqrt(1 - shared) * rng.normal(size=len(cluster))
    return pd.DataFrame({"id": cluster, "error": logistic(normal)})


@dataclass(frozen=True)
class Trial:
    """A trial whose effect is the one that `solve_power` says it can detect.

    ``icc`` is that of the outcome before it is cut into values with these ``probabilities``.
    """

    n_clusters: int
    size: int = 1
    icc: float = 0.0
    cv: float = 0.0
    probabilities: tuple[float, ...] | None = None
    ratio: int = 1
    power: float = 0.8

    @property
    def name(self) -> str:
        """The design in words."""
        parts = [f"{self.n_clusters} patients"]
        if self.size > 1:
            parts = [f"{self.n_clusters} clusters of {self.size}", f"ICC {self.icc:g}"]
        if self.cv:
            parts.append(f"size CV {self.cv:g}")
        if self.probabilities:
            parts.append("four grades" if self.probabilities == GRADES else "half at zero")
        if self.ratio > 1:
            parts.append(f"{self.ratio} to 1")
        return ", ".join(parts)

    def cuts(self, effect: float) -> Any:
        """Return the latent cuts that give the `probabilities` over both arms."""

        def excess(cut: float, share: float) -> float:
            return np.average(special.expit([cut, cut - effect]), None, [1, self.ratio]) - share

        shares = np.cumsum(self.probabilities)[:-1]
        return np.array([optimize.brentq(excess, -30, 30, (share,)) for share in shares])

    def tied_icc(self, effect: float) -> float:
        """Return the rank ICC, within the arms, of the outcome once it is cut."""
        shared, between, total = correlation(self.icc), 0.0, 0.0
        for shift, weight in ((0.0, 1), (effect, self.ratio)):
            cdf = np.concatenate([[0], special.expit(self.cuts(effect) - shift), [1]])
            residual = cdf[:-1] + cdf[1:] - 1
            given = (special.ndtri(cdf) - np.sqrt(shared) * _U[:, None]) / np.sqrt(1 - shared)
            between += weight * _W @ (np.diff(special.ndtr(given)) @ residual) ** 2
            total += weight * np.diff(cdf) @ residual**2
        return float(between / total)

    def plan(self) -> tuple[float, Any]:
        """Return the log odds ratio and any cuts. With ties it and the ICC depend on each other."""
        design = {"cluster_size": self.size, "size_cv": self.cv, "ratio": self.ratio}
        solve = partial(solve_power, None, self.power, self.n_clusters, **design)
        effect = np.log(solve(icc=self.icc))
        if self.probabilities is None:
            return effect, None
        for _ in range(4):
            icc = self.tied_icc(effect) if self.icc else None
            effect = np.log(solve(icc=icc, probabilities=self.probabilities))
        return effect, self.cuts(effect)


def power(plans: dict[Trial, tuple[float, Any]], rng: np.random.Generator) -> Iterator[Record]:
    """Run each trial, and test the arm as the plan assumes."""
    for trial, (effect, cuts) in plans.items():
        data = draw(rng, trial.n_clusters, trial.size, trial.icc, trial.cv)
        data["arm"] = (data["id"] >= trial.n_clusters / (1 + trial.ratio)).astype(int)
        latent = effect * data["arm"] + data["error"]
        data["y"] = latent if cuts is None else np.searchsorted(cuts, latent)
        res = cpmgee("y ~ arm", data, groups="id", cov_type="small_sample")
        label = f"odds ratio {np.exp(effect):.2f}, for power {trial.power:g}"
        yield (label, trial.name, res.pvalues["arm"])


def true_concordance() -> dict[str, float]:
    """Return c and rho for the predictor ``EFFECT * arm + x``, by integration."""
    eta, mass = np.append(_U, _U + EFFECT), np.append(_W, _W) / 2
    error = logistic(_U)
    gaps = np.linspace(0, 20, 2001)
    in_order = special.expit(gaps[:, None] + error) @ _W
    c = mass @ np.interp(np.abs(eta[:, None] - eta), gaps, in_order) @ mass
    outcomes = np.linspace(-30, 30, 3001)
    ranks = np.interp(eta[:, None] + error, outcomes, special.expit(outcomes[:, None] - eta) @ mass)
    own = (special.ndtr(eta) + special.ndtr(eta - EFFECT)) / 2
    return {"c": float(c), "rho": float(12 * (mass * own) @ ranks @ _W - 3)}


def with_covariates(rng: np.random.Generator, data: pd.DataFrame) -> pd.DataFrame:
    """Add an arm for each cluster, a covariate that is half the cluster's, and the outcome."""
    x = rng.normal(size=data["id"].max() + 1)[data["id"]] + rng.normal(size=len(data))
    data = data.assign(arm=data["id"] % 2, x=x / np.sqrt(2))
    return data.assign(y=np.exp(EFFECT * data["arm"] + data["x"] + data["error"]))


def described(design: tuple[Any, ...], rng: np.random.Generator) -> Iterator[Record]:
    """Estimate the ICC with and without covariates, and c and rho with and without folds."""
    data = with_covariates(rng, draw(rng, *design))
    res = cpmgee("y ~ arm + x", data, groups="id")
    yield ("no covariates", "ICC", *cpmgee("error ~ 1", data, groups="id").rank_icc().iloc[0])
    yield ("given arm and x", "ICC", *res.rank_icc().iloc[0][COLUMNS])
    for name, table in (
        ("fitted rows", res.concordance()),
        ("5 folds", res.concordance(5, rng=rng)),
    ):
        yield from ((name, target, *table.loc[target, COLUMNS]) for target in ("c", "rho"))


def nested(rng: np.random.Generator) -> Iterator[Record]:
    """Follow five patients for three visits at each of 50 sites."""
    row, site, both = np.arange(750), correlation(0.1), correlation(0.6)
    normal = np.sqrt(site) * rng.normal(size=50)[row // 15]
    normal += np.sqrt(both - site) * rng.normal(size=250)[row // 3]
    normal += np.sqrt(1 - both) * rng.normal(size=750)
    data = pd.DataFrame({"site": row // 15, "id": row // 3, "error": logistic(normal)})
    res = cpmgee("y ~ arm + x", with_covariates(rng, data), groups=["site", "id"])
    for level, found in res.rank_icc().iterrows():
        yield ("given arm and x", f"ICC within {level}", *found[COLUMNS])
    yield ("fitted rows", "c", *res.concordance().loc["c", COLUMNS])


def mixed(rng: np.random.Generator) -> Iterator[Record]:
    """Give 100 patients four visits, with normal effects and errors."""
    patient, shared = np.arange(400) // 4, correlation(0.5)
    error = np.sqrt(shared / (1 - shared)) * rng.normal(size=100)[patient] + rng.normal(size=400)
    data = with_covariates(rng, pd.DataFrame({"id": patient, "error": error}))
    res = cpmm("y ~ arm + x", data, groups="id", link="probit", nodes=7)
    yield ("given arm and x", "ICC", *res.rank_icc().iloc[0][COLUMNS])


TRIALS = {
    "Power of individual trials": [
        Trial(196),
        Trial(300, probabilities=GRADES, ratio=2, power=0.9),
    ],
    "Power with even clusters": [
        Trial(12, 20, 0.05),
        Trial(12, 5, 0.3),
        Trial(18, 20, 0.1, ratio=2),
        Trial(40, 10, 0.1, power=0.9),
    ],
    "Power with ties": [
        Trial(12, 20, 0.05, probabilities=GRADES),
        Trial(20, 15, 0.1, probabilities=HALF_ZERO),
        Trial(100, 4, 0.5, probabilities=GRADES),
    ],
    "Power with uneven clusters": [
        Trial(12, 20, 0.05, 0.6),
        Trial(12, 30, 0.1, 0.4, GRADES),
        Trial(24, 20, 0.1, 0.6, HALF_ZERO, power=0.9),
        Trial(30, 20, 0.1, 0.8),
        Trial(60, 20, 0.05, 1.0),
        Trial(12, 50, 0.02, 1.0),
    ],
}
DESIGNS = {
    "200 patients with 4 visits": (200, 4, 0.6, 0.0),
    "60 uneven clinics of 10": (60, 10, 0.15, 0.5),
    "30 uneven clinics of 20": (30, 20, 0.05, 0.5),
    "12 clinics of 20": (12, 20, 0.1, 0.0),
}
TRUE = true_concordance()
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "With an odds ratio beyond")  # One design is meant to be.
    PLANS = {name: {one: one.plan() for one in trials} for name, trials in TRIALS.items()}
SCENARIOS = [
    *(Scenario(name, partial(power, plans), {}) for name, plans in PLANS.items()),
    *(
        Scenario(name, partial(described, one), {"ICC": one[2], **TRUE})
        for name, one in DESIGNS.items()
    ),
    Scenario(
        "Nested clusters", nested, {"ICC within site": 0.1, "ICC within id": 0.6, "c": TRUE["c"]}
    ),
    Scenario("Random effects", mixed, {"ICC": 0.5}),
]

if __name__ == "__main__":
    harness.main("planning", SCENARIOS)
