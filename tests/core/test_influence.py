import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import few_clusters, fit, study


@pytest.mark.parametrize("link", ["logit", "cauchit"])
def test_every_intercepts_variance_equals_a_direct_solve_at_many_levels(link):
    influence = fit(study(6000, link=link, transform="identity"), link=link)._fit.estimate.influence
    count = influence.sample.rows.n_levels - 1
    chosen = np.r_[0, 1, 2, np.linspace(3, count - 3, 15).astype(int), count - 2, count - 1]
    units = np.zeros((count, len(chosen)))
    units[chosen, np.arange(len(chosen))] = 1
    direct = influence.intercept_scores @ influence.jacobian.intercept_block.solve(units)
    assert_allclose(influence.direct_variances()[chosen], (direct**2).sum(axis=0), rtol=1e-7)


def test_an_intercept_with_next_to_no_information():
    data = {"y": [0] * 14 + [1, 2, 3], "x": [0] * 14 + [1, 0, 36], "id": [0] * 13 + [1, 0, 1, 0]}
    with few_clusters():
        res = fit(data, "y ~ x", time=None)
    assert_allclose(res.intercepts_bse**2, np.diag(res.cov_params(intercepts=True))[:3], rtol=1e-6)
