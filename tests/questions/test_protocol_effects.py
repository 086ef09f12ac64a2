"""The effects that protocols name: marginal odds ratios, each level, and one-sided tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from cpmgee import CPMGEEWarning, InputError, SizeLimitError, cpmgee
from tests.deaths.helpers import joined, trial
from tests.helpers import fit, study
from tests.pairings.by_hand import assert_drawn


@pytest.fixture(scope="module")
def res():
    return fit(study(150))


def test_with_nothing_to_average_over_the_marginal_odds_ratio_is_the_models_own():
    res = fit(study(150), "y ~ arm")
    found = res.marginal("arm", which="exceedance", y=5).pairwise("a", "odds_ratio", None)
    assert_allclose(found.drop(columns="se"), res.odds_ratios("arm"), rtol=1e-6)
    assert "those of the averaged probabilities" in found.footnotes[1]


def test_the_marginal_odds_ratio_of_a_saturated_model_is_that_of_the_standardised_shares():
    data = study(300).eval("high = y > 5").eval("old = x > 0")
    shares = data.groupby(["arm", "old"])["high"].mean().unstack() @ [
        1 - data["old"].mean(),
        data["old"].mean(),
    ]
    odds = shares / (1 - shares)
    res = cpmgee("high ~ arm * old", data, groups="id", link="probit")
    found = res.marginal("arm", which="exceedance", y=0, over="rows").pairwise("a", "odds_ratio")
    assert_allclose(found["estimate"], odds[1:] / odds["a"], rtol=1e-6)


def test_a_certain_event_has_no_odds_ratio_and_a_mean_has_no_odds(res):
    with pytest.warns(CPMGEEWarning, match="an odds ratio needs them under 1"):
        found = res.marginal("arm", which="cdf", y=1e6).pairwise(kind="odds_ratio")
    assert np.isnan(found["estimate"]).all()
    with pytest.raises(InputError, match="or a probability"):
        res.marginal("arm").pairwise(kind="odds_ratio")
    with pytest.raises(InputError, match="compares probabilities"):
        res.contrast(res.grid(arm="a"), res.grid(arm="b"), kind="odds_ratio")


def graded(**changes):
    data = study(150).assign(lab=lambda rows: np.where(rows["id"] % 2, "p", "q"))
    return data.assign(y=np.digitize(data["y"], [3, 5, 7, 9]) * 1.0).assign(**changes)


def test_with_no_covariates_each_level_has_its_raw_share_and_that_shares_error():
    data = graded()
    found = fit(data, "y ~ 1").marginal(which="prob", over="rows").summary_frame()
    shares = pd.get_dummies(data["y"], dtype=float)
    by_cluster = (shares - shares.mean()).groupby(data["id"]).sum() / len(data)
    assert list(found.index) == [0, 1, 2, 3, 4]
    assert_allclose(found["estimate"], shares.mean())
    assert_allclose(found["se"], np.linalg.norm(by_cluster, axis=0))
    assert_allclose(logit(found["ci_upper"]) + logit(found["ci_lower"]), 2 * logit(shares.mean()))


@pytest.mark.parametrize("measured_at_the_limits", [True, False])
def test_what_lies_beyond_a_limit_in_any_stratum_is_one_level(measured_at_the_limits):
    data = graded()
    low, high = np.where(data["lab"] == "p", 2, 1), 3
    if not measured_at_the_limits:
        low, high = low - 0.5, 3.5
    flag = np.select([data["y"] < low, data["y"] > high], [-1, 1], 0)
    res = fit(
        data.assign(y=data["y"].clip(low, high), flag=flag), "y ~ 1", strata="lab", censored="flag"
    )
    found = res.marginal(which="prob").summary_frame()["estimate"]
    assert list(found.index) == [f"< {max(low):g}", 2, 3, f"> {high}"]
    assert_allclose(found, data["y"].clip(1).value_counts(normalize=True).sort_index())
    by_row = res.get_prediction({"lab": ["p", "q"]}, "prob").predicted.reshape(2, -1)
    assert_allclose(by_row, pd.crosstab(data["lab"], data["y"].clip(1), normalize="index"))


@pytest.mark.parametrize("worst", ["high", "low"])
def test_the_dead_are_one_more_level(worst):
    visits, patients = trial()
    living, both = joined(
        visits.assign(y=visits["y"].round().clip(1, 3)), patients, {"worst": worst}
    )
    new = both.grid(t=[0, 3], arm=[0, 1])
    found, dead = both.predict(new, "prob"), both.predict(new, "dead")
    assert found.columns[-1 if worst == "high" else 0] == "dead"
    assert_allclose(found["dead"], dead, atol=1e-12)
    assert_allclose(found.drop(columns="dead"), living.predict(new, "prob").mul(1 - dead, axis=0))
    level, share = (
        both.marginal("arm", "t", **one).pairwise(adjust=None).loc[3]
        for one in ({"which": "prob", "y": "dead"}, {"which": "dead"})
    )
    assert_allclose(level, share)


def test_a_curve_is_drawn_for_each_level():
    res = fit(graded())
    figure = res.plot_conditional("x", which="prob", at={"x": [0, 1]})
    assert_drawn(figure, res.predict(res.grid(x=[0, 1]), "prob"), "y")


def test_a_long_scale_and_an_unknown_level_are_refused(res):
    with pytest.raises(SizeLimitError, match=r'limit is 20.*which="cdf"'):
        res.marginal("arm", which="prob")
    with pytest.raises(InputError, match="among the outcome's levels"):
        fit(graded()).get_margeff("prob", y=2.5)
