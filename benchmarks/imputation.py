"""Simulations of the trial tutorial's analysis under dropout, beside a mixed model (MMRM)."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import dropout_designs as designs
from benchmarks import harness, mmrm
from benchmarks.dropout_designs import Design
from benchmarks.harness import Record, Scenario
from cpmgee import ImputedVisits, cpmgee, impute_visits

REPLICATIONS = 500
#: The tutorial's analysis.
MODEL = "y ~ (arm + np.log(base)) * C(visit)"
OPTIONS = {"scale": "~ arm * visit", "link": "probit", "cov_type": "small_sample"}
NULLS = {"difference in means": 0.0, "difference in medians": 0.0, "index": 0.5, "log ratio": 0.0}
RULES = ["jump_to_reference", "copy_reference", "copy_increments"]
DELTA = 0.5


def effects(name: str, res: Any, wanted: Sequence[str], arms: bool = True) -> Iterator[Record]:
    """Yield those wanted of the last visit's means, medians and index, perhaps with each arm's."""
    found = {}
    for which in [one for one in wanted if one != "index"] or ["median"]:
        averages = res.marginal("arm", at={"visit": 5}, which=which)
        if which in wanted and arms:
            table = averages.summary_frame()
            found |= {f"control {which}": table.iloc[0], f"treated {which}": table.iloc[1]}
        if which in wanted:
            found[f"difference in {which}s"] = averages.pairwise().iloc[0]
    if "index" in wanted:
        found["index"] = averages.pairwise(kind="probabilistic_index").iloc[0]
    for target, row in found.items():
        if row[harness.COLUMNS].notna().all():  # A median near a detection limit has no interval.
            yield (name, target, *row[harness.COLUMNS])


def mixed_models(data: pd.DataFrame) -> Iterator[Record]:
    """Fit MMRM to the values and to their logs. One under a limit is replaced by half of it."""
    y = (data["y"] / np.where(data["flag"], 2, 1)).to_numpy().reshape(-1, 5)
    arm, base = data[["arm", "base"]].to_numpy()[::5].T
    rows = np.array([[1, 1, base.mean()], [0, 1, 0]])
    with suppress(np.linalg.LinAlgError):  # A huge value may keep the covariance from settling.
        mean, difference = mmrm.at_last_visit(y, np.column_stack([arm**0, arm, base]), rows)
        yield ("MMRM, raw", "treated mean", *mean)
        yield ("MMRM, raw", "difference in means", *difference)
    exog = np.column_stack([arm**0, arm, np.log(base)])
    yield ("MMRM, logs", "log ratio", *mmrm.at_last_visit(np.log(y), exog, rows[1:])[0])


def imputed(data: pd.DataFrame, m: int, rng: np.random.Generator) -> tuple[ImputedVisits, bool]:
    """Impute as the tutorial does, and say whether that warned of values pressing on an end."""
    censored = "flag" if data["flag"].any() else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        visits = impute_visits(
            "y ~ arm + np.log(base)", data, groups="id", time="visit", m=m, rng=rng,
            censored=censored, progress=False,
        )  # fmt: skip
    return visits, any("press against" in str(one.message) for one in caught)


def at_random(
    design: Design, m: int, wanted: Sequence[str], serial: bool, rng: np.random.Generator
) -> Iterator[Record]:
    """Analyse one trial by imputation and by MMRM, and perhaps by a working correlation."""
    data = design(rng)
    visits, warned = imputed(data, m, rng)
    for record in effects("imputed", visits.fit(MODEL, progress=False, **OPTIONS), wanted):
        yield (*record, warned)
    yield from mixed_models(data)
    if serial:
        res = cpmgee(MODEL, data, groups="id", time="visit", cov_struct="serial")
        yield from effects("serial", res, ["mean", "index"])


def under_rules(m: int, rng: np.random.Generator) -> Iterator[Record]:
    """Estimate the arms' differences under each assumption, with and without a model."""
    visits = imputed(designs.RULES(rng), m, rng)[0]
    assumed = {rule: visits.assuming(rule, reference={"arm": 0}) for rule in RULES}
    assumed["delta"] = visits.assuming(delta=DELTA, where="arm == 1")
    for rule, own in assumed.items():
        last = pd.concat(own.datasets).query("visit == 5")
        plain = designs.true_values(*(np.log(last["y"][last["arm"] == arm]) for arm in (1, 0)))
        found = [("completed data", target, one, *[np.nan] * 3) for target, one in plain.items()]
        if rule in RULES:
            res = own.fit(MODEL, progress=False, **OPTIONS)
            found += effects("imputed", res, ["mean", "median", "index"], arms=False)
        if rule == RULES[0]:
            res = own.fit(MODEL, progress=False, **OPTIONS | {"scale": "~ visit"})
            found += effects("imputed, one spread for both arms", res, ["mean"], arms=False)
        for name, target, *figures in found:
            yield (name, f"{rule}: {target}", *figures)


