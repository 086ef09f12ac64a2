"""The simulations' yardsticks are right, and their harness runs and resumes."""

import pickle
import runpy
import sys

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from joblib import wrap_non_picklable_objects
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from benchmarks import (
    deaths,
    estimators,
    harness,
    imputation,
    inference,
    mixed,
    mmrm,
    paper,
    planning,
    populations,
    protocols,
    small_samples,
    structure,
    trials,
    truth,
    visits,
)
from cpmgee import datasets


def test_the_oracle_is_statsmodels_linear_gee():
    data = datasets.simulate(100, rng=0)
    gee = smf.gee("latent ~ x + t", "id", data, cov_struct=sm.cov_struct.Exchangeable()).fit()
    assert_allclose(truth.oracle(data), gee.params[1:], rtol=1e-6)


def test_the_true_values_are_the_papers():
    values = truth.true_values()
    assert [values["mean"], values["F(5)"]] == pytest.approx([6.928, 0.315], abs=5e-4)


def test_the_mortal_designs_truth_is_that_of_a_large_trial():
    design = deaths.Mortal(2, 0.2)
    visits, patients = design.draw(np.random.default_rng(0), 400_000)
    dead = (patients["died"] & (patients["end"] <= 2)).groupby(patients["arm"]).mean()
    low = (visits["y"] <= 2)[(visits["t"] == 2) & (visits["arm"] == 1)].mean() * (1 - dead[1])
    truth = design.truth(2)
    assert truth["difference in dead, t = 2"] == pytest.approx(dead[1] - dead[0], abs=0.005)
    assert truth["treated, alive and at most 2, t = 2"] == pytest.approx(low, abs=0.005)
    assert deaths.Mortal(1, 1).win_odds(4, by_time=True) == pytest.approx(1)


def test_the_planning_designs_truth_is_that_of_a_large_study():
    rng = np.random.default_rng(0)
    data = planning.with_covariates(rng, planning.draw(rng, 100_000, 2, 0.3, 0.0))
    eta, errors = planning.EFFECT * data["arm"] + data["x"], data["error"].to_numpy().reshape(-1, 2)
    found = (1 + stats.kendalltau(eta, data["y"])[0]) / 2, stats.spearmanr(eta, data["y"])[0]
    assert found == pytest.approx([planning.TRUE["c"], planning.TRUE["rho"]], abs=0.006)
    assert stats.spearmanr(errors)[0] == pytest.approx(0.3, abs=0.01)
    trial = planning.Trial(12, 2, 0.3, probabilities=planning.GRADES)
    grades = np.searchsorted(trial.cuts(0.0), errors)
    assert stats.spearmanr(grades)[0] == pytest.approx(trial.tied_icc(0.0), abs=0.01)


def test_the_protocol_designs_truth_is_that_of_a_large_trial():
    design = protocols.Design(300_000, 1, False, 0.3, "logit", "robust")
    data, truth = design.draw(np.random.default_rng(0)), design.truth()
    medians, over = data.groupby(["male", "arm"])["y"].median(), data["y"] > protocols.CUT
    odds = over.groupby(data["arm"]).sum() / (~over).groupby(data["arm"]).sum()
    found = medians[True, 1], medians[False, 0], odds[1] / odds[0]
    names = "treated men's median", "untreated women's median", "marginal odds ratio"
    assert found == pytest.approx([truth[name] for name in names], rel=0.02)


def test_the_mixed_model_maximises_the_restricted_likelihood():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(30), rng.normal(size=30)])
    outcomes = rng.normal(size=(30, 1)) + rng.normal(size=(30, 3)) * [1, 1, 2]
    outcomes[rng.random((30, 3)) < 0.25] = np.nan
    seen = ~np.isnan(outcomes.ravel())
    design, y = np.vstack([np.kron(np.eye(3), row) for row in exog])[seen], outcomes.ravel()[seen]

    def solved(entries):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = entries
        whole = linalg.block_diag(*[root @ root.T] * 30)[np.ix_(seen, seen)]
        weighted = np.linalg.solve(whole, design)
        covariance = np.linalg.inv(design.T @ weighted)
        residuals = y - design @ (slopes := covariance @ weighted.T @ y)
        logs = np.linalg.slogdet(whole)[1] - np.linalg.slogdet(covariance)[1]
        return logs + residuals @ np.linalg.solve(whole, residuals), slopes, covariance

    best = optimize.minimize(lambda entries: solved(entries)[0], [1, 0, 1, 0, 0, 1]).x
    slopes, covariance = mmrm.fit(outcomes, exog)
    assert_allclose(slopes.ravel(), solved(best)[1], atol=1e-4)
    assert_allclose(covariance.reshape(6, 6), solved(best)[2], atol=1e-4)


def test_a_script_publishes_at_its_own_number_of_replications(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "--jobs", "1", "--cache", str(tmp_path)])
    monkeypatch.setattr(harness.report, "RESULTS", tmp_path)
    widening = [one for one in imputation.scenarios(1000) if one.name == "Widening"]
    harness.main("imputation", widening, 2)
    table = harness.report.table("imputation", "Widening").set_index(["target", "estimator"])
    assert table.loc[("index", "imputed"), ["truth", "failed"]].tolist() == ["0.500", "0"]
    assert table.loc[("log ratio", "MMRM, logs"), "rejected"]


#: Each script, with a pattern for a quick scenario of its.
SCRIPTS = [
    (paper, "100 clusters"),
    (mixed, "30 clusters, random intercept"),
    (deaths, "does nothing"),
    (estimators, "Three lower"),
    (inference, "hold"),
    (visits, "Re-tests"),
    (small_samples, "joint"),
    (planning, "individual|Nested"),
    (populations, "Survey"),
    (protocols, "^120"),
    (structure, "sites"),
    (trials, "Imputed outcomes"),
]


@pytest.mark.parametrize(("module", "only"), SCRIPTS)
def test_a_run_resumes_from_its_chunks(module, only, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        sys,
        "argv",
        ["", "--only", only, "--replications", "3", "--jobs", "1", "--cache", str(tmp_path)],
    )
    harness.main("trial", module.SCENARIOS)
    report = capsys.readouterr().out
    monkeypatch.setattr(harness, "_run", None)
    harness.main("trial", module.SCENARIOS)
    assert capsys.readouterr().out == report and "failed" in report


@pytest.mark.filterwarnings("ignore:.* found in sys.modules:RuntimeWarning")
@pytest.mark.parametrize("module", [module for module, _ in SCRIPTS])
def test_a_script_can_send_its_scenarios_to_other_processes(module, monkeypatch):
    asked = []
    monkeypatch.setattr(harness, "main", lambda name, scenarios: asked.extend(scenarios))
    runpy.run_module(module.__name__, run_name="__main__")
    sent = pickle.loads(pickle.dumps(wrap_non_picklable_objects(asked, keep_wrapper=False)))
    assert [one.name for one in sent] == [one.name for one in module.SCENARIOS]
