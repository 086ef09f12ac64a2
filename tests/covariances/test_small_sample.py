import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from benchmarks.small_samples import clustered, lognormal, unequal
from cpmgee import FewClustersWarning, cpmgee
from cpmgee.covariances import effective_df, sandwich_terms
from cpmgee.inference import diagnostics
from cpmgee.inference.few_clusters import SAFE_LEVERAGE
from tests import dense
from tests.helpers import every_estimator, fit, study

NEW = pd.DataFrame({"x": [0.5, -1.0], "t": [0.4, 0.0], "arm": ["a", "c"]})


class Linear:
    """The working linear model with whole matrices: its residuals, and its sandwich's terms."""

    def __init__(self, res):
        model, structure, alpha = dense.Model(res), res.cov_struct.name, res._fit.estimate.alpha
        self.member, z = model.member, np.column_stack([np.ones(len(model.x)), model.x])
        self.to_solver = linalg.block_diag(1, res._fit.covariates.transform)
        self.origin = res._fit.covariates.origin
        truth = alpha if np.ndim(alpha) else np.clip(res.resid_corr, 0, 0.95)
        self.omega = model.correlation(structure, truth)
        w = np.linalg.solve(model.correlation(structure, alpha), z) * model.weights[:, None]
        self.estimator = np.linalg.solve(w.T @ z, w.T)
        self.maker = np.eye(len(z)) - z @ self.estimator

    def direction(self, shift, slopes):
        return np.r_[shift, np.asarray(slopes) @ self.to_solver[1:, 1:] + shift * self.origin]

    def terms(self, direction):
        """Each cluster's term in the sandwich, as a linear function of the errors."""
        return (self.member * (direction @ self.estimator)) @ self.maker

    def each(self, direction):
        g = self.terms(direction) @ self.omega @ self.terms(direction).T
        row = direction @ self.estimator
        return np.trace(g) / (row @ self.omega @ row), np.trace(g) ** 2 / np.sum(g**2)

    def jointly(self, directions, sandwich):
        """Return the rescaled sandwich and its Wishart degrees of freedom."""
        rows = directions @ self.estimator
        root = linalg.sqrtm(rows @ self.omega @ rows.T).real
        terms = np.array([self.terms(one) for one in np.linalg.solve(root, directions)])
        rescale = np.linalg.inv(
            linalg.sqrtm(np.einsum("sin,tin->st", terms @ self.omega, terms)).real
        )
        terms = np.tensordot(rescale, terms, 1)
        forms = np.einsum("sin,tim->stnm", terms, terms)
        forms = (forms + forms.swapaxes(2, 3)) / 2 @ self.omega
        whole = root @ rescale @ np.linalg.inv(root)
        variance = 2 * np.einsum("stnm,stmn->", forms, forms)
        return whole @ sandwich @ whole.T, len(rows) * (len(rows) + 1) / variance


def check_against_dense(res):
    robust, linear = res.get_robustcov_results("robust"), Linear(res)
    ratio, df = np.array([linear.each(linear.direction(0, row)) for row in np.eye(4)]).T
    table = res.summary_frame()
    assert_allclose(table["df"], df, rtol=1e-8)
    assert_allclose(table["se"], robust.bse / np.sqrt(ratio), rtol=1e-8)
    assert_allclose(table["ci_upper"], res.params + stats.t.ppf(0.975, df) * res.bse)
    assert_allclose(
        np.diag(res.cov_params(intercepts=True)), np.r_[res.intercepts_bse, res.bse] ** 2
    )

    ratio, df = linear.each(linear.direction(1, [0, 0, 0.5, 0.4]))
    found, plain = (one.predict_cdf(NEW[:1], 5).iloc[0] for one in (res, robust))
    assert_allclose([found["se"], found["df"]], [plain["se"] / np.sqrt(ratio), df], rtol=1e-8)

    directions = np.array([linear.direction(0, row) for row in np.eye(4)[:3]])
    variance, eta = linear.jointly(directions, robust.cov_params().to_numpy()[:3, :3])
    test, slopes = res.wald_test(np.eye(4)[:3]), res.params[:3]
    statistic = slopes @ np.linalg.solve(variance, slopes) * (eta - 2) / (3 * eta)
    assert_allclose([test.statistic, test.df_denom], [statistic, eta - 2], rtol=1e-8)


