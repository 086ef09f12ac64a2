import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

from cpmgee import CPMGEEWarning, InputError, dropout_weights
from tests.helpers import fit, study


def trial(clusters=300):
    """Return all planned visits, with the outcome missing after dropout."""
    data = study(clusters, visits=5)
    data["last"] = data.groupby("id")["y"].shift()
    stays = data["last"].isna() | (
        np.random.default_rng(0).random(len(data)) < special.expit(2.8 - 0.6 * np.log(data["last"]))
    )
    return data.assign(y=data["y"].where(stays.groupby(data["id"]).cummin()))


def build(data, formula="y ~ np.log(lag(y)) + arm", **options):
    return dropout_weights(formula, data, groups="id", time="visit", **options)


@pytest.mark.parametrize("rows", ["kept", "absent"])
def test_weights_equal_those_built_by_hand(rows):
    data = trial()
    at_risk = data[data.groupby("id")["y"].shift().notna()].assign(
        stayed=lambda d: 1 * d["y"].notna()
    )
    model = smf.logit("stayed ~ np.log(last) + arm", at_risk).fit(disp=False)
    expected = (
        data["y"].notna()
        / model.predict(at_risk).reindex(data.index).fillna(1).groupby(data["id"]).cumprod()
    )
    given = (data if rows == "kept" else data.dropna(subset="y")).sample(frac=1, random_state=0)
    before, built = given.copy(), build(given)
    pd.testing.assert_frame_equal(given, before)
    assert_allclose(built.weights, expected, rtol=1e-7)
    assert_allclose(built.model.bse, model.bse, rtol=1e-6)
    assert built.model.params.index[-1] == "np.log(lag(y))"
    assert_allclose(built.data[["id", "visit", "x", "t"]], data[["id", "visit", "x", "t"]])
    assert built.data["z"].isna().any() == (rows == "absent")
    assert f"from 1 to {expected.max():.3g}" in repr(built)
    assert built.table["observed"].tolist() == data.groupby("visit")["y"].count().tolist()


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
def test_weights_remove_the_bias(structure):
    data = trial(5000).dropna(subset="y")
    weighted, plain = fit(build(data).data, weights="weight", cov_struct=structure), fit(data)
    assert abs(weighted.params["t"] - 1) < 3 * weighted.bse["t"]
    assert 1 - plain.params["t"] > 6 * plain.bse["t"]


def test_text_stays_text_so_that_the_fit_still_checks_it():
    data = trial().assign(x=lambda rows: rows["x"].astype(str).str.replace(".", ","))
    with pytest.raises(InputError, match="almost numeric"):
        fit(build(data).data, weights="weight")


def test_a_visit_missed_before_a_return():
    data = trial()
    row = data.index[data["y"].notna() & (data["visit"] == 5)][0] - 2
    with pytest.warns(CPMGEEWarning, match="1 visits were missed"):
        weights = build(data.drop(row)).weights
    assert weights[row] == 0 and weights[row + 1] > weights[row - 1]


@pytest.mark.parametrize("groups", ["site:number", ["site", "number"]], ids=str)
def test_patients_may_be_numbered_within_sites(groups):
    data = trial().dropna(subset="y").eval("site = (id - 1) // 10").eval("number = (id - 1) % 10")
    formula = "y ~ np.log(lag(y)) + arm"
    built = dropout_weights(formula, data.drop(columns="id"), groups=groups, time="visit")
    assert_allclose(built.weights, build(data).weights)
    assert built.data.groupby(["site", "number"]).size().eq(5).all()
    assert fit(built.data, groups=groups, weights="weight", cov_type="small_sample").nobs == len(
        data
    )


def test_a_missed_first_visit_is_a_gap_like_any_other():
    data = trial()
    row = data.index[data["y"].notna() & (data["visit"] == 5)][0] - 4
    with pytest.warns(CPMGEEWarning, match="1 visits were missed"):
        built = build(data.drop(row))
    assert built.weights[row : row + 2].tolist() == [0, 1] and built.weights[row + 2] > 1
    assert built.model.nobs == build(data).model.nobs - 1


@pytest.mark.parametrize("row", ["blank visits", "no visit"])
def test_those_with_no_outcome_are_stood_for_by_those_like_them(row):
    data = trial()
    absent = (data["id"] % 4 == 0) & (data["arm"] != "c") | (data["id"] % 12 == 1)
    expected = build(data[~absent]).weights.to_numpy()
    entered = (~absent).groupby(data["arm"]).transform("mean")[~absent]
    data = data.assign(y=data["y"].mask(absent))
    if row == "no visit":
        data = data[~absent | (data["visit"] == 1)].assign(visit=lambda d: d["visit"].mask(absent))
    built = build(data)
    assert entered.min() < 0.6 and entered.max() == 1
    assert_allclose(built.weights[~absent], expected / entered, rtol=1e-6)
    assert not built.weights[absent].any() and built.table["dropouts"].iloc[0] == absent.sum() / 5


def test_the_warning_filters_are_left_alone(monkeypatch):
    """Changing them for a while is not safe when another thread does so too."""
    entered, original = [], warnings.catch_warnings.__enter__

    def enter(self):
        entered.append(sys._getframe(1).f_globals["__name__"])
        return original(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    assert build(trial(25), "y ~ lag(y) + x").model.nobs < 100  # Few, so a fit would warn.
    assert not [name for name in entered if name.startswith("cpmgee")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: build(d, "y ~ y"), "use lag"),
        (lambda d: build(d.eval("gone = y != y"), "y ~ gone"), "perfectly"),
        (lambda d: build(d, "np.log(y) ~ x"), "outcome's column"),
        (lambda d: build(d.assign(y=d["y"].where(d["arm"] != "a"))), "perfectly"),
        (lambda d: build(pd.concat([d, d[:1]])), "two rows"),
        (lambda d: build(d.fillna(1)), "No cluster drops out"),
        (lambda d: build(d, visits=[1, 2, 3]), "not among the planned visits: 4, 5"),
        (lambda d: build(d, name="x"), "already has"),
        (lambda d: build(d.eval("visit = visit + z")), "planned visit, not the date"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(trial())
