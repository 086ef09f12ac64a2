"""A column's dtype never changes what its values mean."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpmgee import CPMGEE, CPMGEEWarning, InputError, cpmgee
from tests.helpers import assert_same_fit, fit, study

AT = {"trt": 0, "age": 50, "years": 1}


def test_a_float32_is_the_decimal_that_it_prints_as(pbc):
    narrow = pbc.astype({"bili": "float32"})
    res, expected = (cpmgee("bili ~ trt + age + years", one, groups="id") for one in (narrow, pbc))
    for y in (0.6, np.float32(0.7), narrow["bili"][:9], narrow["bili"].to_numpy()[:9]):
        wide = np.round(np.asarray(y, dtype=float), 1)[()]
        assert_allclose(res.predict_cdf(AT, y), expected.predict_cdf(AT, wide))
    assert res.predict(AT, "cdf", y=0.6).item() == pytest.approx(0.186, abs=5e-4)
    assert (
        res.test_proportional_odds([0.6, 1.1]).pvalue
        == expected.test_proportional_odds([0.6, 1.1]).pvalue
    )


def test_a_float32_that_was_widened_beforehand_warns(pbc):
    res = cpmgee("bili ~ age", pbc.astype({"bili": "float32"}).astype({"bili": float}), groups="id")
    with pytest.warns(CPMGEEWarning, match="0.6 falls just under the outcome 0.60000002"):
        res.predict_cdf(AT, 0.6)
    assert res.predict(AT, "cdf", y=2 - 1e-9).item() < res.predict(AT, "cdf", y=2).item()


NARROW = {
    "float": ["float32", "Float32", "float[pyarrow]", pd.SparseDtype("float32")],
    "int": ["int8", "uint8", "Int8", "int16[pyarrow]", "float32"],
}


@given(st.sampled_from(NARROW["float"]), st.sampled_from(NARROW["int"]), st.booleans())
def test_narrowing_a_dtype_changes_nothing(floats, integers, as_polars):
    data = (
        study()
        .round({"y": 1, "x": 1})
        .eval("dose = (1 + id % 3) / 10")
        .eval("limit = 1.1 + id % 2")
    )
    data = data.assign(flag=-1 * (data["y"] < data["limit"]), y=data["y"].clip(lower=data["limit"]))
    narrow = data.astype(
        dict.fromkeys(["y", "x", "dose", "t"], floats) | dict.fromkeys(["id", "visit"], integers)
    )
    if as_polars:
        narrow = pl.DataFrame(data.to_dict("list")).cast(
            {pl.Float64: pl.Float32, pl.Int64: pl.Int8}
        )
    formula = "y ~ C(dose) + I(x > 0.1) + I(visit**4) + I(visit - 3 < 0) + t"
    res, expected = (fit(one, formula, censored="flag", cov_struct="ar1") for one in (narrow, data))
    assert_same_fit(res, expected, rtol=1e-9)
    assert res.model.exog_names == expected.model.exog_names and res.levels.equals(expected.levels)
    for one in (res, expected):
        assert_allclose(
            one.predict(narrow[:9], "cdf", y=5.1), expected.predict(data[:9], "cdf", y=5.1)
        )


@pytest.mark.parametrize("cube", ["I(pay**3)", "np.power(pay, 3)", "pay.pow(3)", "own(pay)"])
def test_integers_never_overflow(pbc, cube):
    pbc["pay"] = (pbc["age"] * 50000).astype(int)
    names = {"own": lambda values: values * values * values / 7}
    res = cpmgee(f"bili ~ pay + I(pay**2) + {cube}", pbc, groups="id", eval_env=names)
    assert res.predict({"pay": 2_000_000}).item() == pytest.approx(4.168, abs=5e-4)


def test_integers_with_gaps_keep_their_labels_and_booleans_their_logic():
    data = study().eval("high = z > 0").astype({"visit": "Int64", "high": "boolean"})
    data.loc[3, "visit"], data.loc[9, "high"] = pd.NA, pd.NA
    formula = "y ~ C(visit % 3) + I(~high) + np.where(visit > 4, x, 0)"
    res, expected = (
        fit(data, formula),
        fit(data.dropna().astype({"visit": int, "high": bool}), formula),
    )
    assert_same_fit(res, expected)
    assert res.model.exog_names == expected.model.exog_names
    kept = fit(data, "y ~ high.fillna(False) + visit.fillna(0)", time=None)
    assert_allclose(pickle.loads(pickle.dumps(kept)).predict(data), kept.fittedvalues)


@pytest.mark.parametrize(
    "form",
    [
        lambda ids: [None if one is None else Decimal(one) for one in ids],
        lambda ids: [np.nan if one is None else one for one in ids],
        lambda ids: pa.array(ids),
        lambda ids: pd.Series(ids, dtype="int64[pyarrow]"),
        lambda ids: pl.Series(ids),
        lambda ids: np.ma.masked_equal([one or 0 for one in ids], 0),
        list,
    ],
)
def test_ids_are_never_rounded(pbc, form):
    ids = [None, *(2**54 + one for one in pbc["id"].tolist()[1:])]
    assert cpmgee("bili ~ age", pbc, groups=form(ids)).n_groups == 312


@pytest.mark.parametrize(("start", "dtype"), [(2**54, float), (2**25, "float32")])
def test_ids_that_arrive_rounded_warn(pbc, start, dtype):
    with pytest.warns(CPMGEEWarning, match="may have been merged"):
        cpmgee("bili ~ age", pbc, groups=(start + pbc["id"]).astype(dtype))


def test_sas_transport_zeros_are_zeros():
    data = study().eval("y = (y - 3) * (y > 3)")
    res = fit(data.assign(y=data["y"].replace(0, 5.397605346934028e-79)))
    assert_allclose(res.predict_exceedance(data[:3], 0), fit(data).predict_exceedance(data[:3], 0))


def test_durations_are_in_days_everywhere(pbc):
    pbc["elapsed"] = pd.to_timedelta(pbc["day"], "D")
    for term in ("{}", "bs({}, df=3)", "np.sqrt({})"):
        res, expected = (
            cpmgee(f"bili ~ {term.format(one)}", pbc, groups="id") for one in ("elapsed", "day")
        )
        assert_allclose(res.odds_ratios(elapsed=365), expected.odds_ratios(day=365))
        assert_allclose(res.odds_ratios(elapsed=(0, 730)), expected.odds_ratios(day=(0, 730)))
        assert_allclose(res.predict({"elapsed": [30]}), expected.predict({"day": [30]}))
        assert "in days" in str(res.summary())
    axis, plain = res.plot_conditional("elapsed").axes[0], expected.plot_conditional("day").axes[0]
    assert_allclose(axis.lines[0].get_xydata(), plain.lines[0].get_xydata(), atol=1e-4)
    assert axis.get_xlabel() == "elapsed (days)"


def test_dates_in_other_zones_and_periods(pbc):
    pbc["date"] = pd.Timestamp("2001-01-01", tz="Europe/Paris") + pd.to_timedelta(pbc["day"], "D")
    res = cpmgee("bili ~ date + I(date.dt.hour > 0)", pbc, groups="id")
    new = pbc[:5].assign(date=pbc["date"][:5].dt.tz_convert("Asia/Tokyo"))
    assert_allclose(res.predict(new), res.fittedvalues[:5])
    assert res.odds_ratios(date=365).notna().all(axis=None)
    with pytest.raises(InputError, match=r"Paris.* in the fit, but is datetime64\[\w+\] in new"):
        res.predict(new.assign(date=new["date"].dt.tz_localize(None)))
    pbc["quarter"] = pd.Categorical(pd.period_range("2020Q1", periods=3, freq="Q")[pbc["id"] % 3])
    res = cpmgee("bili ~ quarter", pbc, groups="id")
    for one in (res, pickle.loads(pickle.dumps(res))):
        assert np.isclose(
            one.predict(one.grid()).item(), res.fittedvalues, rtol=1e-14, atol=0
        ).any()


def test_ordinary_objects(pbc):
    expected = cpmgee("bili ~ sex + age", pbc, groups="id")
    endog, exog = patsy.dmatrices("bili ~ sex + age", pbc, return_type="dataframe")
    res = CPMGEE(endog, exog, pd.MultiIndex.from_arrays([pbc["trt"], pbc["id"]])).fit()
    assert_same_fit(res, expected)
    assert_allclose(res.predict(exog[:3]), expected.predict(pbc[:3]))
    assert "years of age" in str(res.summary(xname=pd.Index(["male", "years of age"])))
    simple = cpmgee("bili ~ age", pbc, groups="id")
    assert_allclose(simple.predict(pbc["age"][:4]), simple.fittedvalues[:4])
    assert_allclose(simple.predict(pbc.iloc[3]), simple.fittedvalues[3:4])


def test_messages_that_name_the_cause():
    data = study()
    with pytest.raises(InputError, match=r"not UTF-8.*encoding="):
        fit(data.assign(arm=data["arm"].replace("b", "b\u00e9").str.encode("latin-1")))
    for arm, visit in (("a", 1), ("c", 2)):
        with pytest.raises(InputError, match=rf"empty cell.*arm = {arm} and C\(visit\) = {visit}"):
            fit(data[(data["arm"] != arm) | (data["visit"] != visit)], "y ~ arm * C(visit)")
