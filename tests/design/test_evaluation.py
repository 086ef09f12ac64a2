"""A term in the formula is the column that the analyst would have computed beforehand."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, InputError, cpmgee
from cpmgee.design import terms
from tests.helpers import assert_same_fit, fit, study


def bili(formula, data, **names):
    return cpmgee(formula, data, groups="id", eval_env={"pd": pd, **names})


@pytest.mark.parametrize(
    "left", ["bili - base", "bili + base", "bili * base", "bili/base", "-bili"]
)
def test_the_left_side_is_one_expression(pbc, left):
    pbc["base"] = pbc.groupby("id")["bili"].transform("first")
    res = bili(f"{left} ~ trt + years", pbc)
    assert_same_fit(res, bili("y ~ trt + years", pbc.assign(y=pbc.eval(left))))
    if left == "bili - base":  # As R gives it.
        assert [res.params["years"], res.bse["years"]] == pytest.approx([0.1391, 0.0315], abs=5e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 + visit | id)", r"random effect.*groups="),
        ("y ~ x + (t | arm/id)", r"random effect.*groups="),
        ("y ~ x + (t || id)", r"random effect.*groups="),
        ("y ~ poly(x, 2)", r"I\(x\*\*2\)"),
        ("y ~ rcs(x, 4)", r"cr\(x, df=4\)"),
        ("y ~ ns(x, 4)", r"cr\(x, df=4\)"),
        ("y ~ x + offset(t)", "offset="),
        ("y ~ as.factor(visit)", r"C\(x\)"),
        ("y ~ .", "Name the covariates"),
    ],
)
def test_the_syntax_of_r_gets_the_spelling_here(formula, message):
    with pytest.raises(InputError, match=message):
        fit(study(), formula)


def test_a_bare_power_warns_and_a_logical_or_works(pbc):
    with pytest.warns(CPMGEEWarning, match=r"same as age. Write I\(age\*\*2\)"):
        bili("bili ~ age + age**2", pbc)
    pbc = pbc.eval("old = age > 60").eval("either = old | (trt == 1)").astype({"trt": bool})
    assert_same_fit(bili("bili ~ (old | trt)", pbc), bili("bili ~ either", pbc))


def test_terms_that_read_other_rows_are_computed_before_any_is_dropped(pbc):
    res = bili("chol ~ years + edema.groupby(id).cumsum()", pbc)
    assert res.params.iloc[1] == pytest.approx(-0.203, abs=5e-4)
    assert bili("bili ~ albumin.groupby(id).shift()", pbc).nobs == 1633


@pytest.mark.parametrize(
    ("term", "column"),
    [
        (
            "I(ascites.fillna(0) + hepato > 0)",
            lambda d: (d.ascites.fillna(0) + d.hepato > 0).where(d.hepato.notna()),
        ),
        ("np.where(chol > 300, 1.5, 0)", lambda d: (1.5 * (d.chol > 300)).where(d.chol.notna())),
        ("np.where(hepato, 1, 0)", lambda d: d.hepato),
        ("np.where(chol.isna(), 250, chol)", lambda d: d.chol.fillna(250)),
        (
            "np.where(day > 0, np.log(day - 0.5), 0)",
            lambda d: np.log((d.day - 0.5).where(d.day > 0, 1)),
        ),
        (
            "I(chol.groupby(id).shift() > 300)",
            lambda d: (lag := d.groupby("id").chol.shift()).gt(300).where(lag.notna()),
        ),
        ("chol.groupby(id).ffill()", lambda d: d.groupby("id").chol.ffill()),
        ("I(age - chol.mean())", lambda d: d.age - d.chol.mean()),
        ("I((age > 50) + (stage > 2))", lambda d: 1 * (d.age > 50) + (d.stage > 2)),
        ("age.sort_values().cumsum()", lambda d: d.age.sort_values().cumsum()),
        (
            "ast.groupby(id).rolling(2).mean()",
            lambda d: d.groupby("id").ast.rolling(2).mean().droplevel(0),
        ),
        ("bs(ast.groupby(id).shift(), df=1, degree=1)", lambda d: d.groupby("id").ast.shift()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:.z. is missing in 1,003")
def test_missing_values_and_row_order_within_a_term(pbc, term, column):
    pbc = pbc.sample(frac=1, random_state=0)
    res, expected = (
        bili(f"bili ~ {term}", pbc),
        bili("bili ~ z", pbc.assign(z=column(pbc).astype(float))),
    )
    assert res.nobs == expected.nobs
    assert_allclose(res.tvalues, expected.tvalues, rtol=1e-6)


def test_a_function_is_called_once_even_under_a_spline(pbc):
    sizes = []

    def logged(values):
        sizes.append(len(values))
        return np.log(values)

    res = bili("bili ~ bs(logged(age), df=4) + np.log(chol)", pbc, logged=logged)
    assert sizes == [len(pbc)]
    assert_same_fit(
        res, bili("bili ~ bs(np.log(age), df=4) + np.log(chol)", pbc.dropna(subset="chol"))
    )


def test_a_function_cannot_change_the_callers_data(pbc):
    def spoil(values):
        values.iloc[:5] = 0.0
        return values

    before = pbc.copy()
    bili("bili ~ spoil(age)", pbc, spoil=spoil)
    pd.testing.assert_frame_equal(pbc, before)


def test_a_statistic_of_a_column_is_carried_to_new_rows_and_saved(pbc):
    res = bili("bili ~ I(age > age.median())", pbc)
    assert res.predict({"age": 49.5}).item() == pytest.approx(3.361, abs=5e-4)
    res = bili("chol ~ bs(age, knots=np.quantile(age, [0.5])) + I(day / np.std(day))", pbc)
    for one in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(one.predict(pbc.loc[res.fittedvalues.index[:3]]), res.fittedvalues[:3])


@pytest.mark.parametrize(
    "term",
    [
        "age.rank()",
        "albumin.groupby(id).cumsum()",
        "pd.qcut(age, 3, labels=False)",
        "pd.cut(age, 3, labels=False)",
        "day.isin(futime)",
        "day.duplicated()",
        "split(age)",
        "trimmed(ast)",
        "other['z']",
        "I(age + np.arange(len(age)) % 2)",
    ],
)
@pytest.mark.parametrize("most", [5000, 3], ids=["every row", "past the cap"])
def test_a_term_that_reads_other_rows_is_refused_at_prediction(pbc, term, most, monkeypatch):
    monkeypatch.setattr(terms, "FITTED_ALONE", most)
    names = {
        "split": lambda values: values > values.median(),
        "trimmed": lambda values: values.clip(
            upper=values.nlargest(2).min()
        ),  # It moves no fitted row.
        "other": {"z": np.sin(np.arange(len(pbc)))},
    }
    res = bili(f"bili ~ trt + {term}", pbc, **names)
    assert res.fittedvalues.notna().all()
    with pytest.raises(InputError, match=r"Cannot predict: ['\"](?!trt')"):
        res.predict(pbc[:1].assign(ast=2000.0))


def test_a_function_that_changes_for_a_few_rows_is_caught(pbc, tmp_path):
    cap = [11]
    res = bili("bili ~ capped(years)", pbc[::3], capped=lambda years: years.clip(upper=cap[0]))
    assert res.predict({"years": 14}).item() == pytest.approx(res.predict({"years": 11}).item())
    cap[0] = 99
    with pytest.raises(InputError, match="changed since the fit"):
        res.predict({"years": 14})


def test_patsys_objects_work_under_any_name_and_are_saved(pbc):
    names = {"ref": patsy.Treatment("m"), "patsy": patsy, "spline": patsy.bs}
    expected = bili("bili ~ C(sex, Treatment('m')) + bs(age, df=4) + center(day)", pbc)
    res = bili("bili ~ C(sex, ref) + spline(age, df=4) + patsy.center(day)", pbc, **names)
    assert_same_fit(res, expected)
    for one in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(one.predict(pbc[:2]), expected.predict(pbc[:2]))


#: Expressions in x and z, which have gaps, and in the integers k and visit.
numbers = st.recursive(
    st.sampled_from(["x", "z", "k", "visit"]),
    lambda inner: st.one_of(
        st.tuples(
            st.sampled_from(["({} + {})", "({} * {})", "({} - {}.median())"]), inner, inner
        ).map(lambda parts: parts[0].format(*parts[1:])),
        st.tuples(
            st.sampled_from(["np.tanh({})", "{}.fillna(1)", "({}**3)", "{}.clip(0)"]), inner
        ).map(lambda parts: parts[0].format(parts[1])),
    ),
    max_leaves=4,
)


@given(numbers, st.sampled_from(["I({})", "I({} > 0.5)", "center({})"]), st.booleans())
def test_a_random_term_equals_its_column_together_and_one_by_one(code, outer, subset):
    data = study().round({"y": 0}).eval("k = id * 40_009")
    for name, every in (("x", 7), ("z", 11), ("y", 13)):
        data[name] = data[name].mask(data.index % every == 3)
    rows = data[data["id"] > 5] if subset else data
    column = eval(code, {"np": np}, dict(rows[["x", "z", "k", "visit"]].astype(float)))
    column = column.gt(0.5).astype(float).where(column.notna()) if ">" in outer else column
    rows = rows.assign(column=column)
    if column[rows["y"].notna()].nunique() < 2:
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cpmgee.results.results.cautions", lambda fit: ())
        res = fit(data, f"y ~ arm + {outer.format(code)}", subset=data["id"] > 5 * subset)
        expected = fit(rows, "y ~ arm + column")
    assert res.nobs == expected.nobs
    assert_allclose(res.fittedvalues, expected.fittedvalues, rtol=1e-6)
    new = rows[:12]
    assert_allclose(res.predict(new), expected.predict(new), rtol=1e-6)
    assert_allclose(pd.concat(res.predict(new[at : at + 1]) for at in range(12)), res.predict(new))
