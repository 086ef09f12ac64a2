"""Data as analysts hold it gives the fit of the clean data, under every estimator."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cpmgee import CPMGEE, Autoregressive, CPMGEEWarning, Exchangeable, InputError
from tests.helpers import assert_same_fit, every_estimator, fit, once, study

DAY = pd.Timestamp("2020-01-01")


def clean():
    """Some visits are skipped, so that times and positions differ."""
    return study().sample(frac=0.9, random_state=0).sort_index().reset_index(drop=True)


def arrow(column):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column)))


FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=1),
    "text ids": lambda d: d.assign(id="p" + d["id"].astype(str)),
    "gapped ids": lambda d: d.assign(id=2**60 - d["id"] * 3),
    "float ids": lambda d: d.assign(id=d["id"] / 7),
    "date ids": lambda d: d.assign(id=DAY + pd.to_timedelta(d["id"], "D")),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d["id"], range(99, -1, -1))),
    "mixed ids": lambda d: d.assign(
        id=[str(one) if at % 2 else one for at, one in enumerate(d["id"])]
    ),
    "duplicated index": lambda d: d.set_axis(np.arange(len(d))[::-1] // 5),
    "ids in the index": lambda d: d.set_index(["id", "visit"]),
    "nullable": lambda d: d.convert_dtypes(),
    "strings": lambda d: d.astype({"arm": "string[pyarrow]", "id": str}),
    "arrow": lambda d: d.apply(arrow),
    "arrow dictionary": lambda d: d.assign(arm=arrow(pa.array(d["arm"]).dictionary_encode())),
    "objects": lambda d: d.astype(object).assign(x=[Decimal(one) for one in d["x"]]),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "polars categories": lambda d: pl.DataFrame(d.to_dict("list")).cast(
        {"arm": pl.Enum(["a", "b", "c"])}
    ),
    "arrow table": pa.Table.from_pandas,
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "records": lambda d: d.to_records(),
    "unsigned time": lambda d: d.astype({"visit": "uint8"}),
    "time in small units": lambda d: d.assign(visit=d["visit"] * 10**15 + 1_700_000_000 * 10**9),
    "time in large units": lambda d: d.assign(visit=d["visit"] * 1e-9),
    "dates": lambda d: d.assign(
        visit=(DAY + pd.to_timedelta(d["visit"] * 7, "D")).dt.tz_localize("UTC")
    ),
    "plain dates": lambda d: d.assign(visit=(DAY + pd.to_timedelta(d["visit"], "D")).dt.date),
    "durations": lambda d: d.assign(visit=pd.to_timedelta(d["visit"], "h")),
    "named visits": lambda d: d.assign(
        visit=pd.Categorical.from_codes(d["visit"], list("zyxwvut"), ordered=True)
    ),
    "unused category": lambda d: d.assign(
        arm=pd.Categorical(d["arm"], ["none", "a", "b", "c", "d"])
    ),
    "stray spaces": lambda d: d.assign(arm=d["arm"] + np.where(d.index % 2, " ", "")).rename(
        columns={"x": " x "}
    ),
    "transformed outcome": lambda d: d.assign(y=np.exp(3 * d["y"])),
    "tiny outcome": lambda d: d.assign(y=d["y"] * 1e-12),
}


@every_estimator
def test_every_form_of_the_data(options):
    options = once(options)
    expected = fit(clean(), **options)
    for name, form in FORMS.items():
        res = fit(form(clean()), **options)
        assert list(res.params.index) == list(expected.params.index), name
        assert_same_fit(res, expected)


@pytest.mark.parametrize("form", [name for name in FORMS if "outcome" not in name])
def test_every_form_predicts_the_same(form):
    data = FORMS[form](clean())
    expected = np.sort(fit(clean()).fittedvalues)
    for res in (fit(data), fit(clean())):
        assert_allclose(np.sort(res.predict(data)), expected, rtol=1e-7)


GAPS = [
    ("y", float, np.nan),
    ("y", "Float64", pd.NA),
    ("x", object, None),
    ("x", object, pd.NA),
    ("arm", object, None),
    ("arm", "string", pd.NA),
    ("arm", "category", np.nan),
    ("id", "Int64", pd.NA),
    ("visit", "timedelta64[ns]", pd.NaT),
    ("z", float, np.nan),
]


@every_estimator
def test_a_missing_value_costs_its_row(options):
    options = once(options)
    lost = [0, 7, 8, 100, int(clean()["y"].idxmax())]
    whole = clean().eval("z = z / 10")
    expected = fit(whole.drop(lost), offset="z", **options)
    for column, dtype, gap in GAPS:
        data = whole.astype({column: dtype})
        data["visit"] *= 86400 * 10**9 if column == "visit" else 1
        data.loc[lost, column] = gap
        data = data.sample(frac=1, random_state=2)
        before = data.copy()
        res = fit(data, offset="z", **options)
        assert_same_fit(res, expected)
        assert_allclose(res.fittedvalues.sort_index(), expected.fittedvalues, rtol=1e-6)
        assert res.n_dropped == 5 and f"5 in '{column}'" in str(res.summary())
        pd.testing.assert_frame_equal(data, before)
        with pytest.raises(InputError, match=f"'{column}'.* is missing in 5"):
            fit(data, offset="z", missing="raise", **options)


def test_missing_weights_flags_and_booleans():
    data = clean().assign(
        w=lambda d: 1.0 + d["id"] % 3, flag=0.0, odd=lambda d: (d["z"] > 0).astype("boolean")
    )
    options = {"formula": "y ~ x + odd", "weights": "w", "censored": "flag", "cov_struct": "ar1"}
    expected = fit(data[3:].astype({"odd": bool}), **options)
    data.loc[0, "w"], data.loc[1, "flag"], data.loc[2, "odd"] = np.nan, np.nan, pd.NA
    assert_same_fit(fit(data, **options), expected)


@pytest.mark.parametrize(
    "term", ["bs(z, df=4)", "cr(z, df=4)", "center(z)", "standardize(z)", "C(z > 0)"]
)
def test_a_nan_under_a_transform_costs_one_row(term):
    data = clean()
    data.loc[5, "z"] = np.nan
    assert_same_fit(fit(data, f"y ~ x + {term}"), fit(data.drop(5), f"y ~ x + {term}"))


@pytest.mark.parametrize(
    "formula", ["y ~ np.sqrt(z + 2)", "y ~ bs(np.sqrt(z + 2), df=3)", "I(y + np.sqrt(z + 2)) ~ x"]
)
def test_a_nan_made_by_the_formula_costs_its_row_with_a_warning(formula):
    with pytest.warns(CPMGEEWarning, match="not defined"):
        res = fit(clean(), formula)
    assert_same_fit(res, fit(clean().query("z >= -2"), formula))
    assert res.n_dropped == (clean()["z"] < -2).sum() > 0


def test_a_formula_that_fills_its_gaps_keeps_the_rows():
    data = clean().assign(z=lambda d: d["z"].where(d["z"] < 1))
    assert_same_fit(fit(data, "y ~ z.fillna(0)"), fit(data.fillna(0), "y ~ z"))


def test_positions_are_counted_before_rows_are_dropped():
    data = study()
    data.loc[data.index % 5 == 1, "y"] = np.nan
    assert_same_fit(fit(data, time=None, cov_struct="ar1"), fit(data.dropna(), cov_struct="ar1"))


def test_a_fixed_ar1_alpha_is_per_unit_of_time():
    weeks = fit(clean(), cov_struct=Autoregressive(0.5))
    days = fit(clean().eval("visit = visit * 7"), cov_struct=Autoregressive(0.5 ** (1 / 7)))
    assert_same_fit(days, weeks)
    estimated = [
        fit(clean().eval(f"visit = visit * {unit}"), cov_struct="ar1").cov_struct.dep_params
        for unit in (1, 7)
    ]
    assert estimated[1] == pytest.approx(estimated[0] ** (1 / 7))


@every_estimator
@pytest.mark.parametrize(("scale", "shift"), [(1e-100, 0), (1e100, 0), (1, 2020), (86400, 1.7e9)])
def test_a_covariates_units_only_rescale_its_slope(options, scale, shift):
    data = clean()
    moved = data.assign(t=data["t"] * scale + shift)
    res, expected = fit(moved, **options), fit(data, **options)
    assert_allclose(res.params * [1, 1, 1, scale], expected.params, rtol=1e-6)
    assert_allclose(res.tvalues, expected.tvalues, rtol=1e-6)
    assert_allclose(res.predict_quantile(moved[:3]), expected.predict_quantile(data[:3]), rtol=1e-6)


def test_a_date_enters_in_days():
    data = clean().assign(date=lambda d: DAY + pd.to_timedelta(d["visit"], "D"))
    res = fit(data, "y ~ x + date")
    assert_allclose(res.params, fit(data, "y ~ x + visit").params, rtol=1e-7)
    assert "in days" in str(res.summary()) and res.predict(res.grid(x=[0, 1])).notna().all()


def test_a_cubic_in_the_calendar_year_is_not_collinear():
    data = clean().eval("year = 2010 + id % 13")
    res = fit(data, "y ~ year + I(year**2) + I(year**3)")
    assert_allclose(res.fittedvalues, fit(data, "y ~ bs(year, df=3)").fittedvalues, rtol=1e-6)


@every_estimator
def test_hidden_constants_are_absorbed(options):
    data = clean().assign(
        one=1.0, **{name: lambda d, name=name: 1.0 * (d["arm"] == name) for name in "abc"}
    )
    expected = fit(data, "y ~ arm + x", **options)
    for formula in ("y ~ 0 + arm + x", "y ~ one + arm + x", "y ~ a + b + c + x"):
        assert_same_fit(fit(data, formula, **options), expected)
    spline, centred = (
        fit(data, f"y ~ cr(x, {df})", **options) for df in ("df=4", "df=3, constraints='center'")
    )
    assert_allclose(spline.predict_mean(data[:4]), centred.predict_mean(data[:4]), rtol=1e-6)


def test_rounding_noise_makes_no_level():
    data = clean().round({"y": 1})
    assert_same_fit(
        fit(data.assign(y=(data["y"] + 0.1 * data["id"]) - 0.1 * data["id"])), fit(data)
    )


@every_estimator
def test_ordered_categories_keep_their_declared_order(options):
    options = {key: value for key, value in options.items() if key != "bins"}
    codes = np.searchsorted([2, 4, 7], clean()["y"])
    labels = ["none", "mild", "never seen", "bad", "awful"]
    res = fit(
        clean().assign(y=pd.Categorical.from_codes(codes + (codes > 1), labels, ordered=True)),
        **options,
    )
    expected, new = fit(clean().assign(y=codes), **options), clean()[:5]
    assert_same_fit(res, expected)
    assert list(res.levels) == ["none", "mild", "bad", "awful"]
    assert_allclose(res.predict_cdf(new, "never seen"), expected.predict_cdf(new, 1))
    steps = expected.predict_quantile(new, discrete=True)["estimate"].astype(int)
    assert res.predict_quantile(new)["estimate"].tolist() == res.levels[steps].tolist()
    with pytest.raises(InputError, match="ordered labels, which have no mean"):
        res.predict_mean(new)


def test_bins_hold_equal_counts_and_keep_ties_together():
    data = clean()[:203]
    binned = pd.Series(fit(data, bins=10).model.endog)
    assert sorted(binned.value_counts()) == [20] * 7 + [21] * 3
    assert_allclose(data["y"].groupby(binned).median(), np.unique(binned))
    tied = data.assign(y=data["y"].clip(lower=4))
    res = fit(tied, bins=10)
    assert len(res.levels) < 10 and np.ptp(res.model.endog[tied["y"] == 4]) == 0
    assert_same_fit(fit(data, bins=1000), fit(data))


def test_decimals_round_and_probabilities_say_so():
    res = fit(clean(), decimals=0)
    assert_same_fit(res, fit(clean().round({"y": 0})))
    with pytest.warns(CPMGEEWarning, match="rounded outcome"):
        res.predict_cdf(clean()[:1], 5)


def test_subsets_and_series_line_up_by_label():
    data = clean().sample(frac=1, random_state=3)
    mask = data["z"] > -1
    expected = fit(data[mask], offset="z")
    for subset in (mask, mask.to_numpy(), mask.sort_index(), data.index[mask], "keep"):
        res = fit(
            data.assign(keep=mask),
            subset=subset,
            groups=data["id"].sort_index(),
            offset=list(data["z"]),
        )
        assert_same_fit(res, expected)
        assert res.n_dropped == 0


def test_the_three_front_ends_agree_and_leave_the_structure_alone():
    data, structure, theirs = clean(), Exchangeable(), sm.cov_struct.Exchangeable()
    expected = fit(data, "y ~ x + t", cov_struct=structure)
    plain = CPMGEE(
        data["y"].to_numpy(),
        sm.add_constant(data[["x", "t"]].to_numpy()),
        data["id"],
        cov_struct=theirs,
    ).fit()
    named = CPMGEE(data["y"], data[["x", "t"]], data["id"], cov_struct="Exchangeable").fit()
    for res in (
        plain,
        named,
        CPMGEE.from_formula("y ~ x + t", "id", data, cov_struct=structure).fit(),
    ):
        assert_same_fit(res, expected)
    assert (structure.dep_params, theirs.dep_params) == (None, 0.0)
    assert list(named.params.index) == ["x", "t"] and named.model.endog_names == "y"
    assert_allclose(named.model.exog, data[["x", "t"]], atol=1e-12)
    assert_allclose(named.model.groups, data["id"])
    for table in (plain.predict_mean([[1, 0.5, 0.2]]), named.predict_mean(np.array([0.5, 0.2]))):
        assert_allclose(table, expected.predict_mean({"x": 0.5, "t": 0.2}))


def test_no_groups_makes_each_row_a_cluster():
    assert_same_fit(fit(clean(), groups=None), fit(clean(), groups=np.arange(len(clean()))))


def test_changing_the_frame_afterwards_changes_nothing():
    data = clean()
    res = fit(data, "y ~ bs(x, df=4) + arm", cov_struct="ar1", offset="z")
    untouched = fit(clean(), "y ~ bs(x, df=4) + arm", cov_struct="ar1", offset="z")
    for column in ("x", "y", "z", "visit", "id"):
        data.loc[:, column] = 0
    assert_allclose(res.predict_mean(clean()), untouched.predict_mean(clean()))
    assert_allclose(res.resid, untouched.resid)
    assert res.grid().equals(untouched.grid())
