import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import InputError, cpmgee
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
