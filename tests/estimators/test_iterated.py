import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import Autoregressive, Exchangeable, NoSolutionError
from cpmgee.estimators.iterated import RepolrEquations
from tests import dense
from tests.helpers import fit, ordinal, reference, study

STORED = reference("repolr")["fits"]
STRUCTURES = {"exchangeable": Exchangeable, "ar1": Autoregressive}


def iterate(structure, data=None, **options):
    data = ordinal() if data is None else data
    return fit(data, "y ~ x + t", cov_struct=structure, method="iterated", **options)


@pytest.mark.parametrize(
    "stored", STORED, ids=lambda stored: f"{stored['cov_struct']}-{stored['alpha']}"
)
def test_matches_repolr_at_its_alpha(stored):
    res = iterate(STRUCTURES[stored["cov_struct"]](stored["alpha"]))
    assert_allclose(res.params, stored["slopes"], rtol=0, atol=1e-6)
    assert_allclose(res.intercepts, stored["intercepts"], rtol=0, atol=1e-6)
    for cov_type in ("repolr", "naive"):
        other = res.get_robustcov_results(cov_type)
        assert_allclose(
            np.r_[other.intercepts_bse, other.bse], stored[f"se_{cov_type}"], rtol=0, atol=1e-6
        )


@pytest.mark.parametrize("stored", [one for one in STORED if not one["alpha_fixed"]])
def test_estimates_repolrs_alpha(stored):
    """R stops at 0.05, where this package goes on to 0."""
    alpha = iterate(stored["cov_struct"]).cov_struct.dep_params
    assert max(alpha, 0.05) == pytest.approx(stored["alpha"], abs=1e-4)


@pytest.mark.parametrize("structure", [Exchangeable(0.4), Autoregressive(0.5)], ids=str)
def test_equals_the_dense_equations_on_unbalanced_clusters(structure):
    res = iterate(structure, study().sample(frac=0.85, random_state=0), bins=6, offset="z")
    model = dense.Model(res)
    scores, breads = model.repolr(model.theta, structure.name, res._fit.estimate.alpha)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    dense.check_covariances(res, model, scores, breads, rtol=1e-8)


def test_one_update_takes_alpha_at_the_independence_fit():
    once, settled = iterate("exchangeable", alpha_updates=1), iterate("exchangeable")
    first, alpha = iterate("independence")._fit.estimate, once.cov_struct.dep_params
    start = RepolrEquations.at(first.sample, Exchangeable(), first.point)
    values = [np.linalg.slogdet(start.covariance(alpha + step))[1] for step in (-1e-3, 0, 1e-3)]
    assert np.argmin(values) == 1
    assert 1e-4 < abs(alpha - settled.cov_struct.dep_params) < 0.05
    assert_allclose(once.params, iterate(Exchangeable(alpha)).params, rtol=1e-7)


def test_takes_a_thousand_levels_and_agrees_with_the_one_step_estimator():
    data = study(3000)
    res = iterate(Exchangeable(0.3), data, bins=1000)
    other = fit(data, "y ~ x + t", cov_struct=Exchangeable(0.3), bins=1000)
    assert res.converged and len(res.levels) == 1000
    assert np.max(np.abs(res.params - other.params) / other.bse) < 0.5


def test_says_when_there_is_no_solution():
    with pytest.raises(NoSolutionError, match=r"increasing intercepts.*onestep.*bins="):
        iterate(Exchangeable(0.6), study(100), bins=300)
