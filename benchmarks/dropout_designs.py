"""Two-arm trials with five visits and dropout at random, and the true values at the last visit.

The outcome is exp(L), and the log of its baseline is b.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

TIMES = np.arange(1, 6) / 5
_GAPS = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
#: Of the baseline and the five visits.
CORRELATION = np.where(_GAPS == 0, 1.0, 0.4 + 0.4 * 0.7**_GAPS)
Paths = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Design:
    """A trial.

    Attributes
    ----------
    patients : int
    untreated : callable
        Takes a count and a generator, and returns b, (N,), and L without treatment, (N, 5).
    effect : float
        The drug adds this times the time to L.
    leaving : callable
        The chance of leaving after each visit, given L and the (N, 1) arm.
    gaps : float
        The chance of missing any one visit, for no reason.
    limit : float
        The lower detection limit of L.
    """

    patients: int
    untreated: Callable[[int, np.random.Generator], Paths]
    effect: float
    leaving: Callable[[np.ndarray, np.ndarray], np.ndarray]
    gaps: float = 0.0
    limit: float = -np.inf

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Return the arm, b, L, and whether each visit comes after the patient has left."""
        arm, (b, latent) = np.arange(count) % 2, self.untreated(count, rng)
        latent = latent + self.effect * np.outer(arm, TIMES)
        leaves = rng.random(latent.shape) < self.leaving(latent, arm[:, None])
        return arm, b, latent, np.cumsum(leaves, axis=1) > leaves

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return one trial, with a missing outcome at each missed visit."""
        arm, b, latent, gone = self.draw(self.patients, rng)
        missed = gone | (rng.random(latent.shape) < self.gaps)
        patient, visit = np.indices(latent.shape).reshape(2, -1)
        data = {"id": patient, "visit": visit + 1, "arm": arm[patient], "base": np.exp(b)[patient]}
        y = np.where(missed, np.nan, np.exp(np.maximum(latent, self.limit)))
        flag = -1 * (~missed & (latent < self.limit))
        return pd.DataFrame(data).assign(y=y.ravel(), flag=flag.ravel())

    def truth(self, count: int) -> dict[str, float]:
        """Return the true values, from ``count`` patients who are followed under both arms."""
        control = self.untreated(count, np.random.default_rng(0))[1][:, -1]
        arms = np.array([control + self.effect, control])
        index = true_values(*np.maximum(arms, self.limit))[
            "index"
        ]  # Values under a limit are tied.
        return true_values(*arms) | {"index": index, "log ratio": self.effect}


def true_values(treated: np.ndarray, control: np.ndarray) -> dict[str, float]:
    """Return the targets, from large samples of L in each arm."""
    means, medians = (
        [summary(np.exp(one)) for one in (treated, control)] for summary in (np.mean, np.median)
    )
    treated, control = np.sort(treated), np.sort(control)
    under = sum(np.searchsorted(control, treated, side).mean() for side in ("left", "right"))
    return {
        "control mean": means[1],
        "treated mean": means[0],
        "difference in means": means[0] - means[1],
        "control median": medians[1],
        "treated median": medians[0],
        "difference in medians": medians[0] - medians[1],
        "index": under / (2 * len(control)),
    }


def fanning(count: int, rng: np.random.Generator) -> Paths:
    """Give each patient a level and a slope."""
    level, slope = rng.normal(0, 0.5, (2, count, 1))
    paths = level + 1.2 * slope * np.append(0, TIMES) + 0.25 * rng.normal(size=(count, 6))
    return paths[:, 0], paths[:, 1:]


def plain(count: int, rng: np.random.Generator, last_spread: float = 1.0) -> Paths:
    """Add logistic errors, joined by a Gaussian copula, to a share of the baseline."""
    b = rng.normal(0, 0.6, count)
    normal = rng.normal(size=(count, 5)) @ np.linalg.cholesky(CORRELATION[1:, 1:]).T
    errors = special.logit(special.ndtr(normal)) * np.linspace(1, last_spread, 5)
    return b, 0.6 * b[:, None] + 0.25 * errors


def normal(count: int, rng: np.random.Generator, last_spread: float = 1.0) -> Paths:
    """Make b and L jointly normal."""
    paths = rng.normal(size=(count, 6)) @ np.linalg.cholesky(normal_covariance(last_spread)).T
    return paths[:, 0], paths[:, 1:]


def normal_covariance(last_spread: float) -> np.ndarray:
    """Return their covariance, (6, 6)."""
    sd = 0.6 * np.linspace(1, last_spread, 6)
    return CORRELATION * np.outer(sd, sd)


def after_leaving(
    rule: str, design: Design, covariance: np.ndarray, count: int, delta: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the last L of treated and control patients of a normal design, under a rule.

    This follows Carpenter, Roger and Kenward (2013): a patient who leaves has a joint normal
    distribution with the rule's means, and the later visits are drawn given the earlier ones.
    """
    rng = np.random.default_rng(0)
    arm, b, latent, gone = design.draw(2 * count, rng)
    paths, own = np.column_stack([b, latent]), design.effect * np.append(0, TIMES)
    for seen in range(2, 6):  # The values known, with the baseline.
        who = (arm == 1) & ((~gone).sum(axis=1) == seen - 1)
        before, last = {
            "missing_at_random": (own[:seen], own[-1]),
            "jump_to_reference": (own[:seen], 0.0),
            "copy_reference": (0.0, 0.0),
            "copy_increments": (own[:seen], own[seen - 1]),
        }[rule]
        slopes = np.linalg.solve(covariance[:seen, :seen], covariance[:seen, -1])
        sd = np.sqrt(covariance[-1, -1] - slopes @ covariance[:seen, -1])
        paths[who, -1] = rng.normal(last + (paths[who, :seen] - before) @ slopes, sd)
        paths[who, -1] += delta * np.sqrt(
            covariance[-1, -1] - covariance[0, -1] ** 2 / covariance[0, 0]
        )
    return paths[arm == 1, -1], paths[arm == 0, -1]


def _after_high_values(latent: np.ndarray, arm: np.ndarray) -> np.ndarray:
    return special.expit(-2.6 + 1.5 * latent)


FANNING = Design(600, fanning, 0.0, lambda latent, arm: special.expit(-2.5 + 2 * latent * arm))
PLAIN = Design(600, plain, -0.3, _after_high_values)
WIDENING = Design(
    200,
    lambda count, rng: plain(count, rng, 1.6),
    0.0,
    lambda latent, arm: special.expit(-3.4 + 1.2 * arm + 1.5 * latent),
)
RESCUE = Design(300, plain, -0.3, lambda latent, arm: 1.0 * (latent > 0.6))
NORMAL = Design(200, normal, -0.25, _after_high_values)
HARMLESS = Design(200, normal, -0.25, lambda latent, arm: 0.05 + 0.1 * arm)
#: A large effect, heavy dropout and a growing spread, so that the rules give different answers.
RULES_COVARIANCE = normal_covariance(1.5)
RULES = Design(
    200,
    lambda count, rng: normal(count, rng, 1.5),
    -0.8,
    lambda latent, arm: special.expit(-2.6 + 1.2 * arm + latent),
)
