"""Averages over subgroups, against sums by hand, the raw data and a jackknife."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, InputError, cpmgee, pool
from tests.pairings.by_hand import jackknife_error

FORMULA = "y ~ arm * sex + age + t"


def trial(count=400):
    """The men are twenty years older than the women, and age raises the outcome."""
    rng, (patient, t) = np.random.default_rng(0), np.divmod(np.arange(2 * count), 2)
    male = patient % 5 < 2
    data = pd.DataFrame(
        {"id": patient, "t": t, "arm": patient % 2, "sex": np.where(male, "m", "f")}
    )
    data["age"] = 45 + 20 * male + rng.normal(0, 5, count)[patient]
    latent = data["age"] / 10 + data["arm"] * (0.3 + male / 2) + rng.normal(size=count)[patient] / 3
    return data.assign(y=np.exp((latent + rng.normal(size=len(t)) / 3) / 2 - 2))


def fit(data, formula=FORMULA):
    return cpmgee(formula, data, groups="id", time="t", link="probit")


@pytest.fixture(scope="module")
def res():
    return fit(trial())


def test_a_subgroups_median_is_that_of_its_own_members(res):
    raw = trial().groupby(["sex", "arm"])["y"].median()
    found = res.marginal("arm", within="sex", which="median").summary_frame()
    assert found.index.equals(raw.index)
    truth = np.exp(np.array([4.5, 4.8, 6.5, 7.3]) / 2 - 2)
    assert (abs(found["estimate"] - truth) < 3 * found["se"]).all()
    everyone = res.marginal("arm", by="sex", which="median").summary_frame()
    assert everyone.loc[("m", 1), "estimate"] < 0.7 * raw["m", 1]
    assert "sex = f: 240; sex = m: 160" in found.footnotes[0]


def test_bands_cross_with_other_subgroups_and_lead_the_index(res):
    found = res.marginal("arm", "t", "cdf", y=[2, 3], within=[{"age": [55]}, "sex"]).summary_frame()
    assert found.index.names == ["age", "sex", "y", "t", "arm"]
    rows = trial().query("age > 55 and sex == 'm'").assign(arm=1, t=0)
    expected = res.predict(rows, "cdf", y=3).mean()
    assert found.loc[("> 55", "m", 3, 0, 1), "estimate"] == pytest.approx(expected)
    assert "no interaction of arm with age" in found.footnotes[0]


def test_a_value_at_a_cut_is_in_the_band_under_it():
    data = trial().round({"age": 0})
    found = fit(data).marginal(within={"age": [60, 50]}).summary_frame()
    assert list(found.index) == ["\u2264 50", "> 50 to 60", "> 60"]
    assert f"age \u2264 50: {(data['age'] <= 50).sum() // 2};" in found.footnotes[0]


def test_the_errors_allow_for_sampling_the_subgroups_members():
    def means(data):
        res = cpmgee("y ~ arm + sex + age", data, groups="id", link="probit")
        return res.marginal("arm", within="sex").summary_frame()

    data = trial(120).assign(id=lambda rows: rows["id"] // 4)
    replicates = [means(data[data["id"] != one])["estimate"] for one in range(30)]
    assert_allclose(means(data)["se"], jackknife_error(replicates), rtol=0.1)


def test_a_contrast_compares_the_subgroups_effects(res):
    found = res.marginal("arm", which="cdf", y=[2, 3], within="sex")
    weights = {(1, "m"): 1, (0, "m"): -1, (1, "f"): -1, (0, "f"): 1}
    effects = found.pairwise()["estimate"]
    assert_allclose(found.contrast({"gap": weights})["estimate"], effects["m"] - effects["f"])
    copy = pickle.loads(pickle.dumps(found))
    assert_allclose(copy.pairwise()["estimate"], effects)


def test_each_imputation_has_its_own_subgroups():
    data = trial(100)
    fits = [fit(data), fit(data.assign(sex=data["sex"].mask(data["id"] < 2, "f")))]
    found = pool(fits).marginal("arm", within="sex").summary_frame()
    each = [one.marginal("arm", within="sex").summary_frame()["estimate"] for one in fits]
    assert_allclose(found["estimate"], np.mean(each, axis=0))
    assert "sex = m: 38 to 40" in found.footnotes[0]


def test_a_subgroup_that_changes_over_the_visits_is_warned_of():
    data = trial(100).assign(flare=np.random.default_rng(1).integers(2, size=200))
    with pytest.warns(CPMGEEWarning, match="'flare' changes between a patient's visits"):
        fit(data, "y ~ arm + flare").marginal("arm", within="flare")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"within": "id"}, "not a covariate of this model, which so knows nothing"),
        ({"within": "age"}, "too many for subgroups"),
        ({"within": {"sex": [1]}}, "cannot be cut"),
        ({"within": {"age": ["old"]}}, "must be numbers"),
        ({"within": {"age": [200]}}, "Nobody is in the subgroup age > 200"),
        ({"within": "arm"}, "cannot both be set"),
        ({"within": "sex", "at": {"sex": "m"}}, "cannot both be set"),
        ({"within": ["sex", "sex"]}, "twice"),
        ({"within": 3}, "takes names"),
    ],
)
def test_bad_subgroups_are_refused(res, options, reason):
    with pytest.raises(InputError, match=reason):
        res.marginal("arm", **options)