@every_estimator
def test_errors_and_degrees_of_freedom_equal_the_dense_ones(options):
    check_against_dense(fit(study(30, visits=(1, 6)), cov_type="small_sample", **options))


@pytest.mark.parametrize("structure", ["independence", "serial"])
def test_with_weights_missed_visits_and_limits(structure):
    data = study(30, visits=5).eval("w = (1 + z**2) * (visit < 3 + id % 4)")
    data = data.assign(flag=-1 * (data["y"] < 2), y=data["y"].clip(lower=2))
    res = fit(data, weights="w", censored="flag", cov_struct=structure, cov_type="small_sample")
    check_against_dense(res)


def test_blocks_and_the_tensor_change_nothing(monkeypatch):
    model = fit(study(), cov_struct="ar1")._fit.few_clusters.model
    directions = np.random.default_rng(0).normal(size=(400, 5))
    singly, joint = (
        np.hstack([model.each(one[None]) for one in directions[:9]]),
        model.jointly(directions[:3]),
    )
    monkeypatch.setattr(sandwich_terms, "_BUDGET", 500)
    assert_allclose(model.each(directions[:9]), singly)
    assert_allclose(model.jointly(directions[:3])[2], joint[2])
    monkeypatch.setattr(sandwich_terms.SandwichTerms, "_directly", None)
    assert_allclose(np.array(model.each(directions))[:, :9], singly)


def test_equal_arms_give_the_two_sample_t_test():
    res = cpmgee(
        "y ~ arm",
        clustered(np.full(12, 5), 6, 0.3, np.random.default_rng(0)),
        groups="id",
        cov_type="small_sample",
    )
    assert res.df_resid == pytest.approx(10)
    assert res.bse.item() == pytest.approx(
        res.get_robustcov_results().bse.item() * np.sqrt(12 / 10)
    )


def test_every_result_follows_it_and_is_saved():
    res = pickle.loads(
        pickle.dumps(fit(study(24), cov_struct="exchangeable", cov_type="small_sample"))
    )
    table = res.summary_frame()
    assert res.use_t and str(res.summary()).splitlines()[10].endswith("df")
    assert_allclose(res.t_test(np.eye(4)).conf_int(), res.conf_int())
    assert_allclose(res.wald_test_terms().table["pvalue"][1:], table["pvalue"][2:])
    assert res.wald_test("x = 0", use_f=False).pvalue == pytest.approx(table.loc["x", "pvalue"])
    odds = res.odds_ratios(x=2).iloc[0]
    assert_allclose(np.log(odds[["ci_lower", "ci_upper"]]), 2 * res.conf_int().loc["x"])
    robust = res.get_robustcov_results()
    for which in ({}, {"which": "median"}, {"which": "cdf", "y": 5}, {"which": "linear"}):
        tables = [[one.get_prediction(NEW, **which).summary_frame()] for one in (res, robust)]
        if which.get("which") != "linear":
            for found, one in zip(tables, (res, robust), strict=True):
                found.append(one.contrast(NEW, NEW[::-1], **which))
        for small, plain in zip(*tables, strict=True):
            assert_allclose(small["estimate"], plain["estimate"])
            assert small["df"].between(1, 23).all() and "df" not in plain
            assert (small.eval("ci_upper - ci_lower") > plain.eval("ci_upper - ci_lower")).all()
    band = (
        res.plot_conditional("x", at={"x": [0.5, 1], "t": 0.4, "arm": "a"}).axes[0].collections[0]
    )
    top = res.predict_mean(NEW)["ci_upper"][0]
    assert np.isclose(band.get_paths()[0].vertices[:, 1], top, rtol=1e-9, atol=0).any()
    assert res.plot_transformation() and res.plot_effects() and res.predict_mean(NEW[:0]).empty
    tests = res.test_proportional_odds(2), res.test_working_correlation()
    assert all(one.pvalue > 0.01 for one in tests) and tests[0].table["df_denom"].max() < 20


