"""The fits with a scale term, strata or nested clusters, against R and against dense versions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cpmgee import CPMGEE, CPMGEEWarning, InputError, Nested, cpmgee
from cpmgee.estimators.residuals import ResidualModel
from tests import dense
from tests.helpers import LINKS, assert_same_fit, extended, fit, ordinal, reference

NEW = pd.DataFrame({"x": [-0.5, 0.3, 1], "t": [0, 0.4, 1], "lab": list("abc"), "o": 0.1})


def against_clm(expected, formula, **options):
    data = ordinal().assign(
        lab=lambda d: np.array(list("abc"))[d["id"] % 3], o=lambda d: d["t"] / 2
    )
    res = cpmgee(formula, data, groups="id", cov_type="naive", **options)
    coef, se = (np.array(list(expected[name].values())) for name in ("coef", "se"))
    count = len(res.intercepts)
    assert_allclose([res.params, res.bse], [coef[count:], se[count:]], rtol=1e-6, atol=1e-8)
    thresholds = coef[:count].reshape(-1, 4)  # R gives the other strata's as differences.
    thresholds[1:] += thresholds[0]
    assert_allclose(res.intercepts, thresholds.ravel(), rtol=1e-6, atol=1e-8)
    assert_allclose(res.intercepts_bse.iloc[:4], se[:4], rtol=1e-6)
    assert res.llf == pytest.approx(expected["loglik"], rel=1e-9)
    return res


@pytest.mark.parametrize("link", LINKS[:4])
@pytest.mark.parametrize(("kind", "given"), [("scale", "~ lab + t"), ("strata", "lab")])
def test_fits_are_clms(link, kind, given):
    expected = reference("clm")[kind][link]
    res = against_clm(expected, "y ~ x + t", link=link, **{kind: given})
    assert_allclose(res.predict(NEW, "prob"), expected["prob"], rtol=1e-6, atol=1e-9)
    assert_allclose(res.predict(NEW), np.array(expected["prob"]) @ np.arange(1, 6), rtol=1e-6)
    names = ["scale:lab[T.b]", "scale:lab[T.c]", "scale:t"] * (kind == "scale")
    assert list(res.params.index) == ["x", "t", *names]


def test_scale_strata_and_an_offset_together_are_clms():
    against_clm(reference("clm")["both"], "y ~ x", scale="t", strata="lab", offset="o")


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "~ arm + z", "link": "cauchit"},
        {"scale": "~ arm + z", "cov_struct": "serial", "weights": "w", "censored": "flag"},
        {"strata": "lab", "link": "loglog", "censored": "flag"},
        {"strata": "lab", "cov_struct": "exchangeable", "weights": "w", "offset": "z"},
        {
            "strata": "lab",
            "scale": "~ t",
            "cov_struct": "ar1",
            "link": "probit",
            "censored": "flag",
        },
        {"groups": ["site", "id"], "cov_struct": "nested", "weights": "w", "scale": "~ t"},
        {"groups": ["site", "id"], "cov_struct": "unstructured", "strata": "lab"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
@pytest.mark.filterwarnings("ignore:The weights vary within")
def test_equations_and_sandwiches_are_the_dense_ones(options):
    data = extended(36, limited="censored" in options).round({"y": 0})
    res = fit(data, tol=1e-11, **options)
    model, estimator = dense.Model(res), res._fit.estimate.estimator
    assert res.converged and estimator.uses_correlation == ("cov_struct" in options)
    dense.check_equations(
        res, model, model.residual_equations(getattr(estimator, "multipliers", model.x))
    )


@pytest.mark.parametrize("options", [{}, {"cov_struct": "serial"}])
def test_strata_ignore_their_own_transformations_and_one_is_none(options):
    data = extended()
    res = fit(data, strata="lab", **options)
    changed = np.where(data["lab"] == "p", np.log(data["y"]), 1e3 * data["y"] ** 2)
    shifted = data["x"] + 3 * (data["lab"] == "p")
    other = fit(
        data.assign(y=changed, x=shifted).sample(frac=1, random_state=0), strata="lab", **options
    )
    assert_allclose(
        [other.params, other.bse], [res.params, res.bse], rtol=1e-4 if options else 1e-7
    )
    single, plain = fit(data.assign(lab=1), strata="lab", **options), fit(data, **options)
    assert_same_fit(single, plain)
    assert_allclose(single.predict_quantile(), plain.predict_quantile(), rtol=1e-6)


def test_strata_with_no_shared_slope_are_separate_fits():
    data = extended()
    res = fit(data, "y ~ lab * x", strata="lab", link="probit")
    assert "Absorbed" in str(res.summary())
    for lab, rows in data.groupby("lab"):
        own = fit(rows, "y ~ x", link="probit")
        assert_allclose(res.intercepts[lab], own.intercepts, atol=1e-6)
        for which in ({}, {"which": "quantile", "q": 0.4}, {"which": "cdf", "y": [0, 5, 99]}):
            found, expected = (
                one.get_prediction(rows[:3], **which).summary_frame() for one in (res, own)
            )
            assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_the_origin_of_a_scale_covariate_changes_no_prediction():
    data = extended(200)
    res = fit(data, scale="~ z", cov_struct="exchangeable")
    with pytest.warns(CPMGEEWarning, match="Centre the covariates"):
        far = fit(data, scale="~ I(z + 30)", cov_struct="exchangeable")
    assert_allclose(
        far.params.iloc[:-1], res.params.iloc[:-1] * np.exp(30 * res.params.iloc[-1]), 1e-3
    )
    assert_allclose(far.predict_mean(data[:5]), res.predict_mean(data[:5]), rtol=1e-3)


@pytest.mark.parametrize("options", [{"scale": "~ z"}, {"strata": "lab"}, {"strata": "arm"}])
def test_a_working_correlation_still_gains_precision(options):
    data = extended(300, correlation=0.8)
    plain, scores = (
        fit(data, "y ~ x + t + z", cov_struct=one, **options) for one in (None, "exchangeable")
    )
    simple = fit(data, "y ~ x + t + z", cov_struct="exchangeable", method="scores")
    assert scores.method == "scores" and scores.bse["z"] < 0.65 * plain.bse["z"]
    assert scores.bse["z"] == pytest.approx(simple.bse["z"], rel=0.15)
    naive = scores.get_robustcov_results("naive")
    assert_allclose(naive.bse, scores.bse, rtol=0.25)


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_struct": "exchangeable"}, {"cov_struct": "ar1"}, {"cov_struct": "serial"}],
)
def test_other_correlations_describe_the_innermost_level(options):
    data = extended()
    restarted = data.assign(id=data.groupby("site")["id"].rank("dense"))
    res, inner = fit(restarted, groups=["site", "id"], **options), fit(data, **options)
    assert_allclose(res.params, inner.params, rtol=1e-6)
    assert (res.method, res.n_groups) == (inner.method, data["site"].nunique())
    moves = pd.DataFrame(inner._fit.covariance.on_slopes @ inner._fit.covariates.transform.T)
    by_site = moves.groupby(data.groupby("id")["site"].first().to_numpy()).sum()
    assert_allclose(res.bse, np.linalg.norm(by_site, axis=0), rtol=1e-5)
    assert_same_fit(fit(restarted, groups="site:id", **options), inner)
    text = " ".join(str(res.summary()).split())
    assert "Units of id: 60" in text and "Crossed groups" in text
    assert "Crossed" not in str(fit(data, groups=["site", "id"]).summary())


def test_nested_shares_maximise_the_dense_gaussian_likelihood():
    data = extended(80).assign(half=lambda d: d["visit"] > 3)
    levels = ["site", "id", "half"]
    res, start = (
        fit(data, groups=levels, cov_struct=Nested()),
        fit(data, groups=levels)._fit.estimate,
    )
    values = ResidualModel(start.sample, start.spec.link, start.point).residuals(start.units).values
    model = dense.Model(res)

    def deviance(alpha):
        k = model.correlation("nested", alpha)
        return len(k) * np.log(values @ np.linalg.solve(k, values)) + np.linalg.slogdet(k)[1]

    shares = res.cov_struct.dep_params
    best = optimize.minimize(deviance, [0.1, 0.3, 0.1], bounds=[(0, 0.2), (0, 0.7), (0, 0.09)])
    assert list(shares.index) == levels and deviance(shares.to_numpy()) <= best.fun + 1e-6
    assert_allclose(shares, best.x, atol=1e-3)


def test_ways_to_give_the_levels():
    data = extended()
    res = fit(data, groups=["site", "id"], cov_struct="nested")
    for groups in (data[["site", "id"]], [data["site"], data["id"].tolist()], ("site", "site:id")):
        assert_same_fit(fit(data, groups=groups, cov_struct="nested"), res)
    assert_same_fit(fit(data, groups=["id"]), fit(data, groups=data["id"].astype(str).tolist()))
    assert fit(data.assign(**{"site:id": data["site"]}), groups="site:id").n_groups == res.n_groups
    assert fit(data.assign(id=data["id"].mask(data.index < 2)), groups="site:id").n_dropped == 2
    arrays = CPMGEE(data["y"], data[["x", "t"]], data["id"], scale="~ t", strata=data["lab"]).fit()
    assert_same_fit(arrays, fit(data, "y ~ x + t", scale="~ t", strata="lab"))
    with pytest.warns(CPMGEEWarning, match="wrong way round"):
        fit(data, groups=["id", "site"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "~ arm", "method": "onestep"}, 'scale term.*method="scores"'),
        ({"strata": "lab", "method": "iterated"}, "strata"),
        ({"groups": ["site", "id"], "method": "iterated"}, "nested groups"),
        ({"cov_struct": "nested", "method": "onestep"}, "nested correlation"),
        ({"scale": "y ~ arm"}, "no outcome"),
        ({"scale": "~ arms"}, "Did you mean 'arm'"),
        ({"scale": "~ z", "formula": "I(y > 5) ~ x"}, "only two levels"),
        ({"strata": "site", "formula": "y ~ t + I(site > 2)"}, "constant within strata"),
        ({"strata": "lab", "scale": "~ lab"}, "constant within strata"),
        ({"strata": "lab", "formula": "y * (lab == 'p') ~ x"}, "constant in the strata 'q'"),
        ({"strata": "z"}, "limit is 200"),
        ({"strata": "lab", "bins": 5}, "bins would pool"),
        ({"groups": ["site", "id"], "subset": np.zeros(239, dtype=bool)}, "No rows are left"),
        ({"groups": ["site", "ids"]}, "Did you mean 'id'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        fit(extended(), **options)


def test_empty_unseen_and_tiny_strata():
    data = extended()
    with pytest.warns(CPMGEEWarning, match="strata 'r' are empty"):
        lost = data["id"] == 1
        res = fit(
            data.assign(lab=data["lab"].mask(lost, "r"), x=data["x"].mask(lost)), strata="lab"
        )
    with pytest.raises(InputError, match="has not seen the strata 'r'"):
        res.predict(data.assign(lab="r"))
    assert res.predict(data[:2].assign(lab=["p", None])).isna().tolist() == [False, True]
    with pytest.warns(CPMGEEWarning, match="only 4 rows on average"):
        fit(data, "y ~ t", strata="id")


def test_the_true_spread_is_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=20_000), "z": rng.uniform(size=20_000)})
    data["y"] = np.exp(data["x"] + np.exp(0.8 * data["z"]) * rng.normal(size=20_000))
    res = cpmgee("y ~ x", data, scale="~ z", link="probit")
    assert (np.abs(res.params - [1, 0.8]) < 3 * res.bse).all()
    found = res.predict_quantile({"x": 0.5, "z": 0.9}, 0.9).iloc[0]
    assert (
        abs(found["estimate"] - np.exp(0.5 + np.exp(0.72) * stats.norm.ppf(0.9))) < 3 * found["se"]
    )


def test_groups_may_be_nested_to_any_depth():
    data = extended()
    outer = {f"outer{depth}": data["site"] for depth in range(10)}
    res = fit(data.assign(**outer), groups=[*outer, "id"])
    assert_same_fit(res, fit(data, groups=["site", "id"]))
    with pytest.raises(InputError, match="groups has 12 values"):
        fit(data, groups=list("abcdefghijkl"))
