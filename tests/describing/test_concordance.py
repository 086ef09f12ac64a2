"""c, Dxy and rho, against R, their definitions, refits by hand and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import (
    FewClustersWarning,
    InputError,
    NoSolutionError,
    SeparationWarning,
    cpmgee,
    cpmm,
    datasets,
)
from cpmgee.inference.pair_counts import ordered_pairs
from cpmgee.questions.describing import concordance
from tests.describing import dense
from tests.describing.helpers import error_by_reweighting, small_study
from tests.helpers import reference, study

R = reference("planning")


@pytest.mark.parametrize("formula", R["fits"])
def test_the_three_are_those_of_hmisc_and_rms(formula):
    pbc, expected = datasets.load_pbcseq(), R["fits"][formula]
    table = cpmgee(formula, pbc).concordance()
    assert_allclose(table["estimate"], [expected[one] for one in ("c", "dxy", "rho")], atol=1e-6)
    se = expected["dxy_se"] * np.sqrt(len(pbc) / (len(pbc) - 1))
    assert_allclose(table["se"].iloc[:2], [se / 2, se], rtol=1e-5)
    assert (cpmgee(formula, pbc, groups="id").concordance()["se"] > 1.5 * table["se"]).all()


def test_censored_outcomes_give_harrells_c():
    pbc = datasets.load_pbcseq().eval("limit = 2 + id % 5")
    pbc = pbc.assign(y=pbc["bili"].clip(upper=pbc["limit"]), flag=1 * (pbc["bili"] > pbc["limit"]))
    table = cpmgee("y ~ albumin", pbc, groups="id", censored="flag").concordance()
    assert table.loc["c", "estimate"] == pytest.approx(R["censored_c"], abs=1e-6)
    assert "whose order censoring or" in " ".join(str(table).split())


@pytest.mark.parametrize("distinct", [1, 2, 8, 9, 200])
def test_the_counts_are_those_of_all_the_pairs(distinct):
    rng = np.random.default_rng(distinct)
    opens, group = rng.integers(12, size=90), rng.integers(3, size=90)
    closes, predictor = opens + rng.integers(3, size=90), rng.integers(distinct, size=90)
    w = rng.random(90)
    order = (1 * (opens[:, None] > closes) - (closes[:, None] < opens)) * dense.same(group)
    expected = (order * dense.signs(predictor)) @ w, np.abs(order) @ w
    assert_allclose(ordered_pairs(opens, closes, predictor, group, w), expected, atol=1e-10)


@pytest.mark.parametrize("folds", [None, 3])
def test_the_errors_are_those_of_reweighting_each_cluster(folds):
    """With one covariate, refitting leaves the predictor's order as it was."""

    def table(data):
        options = {"weights": "w", "strata": "lab", "censored": "flag"}
        return cpmgee("y ~ x", data, groups="site", **options).concordance(folds)

    data = small_study()
    assert_allclose(table(data)["se"], error_by_reweighting(table, data, 12), rtol=1e-3)


def test_limits_at_both_ends_leave_out_the_pairs_that_they_hide():
    data = small_study()
    table = cpmgee("y ~ x", data, groups="id", censored="flag").concordance()
    expected = dense.c_index(data["x"], data["y"], np.ones(len(data)), flag=data["flag"].to_numpy())
    assert table.loc["c", "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "options"),
    [(cpmgee, {"cov_struct": "exchangeable"}), (cpmgee, {"scale": "~ z"}), (cpmm, {"nodes": 15})],
)
def test_cross_validation_is_that_of_refits_by_hand(function, options, monkeypatch):
    monkeypatch.setattr(concordance, "deal", lambda count, folds, seed: np.arange(count) % folds)
    data = study(30)
    fold, ones = pd.factorize(data["id"], sort=True)[0] % 3, np.ones(len(data))

    def fit(rows):
        return function("y ~ x + t + z", rows, groups="id", **options)

    etas = np.array([fit(data[fold != one]).predict(data, "linear") for one in range(3)])
    own = fold, np.arange(len(data))
    c = dense.c_index(etas[own], data["y"], ones, dense.same(fold) & ~dense.same(data["id"]))
    ranks = np.array([dense.mid_ranks(one, ones) for one in etas])[own]
    rho = dense.correlation(ranks, dense.mid_ranks(data["y"], ones), ones)
    table = fit(data).concordance(3)
    assert_allclose(table["estimate"], [c, 2 * c - 1, rho], atol=1e-6)
    assert ("fixed part" in table.footnotes[0]) == (function is cpmm)


def test_folds_take_away_the_flattery_of_noise():
    rng, cluster = np.random.default_rng(0), np.arange(200) // 5
    fitted, held_out = [], []
    for _ in range(12):
        data = {name: rng.normal(size=40)[cluster] for name in "abcdefgy"}
        data["y"] = data["y"] + rng.normal(size=200)
        res = cpmgee("y ~ a + b + c + d + e + f + g", data, groups=cluster)
        fitted.append(res.concordance().loc["c", "estimate"])
        held_out.append(res.concordance(4, rng=rng).loc["c", "estimate"])
    assert np.mean(fitted) > 0.58 and np.mean(held_out) == pytest.approx(0.5, abs=0.04)


def test_the_folds_follow_the_seed_and_not_the_order_of_the_rows():
    data = study(30)
    first, shuffled = (cpmgee("y ~ x + z", one, groups="id") for one in (data, data.iloc[::-1]))
    assert_allclose(first.concordance(3, rng=5), shuffled.concordance(3, rng=5))
    assert not np.allclose(first.concordance(3, rng=5), first.concordance(3, rng=6))


def test_a_slope_of_zero_orders_nothing():
    data = {"y": np.arange(60) % 5, "arm": np.arange(60) // 30}
    table = cpmgee("y ~ arm", data).concordance()
    assert table.loc["c", "estimate"] == 0.5 and np.isnan(table.loc["rho", "estimate"])
    assert table["ci_lower"].isna().all()


def test_few_clusters_are_warned_of():
    res = cpmgee("y ~ x", study(8), groups="id", cov_type="small_sample")
    with pytest.warns(FewClustersWarning, match="this concordance: from 8"):
        res.concordance()


def test_what_has_no_concordance_is_refused():
    data = study(30).eval("rare = id == 1")
    with pytest.raises(InputError, match="no covariate"):
        cpmgee("y ~ 1", data, groups="id").concordance()
    with pytest.warns(FewClustersWarning):
        res = cpmgee("y ~ x + rare", data, groups="id")
    for folds, reason in ((1, "at least 2"), (True, "whole number"), (16, "each fold needs two")):
        with pytest.raises(InputError, match=reason):
            res.concordance(folds)
    with pytest.raises(NoSolutionError, match="without 1 of the 3 folds"):
        res.concordance(3)
    with pytest.warns(SeparationWarning):
        separated = cpmgee("y ~ x + I(y > 5)", data, groups="id")
    for question in (separated.concordance, separated.rank_icc):
        with pytest.raises(InputError, match="has converged"):
            question()
