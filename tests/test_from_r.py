"""What docs/from-r.md says of R's packages holds, by the results that from_r.R stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, Exchangeable, cpmgee, cpmm, datasets, impute_visits
from tests.helpers import reference

R = reference("from_r")
LIMITS = ["estimate", "se", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def pbc():
    return datasets.load_pbcseq().assign(high=lambda data: data["bili"] > 2)


@pytest.fixture(scope="module")
def clm(pbc):
    return cpmgee("stage ~ C(edema) * sex + age", pbc, cov_type="naive")


def assert_rows(table, name, columns=(*LIMITS, "pvalue")):
    for column in columns:
        expected = np.array(R["emmeans"][name][column], float)
        assert_allclose(table[column], expected, rtol=1e-6, atol=1e-9, err_msg=column)


@pytest.mark.parametrize(
    ("link", "in_r", "errors"),
    [("logit", "logit", 1e-6), ("probit", "probit", 0.02), ("loglog", "cloglog", 0.02)],
)
def test_a_binary_outcome_is_geeglms(pbc, link, in_r, errors):
    """The observed information, used here, is geeglm's expected one only under the logit."""
    res = cpmgee("high ~ trt + years", pbc, groups="id", link=link)
    expected = R["geepack"]["links"][in_r]
    assert_allclose(res.params, expected["estimate"], rtol=1e-6)
    assert_allclose(res.intercepts, -expected["intercept"], rtol=1e-6)
    assert_allclose(res.bse, expected["se"], rtol=errors)


def test_the_iterated_fit_at_geeglms_alpha_has_its_estimates_and_errors(pbc):
    expected = R["geepack"]["exchangeable"]
    options = {"cov_struct": Exchangeable(expected["alpha"]), "method": "iterated"}
    res = cpmgee("high ~ trt + years", pbc, groups="id", **options)
    assert_allclose(res.params, expected["estimate"], rtol=1e-6)
    assert_allclose(res.intercepts, -expected["intercept"], rtol=1e-6)
    assert_allclose(res.bse, expected["se"], rtol=1e-6)


def test_small_sample_errors_are_near_cr2s(pbc):
    res = cpmgee("high ~ trt + years", pbc[pbc["id"] <= 30], groups="id", cov_type="small_sample")
    assert_allclose(res.params, R["clubSandwich"]["estimate"], rtol=1e-6)
    assert_allclose(res.bse, R["clubSandwich"]["se"], rtol=0.02)


def test_a_binary_outcome_with_a_random_intercept_is_glmers(pbc):
    res, expected = cpmm("hepato ~ trt + years", pbc, groups="id"), R["lme4"]["glmer"]
    assert_allclose(res.params, expected["estimate"], rtol=1e-3)
    assert_allclose(res.bse, expected["se"], rtol=1e-3)
    assert_allclose(res.cov_re, expected["variance"], rtol=1e-3)
    assert res.llf == pytest.approx(expected["loglik"], abs=1e-3)


def test_the_probit_is_near_lmer_on_the_logs_in_units_of_its_error(pbc):
    res, logs = cpmm("bili ~ trt + years", pbc, groups="id", link="probit"), R["lme4"]["lmer"]
    assert logs["estimate"][1] / logs["sigma"] == pytest.approx(0.193, abs=5e-4)
    assert (abs(res.params - np.divide(logs["estimate"], logs["sigma"])) < 1.5 * res.bse).all()
    icc = logs["variance"] / (logs["variance"] + logs["sigma"] ** 2)
    assert res.icc == pytest.approx(icc, abs=0.01)


def test_imputed_visits_are_near_a_mixed_model_on_the_logs():
    trial, logs = datasets.simulate_trial(rng=1), R["gls"]
    with pytest.warns(CPMGEEWarning, match="press against|imputations are too few"):
        visits = impute_visits(
            "crp ~ arm + np.log(base)", trial, groups="id", time="week", m=5, rng=1
        )
        res = visits.fit("crp ~ (arm + np.log(base)) * C(week)", link="probit")
        ratio = res.marginal("arm", at={"week": 16}, which="median").pairwise(kind="ratio")
    shown = np.exp([logs["estimate"], logs["ci_lower"], logs["ci_upper"]])
    assert_allclose(shown, [0.68, 0.57, 0.82], atol=0.005)
    assert abs(np.log(ratio["estimate"].iloc[0]) - logs["estimate"]) < logs["se"] / 2


def test_cells_are_emmeans_if_the_other_covariates_are_held(clm):
    def cells(**asked):
        return clm.marginal("edema", by="sex", at={"age": R["emmeans"]["age"]}, **asked)

    assert_rows(cells().summary_frame(), "means", LIMITS)
    assert_rows(cells().pairwise(kind="ratio", adjust=None), "ratios")
    # A probability's limits are on the logit scale here, and on its own scale there.
    assert_rows(cells(which="prob").summary_frame(), "prob", ["estimate", "se"])
    assert_rows(cells(which="cdf", y=2).summary_frame(), "cdf", ["estimate", "se"])


def test_comparisons_on_the_links_scale_are_emmeans(clm):
    cells = clm.marginal("edema", by="sex", which="linear")
    assert_rows(cells.pairwise(adjust=None), "pairs")
    assert_rows(cells.pairwise(0, adjust="holm"), "holm")
    one_sided = {"margin": 1, "alternative": "larger", "alpha": 0.025}
    assert_rows(cells.pairwise(0, adjust=None, **one_sided), "margin")
    change = {(1, "m"): 1, (0, "m"): -1, (1, "f"): -1, (0, "f"): 1}
    assert_rows(cells.contrast({"change": change}), "interaction")
    assert_rows(clm.get_margeff("linear").summary_frame().loc["age"], "trend")


def test_an_interactions_row_is_that_of_joint_tests(clm):
    row, expected = clm.anova().loc["edema x sex"], R["emmeans"]["joint"]
    assert row["df_constraint"] == expected["df1"]
    # emmeans rounds its F to three decimals.
    assert row["statistic"] / expected["df1"] == pytest.approx(expected["F.ratio"], abs=5e-4)


def test_averages_are_those_of_glms_predictions(pbc):
    res, expected = cpmgee("high ~ trt * sex + edema", pbc), R["averages"]
    for asked, means in [
        ({}, expected["everyone"]),
        ({"within": "sex"}, expected["women"] + expected["men"]),
        ({"population": pbc[pbc["sex"] == "m"]}, expected["men"]),
    ]:
        assert_allclose(res.marginal("trt", **asked).summary_frame()["estimate"], means, rtol=1e-6)
