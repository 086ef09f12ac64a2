"""Designs that defeat a fit say so, and name what to fit instead."""

import numpy as np
import pandas as pd
import pytest

from cpmgee import CPMGEEWarning, DetectionLimitWarning, InputError, cpmgee, dropout_weights
from tests.helpers import fit, study


def text(res):
    return " ".join(str(res.summary()).split())


def clinics(shift):
    rng, size = np.random.default_rng(0), np.tile([10, 60], 30)
    clinic = np.repeat(np.arange(60), size)
    latent = (shift * (size > 10) + rng.normal(0, 0.4, 60))[clinic] + rng.logistic(size=len(clinic))
    return pd.DataFrame(
        {"id": clinic, "x": rng.normal(size=len(clinic)), "y": latent, "n": size[clinic]}
    )


def test_a_cluster_size_that_predicts_the_outcome_is_noted_with_the_fit_for_each_target():
    data = clinics(0.8)
    res = cpmgee("y ~ x", data, groups="id", cov_struct="exchangeable")
    assert "larger clusters have higher values. A working correlation then" in text(res)
    assert "weights of 1/size" in res.marginal(which="median").summary_frame().footnotes[0]
    assert "typical member" in text(cpmgee("y ~ x", data, groups="id"))
    assert "size predicts" not in text(cpmgee("y ~ x", data, groups="id", weights=1 / data["n"]))
    assert "size predicts" not in text(cpmgee("y ~ x", clinics(0), groups="id"))


def test_missed_visits_are_not_taken_for_cluster_size(pbc_fit):
    assert "size predicts" not in text(pbc_fit)


def test_visits_as_strata_under_selective_dropout_are_warned_of():
    full = study(400, visits=4)
    last = full.groupby("id")["y"].shift()
    leaves = 0.4 * (last > 6) + 0.03 * last.notna() > np.random.default_rng(0).random(len(full))
    seen = full[~leaves.groupby(full["id"]).cummax()]
    with pytest.warns(CPMGEEWarning, match="strata are visits.*impute_visits"):
        fit(seen, "y ~ x", strata="visit")
    weighted = dropout_weights("y ~ I(lag(y) > 6)", seen, groups="id", time="visit").data
    fit(weighted, "y ~ x", strata="visit", weights="weight")
    fit(study(400), "y ~ x", strata="visit")


@pytest.mark.parametrize("side", [1, -1])
def test_a_tail_that_rests_on_one_value_is_warned_of_and_has_no_bound(side):
    data = study()
    low, limit = data["y"].quantile([0.1, 0.97])
    flag = np.select([data["y"] < low, data["y"] > limit], [-1, 1])
    data = data.assign(y=data["y"].clip(low, limit), flag=flag)
    data.loc[flag.argmax(), ["y", "flag"]] = 10 * limit, 0
    res = fit(data.assign(y=side * data["y"], flag=side * data["flag"]), censored="flag")
    assert "rests on one measured value" in text(res)
    with pytest.warns(DetectionLimitWarning) as caught:
        assert res.predict_mean(res.grid())["bound"].item() == "unbounded"
    assert "rests on one measured value" in str(caught[0].message)
    with pytest.warns(DetectionLimitWarning, match="rests on one"):
        res.predict_cdf(res.grid(), side * 2 * limit)
    res.marginal("arm", which="median").pairwise()
    res.predict_cdf(res.grid(), side * limit * 0.99)


def test_a_dummy_for_each_cluster_is_pointed_to_strata():
    data = study(12, visits=20)
    with pytest.raises(InputError, match="as strata="):
        fit(data, "y ~ z + C(id)", cov_type="small_sample")
    assert np.isfinite(fit(data, "y ~ z", strata="id", cov_type="small_sample").bse).all()
