"""Figures that show the raw data beside the fit, and logarithmic axes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import InputError, cpmgee
from cpmgee.questions.observed import Observed
from cpmgee.questions.predictions.targets import read_target
from tests.deaths import helpers as deaths
from tests.questions.test_within import fit, trial


def marked(figure, marker, panel=0):
    return [line for line in figure.axes[panel].lines if line.get_marker() == marker]


@pytest.fixture(scope="module")
def res():
    return fit(trial(100))


def test_each_cell_has_its_own_outcomes_and_their_raw_median(res):
    found = res.marginal("arm", "t", "median", at={"t": [1, 0]}, within="sex")
    figure, men = found.plot(observed=True, log=True), trial(100).query("sex == 'm'")
    for arm, rows in men.groupby("arm"):
        assert_allclose(
            marked(figure, "x", 1)[arm].get_ydata(), rows.groupby("t")["y"].median()[::-1]
        )
        assert_allclose(np.sort(marked(figure, ".", 1)[arm].get_ydata()), np.sort(rows["y"]))
    assert figure.axes[1].get_yscale() == "log"
    assert "2" in [one.get_text() for one in figure.axes[0].get_yticklabels()]


def test_a_curve_has_the_rows_that_it_is_for(res):
    figure = res.plot_conditional("age", "arm", at={"sex": "f"}, observed="points")
    rows = trial(100).query("sex == 'f' and arm == 1")
    assert_allclose(marked(figure, ".")[1].get_xydata(), rows[["age", "y"]])
    assert not marked(figure, "x")
    figure = res.plot_conditional("y", "sex", "exceedance", observed=True, log=True)
    cuts, shares = marked(figure, "x")[1].get_data()
    assert_allclose(
        shares, (trial(100).query("sex == 'm'")["y"].to_numpy() > cuts[:, None]).mean(1)
    )
    assert figure.axes[0].get_xscale() == "log"


@pytest.mark.parametrize(
    ("which", "asked", "expected"),
    [
        ("mean", {}, [np.nan]),
        ("quantile", {"q": [0.05, 0.3, 0.5], "discrete": False}, [np.nan, 2.5, 3]),
        ("cdf", {"y": [0.5, 1, 3]}, [np.nan, 0.1, 0.6]),
        ("prob", {}, [0.1, 0.2, 0.3, 0.4]),
    ],
)
def test_a_raw_quantity_has_the_weights_and_is_unknown_beyond_a_limit(which, asked, expected):
    data = pd.DataFrame({"y": [1, 2, 3, 4], "flag": [-1, 0, 0, 0], "w": [1, 2, 3, 4]})
    fitted = cpmgee("y ~ 1", data.iloc[[0, 1, 2, 3] * 20], censored="flag", weights="w")._fit
    target = read_target(fitted, which, **{"q": None, "y": None} | asked)
    assert_allclose(Observed.of(fitted).quantity(np.arange(80), target), expected)


def test_what_cannot_be_shown_is_refused(res):
    with pytest.raises(InputError, match="not on this figure's scale"):
        res.marginal("arm", which="cdf", y=2).plot(observed="points")
    with pytest.raises(InputError, match="Unknown observed"):
        res.marginal("arm").plot(observed="dots")
    with pytest.raises(InputError, match="positive estimates"):
        fit(trial(100), "y - 3 ~ age").plot_conditional("age", log=True)
    with pytest.raises(InputError, match="those of the living"):
        deaths.joined(*deaths.trial())[1].marginal("arm", "t").plot(observed=True)
