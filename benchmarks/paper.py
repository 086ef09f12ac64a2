"""The simulations of Tian et al. (2023), and one with a copula that is not Gaussian."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks import harness, truth
from benchmarks.harness import Record, Scenario
from cpmgee import Exchangeable, cpmgee, datasets

INDEPENDENCE, ONESTEP, FLOORED = "independence", "onestep", "iterated, alpha 0.05"


def replicate(
    design: dict[str, Any], fitting: dict[str, Any], with_oracle: bool, rng: np.random.Generator
) -> Iterator[Record]:
    """Fit one data set with each estimator, under the errors' own correlation structure."""
    data = datasets.simulate(**design, rng=rng)
    fit = partial(cpmgee, "y ~ x + t", data, groups="id", time="visit", **fitting)
    structure = design.get("structure", "exchangeable")
    estimators: dict[str, dict[str, Any]] = {INDEPENDENCE: {}}
    if fitting.get("method") == "iterated":
        estimators["iterated"] = {"cov_struct": structure}
        # R's repolr, which the paper used, never lets alpha fall under 0.05.
        estimators[FLOORED] = {"cov_struct": Exchangeable(0.05)}
    else:
        estimators |= {
            method: {"cov_struct": structure, "method": method} for method in (ONESTEP, "scores")
        }
    for name, options in estimators.items():
        yield from harness.records(name, partial(fit, **options), truth.all_targets)
    if with_oracle:
        for target, estimate in zip("xt", truth.oracle(data), strict=True):
            yield ("oracle", target, estimate, np.nan, np.nan, np.nan)


def scenario(
    name: str,
    published: dict[tuple[str, str], str] | None = None,
    fitting: dict[str, Any] | None = None,
    **design: Any,
) -> Scenario:
    """Describe a departure from the primary setting, whose data it shares if it can."""
    values = truth.true_values(**design)
    if design.get("link") == "probit":
        # No logit slope is true here. The usual stand-in matches the errors' standard deviations.
        values.update(x=np.pi / np.sqrt(3), t=np.pi / np.sqrt(3))
    run = partial(replicate, design, fitting or {}, name == "Primary setting")
    return Scenario(name, run, values, published or {}, None if design else "Primary setting")


def time_slope(independence: str, correlated: str) -> dict[tuple[str, str], str]:
    """Return the paper's figures for the time slope, as bias % / SD / coverage."""
    return {(INDEPENDENCE, "t"): independence, (ONESTEP, "t"): correlated}


SCENARIOS = [
    scenario(
        "Primary setting",
        {
            **time_slope("0.3 / .091 / .942", "3.0 / .069 / .910"),
            (INDEPENDENCE, "x"): "SD .054",
            (ONESTEP, "x"): "SD .052",
            ("oracle", "x"): "SD .050",
            ("oracle", "t"): "SD .060",
            (INDEPENDENCE, "mean"): "SD .139",
            (INDEPENDENCE, "median"): "SD .132",
            (INDEPENDENCE, "F(5)"): "SD .016",
        },
    ),
    scenario("100 clusters", time_slope("1.5 / .287 / .945", "40.4 / .320 / .556"), n_clusters=100),
    scenario("200 clusters", time_slope("SD .195", "16.6 / .176 / .790"), n_clusters=200),
    scenario("500 clusters", time_slope("SD .122", "5.9 / .098 / .911"), n_clusters=500),
    scenario("50 bins", time_slope("", "0.8 / .068"), {"bins": 50}),
    scenario("100 bins", time_slope("", "1.2 / .068"), {"bins": 100}),
    scenario("200 bins", time_slope("", "2.1 / .068"), {"bins": 200}),
    scenario("300 bins", time_slope("", "3.0 / .069 / .910"), {"bins": 300}),
    scenario("Rounded to 1 decimal", fitting={"decimals": 1}),
    scenario(
        "Rounded to whole numbers",
        {(ONESTEP, "median"): "coverage .244", (ONESTEP, "F(5)"): "coverage .004"},
        {"decimals": 0},
    ),
    scenario("Complete data", visits=6),
    scenario("Up to twelve visits", time_slope("SD .046", "2.5 / .035 / .886"), visits=(2, 12)),
    scenario("Correlation 0.3", time_slope("SD .092", "2.9 / .086 / .936"), correlation=0.3),
    scenario("AR1 errors", time_slope("SD .109", "0.5 / .103 / .946"), structure="ar1"),
    scenario("Time slope 0", beta_t=0.0),
    scenario("Time slope 0.5", beta_t=0.5),
    scenario("Time slope 2", beta_t=2.0),
    scenario("Identity transformation", transform="identity"),
    scenario("Wrong link: normal errors", link="probit"),
    scenario("Clayton copula", copula="clayton"),
    scenario(
        "Fully iterated, 300 bins",
        {(FLOORED, "t"): "0.3 / .081 / .943"},
        {"bins": 300, "method": "iterated"},
    ),
]

if __name__ == "__main__":
    harness.main("paper", SCENARIOS)
