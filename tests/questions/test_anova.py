import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import FewClustersWarning, InputError, cpmgee
from tests.helpers import every_estimator, fit, reference, study

SPLINE = "cr(years, knots=[1, 4], lower_bound=0, upper_bound=10, constraints='center')"
FORMULA = f"bili ~ sex * {SPLINE} + trt * C(stage) + age + I(age**2)"


def test_equals_rms(pbc):
    table, rows = cpmgee(FORMULA, pbc, groups="id").anova(), reference("anova")
    names = [row["name"].split("  ")[0] for row in rows]
    places = {name: names.index(name) for name in ("sex", "years", "trt", "stage", "age")} | {
        "years: nonlinear": names.index("years") + 2,
        "age: nonlinear": names.index("age") + 1,
        "all nonlinear": names.index("TOTAL NONLINEAR"),
        "sex x years": names.index("sex * years"),
        "trt x stage": names.index("trt * stage"),
        "all interactions": names.index("TOTAL INTERACTION"),
        "total": names.index("TOTAL"),
    }
    assert set(table.index) == set(places)
    for name, place in places.items():
        assert table.loc[name, "statistic"] == pytest.approx(rows[place]["statistic"], rel=1e-6), (
            name
        )
        assert table.loc[name, "df_constraint"] == rows[place]["df"], name


@every_estimator
def test_no_test_depends_on_references_centres_or_bases(options):
    data = study(90).sample(frac=1, random_state=0)
    res = fit(data, "y ~ arm * (z + I(z**2) + I(z**3)) + t", **options)
    other = fit(data.eval("z = z + 5"), "y ~ C(arm, Sum) * bs(z, df=3) + center(t)", **options)
    for cov_type in ("robust", "small_sample"):
        expected = res.get_robustcov_results(cov_type).anova()
        found = pickle.loads(pickle.dumps(other.get_robustcov_results(cov_type))).anova()
        assert_allclose(found.loc[expected.index], expected, rtol=1e-5)
    assert expected.loc["z: nonlinear", "df_constraint"] == 6


def test_a_spline_of_a_transformed_variable_is_linear_in_that(pbc):
    pbc["log_age"] = np.log(pbc["age"])
    first, second = (
        cpmgee(f"bili ~ bs({age}, df=4) + np.sqrt(day)", pbc, groups="id").anova()
        for age in ("np.log(age)", "log_age")
    )
    assert first.index.tolist() == ["age", "day", "age: nonlinear", "total"]
    assert_allclose(first, second, rtol=1e-8)


def test_the_term_tests_say_which_rows_are_at_a_reference_level(pbc):
    tests = cpmgee("bili ~ trt * age + sex", pbc, groups="id").wald_test_terms()
    for text in (str(tests), tests.as_text(), tests.as_html(), tests.as_latex()):
        assert "only at the reference" in " ".join(text.split())
    assert "'trt', 'age' test" in tests.note
    assert not cpmgee("bili ~ trt + age", pbc, groups="id").wald_test_terms().note
    with pytest.raises(InputError, match="no slopes"):
        cpmgee("bili ~ 1", pbc, groups="id").anova()


@pytest.mark.parametrize(
    ("crossed", "spelt"),
    [
        ("C(visit) * g + x", "C(visit) + C(visit):g + x"),
        ("arm * t", "arm / t"),
        ("arm * C(g) * C(visit)", "arm:C(g):C(visit)"),
        ("g * t", "g + t + I(g * t)"),
        ("arm * (t + I(t**2))", "arm / (t + I(t**2))"),
    ],
)
def test_no_test_depends_on_how_the_model_is_spelt(crossed, spelt):
    data = study(90, visits=3).eval("g = id % 2")
    first, second = (fit(data, f"y ~ {one}").anova() for one in (crossed, spelt))
    first, second = (one.rename(lambda k: " ".join(sorted(k.split()))) for one in (first, second))
    assert_allclose(second.loc[first.index], first, rtol=1e-5)
    assert len(first) == len(second)


def test_a_nested_term_says_that_it_is_no_interaction():
    res = fit(study(), "y ~ arm / t")
    assert "'arm:t' also hold a main effect" in res.wald_test_terms().note
    equal = res.wald_test("arm[a]:t = arm[b]:t = arm[c]:t")
    assert res.anova().loc["arm x t", "pvalue"] == pytest.approx(equal.pvalue)


@pytest.mark.parametrize("terms", ["arm * t", "arm:t"])
def test_strata_have_no_row_of_their_own(terms):
    table = fit(study(), f"y ~ {terms}", strata="arm").anova()
    assert table["df_constraint"].to_dict() == {
        "t": 3,
        "arm x t": 2,
        "all interactions": 2,
        "total": 3,
    }


def test_a_row_too_large_for_small_sample_errors_costs_only_itself():
    data = study(220, visits=2).assign(site=lambda d: d["id"] % 55)
    res = fit(data, "y ~ x + C(site)", cov_type="small_sample")
    with pytest.warns(FewClustersWarning, match="'site' is NaN") as caught:
        table = res.anova()
    assert table["pvalue"].isna().to_dict() == {"site": True, "x": False, "total": True}
    assert table.loc["x", "pvalue"] == pytest.approx(res.pvalues["x"]) and len(caught) == 1


def test_a_total_with_too_few_clusters_is_marked_and_not_warned_of():
    rng = np.random.default_rng(0)
    data = study(100, visits=2).assign(**{name: rng.normal(size=200) for name in "abcdefghij"})
    res = fit(data, "y ~ " + " + ".join("abcdefghij"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "sound test of 'total'." in res.anova().footnotes[0]
