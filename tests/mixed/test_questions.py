"""What a fit with random effects is asked, against the dense version and against draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.mixed import Design
from cpmgee import CPMGEEWarning, InputError, cpmgee
from cpmgee.questions.random_effects.residuals import within_clusters
from tests.mixed.helpers import FORMULA, NEW, beside_dense, fit, patients

MODELS = [("logit", False), ("cloglog", False), ("cauchit", False), ("logit", True)]
every_model = pytest.mark.parametrize(("link", "slope"), MODELS)


def assert_is_dense(table, dense, function, covariance=None):
    assert_allclose(table["estimate"], function(dense.theta), rtol=2e-5, atol=2e-6)
    assert_allclose(table["se"], dense.errors(function, covariance), rtol=5e-4)


@every_model
def test_predictions_are_the_populations(link, slope):
    res, dense = beside_dense(link, slope)
    assert_is_dense(res.predict_mean(NEW), dense, lambda at: dense.mean(at, NEW))
    assert_is_dense(res.predict_cdf(NEW, 4), dense, lambda at: dense.cdf(at, NEW)[:, 2])
    cdf = dense.cdf(dense.theta, NEW)
    assert_allclose(res.predict(NEW, "prob"), np.diff(cdf, prepend=0, append=1), atol=1e-5)
    medians = res.predict(NEW, "median", discrete=True)
    assert list(medians) == list(dense.values[(cdf < 0.5).sum(axis=1)])
    table = res.contrast(NEW[2:], NEW[:1], "exceedance", y=1)
    assert_is_dense(table, dense, lambda at: np.diff(dense.cdf(at, NEW)[::-2, 1]))
    robust = res.get_robustcov_results().predict_exceedance(NEW, 1, average=True)
    assert_is_dense(
        robust, dense, lambda at: 1 - dense.cdf(at, NEW)[:, 1:2].mean(0), dense.sandwich
    )


def test_many_rows_share_nodes_and_lose_nothing():
    res, rng = beside_dense("logit", True)[0], np.random.default_rng(0)
    new = pd.DataFrame({"x": rng.normal(size=3000), "t": rng.uniform(0, 3, 3000), "o": 0.0})
    assert len(res._fit.distributions(res._fit.covariates.design_rows(new))._shared[0].eta) < 3000
    assert_allclose(res.predict_mean(new)[:5], res.predict_mean(new[:5]), rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_an_average_allows_for_sampling_the_covariates(cov_type):
    res, dense = beside_dense("logit", True)
    rows = dense.data.assign(t=2.0)
    found = res.get_robustcov_results(cov_type).marginal(at={"t": 2.0}, over="rows").summary_frame()
    means = dense.mean(dense.theta, rows)
    sampled = pd.Series(means - means.mean()).groupby(rows["id"].to_numpy()).sum() / len(rows)
    gradient = np.array(
        [np.diff([dense.mean(dense.theta + side * move, rows).mean() for side in (-1, 1)])[0] / 2e-5
         for move in np.eye(len(dense.theta)) * 1e-5]
    )  # fmt: skip
    variance = gradient @ dense.covariance @ gradient + sampled @ sampled
    if cov_type == "robust":
        variance = np.square(dense.scores @ dense.covariance @ gradient + sampled).sum()
    assert_allclose(found[["estimate", "se"]].iloc[0], [means.mean(), variance**0.5], rtol=5e-4)


def test_variances_and_the_effects_are_the_dense_ones():
    res, dense = beside_dense("logit", True)
    z = np.column_stack([np.ones(len(dense.data)), dense.data["t"]])

    def components(theta):
        matrix = dense.root(theta) @ dense.root(theta).T
        (a, b), mean = np.diag(matrix), np.mean(np.sum(z @ matrix * z, axis=1))
        share = mean / (mean + np.pi**2 / 3)
        return np.array([a, a**0.5, b, b**0.5, matrix[0, 1] / (a * b) ** 0.5, share])

    table = res.variance_components()
    assert_is_dense(table, dense, components)
    assert (table["ci_lower"] < table["estimate"]).all() and res.icc == table.loc["ICC", "estimate"]
    weights = dense.weights(dense.theta, dense.data.drop_duplicates("id"), dense.data)
    effects = (dense.root(dense.theta) @ dense.u).T
    assert_allclose(res.random_effects, means := weights @ effects, atol=1e-4)
    assert_allclose(res.random_effects_sd, (weights @ effects**2 - means**2) ** 0.5, rtol=1e-4)


@every_model
def test_a_forecast_is_over_the_patients_posterior(link, slope):
    res, dense = beside_dense(link, slope)
    history = patients(9, levels=5, seed=5).sample(frac=1, random_state=0)
    given = res.given(history)
    assert_is_dense(given.predict_mean(NEW), dense, lambda at: dense.mean(at, NEW, history))
    assert_is_dense(given.predict_cdf(NEW, 4), dense, lambda at: dense.cdf(at, NEW, history)[:, 2])
    cdf = dense.cdf(dense.theta, NEW, history)
    assert_allclose(given.predict(NEW, "prob"), np.diff(cdf, prepend=0, append=1), atol=2e-5)
    expected = [dense.values[(cdf < q).sum(axis=1)] for q in (0.5, 0.1, 0.9)]
    assert_allclose(given.predict_range(NEW, 0.8, discrete=True).T, expected)
    assert_allclose(res.given().random_effects, res.random_effects, atol=1e-3)
    assert_allclose(res.given().predict(NEW), res.given(dense.data).predict(NEW))


def test_ranges_hold_the_values_of_unseen_patients_and_intervals_do_not():
    res = fit(patients(300), re_formula="~ t")
    rows = patients(600, seed=1, uneven=False)
    given, future = res.given(rows[rows["t"] < 3]), rows[rows["t"] == 3]
    with pytest.warns(CPMGEEWarning, match="observed outcome"):
        ranges = given.predict_range(future, 0.8)
    assert 0.74 < future["y"].between(ranges["lower"], ranges["upper"]).mean() < 0.86
    middle = future[future["y"].between(0.7, 3)][:40]
    table = given.predict_quantile(middle)
    assert_allclose(table["estimate"], ranges["median"][middle.index], rtol=1e-5)
    assert middle["y"].between(table["ci_lower"], table["ci_upper"]).mean() < 0.4
    assert "predict_range" in table.footnotes[-1] and "no confidence" in ranges.footnotes[-1]
    # The limits are where the band about the CDF reaches a half.
    one = middle[:1]
    edges = given.predict_cdf(one, list(table.iloc[0][["ci_lower", "ci_upper"]]))
    assert_allclose([edges["ci_upper"].iloc[0], edges["ci_lower"].iloc[1]], 0.5, atol=0.02)


def test_a_history_is_read_as_it_comes():
    res, dense = beside_dense()
    one = pd.DataFrame({"id": "a", "x": 0.0, "t": [0.0, 1.0], "o": 0.0, "y": [1.0, np.nan]})
    new, theta = one[1:], dense.theta

    def mean(**changes):
        return res.given(one.assign(**changes)).predict(new.drop(columns="id")).iloc[0]

    def over(*values):
        """The mean given that the first outcome is one of some levels."""
        joint = sum(dense.joint(theta, one[:1].assign(y=y))[0] for y in values)
        cdf = dense.F(theta[: dense.m, None] - dense.eta(theta, new)) @ joint / joint.sum()
        return np.diff(cdf, prepend=0, append=1) @ dense.values

    found = [mean(y=[y, None]) for y in (1, 2.5, -3, 99)]
    assert_allclose(found, [over(1), over(1, 4), over(0), over(16)], rtol=1e-6)
    for flag, levels in ((-1, (0, 1)), (1, (9, 16))):
        given = res.given(one.assign(y=[4, None]), censored=[flag, 0])
        assert_allclose(given.predict(new), over(*levels), rtol=1e-6)
    with pytest.warns(CPMGEEWarning, match="no outcome for 'b'"):
        table = res.given(one).predict_mean(pd.concat([new.assign(id="b"), new.assign(id=None)]))
    assert_allclose(table[:1], res.predict_mean(new), rtol=1e-5)
    assert table[1:].isna().all(axis=None)
    with pytest.raises(InputError, match="no complete row"):
        res.given(new)
    with pytest.raises(InputError, match="no column 'id'"):
        res.given(one.drop(columns="id"))


def test_a_history_has_the_fits_own_left_side():
    data = patients()
    logs, plain = fit(data, "np.log(y) ~ x + t"), fit(data)
    found = logs.given(data).predict(NEW, "cdf", y=0.0)
    assert_allclose(found, plain.given(data).predict(NEW, "cdf", y=1.0))
    with pytest.raises(InputError, match="may depend on other rows"):
        fit(data, "y - y.mean() ~ x + t").given(data[:3])


def test_residuals_within_clusters_do_not_lean_under_dropout():
    res = Design(1500).fit(Design(1500).draw(np.random.default_rng(0)))
    edges, last = (
        np.array([0.1, 0.5, 0.9]),
        res.model.exog[:, res.model.exog_names.index("t")] > 0.9,
    )
    residuals, below = within_clusters(res._fit, edges)
    assert_allclose(below, edges, atol=0.01)
    assert abs(residuals[last].mean()) < 0.04 and res.resid_prob[last].mean() < -0.1


def test_simulated_outcomes_follow_the_fit():
    res, dense = beside_dense("logit", True)
    pair = NEW[1:].assign(id=0)
    new = pd.concat([pair] * 20000).assign(id=np.repeat(np.arange(20000), 2))
    drawn = res.simulate(new, rng=0).to_numpy().reshape(-1, 2)
    assert_allclose((drawn <= 4).mean(axis=0), dense.cdf(dense.theta, pair)[:, 2], atol=0.012)
    both = dense.joint(dense.theta, pair.assign(y=16.0)).sum()
    assert_allclose((drawn == 16).all(axis=1).mean(), both, atol=0.012)
    assert res.simulate(rng=1).equals(res.simulate(dense.data, rng=1))


def test_simulated_outcomes_have_their_flags():
    data = patients()
    data = data.assign(flag=-1 * (data["y"] < 0.8), y=data["y"].clip(lower=0.8))
    drawn = fit(data, censored="flag").simulate(rng=0)
    assert list(drawn) == ["y", "flag"] and (drawn["flag"] < 0).any()
    assert (drawn["flag"] == -1 * (drawn["y"] == 0.8)).all()
    assert fit(data.assign(**drawn), censored="flag").converged


def test_likelihood_ratios_allow_for_the_boundary():
    data = patients(slope_sd=0.5)
    slope, intercept = fit(data, re_formula="~ t"), fit(data)
    plain, fewer = cpmgee(FORMULA, data), fit(data, "y ~ t")
    for larger, smaller, dfs in [
        (intercept, fewer, [1]), (slope, intercept, [1, 2]), (slope, fewer, [2, 3]),
        (intercept, plain, [0, 1]),
    ]:  # fmt: skip
        statistic, pvalue, df = larger.compare_lr_test(smaller)
        assert_allclose(statistic, 2 * (larger.llf - smaller.llf))
        tails = [stats.chi2.sf(statistic, one) if one else 0.0 for one in dfs]
        assert_allclose([pvalue, df], [np.mean(tails), dfs[-1]])
    assert_allclose(intercept.compare_lr_test(), intercept.compare_lr_test(plain))
    for other, reason in [
        (slope, "random slope that the first lacks"),
        (fit(data, "y ~ o"), "term or an offset"),
        (fit(data, "y ~ t", offset="o"), "term or an offset"),
        (fit(data[1:], "y ~ t"), "different rows"),
        (fit(data, "-y ~ t"), "different outcomes"),
        (fit(data, "y ~ t", groups=data["id"] // 2), "different clusters"),
        (fit(data, "y ~ t", link="probit"), "different links"),
        (cpmgee(FORMULA, data, groups="id", cov_struct="exchangeable"), "only under independence"),
        (intercept, "nothing to test"),
    ]:
        with pytest.raises(InputError, match=reason):
            intercept.compare_lr_test(other)


def test_the_normality_test_sees_skewed_effects():
    data = patients(200, sd=0, slope_sd=0)
    own = np.random.default_rng(1).normal(size=200)[data["id"]]
    normal, skewed = (
        fit(data.assign(y=4 * np.log(data["y"]) + effect)).test_normality(100)
        for effect in (2 * own, 1.5 * own**2)
    )
    assert normal["statistic"].abs().max() < 3
    assert skewed.loc[("Intercept", "skewness"), "statistic"] > 3
    assert skewed.loc[("Intercept", "skewness"), "pvalue"] == 2 / 101
