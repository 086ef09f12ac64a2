import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from benchmarks.visits import irregular_design, logistic_errors
from cpmgee import Autoregressive, CPMGEEWarning, Exchangeable, InputError, Serial
from cpmgee.cov_struct import serial
from cpmgee.estimators.residuals import ResidualModel
from tests import dense
from tests.helpers import assert_same_fit, fit, study


def irregular():
    """Uneven times, some of them shared and some a hair apart."""
    data = study(visits=(1, 6))
    jitter = np.random.default_rng(0).uniform(0, 0.9, len(data))
    visit = (data["visit"] + jitter).where(data["id"] % 4 > 0, data["visit"] // 2)
    return data.assign(visit=visit + 1e-7 * (data["id"] % 8 == 0) * data["visit"])


def long_series(clusters, visits, seed=0):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(10, (clusters, visits)), axis=1)
    x = rng.normal(size=times.size)
    normal = stats.norm.ppf(stats.logistic.cdf(logistic_errors(times, 0.3, 0.45, 0.95, rng)))
    return {"y": x + normal, "x": x, "id": np.arange(times.size) // visits, "visit": times.ravel()}


@pytest.mark.parametrize(
    "alpha", [(0.3, 0.5, 0.6), (0, 0.95, 0.9999), (0.95, 0, 0.2), (0, 0, 0), (0.2, 0.7, 1e-13)]
)
def test_the_inverse_at_any_gaps(alpha):
    res = fit(irregular(), cov_struct="serial")
    inverse = np.linalg.inv(dense.Model(res).correlation("serial", alpha))
    product = Serial().inverse(res._fit.estimate.sample.clusters, np.array(alpha))
    assert_allclose(product(np.eye(len(inverse))), inverse, atol=1e-9)


def test_alpha_maximises_the_dense_gaussian_likelihood():
    data = irregular()
    res, start = fit(data, cov_struct="serial"), fit(data)._fit.estimate
    model = dense.Model(res)
    values = ResidualModel(start.sample, start.spec.link, start.point).residuals(start.units).values

    def deviance(alpha):
        k = model.correlation("serial", alpha)
        return len(k) * np.log(values @ np.linalg.solve(k, values)) + np.linalg.slogdet(k)[1]

    best = optimize.minimize(
        deviance,
        [0.3, 0.3, 0.5],
        bounds=[(0, 0.95), (0, 0.95), (1e-6, 0.9999)],
        constraints={"type": "ineq", "fun": lambda alpha: 0.95 - alpha[0] - alpha[1]},
    )
    assert best.success and deviance(res._fit.estimate.alpha) < best.fun + 1e-6


def test_the_three_parts_are_recovered_per_unit_of_time():
    res = fit(long_series(2500, 8), "y ~ x", cov_struct=Serial(), link="probit")
    expected = {"persistent": 0.3, "fading": 0.45, "error": 0.25, "decay": 0.95}
    assert res.cov_struct.dep_params.to_dict() == pytest.approx(expected, abs=0.03)
    assert res.method == "scores" and "Half-life of fading" in str(res.summary())


@pytest.mark.parametrize("shape", [(2000, 8), (60, 200)])
def test_a_subset_costs_little_and_ignores_order_and_labels(monkeypatch, shape):
    data, options = long_series(*shape), {"formula": "y ~ x", "cov_struct": "serial"}
    exact = fit(data, **options)
    monkeypatch.setattr(serial, "SUBSET_ROWS", 4000)
    monkeypatch.setattr(serial, "_PIECE", 50)
    quick = fit(data, **options)
    assert 0 < abs(quick.params - exact.params).item() < 0.1 * exact.bse.item()
    assert_allclose(quick.bse, exact.bse, rtol=0.02)
    reordered = {name: values[::-1] for name, values in data.items()} | {"id": data["id"]}
    assert_same_fit(fit(reordered, **options), quick)


def test_rows_at_one_time_are_exchangeable():
    data = study().assign(visit=0)
    res = fit(data, cov_struct="serial")
    shared = 1 - res.cov_struct.dep_params["error"]
    assert_same_fit(res, fit(data, cov_struct=Exchangeable(shared), method="scores"))


def test_only_the_scores_method_takes_it():
    with pytest.raises(InputError, match=r'a serial correlation.*method="scores"'):
        fit(study(), cov_struct=Serial(), method="onestep")


@pytest.mark.parametrize("options", [{}, {"method": "scores"}, {"method": "iterated", "bins": 5}])
def test_estimated_ar1_counts_a_short_gap_as_half_the_median(options):
    data = study(visits=6)
    close = (data["visit"] == 6) & (data["id"] <= 9)
    short, half = (data.assign(visit=data["visit"] - step * close) for step in (0.99, 0.5))
    res, expected = (fit(one, cov_struct="ar1", **options) for one in (short, half))
    assert_same_fit(res, expected)
    assert "9 of 300 gaps" in str(res.summary()) and "gaps" not in str(expected.summary())
    stretched = fit(half, cov_struct=Autoregressive(0.3), **options)
    with pytest.warns(CPMGEEWarning, match=r"9 of 300 gaps.*A fixed alpha"):
        exact = fit(short, cov_struct=Autoregressive(0.3), **options)
    assert not np.allclose(exact.params, stretched.params, 1e-3)


def test_retests_no_longer_cost_ar1_its_precision():
    data = irregular_design(np.random.default_rng(0), retests=True)
    bse = {
        name: fit(data, time="t", cov_struct=name, method="scores").bse["x"]
        for name in ("independence", "ar1", "serial")
    }
    assert bse["serial"] < bse["ar1"] < bse["independence"]


@pytest.mark.parametrize(("seed", "link"), [(30, "logit"), (35, "cauchit"), (105, "cauchit")])
def test_the_search_does_not_stall_where_the_likelihood_is_flat(seed, link):
    data = study(seed=seed)
    res, other = (
        fit(one, cov_struct="serial", link=link) for one in (data, data.assign(id=-data["id"]))
    )
    assert_allclose(res.params, other.params, atol=1e-7)
