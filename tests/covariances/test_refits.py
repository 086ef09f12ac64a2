import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpmgee import CPMGEEWarning, NoSolutionError
from tests.helpers import every_estimator, few_clusters, fit, once, study

NEW = pd.DataFrame({"x": [0.5], "t": [0.4]})


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_struct": "exchangeable"}, {"cov_struct": "ar1", "link": "probit"}],
    ids=str,
)
def test_the_jackknife_equals_explicit_refits(options):
    data = study(25)
    res = fit(data, "y ~ x + t", cov_type="jackknife", **options)
    with few_clusters():
        refits = [
            fit(data[data["id"] != left_out], "y ~ x + t", **options) for left_out in range(1, 26)
        ]
    slopes = np.array([refit.params for refit in refits])
    assert_allclose(res.replicates, slopes, atol=1e-5)
    assert_allclose(res.cov_params(), 24 * np.cov(slopes.T, bias=True), rtol=1e-4)
    assert_allclose(res.conf_int()[1], res.params + stats.t.ppf(0.975, 24) * res.bse)
    # The quantities are linearised, which costs a few percent at 25 clusters.
    for which in ({"which": "mean"}, {"which": "cdf", "y": 5}):
        values = [refit.predict(NEW, **which).item() for refit in refits]
        assert_allclose(
            res.get_prediction(NEW, **which).se, np.sqrt(24 * np.var(values)), rtol=0.05
        )


def test_the_corrected_sandwich_of_a_plain_mean_is_that_of_deleting_each_cluster():
    data = study(25)
    changes = [
        data["y"].mean() - data["y"][data["id"] != left_out].mean() for left_out in range(1, 26)
    ]
    assert_allclose(
        fit(data, "y ~ 1", cov_type="bias_reduced").predict_mean(NEW)["se"], np.linalg.norm(changes)
    )


def test_the_bootstrap_equals_explicit_refits():
    data = study()
    res = fit(data, "y ~ x + t").bootstrap(12, rng=5, progress=False)
    rng, groups = np.random.default_rng(5), [rows for _, rows in data.groupby("id")]
    slopes = [
        fit(
            pd.concat(
                groups[at].assign(id=new) for new, at in enumerate(rng.integers(60, size=60))
            ),
            "y ~ x + t",
        ).params
        for _ in range(12)
    ]
    assert_allclose(res.replicates, slopes, rtol=1e-6)
    assert_allclose(res.bse, np.std(slopes, axis=0, ddof=1), rtol=1e-6)


def test_one_seed_gives_one_result_at_any_n_jobs(capsys):
    res = fit(study(), cov_struct="exchangeable")
    serial, parallel = (res.bootstrap(25, rng=3, n_jobs=jobs) for jobs in (1, 2))
    assert "25/25" in capsys.readouterr().err
    assert_allclose(
        parallel.cov_params(intercepts=True),
        serial.cov_params(intercepts=True),
        rtol=1e-9,
        atol=1e-12,
    )
    assert (res.cov_type, serial.cov_type) == ("robust", "bootstrap")


@every_estimator
def test_the_bootstrap_reaches_the_quantities(options):
    res = fit(study(80), "y ~ x + t", **once(options))
    resampled = res.bootstrap(40, rng=0, progress=False)
    for which in ({"which": "mean"}, {"which": "median"}, {"which": "cdf", "y": 5}):
        ratio = resampled.get_prediction(NEW, **which).se / res.get_prediction(NEW, **which).se
        assert 0.6 < ratio < 1.6 and ratio != 1


def test_failed_refits_are_reported():
    data = study()
    with few_clusters():
        res = fit(data.eval("rare = id == 7"), "y ~ x + rare")
        with pytest.raises(NoSolutionError, match="without cluster 7"):
            res.get_robustcov_results("jackknife")
    with pytest.warns(CPMGEEWarning, match="refits failed"), few_clusters():
        assert res.bootstrap(60, rng=0, progress=False).replicates.isna().any(axis=None)


def test_refits_of_an_average_allow_for_weights_that_depend_on_the_outcome():
    data = study(40, visits=3, transform="identity")
    data["w"] = np.exp(data.groupby("id")["y"].transform("mean") / 3)

    def share(rows, res=None):
        res = res or fit(rows, "y ~ x", weights="w")
        return res.marginal(which="cdf", y=1).summary_frame().iloc[0]

    res = fit(data, "y ~ x", weights="w", cov_type="jackknife")
    by_hand = np.std([share(data[data["id"] != one])["estimate"] for one in range(1, 41)]) * 39**0.5
    assert share(data, res)["se"] == pytest.approx(by_hand, rel=0.02)
    drawn = share(data, res.bootstrap(600, rng=0, progress=False))["se"]
    assert drawn == pytest.approx(by_hand, rel=0.09)  # Three Monte Carlo errors.
