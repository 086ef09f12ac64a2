"""With a scale term, one model has one answer, wherever its covariates have their origin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import NoSolutionError, cpmgee, pool
from tests.helpers import extended, fit, study

pytestmark = pytest.mark.filterwarnings("ignore:0 lies far outside", "ignore:.*no single")
SCALES = ["~ age + lab", "~ I(age - 60) + C(lab, Treatment('q'))"]
LATER = {
    "robust": lambda res: res,
    "small_sample": lambda res: res.get_robustcov_results("small_sample"),
    "bias_reduced": lambda res: res.get_robustcov_results("bias_reduced"),
    "jackknife": lambda res: res.get_robustcov_results("jackknife"),
    "bootstrap": lambda res: res.bootstrap(20, rng=0, progress=False),
    "bias_corrected": lambda res: res.bias_corrected(progress=False),
}


def data(seed=0):
    rows = study(30, visits=3)
    noise = np.random.default_rng(seed).normal(size=len(rows))
    return rows.assign(age=55 + 10 * rows["z"] + noise, lab=np.where(rows["id"] % 4, "p", "q"))


def answers(res):
    new = res.grid(arm=["a", "c"], age=[45, 65])
    return [
        res.summary_frame()[["statistic", "pvalue"]][:3],
        res.t_test("x = arm[T.b]").pvalue,
        res.wald_test("x = 0, arm[T.b] = 0").pvalue,
        res.wald_test_terms().table["pvalue"][:2],
        res.anova().sort_index(),
        res.odds_ratios()["pvalue"],
        res.odds_ratios("arm"),
        res.predict_cdf(new, [0.5, 5]),
        res.contrast(new, new[::-1], "mean"),
        res.marginal("arm", which="median").pairwise(adjust=None),
    ]


def assert_same_answers(first, second):
    for one, other in zip(answers(first), answers(second), strict=True):
        assert_allclose(one, other, rtol=2e-4, atol=1e-7)


@pytest.mark.parametrize("later", LATER)
def test_no_answer_depends_on_the_origin_or_the_reference(later):
    assert_same_answers(*(LATER[later](fit(data(), "y ~ arm + x", scale=one)) for one in SCALES))


def test_nor_when_pooled_in_any_order():
    fits = [[fit(data(seed), "y ~ arm + x", scale=one) for seed in range(3)] for one in SCALES]
    assert_same_answers(pool(fits[0]), pool(fits[1][::-1]))


def test_the_tests_are_those_of_a_covariate_centred_by_hand():
    rows = data().eval("centred = age - age.mean()")
    options = {"formula": "y ~ arm + x", "cov_struct": "exchangeable"}
    far, near = (fit(rows, scale=one, **options) for one in ("~ age", "~ centred"))
    assert_allclose(far.tvalues, near.params / near.bse, rtol=1e-4)  # Scores interpolates to that.
    assert not np.allclose(far.params / far.bse, far.tvalues, rtol=0.05)
    tests = [one.test_working_correlation() for one in (far, near)]
    assert_allclose(*(test.table["pvalue"] for test in tests), atol=5e-3)  # That, over 0.02.
    assert_allclose(tests[0].table["working"], far.params)


def test_the_note_names_the_term_that_is_zero():
    res = fit(data(), "y ~ arm", scale="~ np.log(age)")
    assert "where 'np.log(age)' is 0" in res.odds_ratios().footnotes[0]
    assert "where 'np.log(age)' is 0" in " ".join(str(res.summary()).split())


def test_an_origin_too_far_to_compute_is_not_called_separation():
    data = extended(8, seed=105, limited=True).eval("x = x + 2000")
    options = {"scale": "~ x", "censored": "flag", "cov_type": "small_sample"}
    with pytest.raises(NoSolutionError, match="Centre those covariates"):
        cpmgee("y ~ x + t", data, groups="id", time="visit", cov_struct="serial", **options)
