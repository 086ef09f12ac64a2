"""Plausible mistakes warn or are refused, and ordinary data raise no false alarm."""

import numpy as np
import pandas as pd
import pytest

from cpmgee import CPMGEEWarning, DetectionLimitWarning, InputError, cpmgee
from tests.helpers import assert_same_fit, fit, study


@pytest.mark.parametrize(
    ("column", "code"), [("y", -999), ("y", -9), ("y", -1), ("y", 9999), ("x", 99), ("x", -999)]
)
def test_codes_for_missing_values(column, code):
    data = study()
    data.loc[::40, column] = code
    with pytest.warns(CPMGEEWarning, match=rf"'{column}' is {code} in 6 rows.*missing"):
        fit(data)


def test_such_numbers_in_their_natural_place_pass():
    data = study()
    assert fit(
        data.assign(
            y=np.round(data["y"] * 999 / data["y"].max()), x=np.round(data["x"] * 4).clip(-9)
        )
    ).converged
    assert fit(data.assign(arm=np.array([1, 2, 99])[data["id"] % 3]), "y ~ C(arm)").converged


@pytest.mark.parametrize(
    "change", [lambda d: d.dropna(subset="chol"), lambda d: d.sort_values("age")]
)
def test_a_series_from_another_frame(pbc, change):
    other = change(pbc)
    with pytest.warns(CPMGEEWarning, match=r"groups is a Series.*another frame"):
        cpmgee("bili ~ age", other.reset_index(drop=True), groups=pbc["id"])
    for frame in (other, pbc[:900]):
        expected = cpmgee("bili ~ age", frame, groups="id")
        assert_same_fit(cpmgee("bili ~ age", frame, groups=pbc["id"]), expected)


@pytest.mark.parametrize("twin", ["p001", "P 001", "P1"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_ids_that_differ_in_case_or_spaces(twin, dtype):
    ids = study()["id"].map("P{:03}".format).mask(lambda ids: ids.index == 1, twin)
    with pytest.warns(CPMGEEWarning, match=f"each is a cluster of its own.*'{twin}'"):
        fit(study().assign(id=ids.astype(dtype)))


def test_detection_limit_flags(pbc):
    low = pbc["bili"] < 0.6

    def censored(values, flags):
        return cpmgee(
            "bili ~ sex", pbc.assign(bili=values, flag=flags), groups="id", censored="flag"
        )

    limited = pbc["bili"].clip(lower=0.6)
    with pytest.raises(InputError, match=r"211 rows are flagged.*needs its limit"):
        censored(limited.mask(low), -1 * low)
    with pytest.raises(
        InputError, match=r"censored is blank in 1,734 rows.*fill their flags with 0"
    ):
        censored(limited, (-1.0 * low).where(low))
    with pytest.warns(DetectionLimitWarning, match=r"211 rows flagged as above.*wrong way round"):
        censored(limited, 1 * low)
    with pytest.warns(DetectionLimitWarning, match=r"flagged as below.*wrong way round"):
        censored(-limited, -1 * low)
    assert censored(limited, -1 * low).nobs == 1945


@pytest.mark.parametrize("convert", [pd.to_datetime, pd.to_timedelta])
def test_numbers_that_were_read_as_nanoseconds(convert):
    data = study()
    data["visit"] = convert(44000 + 30 * data["visit"])
    with pytest.warns(CPMGEEWarning, match=r"time spans only.*1899-12-30"):
        fit(data, cov_struct="ar1")


@pytest.mark.parametrize(
    "twin",
    [
        "<b>a</b>",
        '<span class="x">a</span>',
        "a<br/>",
        "a&nbsp;",
        "a.",
        "a;",
        '"a"',
        "A",
        "**a**",
        "\x1b[32ma\x1b[0m",
    ],
)
@pytest.mark.parametrize("term", ["arm", "I(arm == 'a')", "arm.isin(['a'])"])
def test_an_arm_with_stray_marks(twin, term):
    data = study()
    with pytest.warns(CPMGEEWarning, match="'arm' has labels that differ only"):
        fit(data.assign(arm=data["arm"].mask(data["id"] % 6 == 0, twin)), f"y ~ {term}")


def test_labels_that_do_differ_or_are_made_uniform_pass():
    data = study()
    for labels in (["A+", "A-", "A"], ["<LOD>", "<ULQ>", "x"], ["<5 y", ">5 y", "5 y"]):
        assert fit(data.assign(arm=np.take(labels, data["id"] % 3))).df_model == 4
    assert fit(data.replace({"arm": {"b": "A"}}), "y ~ I(arm.str.lower() == 'a')").df_model == 1


@pytest.mark.parametrize("label", [float, str, lambda age: "90 or over" if age == 72 else age])
def test_a_categorical_of_many_numbers(label):
    data = study(200)
    data["age"] = pd.Categorical([label(40 + one % 33) for one in data["id"]])
    with pytest.warns(CPMGEEWarning, match="'age' is a Categorical of 33 numbers"):
        fit(data, "y ~ age")
    assert fit(data, "y ~ C(age)").df_model == 32
    assert fit(data.assign(age=pd.Categorical(data["id"] % 20)), "y ~ age").df_model == 19


@pytest.mark.parametrize("blank", ["", " ", None])
@pytest.mark.parametrize("share", [0.1, 0.75])
def test_a_blank_that_means_no(blank, share):
    data = study()
    data["flag"] = np.where(data["id"] > 60 * share, "Y", blank)
    lost = (data["flag"] != "Y").sum()
    with pytest.warns(CPMGEEWarning, match=f"'flag' is missing in {lost} of the 239 rows.*fillna"):
        fit(data, "y ~ x + I(flag == 'Y')")
    assert fit(data.assign(flag=data["flag"] == "Y"), "y ~ x + flag").nobs == 239


@pytest.mark.parametrize("column", ["x", "arm", "visit", "id"])
def test_a_column_that_costs_many_rows(column):
    data = study()
    with pytest.warns(CPMGEEWarning, match=f"'{column}'.* is missing in 120 of the 239 rows"):
        fit(data.assign(**{column: data[column].mask(data.index % 2 == 0)}))
    assert fit(data.assign(**{column: data[column].mask(data.index % 5 == 0)})).n_dropped == 48


def test_rows_that_plainly_must_go_raise_no_alarm():
    data = study(visits=2)
    missed = data.index % 2 == 1
    assert fit(data.assign(y=data["y"].mask(missed)), "y ~ x").nobs == 60
    blanks = {name: data[name].mask(missed) for name in ("y", "x", "visit")}
    assert fit(data.assign(**blanks), "y ~ x").nobs == 60
    assert fit(data, "y ~ x + z.groupby(id).shift()").nobs == 60
