"""The sums over G, against G itself; and the search for the interval that falls shortest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import cpmgee, datasets
from cpmgee.covariances import sandwich_terms
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.covariances.sandwich_terms import SandwichTerms
from cpmgee.inference.few_clusters import MOST_ERRORS, FewClusters

OPTIONS = [
    {},
    {"cov_struct": "ar1", "time": "visit", "weights": "w"},
    {"scale": "~ x", "cov_struct": "exchangeable"},
]


def with_sites(patients, sites, crossed=False, **options):
    data, rng = datasets.simulate(patients, visits=(1, 6), rng=0), np.random.default_rng(1)
    data["site"] = rng.integers(sites, size=len(data)) if crossed else data["id"] % sites
    data["w"] = 1 + data["id"] % 3
    return cpmgee("y ~ x + t + C(site)", data, groups="id", **options)._fit


def whole(fit, u):
    """G_st as (q, q, N, N), from each term as a linear function of the errors."""
    terms, rows = fit.few_clusters.model.terms, len(fit.sample.rank)
    z, w, omega = terms.design, terms.weighted, fit.estimate.likely_truth()(np.eye(rows))
    if len(z) > rows:
        clusters = fit.sample.clusters.index
        squared = (clusters[:, None] == clusters) * fit.estimate.residual_correlation**2
        np.fill_diagonal(squared, 1.0)
        omega = np.kron(omega, np.diag([1, 0])) + np.kron(squared, np.diag([0, 1]))
    maker = np.eye(len(z)) - z @ np.linalg.solve(w.T @ z, w.T)
    each = (terms.clusters.membership.toarray() * (u @ w.T)[:, None]) @ maker
    return (each @ omega)[:, None] @ each.transpose(0, 2, 1)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("way", ["_over_rows", "_over_columns"])
def test_both_ways_to_a_joint_tests_sums_equal_the_dense_ones(options, way, monkeypatch):
    chosen = getattr(SandwichTerms, way)
    for name in ("_over_rows", "_over_columns"):
        monkeypatch.setattr(SandwichTerms, name, chosen)
    monkeypatch.setattr(sandwich_terms, "_PIECE", 12)
    monkeypatch.setattr(sandwich_terms, "_BUDGET", 400)
    fit = with_sites(30, 2, **options)
    terms = fit.few_clusters.model.terms
    g = whole(fit, u := np.random.default_rng(0).normal(size=(3, len(terms.variance))))
    assert_allclose(u @ terms.expected @ u.T, np.einsum("stii->st", g))
    assert_allclose(
        terms.joint_sums(u), [np.einsum("ssim,ttim", g, g), np.einsum("stim,tsim", g, g)]
    )


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("leading", [1, 12, 29, 64])
def test_the_bound_is_never_too_low_and_is_exact_with_every_cluster(options, leading, monkeypatch):
    monkeypatch.setattr(sandwich_terms, "_LEADING", leading)
    fit = with_sites(30, 6, **options)
    terms = fit.few_clusters.model.terms
    g = np.einsum("ssim->sim", whole(fit, u := np.linalg.pinv(terms.weighted).T[::9]))
    (trace, bound), squares = terms.bounded_traces(u), np.square(g).sum(axis=(1, 2))
    assert_allclose(trace, np.einsum("sii->s", g))
    assert (bound > squares * (1 - 1e-9)).all()
    assert np.allclose(bound, squares, 1e-9, 0) == (leading >= 30)


@pytest.mark.parametrize("crossed", [False, True])
def test_the_search_finds_each_terms_least_coverage_from_few_estimates(crossed, monkeypatch):
    fit = with_sites(100, 40, crossed)
    check, directions = fit.few_clusters, slope_directions(fit.covariates.transform)
    coverage, df = check.coverage(directions)
    worst = {name: at[coverage[at].argmin()] for name, at in fit.covariates.terms.items()}
    short = {k: (coverage[at], df[at]) for k, at in worst.items() if coverage[at] < 1 - MOST_ERRORS}
    asked, plain = [], FewClusters.coverage
    monkeypatch.setattr(FewClusters, "coverage", lambda *a, **k: asked.append(1) or plain(*a, **k))
    found = check.shortest(directions, fit.covariates.terms)
    assert "C(site)" in short and found.keys() == short.keys() and len(asked) < 8
    assert_allclose(list(found.values()), list(short.values()))
