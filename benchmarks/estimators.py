"""Simulations of the links, few clusters, dropout and detection limits."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import harness, truth
from benchmarks.harness import Record, Scenario
from cpmgee import CPMGEEResults, cpmgee, datasets, dropout_weights

fit = partial(cpmgee, "y ~ x + t", groups="id", time="visit")
SLOPES = {"x": 1.0, "t": 1.0}


def links(link: str, rng: np.random.Generator) -> Iterator[Record]:
    """Fit the right link with each working correlation, at 200 clusters."""
    data = datasets.simulate(200, link=link, transform="identity", rng=rng)
    for structure in ("independence", "exchangeable", "ar1", "unstructured"):
        run = partial(fit, data, link=link, cov_struct=structure, method="scores")
        yield from harness.records(structure, run, truth.slopes)


def few_clusters(rng: np.random.Generator) -> Iterator[Record]:
    """Compare the covariances at 30 clusters."""
    data = datasets.simulate(30, rng=rng)
    fits = {
        "independence": partial(fit, data),
        "onestep": partial(fit, data, cov_struct="exchangeable"),
        "scores": partial(fit, data, cov_struct="exchangeable", method="scores"),
    }
    for name, run in fits.items():
        yield from harness.records(name, run, truth.all_targets)
        for cov_type in ("bias_reduced", "jackknife"):
            yield from harness.records(
                f"{name}, {cov_type}", partial(run, cov_type=cov_type), truth.all_targets
            )

    def bootstrap() -> CPMGEEResults:
        return fit(data).bootstrap(100, rng=rng, progress=False)

    yield from harness.records("independence, bootstrap", bootstrap, truth.all_targets)


def dropout(rng: np.random.Generator) -> Iterator[Record]:
    """Let those with a high last outcome leave, at 1000 clusters of six planned visits."""
    data = datasets.simulate(1000, visits=6, rng=rng)
    last = data.groupby("id")["y"].shift()
    stays = last.isna() | (rng.random(len(data)) < special.expit(2.8 - 0.4 * np.log(last)))
    seen = data[stays.groupby(data["id"]).cummin()]
    planned = dropout_weights("y ~ np.log(lag(y))", seen, groups="id", time="visit").data
    yield from harness.records("independence", partial(fit, seen), truth.all_targets)
    for structure in ("independence", "exchangeable"):
        run = partial(fit, planned, weights="weight", cov_struct=structure)
        yield from harness.records(f"weighted, {structure}", run, truth.all_targets)


def detection_limits(
    lower: list[float], upper: list[float], rng: np.random.Generator
) -> Iterator[Record]:
    """Give each of three sites its own limits, at 200 clusters."""
    data = datasets.simulate(200, rng=rng)
    site = data["id"].to_numpy() % 3
    low, high = np.array(lower)[site], np.array(upper)[site]
    data = data.assign(y=data["y"].clip(low, high), flag=1 * (data["y"] > high) - (data["y"] < low))

    def targets(res: CPMGEEResults) -> dict[str, pd.Series]:
        return {**truth.slopes(res), **truth.conditional(res)}

    for structure in ("independence", "exchangeable"):
        yield from harness.records(
            structure, partial(fit, data, censored="flag", cov_struct=structure), targets
        )


def limits_scenario(name: str, lower: list[float], upper: list[float]) -> Scenario:
    """Describe a set of limits, with the share that they censor in its name."""
    data = datasets.simulate(200_000, rng=0)["y"].to_numpy()[:, None]
    share = ((data < lower) | (data > upper)).mean()
    values = {target: value for target, value in truth.true_values().items() if target != "mean"}
    return Scenario(
        f"{name}, {share:.0%} censored", partial(detection_limits, lower, upper), values
    )


SCENARIOS = [
    *(Scenario(f"The {link} link", partial(links, link), SLOPES) for link in truth.ERRORS),
    Scenario("30 clusters", few_clusters, truth.true_values()),
    Scenario("Dropout after a high outcome", dropout, truth.true_values()),
    limits_scenario("Three lower limits", [2.3, 3.8, 5.0], [np.inf] * 3),
    limits_scenario("Two lower limits and an upper one", [2.8, 4.2, 0.0], [np.inf, np.inf, 6.0]),
]

if __name__ == "__main__":
    harness.main("estimators", SCENARIOS)
