import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from cpmgee import InputError, cpmgee
from tests.helpers import assert_same_fit, fit, study


@pytest.mark.parametrize(
    "terms",
    [
        "arm * t + I(x ** 2)",
        "C(arm, Treatment('b')) + C(visit, Poly)",
        "C(arm, Sum) + C(visit, levels=[6, 5, 4, 3, 2, 1])",
        "bs(x, df=4) + arm:standardize(t)",
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "(x + t + z) ** 2 - x:z + np.exp(center(z))",
        "arm / x + I(z > 0) + Q('t')",
        "pd.cut(z, [-9, 0, 1, 9]) + arm.isin(['a'])",
    ],
)
def test_the_design_is_patsys_at_fit_and_at_prediction(terms):
    data = study(120)
    res, matrix = (
        cpmgee(f"y ~ {terms}", data, groups="id"),
        patsy.dmatrix(terms, data, return_type="dataframe").iloc[:, 1:],
    )
    assert res.model.exog_names == list(matrix.columns)
    assert_allclose(res.model.exog, matrix, atol=1e-9)
    for rows in ([17], [30, 2, 2]):
        assert_allclose(
            res.predict(data.iloc[rows], "linear"), matrix.iloc[rows] @ res.params, atol=1e-9
        )


def test_local_names_work_at_fit_and_at_prediction():
    def build(data):
        C, I, knots, extra = 3, "text", [0.0], data["z"].to_numpy()  # noqa: E741, F841

        def double(values):
            return 2 * values

        res = cpmgee(
            "y ~ C(arm) + I(double(t) * C) + bs(x, knots=knots) + extra", data, groups="id"
        )
        knots[0] = 1.0
        return res

    data = study()
    data.loc[3, "x"] = np.nan
    res, expected = build(data), fit(data, "y ~ arm + I(6 * t) + bs(x, knots=[0]) + z")
    assert_same_fit(res, expected)
    assert_allclose(res.predict(data[:6].eval("extra = z")), expected.predict(data[:6]))


def test_columns_may_be_named_like_functions_or_have_spaces():
    data = study()
    odd = data.rename(columns={"x": "C", "t": "time (years)", "y": "my y"})
    with pytest.raises(InputError, match=r'Q\("alk.phos"\)'):
        fit(data.assign(**{"alk.phos": 1}), "y ~ alk.phos")
    assert_same_fit(fit(odd, "Q('my y') ~ C(arm) + C + Q('time (years)')"), fit(data))


def test_prediction_keeps_rows_in_place():
    data = study()
    res = fit(data, "y ~ cr(x, df=3) + np.log(t + 1) + arm")
    new = data[:6].set_axis(list("fedcbb")).astype({"arm": object})
    expected = res.predict_cdf(new, [3, 6])
    assert expected.index.tolist() == list("ffeeddccbbbb") and expected["y"].tolist() == [3, 6] * 6
    new.loc["e", "x"], new.loc["d", "arm"], new.loc["c", "t"] = np.nan, None, -5
    expected.loc[["e", "d", "c"], "estimate":] = np.nan
    pd.testing.assert_frame_equal(res.predict_cdf(new, [3, 6]), expected)
    for rows in (new[:0], new[1:2]):
        for table in (
            res.predict_mean(rows),
            res.predict_quantile(rows),
            res.contrast(rows, rows),
            res.predict(rows, "prob"),
        ):
            assert len(table) == len(rows) and table.isna().all(axis=None)
    with pytest.raises(InputError, match="3 of the 6"):
        res.predict_mean(new, average=True)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"arm": "d"}, "'arm' has categories that the fit has not seen: 'd'"),
        ({"visit": 9}, r"'C\(visit\)' has categories that the fit has not seen: 9"),
        ({"x": 99}, "outside the range of a bs"),
        ({"x": "1,5"}, "'1,5'"),
        ({"x": np.inf}, "infinite"),
        ({"one": 0}, "made a constant"),
    ],
)
def test_new_rows_that_the_fit_cannot_answer(new, message):
    res = fit(study().assign(one=1), "y ~ bs(x, df=3) + arm + C(visit) + one")
    with pytest.raises(InputError, match=message):
        res.predict(res.grid().assign(**new))


def test_an_offset_must_come_with_new_rows():
    data = study()
    res = fit(data, "y ~ x", offset=data["t"])
    with pytest.raises(InputError, match="offset"):
        res.predict(data)
    assert_allclose(res.predict(data, offset=data["t"]), res.fittedvalues)
    assert_allclose(res.predict(data, "linear", offset=2), res.params["x"] * data["x"] + 2)
    assert list(res.grid()) == ["x", "offset"]
