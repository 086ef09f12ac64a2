import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpmgee import Exchangeable, FewClustersWarning, InputError
from tests import dense
from tests.helpers import every_estimator, few_clusters, fit, study


def dense_influence(res):
    model = dense.Model(res)
    equations = model.residual_equations(
        getattr(res._fit.estimate.estimator, "multipliers", model.x)
    )
    bread = -dense.jacobian(equations, model.theta).sum(axis=0)
    return (model.to_user @ np.linalg.solve(bread, equations(model.theta).T))[model.m :]


def test_equals_hotellings_test_of_the_dense_influences():
    data = study().eval("w = 1 + id % 3")
    plain, res = (fit(data, bins=8, weights="w", cov_struct=one) for one in (None, "serial"))
    test, gap = res.test_working_correlation(), res.params - plain.params
    moves = dense_influence(res) - dense_influence(plain)
    assert_allclose(test.table["difference"], gap, atol=1e-8)
    assert_allclose(test.table["se"], np.linalg.norm(moves, axis=1), rtol=1e-5)
    assert_allclose(
        test.table["pvalue"], 2 * stats.t.sf(abs(gap) / test.table["se"], 59), rtol=1e-5
    )
    statistic = gap @ np.linalg.solve(moves @ moves.T, gap) * 56 / (4 * 59)
    assert test.pvalue == pytest.approx(stats.f.sf(statistic, 4, 56), rel=1e-4)


def test_the_summary_names_the_term_and_the_causes(pbc_fit):
    test, text = pbc_fit.test_working_correlation(), " ".join(str(pbc_fit.summary()).split())
    assert (
        test.disagreeing == ["years"] and test.pvalue < 1e-6 and "Overall: F(4, 308)" in str(test)
    )
    assert "disagrees about 'years'" in text and "dropout" in text and "its alpha" in text


@every_estimator
def test_a_balanced_design_raises_no_alarm(options):
    res = fit(study(90, visits=4), **options)
    assert "disagrees" not in str(res.summary())
    if options:
        assert res.test_working_correlation().pvalue > 0.01
    else:
        with pytest.raises(InputError, match="needs a slope and a working correlation"):
            res.test_working_correlation()


def test_fits_that_coincide_have_a_p_value_of_one():
    test = fit(study(), cov_struct=Exchangeable(0)).test_working_correlation()
    assert test.pvalue == 1 and (test.table["pvalue"] == 1).all()


def test_too_few_clusters():
    with few_clusters():
        res = fit(
            study(4, visits=6), "y ~ x + t + z", cov_struct=Exchangeable(0.3), method="scores"
        )
    with pytest.warns(FewClustersWarning, match="4 clusters cannot support the overall test"):
        assert np.isnan(res.test_working_correlation().pvalue)
