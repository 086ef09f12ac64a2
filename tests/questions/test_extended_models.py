"""Everything that can be asked of a fit with a scale term, strata or nested clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, DetectionLimitWarning, InputError, cpmgee, pool
from cpmgee.core.interpolation import Nodes
from tests.figures.test_plots import draws
from tests.helpers import extended, fit

MODELS = {
    "scale": {"scale": "~ arm + z"},
    "strata": {"strata": "lab"},
    "all": {"scale": "~ z", "strata": "lab", "groups": ["site", "id"], "cov_struct": "nested"},
}
every_model = pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)


def by_definition(res, data):
    levels = res.predict(data[:1], "prob").columns.to_numpy()

    def masses(rows, weights):
        return weights / weights.sum() @ res.predict(rows, "prob").to_numpy()

    one = masses(data[:1], np.ones(1))
    a, b = (masses(data.assign(arm=arm), data["w"].to_numpy()) for arm in "ab")
    p, q = (masses(data.assign(lab=lab), data["w"].to_numpy()) for lab in "pq")
    wins = np.greater.outer(levels, levels) + np.eye(len(levels)) / 2
    found = [one @ levels, one[levels <= 5].sum(), b @ levels, b[levels > 5].sum(), b @ wins @ a]
    return np.array(found + [(q - p) @ levels, q @ wins @ p] * ("lab" in res.grid()))


def reported(res, data):
    means, index = res.marginal("arm", over="rows"), {"kind": "probabilistic_index"}
    rows = [
        res.predict_mean(data[:1]).iloc[0],
        res.predict_cdf(data[:1], 5).iloc[0],
        means.summary_frame().loc["b"],
        res.marginal("arm", which="exceedance", y=5, over="rows").summary_frame().loc["b"],
        means.pairwise(**index).loc["b vs a"],
    ]
    if "lab" in res.grid():
        rows += [res.get_margeff().summary_frame().loc["lab[T.q]"]]
        rows += [res.marginal("lab", over="rows").pairwise(**index).iloc[0]]
    return pd.DataFrame(rows)[["estimate", "se"]]


@pytest.mark.parametrize("options", [MODELS["scale"], MODELS["all"] | {"cov_struct": None}])
def test_errors_are_those_of_reweighting_each_cluster(options):
    data = extended(36).assign(id=lambda d: d["id"] if "strata" in options else d["site"])
    options = options | {"weights": "w", "tol": 1e-12, "time": None}
    res, moves = fit(data, **options), []
    for site in data["site"].unique():
        moved = data.assign(w=data["w"] * (1 + 1e-5 * (data["site"] == site)))
        moves.append(
            (by_definition(fit(moved, **options), moved) - by_definition(res, data)) / 1e-5
        )
    found = reported(res, data)
    assert_allclose(found["estimate"], by_definition(res, data), rtol=1e-6)
    assert_allclose(found["se"], np.linalg.norm(moves, axis=0), rtol=2e-4)


def test_many_rows_share_nodes_in_eta_and_sigma():
    rng = np.random.default_rng(0)
    eta, spread, stratum = (
        rng.normal(size=500),
        np.exp(rng.normal(0, 0.4, 500)),
        rng.integers(3, size=500),
    )
    nodes = Nodes.grid(eta, spread, stratum, (0.1, 0.05), (8, 6))
    at_nodes = np.tanh((nodes.stratum - nodes.eta) / nodes.spread)
    assert_allclose(nodes.weights @ at_nodes, np.tanh((stratum - eta) / spread), atol=1e-6)
    data = extended(1500).round({"y": 0})
    res = fit(data, scale="~ z", strata="lab")
    assert_allclose(res.predict_mean().iloc[:4], res.predict_mean(data[:4]), rtol=1e-6)


@every_model
@pytest.mark.parametrize("cov_type", ["small_sample", "bias_reduced", "jackknife", "bootstrap"])
def test_every_covariance_agrees_roughly_and_is_saved(options, cov_type):
    data = extended(72)
    robust = fit(data, **options)
    res = (
        robust.bootstrap(30, 0, progress=False)
        if cov_type == "bootstrap"
        else robust.get_robustcov_results(cov_type)
    )
    found = reported(res, data)
    assert_allclose(res.bse, robust.bse, rtol=0.5)
    assert_allclose(found, reported(robust, data), rtol=0.5)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(reported(loaded, data), found, rtol=1e-9)
    assert str(loaded.summary()) == str(res.summary()) and loaded.table().equals(res.table())


@every_model
def test_checks_plots_and_pooling(options):
    data = extended(120)
    res = fit(data, "y ~ arm + x + I(x**2) + t", **{"cov_struct": "exchangeable", **options})
    calibration = res.calibration("lab")
    assert_allclose(calibration["fitted"], calibration["observed"], atol=0.06)
    assert abs(res.resid_prob.mean()) < 0.03 and res.resid_prob.std() == pytest.approx(
        3**-0.5, 0.05
    )
    assert res.compare_links()["llf"].notna().all() and res.qic().notna().all()
    assert res.test_working_correlation().pvalue > 1e-3 and res.cluster_influence().notna().all(
        axis=None
    )
    assert res.anova().loc["x: nonlinear", "pvalue"] == pytest.approx(res.pvalues["I(x ** 2)"])
    whole = res.cov_params(intercepts=True)
    assert_allclose(np.sqrt(np.diag(whole)), np.r_[res.intercepts_bse, res.bse], rtol=1e-6)
    by = "lab" if "strata" in options else "arm"
    for figure in (
        res.plot_conditional("t", by, ["mean", "median"]),
        res.plot_conditional("y", by, "cdf"),
        res.plot_transformation(),
        res.plot_effects(),
        res.plot_diagnostics(),
        res.marginal(by, "t", at=[0, 1]).plot(),
    ):
        assert draws(figure).lines
    assert_allclose(reported(pool([res, res]), data), reported(res, data), rtol=1e-7)


def test_bias_correction():
    data = extended(36)
    options = MODELS["all"]
    res = fit(data, cov_type="jackknife", **options)
    without = fit(data[data["site"] != res.replicates.index[0]], **options)
    assert_allclose(res.replicates.iloc[0], without.params, rtol=1e-3)
    corrected = res.bias_corrected()
    centre, tau = res.model.exog[:, -1].mean(), res.params.index[-1]

    def at(slopes, origin):
        """Return the slopes with sigma 1 at another value of its covariate."""
        return slopes.mul(np.exp(-origin * slopes[tau]), axis=0).assign(**{tau: slopes[tau]})

    by_hand = 12 * at(res.params.to_frame().T, centre) - 11 * at(res.replicates, centre).mean()
    assert_allclose(corrected.params, at(by_hand, -centre).iloc[0], rtol=1e-7)
    assert_allclose(corrected.predict().mean(), data["y"].mean(), rtol=0.05)


def test_a_covariate_of_the_spread_has_no_single_odds_ratio():
    res = fit(extended(120), scale="~ arm")
    with pytest.warns(CPMGEEWarning, match="no single odds ratio for 'arm'"):
        table = res.odds_ratios()
    assert table["odds_ratio"].isna().to_dict() == {
        "arm[T.b]": True,
        "arm[T.c]": True,
        "x": False,
        "t": False,
    }
    assert table.loc["x", "odds_ratio"] == pytest.approx(np.exp(res.params["x"]))
    found = res.odds_ratios(x=1, at={"arm": "b"}).loc["x (per 1 at arm=b)"]
    cdf = res.predict_cdf(res.grid(x=[0, 1], arm="b"), 5)["estimate"]
    assert found["odds_ratio"] == pytest.approx(np.divide(*cdf / (1 - cdf)))
    names, slope = ["x", "scale:arm[T.b]"], np.log(found["odds_ratio"])
    gradient = np.array([slope / res.params["x"], -slope])
    se = np.sqrt(gradient @ res.cov_params().loc[names, names] @ gradient)
    assert np.log(found["ci_upper"]) == pytest.approx(slope + 1.959964 * se)
    journal = res.table().iloc[:, 0]
    assert journal["arm", "b"] == "No single odds ratio"
    assert journal["Spread: arm", "b"].startswith(f"{np.exp(res.params['scale:arm[T.b]']):.2f}")
    assert res.anova().loc[["arm", "arm: scale"], "df_constraint"].tolist() == [4, 2]
    with pytest.raises(InputError, match="With a scale term"):
        res.marginal("arm", which="linear").pairwise(kind="odds_ratio")
    with pytest.raises(InputError, match="does not apply"):
        res.test_proportional_odds()


def test_strata_are_compared_on_the_outcomes_scale():
    data = extended(120).assign(y=lambda d: d["y"] * np.where(d["arm"] == "b", 3, 1))
    res = fit(data, "y ~ x + t", strata="arm")
    a, b = res.grid(arm="a"), res.grid(arm="b")
    for which in ({}, {"which": "median"}, {"which": "median", "discrete": True}):
        row = res.contrast(b, a, kind="ratio", **which).iloc[0]
        assert row["ci_lower"] < 3 < row["ci_upper"] and row["pvalue"] < 0.001
    mixed = res.marginal(which="quantile", q=0.8, over="rows").summary_frame().iloc[0]
    assert mixed["ci_lower"] < data["y"].quantile(0.8) < mixed["ci_upper"]
    assert res.test_proportional_odds().pvalue > 0.01
    assert list(res.test_proportional_odds([7, 9]).slopes.loc["x"].index < 9.1) == [True, True]
    with pytest.raises(InputError, match="no odds ratio between them"):
        res.odds_ratios("arm")
    with pytest.raises(InputError, match="latent scale of its own"):
        res.marginal("arm", which="linear").pairwise()


def test_a_limit_in_one_stratum_hides_nothing_in_another():
    data = extended(120)
    below = (data["lab"] == "p") & (data["y"] < 3)
    res = fit(data.assign(y=data["y"].mask(below, 3)), strata="lab", censored=-1 * below)
    new = res.grid(lab=["p", "q"])
    with pytest.warns(DetectionLimitWarning):
        assert res.predict_mean(new)["se"].notna().tolist() == [False, True]
        assert res.predict_cdf(new, 2)["se"].notna().tolist() == [False, True]
        assert res.marginal("lab").summary_frame()["se"].notna().tolist() == [False, True]
        mixed = res.marginal(which="cdf", y=[2, 5], over="rows").summary_frame()["estimate"]
    assert np.isnan(mixed[2]) and mixed[5] == pytest.approx(res.predict(which="cdf", y=5).mean())
    assert res.marginal("lab").pairwise(kind="probabilistic_index").iloc[0, 0] == pytest.approx(
        0.5, abs=0.06
    )


@pytest.mark.filterwarnings("default:Few clusters inform")
def test_a_stratum_of_few_clusters_is_noticed():
    data = extended(200).assign(lab=lambda d: np.where(d["id"] <= 5, "p", "q"))
    res = fit(data, "y ~ t", strata="lab", cov_type="small_sample")
    df = res.predict_cdf(res.grid(lab=["p", "q"]), 5)["df"]
    assert df[0] < 5 and df[1] > 100
    with pytest.warns(CPMGEEWarning, match="Few clusters inform this prediction"):
        res.get_robustcov_results().predict_cdf(res.grid(lab="p"), 5)


def test_a_rejection_names_the_term_and_what_to_try():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(2, size=1500), "x": rng.normal(size=1500)})
    data["y"] = data["x"] + (1 + data["arm"]) * rng.logistic(size=1500)
    text = " ".join(str(cpmgee("y ~ arm + x", data).test_proportional_odds()).split())
    assert "slopes of 'arm'" in text and 'scale="~ arm' in text and 'strata="arm"' in text
    assert not cpmgee("y ~ x", data[data["arm"] == 0]).test_proportional_odds().note
