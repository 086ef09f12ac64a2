import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpmgee import cpmgee
from cpmgee.inference import level_sums, quantities


def arms(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(0, 2, count), "x": rng.normal(size=count)})
    data["lab"] = np.where(rng.random(count) < 0.4, "p", "q")
    return data.assign(y=np.exp(0.6 * data["arm"] + data["x"] + rng.logistic(size=count)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": "lab"},
        {"scale": "~ x"},
        {"link": "cloglog"},
        {"link": "probit"},
        {"link": "cauchit"},
    ],
    ids=str,
)
def test_many_levels_on_a_grid_give_the_exact_sums_even_with_far_outliers(options, monkeypatch):
    def answers():
        means, medians = (res.marginal("arm", which=which) for which in ("mean", "median"))
        tables = means.summary_frame(), medians.summary_frame(), res.predict_mean(data[:40])
        return np.vstack([*tables, means.pairwise(kind="probabilistic_index").iloc[:, :4]])

    data = arms(2600)
    data.loc[0, "y"] = 1e9
    res = cpmgee("y ~ arm + x", data, **options)
    monkeypatch.setattr(level_sums, "_MANY_LEVELS", 1000)
    on_grid = answers()
    monkeypatch.setattr(level_sums, "_MANY_LEVELS", np.inf)
    exact = answers()
    assert not np.array_equal(on_grid, exact)
    assert_allclose(on_grid, exact, rtol=1e-6)


def test_secants_find_the_levels_that_bisection_does(monkeypatch):
    res = cpmgee("y ~ arm + x", data := arms(1500), strata="lab")
    ask = {"new": data[:50], "q": [0.02, 0.3, 0.5, 0.97], "average": True}
    found = res.predict_quantile(**ask)
    monkeypatch.setattr(quantities, "_SECANTS", 0)
    assert_allclose(found, res.predict_quantile(**ask), rtol=1e-12)


def test_win_odds_are_those_of_the_raw_pairs():
    data = arms(1500).assign(y=lambda rows: rows["y"].round())
    found = cpmgee("y ~ arm", data).marginal("arm")
    odds, index = (found.pairwise(kind=kind) for kind in ("win_odds", "probabilistic_index"))
    treated, control = (data.loc[data["arm"] == arm, "y"] for arm in (1, 0))
    wins = stats.mannwhitneyu(treated, control).statistic
    assert_allclose(odds["estimate"], wins / (len(treated) * len(control) - wins), rtol=0.01)
    ends = ["estimate", "ci_lower", "ci_upper"]
    assert_allclose(odds[ends], index[ends] / (1 - index[ends]))
    assert_allclose(odds["pvalue"], index["pvalue"])
    assert "over 1 mean higher outcomes" in found.table(kind="win_odds").as_text()
    assert "Win odds (95% CI)" in found.table(kind="win_odds").columns
    assert found.plot_pairwise(kind="win_odds").axes[0].get_xscale() == "log"
