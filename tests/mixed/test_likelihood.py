"""The estimates and their covariance, against R and against a dense version."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cpmgee import SeparationWarning, cpmgee, datasets, limits
from cpmgee.mixed import information, maximum, panels
from cpmgee.mixed.start import carried_over
from tests.helpers import LINKS, assert_same_fit, ordinal, reference
from tests.mixed.dense import Model
from tests.mixed.helpers import FORMULA, beside_dense, fit, patients

#: clmm 2022.11.16 has these two under each other's names. Its own clm does not, nor the dense fit.
IN_CLMM = {"cloglog": "loglog", "loglog": "cloglog"}


def assert_is_clmm(res, expected):
    coef, (*se, log_sd_se) = (list(expected[name].values()) for name in ("coef", "se"))
    close = {"rtol": 1e-4, "atol": 1e-4}
    assert_allclose([*res.intercepts, *res.params], coef, **close)
    assert_allclose([*res.intercepts_bse, *res.bse], se, **close)
    assert_allclose(res.cov_re.iloc[0, 0], expected["variance"], **close)
    sd = res.variance_components().loc["SD(Intercept)"]
    assert_allclose(sd["se"] / sd["estimate"], log_sd_se, **close)
    found = res.llf, res.aic / 2, res.bic / 2
    assert_allclose(found, [expected["loglik"], expected["aic"] / 2, expected["bic"] / 2], 0, 1e-4)


@pytest.mark.parametrize("link", LINKS[:4])
def test_it_is_clmm_with_as_many_nodes(link):
    expected = reference("clmm")["links"][IN_CLMM.get(link, link)]
    assert_is_clmm(fit(ordinal(), link=link, nodes=141), expected)


def test_the_default_nodes_are_enough_to_be_clmm():
    assert_is_clmm(fit(ordinal()), reference("clmm")["links"]["logit"])
    data = ordinal().assign(o=lambda rows: rows["x"] / 2)
    assert_is_clmm(fit(data, "y ~ t", offset="o"), reference("clmm")["offset"])


@pytest.mark.parametrize(("link", "slope"), [*((one, False) for one in LINKS), ("logit", True)])
def test_the_maximum_and_its_information_are_the_dense_ones(link, slope):
    res, dense = beside_dense(link, slope)
    assert_allclose(res.llf, dense.loglikes(dense.theta).sum(), atol=1e-5, rtol=0)
    assert_allclose(dense.scores.sum(axis=0), 0, atol=1e-4)
    size = dense.m + dense.p
    assert_allclose(res.cov_params(True), dense.covariance[:size, :size], rtol=1e-4, atol=2e-5)
    robust = res.get_robustcov_results().cov_params(True)
    assert_allclose(robust, dense.sandwich[:size, :size], rtol=2e-4, atol=4e-5)


def test_every_value_a_level_with_a_detection_limit():
    data = patients(12, slope_sd=0)
    data = data.assign(flag=-1 * (data["y"] < 0.8), y=data["y"].clip(lower=0.8))
    with pytest.warns(UserWarning, match="Few clusters"):
        robust = fit(data, censored="flag", nodes=61, cov_type="robust")
    res, dense = (
        robust.get_robustcov_results("model"),
        Model(robust, data, ["x", "t"], flag="flag", step=0.3),
    )
    assert dense.m > 25
    assert_allclose(res.llf, dense.loglikes(dense.theta).sum(), atol=1e-6, rtol=0)
    assert_allclose(dense.scores.sum(axis=0), 0, atol=1e-4)
    for own, expected in ((res, dense.covariance), (robust, dense.sandwich)):
        assert_allclose([*own.intercepts_bse, *own.bse], np.diag(expected)[:-1] ** 0.5, rtol=1e-3)


def test_the_low_rank_inverse_serves_every_intercept(monkeypatch):
    data = patients(150, sd=3)
    res = fit(data, re_formula="~ t", nodes=9)
    found = res.intercepts_bse, res.get_robustcov_results().intercepts_bse
    assert len(res._fit.covariance._reduced[0].slopes) < len(found[0]) / 2
    monkeypatch.setattr(information, "_SLIGHT", 1e-12)
    assert_allclose(found[0], res.get_robustcov_results("model").intercepts_bse, rtol=2e-5)
    assert_allclose(found[1], res.get_robustcov_results().intercepts_bse, rtol=1e-3)


def test_the_panels_do_not_change_the_fit(monkeypatch):
    data = patients(visits=12)
    expected = fit(data, re_formula="~ t", nodes=5)
    monkeypatch.setattr(panels, "_PANEL_ROWS", 50)
    monkeypatch.setattr(panels, "_FEW_BLANKS", 0)
    res = fit(data, re_formula="~ t", nodes=5)
    assert len(res._fit.layout.panels) > 6
    assert_allclose(
        [*res.params, *res.bse, res.llf], [*expected.params, *expected.bse, expected.llf]
    )
    assert_allclose(res.random_effects, expected.random_effects, atol=1e-8)


@pytest.mark.parametrize("re_formula", [None, "~ t"])
def test_a_start_from_some_of_the_clusters_gives_the_same_fit(re_formula, monkeypatch):
    data, starts = patients(4000, 3, uneven=False), []
    expected = fit(data, re_formula=re_formula, nodes=5)
    monkeypatch.setattr(maximum, "_COARSE_ROWS", 2000)
    monkeypatch.setattr(
        maximum, "carried_over", lambda *own: starts.append(1) or carried_over(*own)
    )
    assert_same_fit(fit(data, re_formula=re_formula, nodes=5), expected, rtol=1e-4)
    assert starts


def test_nodes_are_raised_until_the_errors_settle():
    data = patients(100, sd=6, slope_sd=0, levels=2)
    res, many = fit(data), fit(data, nodes=401)
    assert res.nodes > 19
    assert_allclose([*res.params, *res.bse], [*many.params, *many.bse], rtol=1e-3)
    assert "not checked" in str(many.summary())
    pbc, formula = datasets.load_pbcseq(), "bili ~ trt + age + sex + years"
    few, enough = (fit(pbc, formula, nodes=nodes).bse["trt"] for nodes in (5, None))
    assert abs(few / enough - 1) > 0.01


def test_it_says_so_if_they_do_not_settle_or_it_does_not_converge(monkeypatch):
    data = patients(sd=4, slope_sd=0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit(data, maxiter=1, nodes=9).converged
    monkeypatch.setattr(limits, "QUADRATURE_CELLS", limits.Limit(10 * 160, "cells"))
    data = patients(sd=4, slope_sd=0, levels=2)
    with pytest.warns(ConvergenceWarning, match="had not settled at 9 nodes: the last rise"):
        fit(data)


@pytest.mark.parametrize("re_formula", [None, "~ t"])
def test_a_variance_of_zero_gives_the_independence_fit(re_formula):
    data = patients(sd=0, slope_sd=0, uneven=False)
    # Each patient's errors are made to balance, in their mean and in their trend.
    signs = np.tile([1, -1, -1, 1], 40)
    data["y"] = data["x"] + np.repeat(np.random.default_rng(1).normal(size=40), 4) * signs
    data["y"] += 0.01 * data["o"]
    res, plain = fit(data, re_formula=re_formula), cpmgee(FORMULA, data, cov_type="naive")
    assert_allclose([*res.params, *res.bse, res.llf], [*plain.params, *plain.bse, plain.llf], 1e-5)
    assert res.icc == 0 and not res.cov_re.any(axis=None) and not res.random_effects.any(axis=None)
    table = res.variance_components()
    assert table.loc["ICC", "ci_lower"] == 0 and 0.01 < table.loc["ICC", "ci_upper"] < 0.4
    assert "estimated at 0" in str(res.summary()) and res.compare_lr_test().pvalue > 0.99
    assert_allclose(res.predict_mean(data[:3])["se"], plain.predict_mean(data[:3])["se"], 1e-4)


def test_a_correlation_of_one_is_a_sound_fit():
    data = patients(sd=0, slope_sd=0, uneven=False)
    own = np.repeat(np.random.default_rng(1).normal(size=(2, 40)), 4, axis=1)
    data["y"] = own[0] * (1 + data["t"]) + own[1] * np.tile([1, -1, -1, 1], 40) + 0.01 * data["o"]
    res = fit(data, re_formula="~ t")
    table = res.variance_components()
    assert res.converged and table.loc["Corr(Intercept, t)", "estimate"] == 1
    assert np.isfinite(table.drop("Corr(Intercept, t)")).all(axis=None)
    lower, upper = table.loc["Corr(Intercept, t)", ["ci_lower", "ci_upper"]]
    assert 0 < lower < 0.99 and upper == 1
    assert "correlation of 1" in table.footnotes[-1] and np.isfinite(res.bse).all()


def test_clusters_of_thousands_are_as_good_as_known_effects():
    data = patients(12, 1500, sd=2, slope_sd=0, uneven=False)
    res, known = fit(data, "y ~ t"), cpmgee("y ~ t + C(id)", data, cov_type="naive")
    assert_allclose([res.params["t"], res.bse["t"]], [known.params["t"], known.bse["t"]], 0.005)
    effects = np.append(0, known.params.drop("t"))
    assert_allclose(res.random_effects["Intercept"], effects - effects.mean(), atol=0.02)
    assert_allclose(res.cov_re.iloc[0, 0], effects.var(), rtol=0.01)


def test_separation_names_the_term_and_leaves_the_rest_sound():
    data = patients(80, levels=2, slope_sd=0)
    data["rare"] = 1 * ((data["y"] == 1) & (data["o"] < 0.15))
    with pytest.warns(SeparationWarning, match="'rare'"):
        res = fit(data, "y ~ x + t + rare")
    rest = fit(data[data["rare"] == 0])
    assert np.isnan(res.bse["rare"]) and not res.converged
    assert_allclose([*res.params[:2], *res.bse[:2]], [*rest.params, *rest.bse], rtol=2e-3)


def test_a_level_between_limits_with_no_mass_is_dropped():
    data = patients(slope_sd=0, levels=4).reset_index(drop=True).assign(flag=0)
    data.loc[data["y"].idxmax(), ["y", "flag"]] = 2.0, 1
    data.loc[data["y"].idxmin(), ["y", "flag"]] = 3.0, -1
    res = fit(data, censored="flag")
    assert list(res.levels) == [0, 1, 4, 9] and res.converged
    moved = data.assign(y=data["y"].replace({2.0: 1.0, 3.0: 4.0}))
    assert_allclose(res.params, fit(moved, censored="flag").params, rtol=1e-5)
