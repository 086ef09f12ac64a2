"""Simulations of the contrasts and of the proportional-odds test, at 200 clusters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from benchmarks import harness, truth
from benchmarks.harness import Record, Scenario
from cpmgee import CPMGEEResults, cpmgee, datasets

fit = partial(cpmgee, "y ~ x + t", groups="id", time="visit")
QUANTITIES: dict[str, dict[str, Any]] = {
    "mean": {"which": "mean"},
    "median": {"which": "median"},
    "0.75 quantile": {"which": "quantile", "q": 0.75},
    "P(Y > 5)": {"which": "exceedance", "y": 5},
}
POPULATION = pd.DataFrame({"x": stats.norm.ppf((np.arange(20) + 0.5) / 20)})
#: What is compared: x = 1 with x = 0 at one time, and a population at the last and first visit.
SETTINGS = {
    False: (truth.AT, truth.AT.assign(x=0.0)),
    True: (POPULATION.assign(t=1.0), POPULATION.assign(t=0.0)),
}


def true_quantity(rows: pd.DataFrame, which: str, q: float = 0.5, y: float = 0.0) -> float:
    """Return a quantity of the true distribution, averaged over the rows."""
    eta = (rows["x"] + rows["t"]).to_numpy()
    if which == "mean":
        return np.mean([truth.true_mean(one) for one in eta])
    if which == "exceedance":
        return stats.logistic.sf(truth.latent_of(y) - eta).mean()
    return truth.outcome(optimize.brentq(lambda u: stats.logistic.cdf(u - eta).mean() - q, -20, 20))


def contrasts(average: bool, rng: np.random.Generator) -> Iterator[Record]:
    """Estimate every kind of contrast."""

    def targets(res: CPMGEEResults) -> dict[str, pd.Series]:
        return {
            f"{name} {kind}": res.contrast(
                *SETTINGS[average], **QUANTITIES[name], kind=kind, average=average
            ).iloc[0]
            for name, kind in product(QUANTITIES, ("difference", "ratio"))
        }

    data = datasets.simulate(200, rng=rng)
    yield from harness.records("independence", partial(fit, data), targets)
    yield from harness.records("onestep", partial(fit, data, cov_struct="exchangeable"), targets)


def contrast_scenario(name: str, average: bool) -> Scenario:
    """Describe the contrasts between one pair of settings."""
    values = {}
    for quantity, options in QUANTITIES.items():
        first, second = (true_quantity(rows, **options) for rows in SETTINGS[average])
        values |= {f"{quantity} difference": first - second, f"{quantity} ratio": first / second}
    return Scenario(name, partial(contrasts, average), values)


def proportional_odds(scale: float, rng: np.random.Generator) -> Iterator[Record]:
    """Test data whose errors have a scale of exp(scale * x)."""
    data = datasets.simulate(200, rng=rng)
    eta = data["x"] + data["t"]
    data["y"] = eta + (data["latent"] - eta) * np.exp(scale * data["x"])
    for name, p_value in fit(data).test_proportional_odds().table["pvalue"].items():
        yield ("4 cuts", name, p_value, np.nan, np.nan, np.nan)


SCENARIOS = [
    contrast_scenario("Contrasts of x = 1 with x = 0", average=False),
    contrast_scenario("Contrasts of t = 1 with t = 0, averaged over x", average=True),
    Scenario("Proportional odds hold", partial(proportional_odds, 0.0), {}),
    Scenario("The scale is exp(0.3 x)", partial(proportional_odds, 0.3), {}),
    Scenario("The scale is exp(0.6 x)", partial(proportional_odds, 0.6), {}),
]

if __name__ == "__main__":
    harness.main("inference", SCENARIOS)
