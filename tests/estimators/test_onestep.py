import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.interpolate import CubicSpline

from cpmgee import Autoregressive, Exchangeable, NoSolutionError
from cpmgee.core import equations
from cpmgee.core.clusters import Clusters
from cpmgee.cov_struct import exchangeable
from cpmgee.estimators import onestep, repolr
from tests import dense
from tests.helpers import assert_same_fit, few_clusters, fit, short_gaps, study

structures = pytest.mark.parametrize("name", ["exchangeable", "ar1"])


def uneven(clusters):
    data = study(clusters, visits=(1, 5))
    return data.assign(visit=data["visit"] + np.random.default_rng(0).uniform(0, 0.8, len(data)))


def projection(start, name, alpha):
    """Return b(u) and the bread, from the dense M on the thinned intercepts."""
    knots = onestep.thin(start.theta[: start.m])
    count, information = len(knots), start.repolr(start.theta, name, alpha, knots)[1].sum(axis=0)
    values = np.linalg.solve(information[:count, :count], information[:count, count:])
    spline = CubicSpline(knots, values, bc_type="natural")

    def b(u):
        inside = np.clip(u, knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (u - inside)[:, None]

    return b, information[count:, count:] - information[count:, :count] @ values


def slope_equations(model, theta, name, alpha, b):
    scores = model.repolr(theta, name, alpha)[0]
    return scores[:, model.m :] - scores[:, : model.m] @ b(theta[: model.m])


@pytest.mark.parametrize("structure", [Exchangeable(0.5), Autoregressive(0.6)], ids=str)
@pytest.mark.parametrize("decimals", [None, 0])
def test_equals_the_dense_kronecker_equations(structure, decimals):
    with few_clusters(), short_gaps():
        options = {"data": uneven(12), "formula": "y ~ x + z", "offset": "t", "decimals": decimals}
        res, start = fit(cov_struct=structure, **options), dense.Model(fit(**options))
        model, alpha = dense.Model(res), res._fit.estimate.alpha
        start.unit = model.unit
        b, _ = projection(start, structure.name, alpha)

        def stacked(theta):
            intercepts = model.member @ model.row_scores(theta)[0]
            return np.hstack([intercepts, slope_equations(model, theta, structure.name, alpha, b)])

        dense.check_equations(res, model, stacked)
        naive = model.to_user[model.m :, model.m :]
        naive = naive @ np.linalg.inv(projection(model, structure.name, alpha)[1]) @ naive.T
        assert_allclose(res.get_robustcov_results("naive").cov_params(), naive, rtol=1e-6)


@structures
def test_alpha_minimises_the_dense_criterion(name):
    data = uneven(60)
    res, start = fit(data, cov_struct=name, decimals=0), dense.Model(fit(data, decimals=0))
    start.unit, start.floor = res._fit.estimate.sample.clusters.unit, 0.5

    def criterion(alpha):
        b, bread = projection(start, name, alpha)
        influence = np.linalg.solve(bread, slope_equations(start, start.theta, name, alpha, b).T)
        return np.linalg.slogdet(influence @ influence.T)[1]

    alpha = res._fit.estimate.alpha
    others = np.r_[np.linspace(0, res.resid_corr, 7), alpha - 0.002, alpha + 0.002]
    assert 0 <= alpha <= res.resid_corr
    assert criterion(alpha) <= min(map(criterion, np.clip(others, 0, res.resid_corr))) + 1e-9


def test_pbcseq_agrees_with_a_separate_numpy_implementation(pbc_fit):
    assert pbc_fit.params["years"] == pytest.approx(0.107, abs=5e-4)
    assert pbc_fit.bse["years"] == pytest.approx(0.020, abs=5e-4)
    assert pbc_fit.cov_struct.dep_params == pytest.approx(0.31, abs=5e-3)


def test_interpolated_sums_in_large_clusters_equal_the_exact_ones(monkeypatch):
    data = study(60, visits=(2, 120), time_step=0.02)
    quick = fit(data, cov_struct=Exchangeable(0.6), cov_type="bias_reduced")
    monkeypatch.setattr(exchangeable, "PAIRWISE_SIZE", 10**6)
    exact = fit(data, cov_struct=Exchangeable(0.6), cov_type="bias_reduced")
    assert 0 < np.max(np.abs(quick.params - exact.params) / exact.bse) < 1e-3
    assert_allclose(quick.bse, exact.bse, rtol=1e-3)


@pytest.mark.parametrize("structure", [Exchangeable(), Autoregressive()], ids=str)
def test_the_information_interpolated_in_eta_equals_the_whole_one(structure):
    rng = np.random.default_rng(0)
    clusters = Clusters(np.array([0, 1, 4, 8, 10]), rng.random(10).cumsum())
    exog, eta, cuts = rng.normal(size=(10, 2)), 4 * rng.normal(size=10), np.array([-6, 0, 0.01, 3])
    ours = repolr.Information(repolr.Indicators(exog, eta, cuts), structure.components(clusters))
    diagonal, off_diagonal, border, corner = ours.blocks(0.6)

    sd = np.sqrt(special.expit(cuts - eta[:, None]) * special.expit(eta[:, None] - cuts))
    design = sd.reshape(-1, 1) * np.hstack([np.tile(np.eye(4), (10, 1)), -exog.repeat(4, axis=0)])
    gaps = np.abs(clusters.time - clusters.time[:, None])
    lags = gaps if structure.uses_gaps else gaps > 0
    between = 0.6**lags * (clusters.index == clusters.index[:, None])
    within = np.exp(-np.abs(cuts - cuts[:, None]) / 2)
    whole = design.T @ np.linalg.solve(np.kron(between, within), design)
    assert_allclose(diagonal, np.diag(whole)[:4], rtol=1e-10)
    assert_allclose(off_diagonal, np.diag(whole, 1)[:3], rtol=1e-10)
    assert_allclose(np.vstack([border, corner]), whole[:, 4:], rtol=1e-10)


@pytest.mark.parametrize("structure", [Exchangeable(), Autoregressive()], ids=str)
def test_many_slopes_sum_by_pairs_of_rows_what_few_sum_by_sets(structure, monkeypatch):
    rng = np.random.default_rng(0)
    starts = np.append(0, rng.integers(1, 6, 100).cumsum())
    components = structure.components(Clusters(starts, rng.random(starts[-1]).cumsum()))
    cuts, exog = np.linspace(-4, 4, 32), rng.normal(size=(starts[-1], 32))
    monkeypatch.setattr(repolr, "BLOCK", 100)  # Each size or gap then has several runs of sets.
    wide, narrow = (
        repolr.Information(repolr.Indicators(one, exog[:, 0], cuts), components).blocks(0.6)
        for one in (exog, exog[:, -2:])
    )
    for ours, by_sets in zip((*wide[:2], wide[2][:, -2:], wide[3][-2:, -2:]), narrow, strict=True):
        assert_allclose(ours, by_sets, rtol=0, atol=1e-12 * np.abs(by_sets).max())


def test_interpolated_weights_for_many_gaps_equal_the_exact_ones(monkeypatch):
    quick = fit(uneven(100), cov_struct="ar1")
    monkeypatch.setattr(repolr, "EXACT_KEYS", 10**6)
    assert_same_fit(quick, fit(uneven(100), cov_struct="ar1"))


@structures
def test_tuning_on_a_subset_costs_little_and_ignores_order_and_labels(monkeypatch, name):
    data = study(8000)
    quick = fit(data, cov_struct=name)
    shuffled = data.sample(frac=1, random_state=0).assign(id=lambda rows: rows["id"] * 7919 % 8009)
    assert_same_fit(fit(shuffled, cov_struct=name), quick)
    monkeypatch.setattr(onestep, "SUBSET_CLUSTERS", 10**9)
    exact = fit(data, cov_struct=name)
    assert 0 < np.max(np.abs(quick.params - exact.params) / exact.bse) < 0.1
    assert_allclose(quick.bse, exact.bse, rtol=0.01)


def test_the_subset_keeps_a_rare_category():
    data = study(8000).assign(rare=lambda rows: rows["id"].isin([5, 50, 500, 5000]))
    start = fit(data, "y ~ x + t + rare")._fit.estimate
    chosen = onestep.tuning_clusters(start.sample, Exchangeable(), start.point)
    assert np.isin([4, 49, 499, 4999], chosen).any()


def test_an_estimated_alpha_without_a_solution_is_weakened_and_a_fixed_one_refused(monkeypatch):
    data, solve = study(), equations.solve
    alpha = fit(data, cov_struct="exchangeable").cov_struct.dep_params

    def fussy(sample, link, slope_equations, *rest):
        if slope_equations.alpha > 0.9 * alpha:
            raise np.linalg.LinAlgError
        return solve(sample, link, slope_equations, *rest)

    monkeypatch.setattr(equations, "solve", fussy)
    res = fit(data, cov_struct="exchangeable")
    assert_same_fit(res, fit(data, cov_struct=Exchangeable(alpha / 2)))
    assert "weaker" in str(res.summary())
    with pytest.raises(NoSolutionError, match='method="scores"'):
        fit(data, cov_struct=Exchangeable(alpha))
