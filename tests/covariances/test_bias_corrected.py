import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import assert_same_fit, every_estimator, fit, once, study


@pytest.mark.parametrize(
    "options", [{}, {"cov_struct": "exchangeable", "method": "scores"}], ids=str
)
def test_equals_explicit_refits_and_predictions_follow(options, capsys):
    data = study(20)
    res = fit(data, "y ~ x + t", cov_type="small_sample", **options)
    corrected = res.bias_corrected()
    assert "20/20" in capsys.readouterr().err and "correction for bias" in str(corrected.summary())
    refits = [fit(data[data["id"] != one], "y ~ x + t", **options).params for one in range(1, 21)]
    assert_allclose(corrected.params, 20 * res.params - 19 * np.mean(refits, axis=0), atol=1e-4)
    assert_allclose(corrected.bse, res.bse)

    # The intercepts are the weighted likelihood's, with the corrected slopes as an offset.
    alpha, sizes = res.cov_struct.dep_params or 0, data.groupby("id")["y"].transform("size")
    eta = data[["x", "t"]] @ corrected.params
    expected = fit(data, "y ~ 1", offset=eta, weights=1 / (1 + (sizes - 1) * alpha))
    assert_allclose(corrected.intercepts, expected.intercepts, atol=1e-6)
    assert_allclose(corrected.fittedvalues, expected.fittedvalues, rtol=1e-6)
    assert_allclose(corrected.resid_prob, expected.resid_prob, atol=1e-6)


@every_estimator
def test_it_is_saved_and_shares_the_jackknifes_refits(options, capsys):
    res = fit(study(16), "y ~ x + t", cov_type="jackknife", progress=True, **once(options))
    assert "16/16" in capsys.readouterr().err
    corrected = res.bias_corrected()
    assert not capsys.readouterr().err
    assert_allclose(corrected.params, 16 * res.params - 15 * res.replicates.mean())
    assert_same_fit(corrected.bias_corrected(), corrected)
    for one in (corrected, corrected.get_robustcov_results("small_sample")):
        loaded = pickle.loads(pickle.dumps(one))
        assert_allclose(loaded.predict_mean(loaded.grid()), one.predict_mean(one.grid()))


def test_the_jackknife_runs_in_parallel():
    res = fit(study(25))
    serial, parallel = (res.get_robustcov_results("jackknife", n_jobs=jobs) for jobs in (1, 2))
    assert_allclose(parallel.replicates, serial.replicates)
