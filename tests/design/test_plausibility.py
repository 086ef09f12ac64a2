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
