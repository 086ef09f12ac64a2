import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpmgee import datasets
from tests.dense import ERRORS


def test_pbcseq(pbc):
    assert (len(pbc), pbc["id"].nunique(), pbc["bili"].nunique()) == (1945, 312, 193)
    assert_allclose(pbc["years"] * 365.25, pbc["day"])


def test_the_primary_setting():
    data = datasets.simulate(rng=0)
    assert data.equals(datasets.simulate(rng=0))
    assert sorted(data.groupby("id").size().unique()) == [2, 3, 4, 5, 6]
    assert sorted(data["t"].unique()) == [0, 0.2, 0.4, 0.6, 0.8, 1]
    assert_allclose(stats.chi2.cdf(data["y"], 5), stats.norm.cdf(data["latent"] / 2))


def test_the_trial_has_its_effect_and_loses_those_with_high_values():
    data = datasets.simulate_trial(20_000, ratio=0.6, rng=0)
    last = data[data["week"] == 16].groupby("arm", observed=True)
    assert_allclose(last["complete"].median(), [10, 6], rtol=0.04)
    assert (last["crp"].median() < 0.95 * last["complete"].median()).all()
    assert data["crp"].fillna(data["complete"]).equals(data["complete"])
    assert data.loc[data["reason"].notna() & (data["week"] == 16), "crp"].isna().all()
    assert set(data.loc[data["reason"] == "side effect", "arm"]) == {"drug"}


@pytest.mark.parametrize("link", ERRORS)
@pytest.mark.parametrize("design", [{}, {"structure": "ar1"}, {"copula": "clayton"}], ids=str)
def test_the_errors_have_their_margin_and_dependence(link, design):
    data = datasets.simulate(4000, visits=3, beta_t=2, link=link, rng=0, **design)
    errors = (data["latent"] - data["x"] - 2 * data["t"]).to_numpy().reshape(-1, 3)
    assert stats.kstest(errors[:, 2], ERRORS[link].cdf).pvalue > 1e-3
    rho = 0.49 if "structure" in design else 0.7
    assert stats.kendalltau(errors[:, 0], errors[:, 2])[0] == pytest.approx(
        2 / np.pi * np.arcsin(rho), abs=0.03
    )
    assert np.isfinite(data["y"]).all() and (np.diff(data.sort_values("latent")["y"]) > 0).all()
