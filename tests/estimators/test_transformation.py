"""The reported intercepts. `dense.check_equations` holds their influences to the definition."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from benchmarks.visits import ENDS
from cpmgee import Autoregressive, Exchangeable, NoSolutionError, cpmgee, datasets
from cpmgee.estimators import transformation
from tests.helpers import assert_same_fit, few_clusters, fit, study


@pytest.mark.parametrize(
    ("method", "structure", "expected"),
    [
        ("onestep", "exchangeable", 0.376),
        ("scores", "exchangeable", 0.385),
        ("scores", "ar1", 0.393),
    ],
)
def test_pbcseq_at_entry_matches_the_data_and_a_separate_implementation(
    pbc, method, structure, expected
):
    res = cpmgee(
        "bili ~ trt + age + sex + years",
        pbc,
        groups="id",
        time="years",
        cov_struct=structure,
        method=method,
    )
    entry = pbc[pbc["day"] == 0]
    found = res.predict_exceedance(entry, 2, average=True).iloc[0]
    assert found["estimate"] == pytest.approx(expected, abs=0.002)
    assert found["ci_lower"] < (entry["bili"] > 2).mean() < found["ci_upper"]


@pytest.mark.parametrize("method", ["onestep", "scores"])
def test_the_first_visit_is_right_when_the_sickest_leave(method):
    data, rng = (
        datasets.simulate(5000, visits=6, transform="identity", rng=0),
        np.random.default_rng(1),
    )
    leaves = rng.random(len(data)) > special.expit(2.2 - 0.5 * data["y"])
    data = data[leaves.groupby(data["id"]).cumsum() - leaves == 0]
    res = fit(data, "y ~ x + t", cov_struct=Exchangeable(0.68), method=method)
    assert abs(res.predict(ENDS, "mean")["first"]) < 0.07  # Unweighted intercepts give -0.23.
    assert abs(res.resid_prob[data["visit"] == 1].mean()) < 0.02


@pytest.mark.parametrize("method", ["onestep", "scores"])
@pytest.mark.parametrize("structure", [Exchangeable(0), Autoregressive(0)], ids=str)
def test_alpha_zero_gives_the_independence_fit(method, structure):
    res, expected = fit(study(), cov_struct=structure, method=method), fit(study())
    assert_same_fit(res, expected)
    assert_allclose(res.intercepts_bse, expected.intercepts_bse, rtol=1e-6)


def test_slopes_do_not_solve_for_the_intercepts(monkeypatch):
    monkeypatch.setattr(transformation, "solve", None)
    for cov_type in ("robust", "naive", "bias_reduced"):
        res = fit(study(), cov_struct="exchangeable", cov_type=cov_type)
        assert len(res.table()) and res.odds_ratios().notna().all(axis=None)
    with pytest.raises(TypeError, match="not callable"):
        res.predict()


def test_a_summary_does_without_intercepts_that_have_no_solution(monkeypatch):
    def fail(*args):
        raise NoSolutionError("No intercepts.")

    monkeypatch.setattr(transformation, "solve", fail)
    assert "Exchangeable" in str(fit(study(), cov_struct="exchangeable").summary())


def test_refits_use_the_weighted_intercepts():
    data = study(25, visits=(1, 6))
    data["y"] = data["y"].round().clip(2, 7)
    options = {"formula": "y ~ x + t", "cov_struct": "exchangeable", "method": "scores"}
    with few_clusters():
        refits = [fit(data[data["id"] != one], **options).intercepts for one in range(1, 26)]
    res = fit(data, cov_type="jackknife", **options)
    assert_allclose(res.intercepts_bse**2, 24 * np.var(refits, axis=0), rtol=1e-4)


@pytest.mark.parametrize("alone", [True, False], ids=["gains", "loses"])
def test_a_level_between_limits_follows_the_weights(alone):
    """The rows that speak for the level count more if they are alone in their clusters."""
    copies = 1 if alone else 4
    measured, censored = [1.0, 4.0] * (6 if alone else 3), [2.0, 3.0] * 4
    y, flag = np.r_[measured, censored], np.r_[np.zeros(len(measured)), [1, -1] * 4]
    ids = np.r_[np.arange(len(measured)) // (5 - copies), 50 + np.arange(8) // copies]
    data = {"y": np.tile(y, 2), "x": np.repeat([0, 1], len(y)), "id": np.r_[ids, ids + 100]}
    options = {"groups": "id", "censored": np.tile(flag, 2)}
    with few_clusters():
        plain = cpmgee("y ~ x", data, **options)
        res = cpmgee("y ~ x", data, cov_struct=Exchangeable(0.8), **options)
    assert (len(plain.levels), len(res.levels)) == ((2, 3) if alone else (3, 2))

    weights = 1 / (1 + 0.8 * (np.bincount(ids)[ids] - 1))
    best = optimize.minimize_scalar(
        lambda end: -weights @ np.log(np.where(flag == 0, end, 1 - end)), bounds=(0, 0.5)
    )
    for one in (res, pickle.loads(pickle.dumps(res))):
        assert one.predict({"x": 0}, "prob").iloc[0, 0] == pytest.approx(best.x, abs=1e-4)
        assert len(one.intercepts_bse) == len(res.levels) - 1


def test_an_intercept_far_out_is_solved_from_where_it_stood():
    data = pd.DataFrame({"y": [1, 1, 2, 1, 0], "x": [-7e4, 0, 1, 0, 0], "id": [5, 3, 3, 3, 5]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = fit(data, "y ~ x", time=None, cov_struct="unstructured", link="cloglog")
    assert np.isfinite(res.intercepts).all() and res.intercepts.is_monotonic_increasing
