"""The simulations' yardsticks are right, and their harness runs and resumes."""

import sys

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from benchmarks import (
    estimators,
    harness,
    inference,
    paper,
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


@pytest.mark.parametrize(
    ("module", "only"),
    [
        (paper, "100 clusters"),
        (estimators, "Three lower"),
        (inference, "hold"),
        (visits, "Re-tests"),
        (small_samples, "joint"),
        (structure, "sites"),
        (trials, "Imputed outcomes"),
    ],
)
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
