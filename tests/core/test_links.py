import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee.core.links import LINKS
from tests.dense import ERRORS

pytestmark = pytest.mark.parametrize("name", LINKS)
LOWER = np.array([-np.inf, -2.0, -0.3, 0.4, 1.2])
UPPER = np.array([-1.0, -0.5, 0.9, 1.1, np.inf])


def test_functions_equal_scipys(name):
    link, error, z = LINKS[name], ERRORS[name], np.linspace(-5, 5, 41)
    for function in ("cdf", "sf", "pdf"):
        assert_allclose(getattr(link, function)(z), getattr(error, function)(z), rtol=1e-10)
    assert_allclose(link.ppf(np.array([0.01, 0.5, 0.9])), error.ppf([0.01, 0.5, 0.9]), atol=1e-12)
    ends = np.array([-np.inf, np.inf])
    assert_allclose(
        [link.cdf(ends), link.sf(ends), link.pdf(ends)], [[0, 1], [1, 0], [0, 0]], atol=1e-290
    )


def test_derivatives_equal_numerical_ones(name):
    def terms(lower=0.0, upper=0.0, eta=0.0):
        return LINKS[name].terms(LOWER + lower, UPPER + upper, np.full(5, 0.2 + eta))

    def slope(of, by):
        return (getattr(terms(**{by: 1e-6}), of) - getattr(terms(**{by: -1e-6}), of)) / 2e-6

    at = terms()
    assert_allclose(
        np.exp(at.log_prob), ERRORS[name].cdf(UPPER - 0.2) - ERRORS[name].cdf(LOWER - 0.2)
    )
    for analytic, numerical in [
        (at.upper_score, slope("log_prob", "upper")),
        (at.lower_score, slope("log_prob", "lower")),
        (at.residual, slope("log_prob", "eta")),
        (at.coupling, slope("upper_score", "lower")),
        (at.upper_info, slope("upper_score", "eta")),
        (at.lower_info, slope("lower_score", "eta")),
    ]:
        assert_allclose(analytic, numerical, atol=1e-7)


@pytest.mark.parametrize("z", [-35.0, -8.0, 8.0, 35.0])
def test_far_tails_keep_their_digits(name, z):
    """Over a tiny gap, P is the density times the gap."""
    z = np.clip(z, -8 if name == "loglog" else -35, 8 if name == "cloglog" else 35)
    terms = LINKS[name].terms(np.array([z - 5e-7]), np.array([z + 5e-7]), np.zeros(1))
    assert_allclose(terms.log_prob, ERRORS[name].logpdf(z) + np.log(1e-6), atol=1e-5, rtol=0)
    assert np.isfinite(list(vars(terms).values())).all()
