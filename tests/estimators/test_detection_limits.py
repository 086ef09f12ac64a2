import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from cpmgee import DetectionLimitWarning, InputError, cpmgee
from tests import dense
from tests.helpers import LINKS, assert_same_fit, few_clusters, fit, study

NEW = pd.DataFrame({"x": [-2.5, 0.3, 3.5], "t": 0.2})


def censor(data, lower, upper):
    site = data["id"].to_numpy() % len(lower)
    low, high = np.array(lower)[site], np.array(upper)[site]
    return data.assign(y=data["y"].clip(low, high), flag=1 * (data["y"] > high) - (data["y"] < low))


def empirical(values, flags):
    with few_clusters():
        return cpmgee("y ~ 1", {"y": np.array(values, dtype=float)}, censored=flags)


@pytest.mark.parametrize(
    "structure", ["independence", "exchangeable", "ar1", "serial", "unstructured"]
)
@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_one_limit_is_a_tie_at_the_end(structure, link):
    data = censor(study(), [3.0], [9.0])
    options = {"cov_struct": structure, "link": link, "method": "scores"}
    assert_same_fit(fit(data, censored="flag", **options), fit(data, **options))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
def test_limits_by_site_solve_the_dense_equations(link, structure):
    data = censor(study().round({"y": 0}), [1.5, 3.0, 4.5], [np.inf, 8.0, 10.5])
    res = fit(data, "y ~ x + t", censored="flag", link=link, cov_struct=structure)
    model = dense.Model(res)
    dense.check_equations(
        res,
        model,
        model.residual_equations(getattr(res._fit.estimate.estimator, "multipliers", model.x)),
    )


def test_the_fit_maximises_the_likelihood_of_strict_limits():
    data = censor(study().round({"y": 0}), [2.0, 4.0, 0.0], [np.inf, 9.0, 7.0])
    res = fit(data, "y ~ x", censored="flag")
    places = np.r_[
        -1, np.unique(data["y"][data["flag"] == 0])
    ]  # Site 2 measures the lowest values.
    places = places[1:] if res.levels[0] == places[1] else places
    y, flag = data["y"].to_numpy()[:, None], data["flag"].to_numpy()[:, None]
    possible = np.sign(places - y) == flag

    def deviance(theta):
        cdf = special.expit(
            np.cumsum(np.r_[theta[1], np.exp(theta[2:])]) - theta[0] * data[["x"]].to_numpy()
        )
        return -np.log((np.diff(cdf, axis=1, prepend=0, append=1) * possible).sum(axis=1)).sum()

    best = optimize.minimize(deviance, np.r_[0, -3, np.full(len(places) - 2, -1.0)])
    assert res.llf == pytest.approx(-best.fun, abs=1e-5)
    assert res.params["x"] == pytest.approx(best.x[0], abs=1e-4)


def test_upper_limits_alone_give_kaplan_meier():
    res = empirical([1, 2, 2, 3, 4, 5], [0, 0, 1, 1, 0, 1])
    assert list(res.levels) == [1, 2, 4, "> 5"]
    assert_allclose(
        res.predict_exceedance({}, [1, 2, 4.5, 5])["estimate"], np.cumprod([5 / 6, 4 / 5, 1 / 2, 1])
    )


@pytest.mark.parametrize(
    ("values", "flags", "levels"),
    [
        ([1, 1, 2], [-1, 0, 0], ["< 1", 1, 2]),
        ([1, 2, 3], [0, -1, 0], [1, 3]),
        ([1, 2, 2, 2, 3, 3, 3, 4], [0, 1, 1, 1, -1, -1, -1, 0], [1, "between 2 and 3", 4]),
        ([1, 1, 1, 2, 3, 4, 4, 4], [0, 0, 0, 1, -1, 0, 0, 0], [1, 4]),  # The gap gets no mass.
        ([1, 2, 2, 3], [0, 0, 1, -1], [1, 2, "between 2 and 3"]),
    ],
)
def test_levels(values, flags, levels):
    assert list(empirical(values, flags).levels) == levels


def test_a_level_between_limits_gets_its_mass_and_hides_what_lies_in_it():
    res = empirical([1, 2, 2, 2, 3, 3, 3, 4], [0, 1, 1, 1, -1, -1, -1, 0])
    assert_allclose(res.predict({}, "prob").iloc[0], [0.25, 0.5, 0.25])
    with pytest.warns(DetectionLimitWarning):
        assert res.predict_quantile({})["bound"].item() == "between 2 and 3"
        assert_allclose(res.predict_cdf({}, [2, 2.5, 3])["estimate"], [0.25, np.nan, 0.75])
        assert res.predict_mean({})["bound"].item() == "between 2.25 and 2.75"


def test_what_lies_beyond_a_limit_is_never_a_number():
    res = fit(censor(study(200), [3.0], [9.0]), "y ~ x + t", censored="flag")
    with pytest.warns(DetectionLimitWarning, match="quantile undetermined in 2 of 3"):
        table = res.predict_quantile(NEW)
    assert table["bound"].tolist() == ["< 3", "", "> 9"]
    assert table["estimate"].isna().tolist() == [True, False, True]
    assert table[["ci_lower", "ci_upper"]].iloc[[0, 2]].to_numpy().tolist() == [
        [-np.inf, 3],
        [9, np.inf],
    ]
    assert 3 < table["ci_lower"][1] < table["estimate"][1] < table["ci_upper"][1] < 9
    with pytest.warns(DetectionLimitWarning, match="probability"):
        known = res.predict_cdf(NEW[1:2], [2.9, 3, 9, 9.1])["estimate"].notna()
    assert known.tolist() == [False, True, True, False]
    for undetermined in (
        lambda: res.predict_mean(NEW)["estimate"],
        lambda: res.fittedvalues,
        lambda: res.predict(NEW[:1], "median"),
        lambda: res.contrast(NEW[:1], NEW[1:2], "median")["estimate"],
    ):
        with pytest.warns(DetectionLimitWarning):
            assert undetermined().isna().all()


def test_a_mean_under_a_lower_limit_has_an_upper_bound():
    data = censor(study(), [3.0], [np.inf])
    with pytest.warns(DetectionLimitWarning, match="mean"):
        bound = fit(data, "y ~ x + t", censored="flag").predict_mean(NEW)["bound"]
    assert bound.tolist() == [f"< {mean:.6g}" for mean in fit(data, "y ~ x + t").predict(NEW)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [([True, False, False], "which side"), ([2, 0, 0], "holds 2"), ([-1, -1, -1], "constant")],
)
def test_bad_flags(flags, message):
    with pytest.raises(InputError, match=message):
        empirical([1, 2, 3], flags)