def rescue_slope(m: int, rng: np.random.Generator) -> Iterator[Record]:
    """Estimate the baseline's log odds ratio, in the model that is true of the Rescue design."""
    data, formula = designs.RESCUE(rng), "y ~ np.log(base) + visit + arm:visit"
    fits = {
        "serial": cpmgee(formula, data, groups="id", time="visit", cov_struct="serial"),
        "imputed": imputed(data, m, rng)[0].fit(formula, progress=False),
    }
    for name, res in fits.items():
        yield (name, "baseline", *res.summary_frame().loc["np.log(base)", harness.COLUMNS])


def notes(design: Design, rng: np.random.Generator) -> Iterator[Record]:
    """Say which notes the summary of a `Serial` fit has, as a p-value of 0 or 1."""
    formula = "y ~ arm * visit + np.log(base)"
    res = cpmgee(formula, design(rng), groups="id", time="visit", cov_struct="serial")
    text = " ".join(str(res.summary()).split())
    for note in ("Leaving depends on the last outcome", "The independence fit clearly disagrees"):
        yield ("serial", note, float(note not in text), np.nan, np.nan, np.nan)


def scenarios(count: int = 2 * 10**6) -> list[Scenario]:
    """Return the scenarios, with true values from that many simulated patients an arm."""
    every, ranks = ["mean", "median", "index"], ["median", "index"]
    gaps, limit = replace(designs.PLAIN, gaps=0.15), replace(designs.PLAIN, limit=-0.387)
    found = [
        Scenario(name, partial(at_random, design, *how), design.truth(count), nulls=NULLS)
        for name, design, *how in [
            ("Fanning", designs.FANNING, 10, every, True),
            ("Widening", designs.WIDENING, 5, every, False),
            ("Plain", designs.PLAIN, 3, every, False),
            ("Rescue", designs.RESCUE, 3, every, False),
            ("Normal", designs.NORMAL, 20, ["index"], False),
            ("Plain, with 15% gaps", gaps, 3, ranks, False),
            ("Plain, with 30% under a detection limit", limit, 3, ranks, False),
        ]
    ]
    truth = {}
    for name, rule, delta in [
        *((one, one, 0.0) for one in RULES),
        ("delta", "missing_at_random", DELTA),
    ]:
        arms = designs.after_leaving(rule, designs.RULES, designs.RULES_COVARIANCE, count, delta)
        values = designs.true_values(*arms)
        truth |= {f"{name}: {target}": values[target] for target in values if target in NULLS}
    nulls = {target: 0.5 for target in truth if target.endswith("index")}
    return [
        *found,
        Scenario("Departures from dropout at random", partial(under_rules, 2), truth, nulls=nulls),
        Scenario("Rescue, a covariate's slope", partial(rescue_slope, 2), {"baseline": 0.6 / 0.25}),
        *(
            Scenario(f"The summary's notes: {name}", partial(notes, design), {})
            for name, design in [
                ("Widening", designs.WIDENING),
                ("Normal", designs.NORMAL),
                ("Normal, leaving by arm alone", designs.HARMLESS),
            ]
        ),
    ]


if __name__ == "__main__":
    harness.main("imputation", scenarios(), REPLICATIONS)
