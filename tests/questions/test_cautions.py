import numpy as np
import pandas as pd
import pytest

from cpmgee import CPMGEEWarning, FewClustersWarning, SeparationWarning
from tests.helpers import LINKS, every_estimator, few_clusters, fit, study


@every_estimator
def test_separation_names_its_term_alone(options):
    data = study()
    data["top"] = data["y"] > data["y"].quantile(0.8)
    with pytest.warns(SeparationWarning, match=r"Separation: 'top' can"):
        res = fit(data.assign(y=data["y"].mask(data["top"], 100.0)), "y ~ x + top", **options)
    assert not res.converged and res.fit_history["iterations"] < 60
    assert res.bse.isna().tolist() == [True, False]
    assert "Separation" in str(res.summary())


@pytest.mark.parametrize("link", LINKS)
def test_separation_under_every_link(link):
    with pytest.warns(SeparationWarning, match="'latent'"):
        fit(study(), "y ~ z + latent", link=link)
    with pytest.warns(SeparationWarning, match="Separation: 'arm' can"):
        fit(study().eval("y = (y > 4) & (arm != 'c')"), "y ~ x + arm", link=link)


def test_few_clusters_point_to_the_correction():
    with pytest.warns(
        FewClustersWarning, match=r'Few clusters inform.*cov_type="small_sample"'
    ) as caught:
        fit(study(20))
    assert caught[0].filename.endswith("helpers.py")
    assert fit(study(20), cov_type="bias_reduced").df_resid == 16


def test_a_slope_that_rests_on_one_cluster():
    with pytest.warns(FewClustersWarning, match=r"'site\[T.True\]' comes from one cluster \(7,"):
        fit(study().eval("site = id == 7"), "y ~ x + site")


def test_a_joint_test_that_the_clusters_cannot_support():
    with few_clusters():
        res = fit(study(4, visits=6), "y ~ C(visit)")
    with pytest.warns(FewClustersWarning, match="cannot support this joint test, of 5"):
        assert np.isnan(res.wald_test(np.eye(5)).pvalue)


@every_estimator
def test_odd_clusters(options):
    data = study(90, visits=(1, 3))
    assert fit(data, **options).converged
    if options.get("cov_struct") != "unstructured":
        huge = study(1, 2, visits=400, time_step=0.002).assign(id=0)
        with few_clusters():
            assert fit(pd.concat([data, huge]), "y ~ x + t", **options).converged
    if options:
        with pytest.warns(CPMGEEWarning, match="Every cluster has one row"):
            single = fit(data, **options, groups=None)
        assert np.allclose(single.params, fit(data, bins=options.get("bins")).params)


@every_estimator
@pytest.mark.parametrize("sign", [-1, 1])
def test_extreme_correlation_puts_alpha_at_a_bound(options, sign):
    data, rng = study(150, visits=2), np.random.default_rng(0)
    errors = np.repeat(rng.logistic(size=150), 2) * np.tile([1, sign], 150) + rng.normal(
        0, 0.02, 300
    )
    res = fit(data.assign(y=data["x"] + 0.2 * data["z"] + errors), "y ~ x + z", **options)
    assert res.converged and sign * res.resid_corr > 0.85
    if options.get("method") == "scores" or (options.get("method") == "onestep" and sign < 0):
        assert "bound" in str(res.summary())
