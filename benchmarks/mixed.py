"""Random effects: coverage under dropout, with few clusters and with skewed effects; and tests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from benchmarks.harness import Record, Scenario, main, records
from cpmgee import CPMMResults, InputError, NoSolutionError, cpmgee, cpmm

FORMULA = "y ~ arm * t + x"
SLOPES = {"arm": 0.5, "t": 1.0, "arm:t": -1.0, "x": 1.0}
TIMES = np.linspace(0, 1, 5)
#: Where the population's median is taken.
SETTINGS = pd.DataFrame(
    {"arm": [0, 1], "t": [1.0, 0.5], "x": [0.0, 1.0]}, ["median, last visit", "median, x = 1"]
)
CORRELATION = 0.3


@dataclass(frozen=True)
class Design:
    """Two arms at five visits. After each, a patient with a high value is likelier to leave.

    ``skewed`` intercepts are exponential, with the same mean and standard deviation.
    """

    clusters: int
    sd: float = 2.0
    slope_sd: float = 0.0
    skewed: bool = False

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return the visits that were attended."""
        arm, x = np.arange(self.clusters)[:, None] % 2, rng.normal(size=(self.clusters, 1))
        first, second = rng.normal(size=(2, self.clusters, 1))
        intercept = self.sd * (stats.expon.isf(special.ndtr(-first)) - 1 if self.skewed else first)
        slope = self.slope_sd * (CORRELATION * first + np.sqrt(1 - CORRELATION**2) * second)
        latent = _eta(arm, TIMES, x) + intercept + slope * TIMES
        latent += rng.logistic(size=latent.shape)
        leaves = rng.random(latent.shape) < special.expit(-2.7 + 0.4 * latent)
        cluster, visit = np.nonzero(np.cumsum(leaves, axis=1) - leaves == 0)
        columns = {"arm": arm[cluster, 0], "x": x[cluster, 0], "t": TIMES[visit]}
        return pd.DataFrame({"id": cluster, **columns, "y": np.exp(latent[cluster, visit] / 3)})

    def fit(self, data: pd.DataFrame) -> CPMMResults:
        """Fit the model that made the data, but with normal effects."""
        return cpmm(FORMULA, data, groups="id", re_formula="~ t" if self.slope_sd else None)

    def truth(self) -> dict[str, float]:
        """Return the slopes, the medians and the effects' spreads."""
        medians = np.exp(
            (_eta(*(SETTINGS[name] for name in ("arm", "t", "x"))) + self._middle()) / 3
        )
        found = SLOPES | dict(medians) | {"SD(Intercept)": self.sd}
        if self.slope_sd:
            return found | {"SD(t)": self.slope_sd, "Corr(Intercept, t)": CORRELATION}
        return found | {"ICC": self.sd**2 / (self.sd**2 + np.pi**2 / 3)}

    def _middle(self) -> float:
        """Return the median of the effects plus the error."""
        if not self.skewed:
            return 0.0
        effects = self.sd * (stats.expon.ppf((np.arange(10**5) + 0.5) / 10**5) - 1)
        return optimize.brentq(lambda at: special.expit(at - effects).mean() - 0.5, -5, 5)


def _eta(arm: Any, t: Any, x: Any) -> Any:
    return SLOPES["arm"] * arm + (SLOPES["t"] + SLOPES["arm:t"] * arm) * t + SLOPES["x"] * x


def _medians(res: Any) -> dict[str, Any]:
    return dict(res.predict_quantile(SETTINGS).iterrows())


def _targets(res: CPMMResults) -> dict[str, Any]:
    tables = res.summary_frame(), res.variance_components()
    return _medians(res) | {name: row for table in tables for name, row in table.iterrows()}


def estimates(design: Design, rng: np.random.Generator) -> Iterator[Record]:
    """Fit with random effects; and by GEE, whose slopes are of something else, for the medians."""
    data = design.draw(rng)
    try:
        res = design.fit(data)
    except NoSolutionError:
        return
    yield from records("cpmm", lambda: res, _targets)
    if design.skewed:
        yield from records("cpmm, robust", res.get_robustcov_results, _targets)
    if design.clusters >= 100:
        gee = partial(cpmgee, FORMULA, data, groups="id", time="t", method="scores")
        yield from records("GEE, exchangeable", partial(gee, cov_struct="exchangeable"), _medians)


def no_variance(rng: np.random.Generator) -> Iterator[Record]:
    """Test for a random intercept that is not there."""
    design = Design(100, sd=0.0)
    yield "cpmm", "random intercept", design.fit(design.draw(rng)).compare_lr_test().pvalue


def no_slope(rng: np.random.Generator) -> Iterator[Record]:
    """Test for a random slope that is not there."""
    data = Design(100).draw(rng)
    try:
        larger, smaller = (Design(100, slope_sd=one).fit(data) for one in (1.0, 0.0))
    except NoSolutionError:
        return
    yield "cpmm", "random slope", larger.compare_lr_test(smaller).pvalue


def shape(design: Design, rng: np.random.Generator) -> Iterator[Record]:
    """Test the intercepts' normality, with the fewest draws at which a level of 5% is exact."""
    try:
        table = cpmm(FORMULA, design.draw(rng), groups="id", nodes=9).test_normality(39, rng)
    except InputError:
        return
    for (_, name), pvalue in table["pvalue"].items():
        yield "cpmm", name, pvalue - 1e-9  # The harness counts those under 0.05, and not at it.


DESIGNS = {
    "100 clusters, random intercept": Design(100),
    "100 clusters, random slope": Design(100, slope_sd=2.5),
    "30 clusters, random intercept": Design(30),
    "30 clusters, random slope": Design(30, slope_sd=2.5),
    "100 clusters, skewed intercepts": Design(100, skewed=True),
}
SCENARIOS = [
    *(Scenario(name, partial(estimates, one), one.truth()) for name, one in DESIGNS.items()),
    Scenario("Likelihood ratio, no random intercept", no_variance, {}),
    Scenario("Likelihood ratio, no random slope", no_slope, {}),
    Scenario("Normality, normal intercepts", partial(shape, Design(100)), {}),
    Scenario("Normality, skewed intercepts", partial(shape, Design(100, skewed=True)), {}),
]

if __name__ == "__main__":
    main("mixed", SCENARIOS)
