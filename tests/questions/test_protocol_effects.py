"""The effects that protocols name: marginal odds ratios, each level, and one-sided tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, InputError, cpmgee
from tests.helpers import fit, study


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