def test_a_skewed_mean_has_a_positive_interval_and_few_degrees_of_freedom():
    data = lognormal(50, np.random.default_rng(0))
    res = fit(data, "y ~ 1", cov_type="small_sample")
    found, moves = (
        res.predict_mean({}).iloc[0],
        (data["y"] - data["y"].mean()).groupby(data["id"]).sum(),
    )
    assert found["df"] == pytest.approx(2 / ((moves**4).sum() / (moves**2).sum() ** 2 - 1 / 50))
    factor = np.exp(stats.t.ppf(0.975, found["df"]) * found["se"] / data["y"].mean())
    assert_allclose(found[["ci_lower", "ci_upper"]], data["y"].mean() * factor ** np.array([-1, 1]))
    with pytest.warns(FewClustersWarning, match=r"this prediction.*small_sample"):
        fit(data, "y ~ 1").predict_mean({})


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "jackknife"])
def test_the_warning_counts_information_and_not_clusters(cov_type):
    data = clustered(np.full(100, 4), 3, 0.5, np.random.default_rng(0))
    with pytest.warns(
        FewClustersWarning, match=r"brackets: 'arm' \(2\.\d\)\. .*small_sample"
    ) as caught:
        res = cpmgee("y ~ arm + x", data, groups="id", cov_type=cov_type)
    assert caught[0].filename == __file__
    for request in (
        lambda: res.predict_quantile({"arm": 1, "x": 0}),
        lambda: res.contrast({"arm": 1, "x": 0}, {"arm": 0, "x": 0}, "cdf", y=0),
        lambda: res.odds_ratios(arm=(0, 1)),
        lambda: res.t_test("arm = 0"),
    ):
        with pytest.warns(FewClustersWarning, match="Few clusters inform this"):
            request()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res.predict_quantile({"arm": 0, "x": 0})
        res.get_robustcov_results("small_sample").predict_quantile({"arm": 1, "x": 0})


def test_joint_tests_warn_and_the_readme_and_large_fits_do_not(pbc, monkeypatch):
    rng = np.random.default_rng(0)
    data = clustered(np.full(150, 4), 75, 0.7, rng, noise=12)
    res = cpmgee("y ~ " + " + ".join(data.columns.drop(["id", "y"])), data, groups="id")
    with pytest.warns(FewClustersWarning, match=r"12 constraints.*reject [12]\d%"):
        res.wald_test(np.eye(14)[2:])
    with pytest.warns(FewClustersWarning, match="the overall test: it has 6 constraints"):
        cpmgee("y ~ arm + x", unequal(60, rng), groups="id").test_proportional_odds()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cpmgee("bili ~ trt + age + sex + years", pbc, groups="id", cov_struct="exchangeable")
        monkeypatch.setattr(effective_df.LinearModel, "__init__", None)
        assert fit(study(2000))._fit.few_clusters.leverage < SAFE_LEVERAGE


def test_the_proportional_odds_test_has_more_df_than_the_slopes_that_it_compares():
    """A shift that a cluster's rows share cancels between cuts, and costs the test little."""
    data = clustered(np.tile([3, 6, 60], 12), 18, 0.4, np.random.default_rng(0))
    res = cpmgee("y ~ arm + x", data, groups="id", cov_type="small_sample")
    binaries = [
        diagnostics.binary_fit(res._fit.estimate, np.array([cut])) for cut in (200, 400, 600)
    ]
    assert diagnostics.correlation_between_cuts(binaries) < res.resid_corr / 2
    table = res.test_proportional_odds(cuts=2).table
    assert table.loc["arm", "df_denom"] > res.summary_frame().loc["arm", "df"]
