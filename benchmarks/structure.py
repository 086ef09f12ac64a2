"""Simulations in which the simple model fails: unequal spreads, strata and nested clusters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from benchmarks import harness, truth
from benchmarks.harness import Record, Scenario
from cpmgee import CPMGEEResults, cpmgee

#: The treated arm's shift and spread on the latent scale.
SHIFT, SPREAD = 0.5, 1.5
ARMS = {"arm": 1, "x": 0.0}, {"arm": 0, "x": 0.0}


def outcome(latent: Any) -> Any:
    """Return the skewed outcome that a latent one stands for."""
    return np.exp(latent / 6)


def errors(rng: np.random.Generator, *levels: tuple[Any, float]) -> Any:
    """Return logistic errors whose Gaussian copula has a share for each level's ids."""
    shared = sum(np.sqrt(share) * rng.normal(size=ids.max() + 1)[ids] for ids, share in levels)
    own = np.sqrt(1 - sum(share for _, share in levels)) * rng.normal(size=len(shared))
    return special.logit(special.ndtr(shared + own))


def differences(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Contrast the arms' means and outer quantiles."""
    low, high = (row for _, row in res.contrast(*ARMS, "quantile", q=[0.1, 0.9]).iterrows())
    return {"mean": res.contrast(*ARMS).iloc[0], "0.1 quantile": low, "0.9 quantile": high}


def wider(rng: np.random.Generator) -> Iterator[Record]:
    """Fit 200 patients with two to six visits, whose spread is wider in one arm."""
    patient = np.repeat(np.arange(200), rng.integers(2, 7, 200))
    data = pd.DataFrame({"id": patient, "arm": patient % 2, "x": rng.normal(size=len(patient))})
    spread = np.where(data["arm"], SPREAD, 1.0)
    data["y"] = outcome(
        SHIFT * data["arm"] + 0.5 * data["x"] + spread * errors(rng, (patient, 0.5))
    )
    for name, formula, options in [
        ("neither", "y ~ arm + x", {}),
        ("scale", "y ~ arm + x", {"scale": "~ arm"}),
        ("strata", "y ~ arm:x + x", {"strata": "arm"}),
    ]:
        for method, structure in (("independence", None), ("scores", "exchangeable")):
            fit = partial(cpmgee, formula, data, groups="id", cov_struct=structure, method="scores")
            yield from harness.records(f"{name}, {method}", partial(fit, **options), differences)


def true_differences() -> dict[str, float]:
    """Return what `differences` estimates."""

    def gap(error: float) -> float:
        return outcome(SHIFT + SPREAD * error) - outcome(error)

    mean = integrate.quad(
        lambda error: gap(error) * stats.logistic.pdf(error), -200, 200, points=[0]
    )
    return {"mean": mean[0], **{f"{q} quantile": gap(special.logit(q)) for q in (0.1, 0.9)}}


def sites(rng: np.random.Generator) -> Iterator[Record]:
    """Fit 40 sites of uneven size, with a treatment by patient and a policy by site."""
    sizes = np.ceil(rng.lognormal(np.log(8) - 0.32, 0.8, 40)).astype(int)
    patient = np.repeat(np.arange(sizes.sum()), rng.integers(2, 6, sizes.sum()))
    site = np.repeat(np.arange(40), sizes)[patient]
    data = pd.DataFrame({"site": site, "id": patient, "policy": site % 2})
    data = data.assign(
        arm=rng.integers(2, size=sizes.sum())[patient], t=data.groupby("id").cumcount() / 4
    )
    latent = 0.5 * data[["arm", "policy", "t"]].sum(axis=1) + errors(
        rng, (site, 0.2), (patient, 0.4)
    )
    fit = partial(cpmgee, "y ~ arm + policy + t", data.assign(y=outcome(latent)), method="scores")
    nested = partial(fit, groups=["site", "id"], cov_type="small_sample")
    for name, one in {
        "independence": nested,
        "exchangeable": partial(nested, cov_struct="exchangeable"),
        "nested": partial(nested, cov_struct="nested"),
        "patients alone": partial(fit, groups="id", cov_struct="exchangeable"),
    }.items():
        yield from harness.records(name, one, truth.slopes)


def small_strata(rng: np.random.Generator) -> Iterator[Record]:
    """Cut 600 independent rows into ever smaller strata."""
    data = pd.DataFrame({"x": rng.normal(size=600)})
    data["y"] = data["x"] + rng.logistic(size=600)
    for size in (600, 50, 20, 10):
        fit = partial(cpmgee, "y ~ x", data, strata=data.index // size)
        yield from harness.records(f"{size} rows a stratum", fit, truth.slopes)


SCENARIOS = [
    Scenario("A wider spread in one arm", wider, true_differences()),
    Scenario("Patients within 40 sites", sites, {"arm": 0.5, "policy": 0.5, "t": 0.5}),
    Scenario("Small strata", small_strata, {"x": 1.0}),
]

if __name__ == "__main__":
    harness.main("structure", SCENARIOS)
