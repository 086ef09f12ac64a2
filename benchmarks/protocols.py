"""Simulations of what protocols ask for: subgroups, marginal odds ratios, levels and margins."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from benchmarks import harness
from benchmarks.harness import COLUMNS, Record, Scenario
from benchmarks.truth import ERRORS
from cpmgee import cpmgee, subgroups

MEN, CUT, GRADES = 0.3, 2.0, np.array([0.0, 1.0, 2.0, 3.5])
#: A skewed covariate, at points of equal probability. It is 1 higher in men.
_X = stats.gamma(4, scale=0.5).ppf((np.arange(4000) + 0.5) / 4000) - 2


@dataclass(frozen=True)
class Design:
    """Patients with visits, or in clinics, whose errors are joined by a Gaussian copula.

    The outcome is ``exp(latent / 2)``. The arm adds 0.5 to the latent value, and ``extra`` in men.
    """

    count: int
    size: int
    visits: bool
    correlation: float
    link: str
    cov_type: str
    extra: float = 0.6

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return one trial. With visits, a sixth of the patients leave after each."""
        cluster, t = np.divmod(np.arange(self.count * self.size), self.size)
        person = cluster if self.visits else np.arange(len(t))
        male = (rng.random(len(t)) < MEN)[person]
        x = (rng.gamma(4, 0.5, len(t)) - 2)[person] + male
        normal = np.sqrt(self.correlation) * rng.normal(size=self.count)[cluster]
        normal += np.sqrt(1 - self.correlation) * rng.normal(size=len(t))
        latent = self.shift(cluster % 2, male) + x + ERRORS[self.link].ppf(special.ndtr(normal))
        data = pd.DataFrame({"id": cluster, "t": t, "arm": cluster % 2, "male": male, "x": x})
        data = data.assign(y=np.exp(latent / 2), grade=np.searchsorted(GRADES, latent))
        data["region"] = rng.integers(3, size=len(t))[person]
        return data[t < rng.geometric(1 / 6, self.count)[cluster]] if self.visits else data

    @property
    def options(self) -> dict[str, Any]:
        """Those of its fits."""
        time = {"time": "t"} if self.visits else {}
        return {"groups": "id", "link": self.link, "cov_type": self.cov_type, **time}

    def shift(self, arm: Any, male: Any) -> Any:
        """Return what the arm adds."""
        return arm * (0.5 + self.extra * male)

    def cdf(self, latent: float, arm: int, men: float = MEN) -> float:
        """Return the true CDF of an arm in which this share are men."""
        each = [ERRORS[self.link].cdf(latent - self.shift(arm, k) - k - _X).mean() for k in (0, 1)]
        return float(np.dot(each, [1 - men, men]))

    def median(self, arm: int, male: int) -> float:
        """Return a subgroup's true median."""
        return float(np.exp(optimize.brentq(lambda at: self.cdf(at, arm, male) - 0.5, -9, 9) / 2))

    def odds_ratio(self) -> float:
        """Return the true marginal odds ratio of being over `CUT`."""
        return float(
            np.exp(-np.diff(special.logit([self.cdf(2 * np.log(CUT), k) for k in (0, 1)]))[0])
        )

    def truth(self) -> dict[str, float]:
        """Return every target of `estimates`."""
        levels = np.diff([0, *(self.cdf(one, 1) for one in GRADES), 1])
        return {
            "treated men's median": self.median(1, 1),
            "untreated women's median": self.median(0, 0),
            "men's difference in medians": self.median(1, 1) - self.median(0, 1),
            "marginal odds ratio": self.odds_ratio(),
            "treated, middle grade": levels[2],
            "treated, highest grade": levels[-1],
        }


def estimates(design: Design, rng: np.random.Generator) -> Iterator[Record]:
    """Estimate the subgroups' medians both ways, the marginal odds ratio, and two grades."""
    data = design.draw(rng)
    res = cpmgee("y ~ arm * male + x", data, **design.options)
    for name in ("within", "by"):
        medians = res.marginal("arm", which="median", **{name: "male"})
        table, estimator = medians.summary_frame(), f'{name}="male"'
        yield (estimator, "treated men's median", *table.loc[(True, 1), COLUMNS])
        yield (estimator, "untreated women's median", *table.loc[(False, 0), COLUMNS])
        yield (
            estimator,
            "men's difference in medians",
            *medians.pairwise(adjust=None).iloc[1][COLUMNS],
        )
    odds = res.marginal("arm", which="exceedance", y=CUT).pairwise(kind="odds_ratio")
    yield ('kind="odds_ratio"', "marginal odds ratio", *odds.iloc[0][COLUMNS])
    grades = cpmgee("grade ~ arm * male + x", data, **design.options).marginal("arm", which="prob")
    for target, level in (("treated, middle grade", 2), ("treated, highest grade", 4)):
        yield ('which="prob"', target, *grades.summary_frame().loc[(level, 1), COLUMNS])


def tests(design: Design, margin: float, rng: np.random.Generator) -> Iterator[Record]:
    """Test the interactions of three regions that are alike, and a margin that is the truth."""
    data, formula = design.draw(rng), "y ~ arm + male + x"
    for name, asked in (
        ("the model's effect", {}),
        ("ratio of medians", {"which": "median", "kind": "ratio"}),
        ("win odds", {"kind": "win_odds"}),
    ):
        found = subgroups(formula, data, "arm", "region", **asked, **design.options)
        yield (name, "no interaction", found.summary_frame()["p_interaction"].iloc[-1])
    shares = found.overall.marginal("arm", which="exceedance", y=CUT)
    for side in ("larger", "smaller"):
        one = shares.pairwise(kind="odds_ratio", margin=margin, alternative=side)
        yield (side, "marginal odds ratio at its margin", one["pvalue"].item())


DESIGNS = {
    "400 patients with up to 3 visits": Design(400, 3, True, 0.6, "logit", "robust"),
    "120 patients with up to 3 visits": Design(120, 3, True, 0.6, "logit", "small_sample"),
    "30 clinics of 20": Design(30, 20, False, 0.1, "probit", "small_sample"),
}
NULLS = {name: replace(one, extra=0.0) for name, one in DESIGNS.items()}
SCENARIOS = [
    *(Scenario(name, partial(estimates, one), one.truth()) for name, one in DESIGNS.items()),
    *(
        Scenario(f"Tests, {k}", partial(tests, one, one.odds_ratio()), {})
        for k, one in NULLS.items()
    ),
]

if __name__ == "__main__":
    harness.main("protocols", SCENARIOS)
