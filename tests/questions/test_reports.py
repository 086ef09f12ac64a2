import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from cpmgee import InputError, compare, cpmgee
from tests.helpers import every_estimator, fit, study


def test_the_summary_has_the_model_and_the_slopes_alone(pbc_fit):
    summary = pbc_fit.summary()
    assert isinstance(summary, Summary) and len(str(summary).split("Note:")[0].splitlines()) < 20
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        for fact in (
            "bili",
            "logit",
            "1945",
            "312",
            "1 to 16",
            "193",
            "Exchangeable",
            "0.313",
            "0.716",
            "yes",
            "0.1067",
        ):
            assert fact in text


@every_estimator
def test_every_estimator_has_a_summary(options):
    assert options.get("method", "max. likelihood") in str(fit(study(), **options).summary())


def test_labels_stay_text():
    data = study(120).replace({"arm": {"b": "<script>&", "c": r"50%_$\input{x}"}})
    data["arm"] = data["arm"].replace({"a": "#a"})
    data.loc[0, "z"] = np.nan
    res = fit(data.rename(columns={"z": "<z>"}), "y ~ arm + Q('<z>')")
    for table in (res.summary(), res.odds_ratios(), res.summary_frame(), compare({"<i>": res})):
        assert "&lt;script&gt;&amp;" in table.as_html()
        assert not any(tag in table.as_html() for tag in ("<script>", "<z>", "<i>"))
        assert r"50\%\_\$\textbackslash{}input\{x\}" in table.as_latex()
        assert "<script>&" in table.as_text()
    for table in (res.wald_test_terms(), res.test_proportional_odds()):
        assert "&lt;z&gt;" in table.as_html() and r"\textless{}z" in table.as_latex()
    assert r"50\%" in res.odds_ratios().to_latex()


@pytest.mark.parametrize(
    ("link", "name", "function"),
    [
        ("logit", "odds_ratio", np.exp),
        ("cloglog", "hazard_ratio", lambda slope: np.exp(-slope)),
        ("loglog", "reverse_hazard_ratio", np.exp),
        ("probit", "latent_shift", lambda slope: slope),
    ],
)
def test_effects_are_named_for_the_link(link, name, function):
    res = fit(study(), "y ~ x + t", link=link)
    table = res.odds_ratios()
    assert list(table) == [name, "ci_lower", "ci_upper", "pvalue"]
    assert_allclose(table[name], function(res.params))
    assert_allclose(table[["ci_lower", "ci_upper"]], np.sort(function(res.conf_int()), axis=1))
    low, high = res.predict_cdf(res.grid(x=[0, 1]), 5)["estimate"]
    meaning = {
        "logit": (1 / high - 1) / (1 / low - 1),
        "cloglog": np.log1p(-high) / np.log1p(-low),
        "loglog": np.log(high) / np.log(low),
        "probit": stats.norm.ppf(low) - stats.norm.ppf(high),
    }
    assert table[name]["x"] == pytest.approx(meaning[link])


def test_odds_ratios_for_a_chosen_change(pbc):
    res = cpmgee("bili ~ age + sex * trt + cr(years, df=3)", pbc, groups="id")
    table = res.odds_ratios({"age": 10}, years=[(0, 5), (0, 10)], trt=(0, 1), at={"sex": "m"})
    assert list(table.index) == [
        "age (per 10)",
        "years (5 vs 0)",
        "years (10 vs 0)",
        "trt (1 vs 0 at sex=m)",
    ]
    assert_allclose(table.iloc[0, 1:3], np.exp(10 * res.conf_int().loc["age"]))
    assert table.iloc[1, 0] == pytest.approx(
        np.exp(np.diff(res.predict(res.grid(years=[0, 5]), "linear"))[0])
    )
    assert_allclose(table.iloc[3, 1:3], np.exp(res.t_test("trt + sex[T.m]:trt").conf_int()[0]))


