"""The effects that protocols name: marginal odds ratios, each level, and one-sided tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

from cpmgee import CPMGEEWarning, InputError, SizeLimitError, cpmgee
from cpmgee.covariances.forms import Errors
from cpmgee.inference.multiplicity import adjusted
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


@pytest.mark.parametrize(
    ("kind", "margin", "forward", "end"),
    [("difference", -0.1, np.positive, np.inf), ("ratio", 0.8, np.log, np.inf),
     ("odds_ratio", 0.7, np.log, np.inf), ("probabilistic_index", 0.45, logit, 1)],
)  # fmt: skip
def test_a_one_sided_test_is_half_of_a_two_sided_one(res, kind, margin, forward, end):
    found = res.marginal("arm", which="cdf", y=5)
    both = found.pairwise("a", kind, None, 0.05)
    above = found.pairwise("a", kind, None, 0.025, margin=margin, alternative="larger")
    below = found.pairwise("a", kind, None, 0.025, margin=margin, alternative="smaller")
    assert_allclose([above["ci_lower"], below["ci_upper"]], [both["ci_lower"], both["ci_upper"]])
    assert (above["ci_upper"] == end).all()
    se = (forward(both["ci_upper"]) - forward(both["estimate"])) / stats.norm.isf(0.025)
    expected = stats.norm.sf((forward(both["estimate"]) - forward(margin)) / se)
    assert_allclose([above["pvalue"], below["pvalue"]], [expected, 1 - expected])
    assert f"being at most {margin}, and for its being larger" in " ".join(above.footnotes)
    at_limit = found.pairwise("a", kind, None, margin=both["ci_lower"].iloc[0])
    assert at_limit["pvalue"].iloc[0] == pytest.approx(0.05)


@pytest.mark.parametrize("df", [None, 8.0])
@pytest.mark.parametrize("side", [1, -1])
def test_one_sided_max_t_has_the_tail_of_the_largest_statistic(df, side):
    rng, values = np.random.default_rng(0), np.array([2.1, 0.3, -0.9])
    matrix = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
    largest = rng.multivariate_normal(np.zeros(3), matrix, 400_000).max(axis=1)
    largest /= np.sqrt(rng.chisquare(df, len(largest)) / df) if df else 1
    critical, pvalues = adjusted(values, Errors(np.ones(3), df), matrix.copy, "max-t", 0.05, side)
    assert_allclose(pvalues, (largest > side * values[:, None]).mean(axis=1), atol=0.003)
    assert_allclose(critical, np.quantile(largest, 0.95), rtol=0.01)


def test_tables_and_figures_say_that_a_test_is_one_sided(res):
    found, asked = res.marginal("arm"), {"margin": -1.5, "alternative": "larger"}
    table = found.table(**asked)
    assert "Difference (one-sided 95% CI)" in table and "both comparisons" in str(table)
    assert_drawn(found.plot_pairwise(**asked), [-1.5, *found.pairwise(**asked)["ci_lower"]], "x")
    one = found.contrast({"b": {"b": 1, "a": -1}}, **asked)
    assert_allclose(one, found.pairwise("a", adjust=None, **asked)[:1])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"alternative": "greater"}, "Unknown alternative"),
        ({"margin": [1, 2]}, "one number"),
        ({"margin": -0.2, "kind": "ratio"}, "must be over 0"),
        ({"margin": 1.1, "kind": "probabilistic_index"}, "between 0 and 1"),
        ({"alternative": "larger", "alpha": 0.95}, "under 0.5"),
    ],
)
def test_a_bad_hypothesis_is_refused(res, options, reason):
    with pytest.raises(InputError, match=reason):
        res.marginal("arm").pairwise(**options)
    with pytest.raises(InputError, match="no one-sided test"):
        res.marginal("arm", which="median", discrete=True).pairwise(margin=1)
