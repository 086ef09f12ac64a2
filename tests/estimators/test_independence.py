import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cpmgee import Autoregressive, Exchangeable, cpmgee, datasets
from tests import dense
from tests.helpers import LINKS, assert_same_fit, fit, ordinal, reference, study

STUDIES = {
    "pbcseq": (datasets.load_pbcseq, "bili ~ sex + trt + age + years"),
    "ordinal": (ordinal, "y ~ x + t"),
}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("name", STUDIES)
def test_matches_orm_and_robcov(name, link):
    stored, (load, formula) = reference("orm"), STUDIES[name]
    expected, new = stored[name]["fits"][link], pd.DataFrame(stored[name]["new"])
    res = cpmgee(formula, load(), groups="id", link=link)
    for ours, theirs in [
        (res.params, "slopes"),
        (res.intercepts, "intercepts"),
        (res.llf, "loglike"),
        (np.r_[res.intercepts_bse, res.bse], "se"),
        (res.cov_params(intercepts=True)[-len(expected["covariance"]) :], "covariance"),
        (res.predict_mean(new)["estimate"], "mean"),
        (
            res.predict_quantile(new, stored["probabilities"])["estimate"]
            .to_numpy()
            .reshape(3, -1),
            "quantiles",
        ),
    ]:
        assert_allclose(ours, expected[theirs], rtol=0, atol=1e-6, err_msg=theirs)


@pytest.mark.parametrize("link", LINKS)
def test_solves_the_likelihood_equations_with_an_offset(link):
    res = fit(study(), link=link, decimals=0, offset="z")
    model = dense.Model(res)
    equations = model.residual_equations(model.x)
    dense.check_equations(res, model, equations)
    inverse = np.linalg.inv(-dense.jacobian(equations, model.theta).sum(axis=0))
    naive, expected = res.get_robustcov_results("naive"), model.to_user @ inverse @ model.to_user.T
    assert_allclose(naive.cov_params(intercepts=True), expected, rtol=1e-5, atol=1e-7)
    assert_allclose(naive.intercepts_bse**2, np.diag(expected)[: model.m], rtol=1e-5)


def test_an_offset_is_a_slope_held_fixed():
    data = study()
    free = fit(data, "y ~ x + t")
    held = fit(data.assign(known=free.params["x"] * data["x"] + 5), "y ~ t", offset="known")
    assert_allclose(held.params["t"], free.params["t"], rtol=1e-7)
    assert_allclose(held.intercepts, free.intercepts + 5, atol=1e-6)


@pytest.mark.parametrize("kind", [bool, int])
def test_a_binary_outcome_is_logistic_regression(kind):
    data = study().eval("high = y > 5").astype({"high": kind})
    logit = sm.Logit(data["high"] * 1.0, sm.add_constant(data[["x", "t"]])).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}
    )
    res = fit(data, "high ~ x + t")
    assert_allclose(np.r_[-res.intercepts, res.params], logit.params, rtol=1e-7)
    assert_allclose(np.r_[res.intercepts_bse, res.bse], logit.bse, rtol=1e-7)
    assert_allclose(res.fittedvalues, logit.predict(), rtol=1e-6)


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1", "unstructured"])
def test_no_covariates_give_the_empirical_distribution(structure):
    data = study()
    res, new = fit(data, "y ~ 1", cov_struct=structure), data.head(1)
    assert res.params.empty and "Converged" in str(res.summary())
    assert_allclose(res.predict_cdf(new, 5)["estimate"], (data["y"] <= 5).mean())
    totals = (data["y"] - data["y"].mean()).groupby(data["id"]).sum()
    assert_allclose(
        res.predict_mean(new).iloc[0, :2], [data["y"].mean(), np.linalg.norm(totals) / len(data)]
    )


@pytest.mark.parametrize("structure", [Exchangeable(0), Autoregressive(0)], ids=str)
@pytest.mark.parametrize("method", ["onestep", "scores"])
def test_alpha_zero_gives_the_independence_fit(structure, method):
    assert_same_fit(fit(study(), cov_struct=structure, method=method), fit(study()))


@pytest.mark.parametrize("link", LINKS[:4])
def test_a_strong_signal_takes_the_intercepts_far_into_the_tails(link):
    """Growth curves do this: pig weights against time have |intercept - eta| over 30."""
    data = study(200, visits=6, beta_x=15, link=link, transform="identity")
    res = fit(data, "y ~ x + t", link=link)
    assert res.converged and np.ptp(res.intercepts) > 60
    model = dense.Model(res)
    g, psi = model.row_scores(model.theta)
    assert_allclose(model.x.T @ psi, 0, atol=1e-4)
    assert_allclose(g.sum(axis=0) / np.abs(g).sum(axis=0), 0, atol=1e-6)
    assert fit(data, "y ~ x + t", link=link, cov_struct="exchangeable").converged


def test_running_out_of_steps_warns_and_shows():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = fit(study(), maxiter=1)
    assert not res.converged and "NO (" in str(res.summary())


@pytest.mark.parametrize("seed", range(6))
def test_the_cauchit_does_not_crawl_on_growth_curves(seed):
    """Curves that fan out leave it far from concave, where heavy damping runs out of steps."""
    data = study(50, seed, visits=12, beta_x=0, beta_t=0, transform="identity")
    data["y"] = np.round(40 * np.exp(data["t"] * (0.8 + 0.08 * data["y"])) + data["z"])
    assert fit(data, "y ~ t + arm", link="cauchit").converged
