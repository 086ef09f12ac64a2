import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee.core.links import LINKS as FUNCTIONS
from cpmgee.estimators.residuals import thin
from tests import dense
from tests.helpers import LINKS, fit, study


def dense_multipliers(start, link, name, alpha):
    """Return w, psi / sigma and the slopes' information, with nothing interpolated."""
    eta = start.eta(start.theta)
    z = thin(FUNCTIONS[link], start.theta[: start.m], eta) - eta[:, None]
    density = start.error.pdf(z)
    from_below = np.diff(start.error.cdf(z), axis=1, prepend=0, append=1)
    from_above = -np.diff(start.error.sf(z), axis=1, prepend=1, append=0)
    probability = np.maximum(
        np.where(np.pad(z, ((0, 0), (1, 0)), constant_values=-1) > 0, from_above, from_below),
        1e-290,
    )
    g = (
        density[:, None, :]
        * (np.eye(z.shape[1] + 1, z.shape[1]) - np.eye(z.shape[1] + 1, z.shape[1], -1))
        / probability[..., None]
    )
    psi = -g.sum(axis=2)
    d, variance = (
        np.einsum("tk,tkj,tk->tj", probability, g, psi),
        (probability * psi**2).sum(axis=1),
    )
    sd = np.sqrt(np.maximum(variance, 0.01 * variance.max()))[:, None]
    excess = np.linalg.inv(start.correlation(name, alpha)) - np.eye(len(z))
    r, x = d / sd, start.x * sd
    border = d.T @ start.x + r.T @ excess @ x
    b = np.linalg.solve(np.einsum("tk,tki,tkj->ij", probability, g, g) + r.T @ excess @ r, border)
    residuals = start.row_scores(start.theta)[1] / sd[:, 0]
    return start.x + excess @ (x - r @ b) / sd, residuals, x.T @ x + x.T @ excess @ x - border.T @ b


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("name", ["exchangeable", "ar1", "serial", "unstructured"])
def test_equals_the_dense_version(link, name):
    data = study(link=link, transform=np.arcsinh).sample(frac=0.9, random_state=0)
    options = {"link": link, "method": "scores", "bins": 25}
    res, start = fit(data, cov_struct=name, **options), dense.Model(fit(data, **options))
    model, multipliers = dense.Model(res), res._fit.estimate.estimator.multipliers
    expected, residuals, _ = dense_multipliers(start, link, name, res._fit.estimate.alpha)
    assert np.abs(multipliers - expected).max() < 1e-4 * np.abs(expected).max()
    dense.check_equations(res, model, model.residual_equations(multipliers))

    information = dense_multipliers(model, link, name, res._fit.estimate.alpha)[2]
    back = model.to_user[model.m :, model.m :]
    assert_allclose(
        res.get_robustcov_results("naive").bse ** 2,
        np.diag(back @ np.linalg.inv(information) @ back.T),
        rtol=1e-4,
    )
    if name == "exchangeable":
        pairs = (model.cluster[:, None] == model.cluster) & ~np.eye(len(residuals), dtype=bool)
        correlation = np.outer(residuals, residuals)[pairs].mean() / np.mean(residuals**2)
        assert_allclose([res.resid_corr, res.cov_struct.dep_params], correlation, rtol=1e-5)


def test_thinning_keeps_the_ends_and_steps_of_about_a_tenth():
    intercepts = FUNCTIONS["logit"].ppf(np.linspace(0.001, 0.999, 999))
    kept = thin(FUNCTIONS["logit"], intercepts, np.zeros(5))
    assert_allclose(kept[[0, -1]], intercepts[[0, -1]])
    assert_allclose(np.diff(FUNCTIONS["logit"].cdf(kept)), 0.1, atol=0.03)


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "serial", "unstructured"])
def test_a_working_correlation_sharpens_the_time_slope(structure):
    data = study(400)
    assert fit(data, cov_struct=structure, method="scores").bse["t"] < 0.9 * fit(data).bse["t"]
