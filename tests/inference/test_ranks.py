import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpmgee import cpmgee
from cpmgee.inference import ranks


def arms(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(0, 2, count), "x": rng.normal(size=count)})
    data["lab"] = np.where(rng.random(count) < 0.4, "p", "q")
    return data.assign(y=np.exp(0.6 * data["arm"] + data["x"] + rng.logistic(size=count)))


@pytest.mark.parametrize("options", [{}, {"strata": "lab"}, {"link": "cloglog"}], ids=str)
def test_many_levels_on_a_grid_give_the_exact_sums(options, monkeypatch):
    res = cpmgee("y ~ arm + x", arms(2500), **options)
    on_grid = res.marginal("arm").pairwise(kind="probabilistic_index")
    monkeypatch.setattr(ranks, "_MANY_LEVELS", np.inf)
    exact = res.marginal("arm").pairwise(kind="probabilistic_index")
    assert_allclose(on_grid.iloc[0, :4], exact.iloc[0, :4], rtol=1e-6)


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