def test_compare_and_summary_col():
    fits = {
        "plain": fit(study(), "y ~ x + t"),
        "exch": fit(study(), cov_struct="exchangeable"),
        "probit": fit(study(), link="probit"),
    }
    table = compare(fits)
    assert_allclose(
        table["exch", "variance_ratio"][:2], (fits["exch"].bse / fits["plain"].bse)[["x", "t"]] ** 2
    )
    assert (
        table["plain", "odds_ratio"].isna().sum() == 2
        and table["probit", "variance_ratio"].isna().all()
    )
    assert list(compare(fits, t=0.5).index) == ["t (per 0.5)"]
    side_by_side = summary_col(
        list(fits.values()), stars=True, info_dict={"N": lambda res: res.nobs}
    )
    for text in (side_by_side.as_text(), side_by_side.as_html(), side_by_side.as_latex()):
        assert f"({fits['exch'].bse['t']:.4f})" in text


@pytest.mark.parametrize("use_t", [False, True])
def test_wald_tests(use_t):
    res = fit(study(), "y ~ arm * t + x", cov_type="bias_reduced" if use_t else "robust")
    slopes, variance = res.params.to_numpy(), res.cov_params().to_numpy()
    statistic = slopes[:2] @ np.linalg.solve(variance[:2, :2], slopes[:2])
    expected = stats.f.sf(statistic / 2, 2, 54) if use_t else stats.chi2.sf(statistic, 2)
    assert res.wald_test("arm[T.b] = 0, arm[T.c] = 0, arm[T.b] = arm[T.c]").pvalue == pytest.approx(
        expected
    )
    terms = res.wald_test_terms(combine_terms=["arm"], extra_constraints=[("same", "x = t")]).table
    assert terms["df_constraint"].tolist() == [2, 1, 2, 1, 4, 1]
    assert terms["pvalue"].iloc[0] == pytest.approx(expected)
    assert terms["pvalue"]["x"] == pytest.approx(res.pvalues["x"])
    assert terms["pvalue"]["same"] == pytest.approx(float(res.t_test("x = t").pvalue))
    assert_allclose(res.t_test(np.eye(6)).conf_int(), res.conf_int())
    assert res.t_test("x = 1").tvalue.item() == pytest.approx((res.params["x"] - 1) / res.bse["x"])
    with pytest.raises(InputError, match="contradict"):
        res.wald_test("x = 0, x = 1")


def test_the_routes_to_a_prediction_agree(pbc_fit):
    grid = pbc_fit.grid(sex=["f", "m"], years=[0, 2, 4])
    assert grid["years"].tolist() == [0, 2, 4] * 2 and grid["trt"].tolist() == [1] * 6
    pd.testing.assert_frame_equal(
        pbc_fit.get_prediction(grid, "median").summary_frame(0.1),
        pbc_fit.predict_quantile(grid, alpha=0.1),
    )
    assert_allclose(
        pbc_fit.predict(grid, "prob") @ pbc_fit.levels.to_numpy(), pbc_fit.predict(grid)
    )
    design = grid.assign(sex=grid["sex"] == "m").astype(float)[["sex", "trt", "age", "years"]]
    assert_allclose(
        pbc_fit.get_prediction(grid, "linear").conf_int(),
        pbc_fit.t_test(design.to_numpy()).conf_int(),
    )
    cdf = pbc_fit.predict_cdf(grid[:1], [-np.inf, 0.05, 0.1, 0.15, 40.5, 41, 99])
    assert cdf["estimate"].iloc[[0, 1, 5, 6]].tolist() == [0, 0, 1, 1]
    assert 0 < cdf["estimate"].iloc[2] < cdf["estimate"].iloc[4] < 1
    assert cdf["estimate"].iloc[3] == pytest.approx(cdf["estimate"].iloc[2], rel=1e-12)


def test_combined_terms_are_matched_by_variable(pbc):
    res = cpmgee("bili ~ age * trt + C(stage) + years", pbc, groups="id")
    table = res.wald_test_terms(combine_terms=["age", "stage"]).table
    assert table.index.is_unique and table.loc["stage", "df_constraint"] == 3
    found = table.loc["age (all terms)", ["statistic", "df_constraint"]]
    assert found.tolist() == pytest.approx([5.37, 2], abs=0.005)
