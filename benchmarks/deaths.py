"""Simulations of death as the worst outcome: a drug that keeps the frail alive, and two others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from benchmarks import harness
from benchmarks.harness import COLUMNS, Record, Scenario
from cpmgee import cpmgee

VISITS, LIVING, SURVIVAL = np.arange(5.0), "y ~ arm * t + x", "end ~ arm + x"
#: The drug's hazard ratio may change at this time.
TURN = 1.5
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_X, _U = (one.ravel() for one in np.meshgrid(_NODES, _NODES))
_SHARES = np.outer(_WEIGHTS, _WEIGHTS).ravel() / _WEIGHTS.sum() ** 2


@dataclass(frozen=True)
class Mortal:
    """A trial in which frailty raises both the outcome and the hazard of death.

    The drug multiplies the hazard by ``early`` until `TURN`, and by ``late`` after. It leaves the
    outcome alone.
    """

    early: float = 0.5
    late: float = 0.5

    def draw(self, rng: np.random.Generator, count: int = 300) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the visits attended, and the patients."""
        x, u = rng.normal(size=(2, count))
        patients = pd.DataFrame({"id": np.arange(count), "arm": np.arange(count) % 2, "x": x})
        early, late = np.where(patients["arm"], [[self.early], [self.late]], 1.0)
        spent = rng.exponential(size=count) / _hazard(x, u)
        death = np.where(spent < early * TURN, spent / early, TURN + (spent - early * TURN) / late)
        last_contact = rng.uniform(2, 8, count)
        patients["end"], patients["died"] = np.minimum(death, last_contact), death < last_contact
        rows = patients.merge(pd.DataFrame({"t": VISITS}), how="cross")
        latent = _centre(x[rows["id"]], u[rows["id"]], rows["t"]) + 0.7 * rng.normal(size=len(rows))
        came = (rows["t"] == 0) | (rng.random(len(rows)) > 0.15)
        return rows.assign(y=np.exp(latent / 2))[came & (rows["t"] < rows["end"])], patients

    def alive(self, arm: int, t: Any) -> np.ndarray:
        """Return the chance of being alive, at each time and node of (x, u)."""
        early, late = (self.early, self.late) if arm else (1, 1)
        spent = early * np.minimum(t, TURN) + late * np.maximum(t - TURN, 0)
        return np.exp(-np.multiply.outer(spent, _hazard(_X, _U)))

    def cdf(self, arm: int, t: float, y: Any) -> Any:
        """Return the chance of being alive with an outcome of at most y."""
        z = np.subtract.outer(2 * np.log(y), _centre(_X, _U, t)) / 0.7
        return special.ndtr(z) @ (self.alive(arm, t) * _SHARES)

    def median(self, arm: int, t: float) -> float:
        """Return the median, with the dead highest."""
        return optimize.brentq(lambda y: self.cdf(arm, t, y) - 0.5, 1e-3, 1e3)

    def win_odds(self, t: float, by_time: bool = False) -> float:
        """Return the odds that a treated patient is worse off than a control."""
        control, treated = (self.cdf(arm, t, np.exp(np.linspace(-6, 6, 1201))) for arm in (0, 1))
        times = np.linspace(0, t, 801 if by_time else 2)
        alive = [self.alive(arm, times) @ _SHARES for arm in (0, 1)]
        index = (control[1:] + control[:-1]) @ np.diff(treated) / 2
        index -= (alive[0][1:] + alive[0][:-1]) @ np.diff(alive[1]) / 2
        return index / (1 - index)

    def truth(self, t: float) -> dict[str, float]:
        """Return the targets of `estimates`."""
        dead = [1 - self.alive(arm, t) @ _SHARES for arm in (0, 1)]
        found = {
            "treated, alive and at most 2": self.cdf(1, t, 2.0),
            "treated, dead": dead[1],
            "treated, median": self.median(1, t),
            "control, median": self.median(0, t),
            "difference in dead": dead[1] - dead[0],
            "difference in alive and at most 2": self.cdf(1, t, 2.0) - self.cdf(0, t, 2.0),
            "win odds": self.win_odds(t),
            "win odds, earlier is worse": self.win_odds(t, by_time=True),
        }
        return {f"{name}, t = {t:g}": float(np.round(one, 12)) for name, one in found.items()}


def _hazard(x: Any, u: Any) -> Any:
    return 0.1 * np.exp(0.3 * x + 0.8 * u)


def _centre(x: Any, u: Any, t: Any) -> Any:
    return 0.5 * x + u + 0.2 * t


def estimates(
    design: Mortal, times: list[float], stratify: bool, rng: np.random.Generator
) -> Iterator[Record]:
    """Analyse one trial with proportional hazards, and if asked with the arms as strata too."""
    visits, patients = design.draw(rng)
    living = cpmgee(LIVING, visits, groups="id", time="t")
    for name, strata in [("proportional hazards", None), ('strata="arm"', "arm")][: 1 + stratify]:
        join = partial(living.with_death, SURVIVAL, patients, event="died", worst="high")
        both, by_time = (join(strata=strata, earlier_is_worse=flag) for flag in (False, True))
        ask = {"variable": "arm", "by": "t", "at": times}
        under, dead = both.marginal(which="cdf", y=2, **ask), both.marginal(which="dead", **ask)
        medians = both.marginal(**ask).summary_frame().replace("dead", np.inf).astype(float)
        odds = {"kind": "win_odds", "adjust": None}
        tables = {
            "treated, alive and at most 2": under.summary_frame().xs(1, level="arm"),
            "treated, dead": dead.summary_frame().xs(1, level="arm"),
            "treated, median": medians.xs(1, level="arm"),
            "control, median": medians.xs(0, level="arm"),
            "difference in dead": dead.pairwise(adjust=None),
            "difference in alive and at most 2": under.pairwise(adjust=None),
            "win odds": under.pairwise(**odds),
            "win odds, earlier is worse": by_time.marginal(**ask).pairwise(**odds),
        }
        for target, table in tables.items():
            for t, row in zip(times, table[COLUMNS].to_numpy(), strict=True):
                yield (name, f"{target}, t = {t:g}", *row)


def scenario(name: str, design: Mortal, times: list[float], stratify: bool, only: Any) -> Scenario:
    """Return a scenario with the targets whose names hold any of some words."""
    truth = {k: one for t in times for k, one in design.truth(t).items() if any(map(k.count, only))}
    nulls = {k: float("odds" in k) for k in truth if k.startswith(("win", "difference"))}
    return Scenario(name, partial(estimates, design, times, stratify), truth, nulls=nulls)


SCENARIOS = [
    scenario("The drug halves the hazard", Mortal(), [2, 4], False, [","]),
    scenario("The drug does nothing", Mortal(1, 1), [4], False, ["difference", "odds"]),
    scenario("The hazards cross", Mortal(2, 0.2), [1, 4], True, ["in dead", "odds, t"]),
]

if __name__ == "__main__":
    harness.main("deaths", SCENARIOS)
