"""Bad input gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from cpmgee import CPMGEE, Exchangeable, InputError, cpmgee
from tests.helpers import every_estimator, fit, study


def with_text(column, text):
    return lambda d: d.assign(**{column: d[column].astype(str).mask(d.index == 4, text)})


BAD_DATA = [
    (lambda d: d.assign(y=2.0), "'y' is constant"),
    (lambda d: d.assign(y=d["y"].mask(d.index == 0, np.inf)), "'y' is infinite in 1 of"),
    (lambda d: d.assign(x=d["x"].mask(d.index == 0, -np.inf)), "'x' is infinite in 1 of"),
    (lambda d: d.assign(y=d["arm"].astype("category")), "unordered.*ordered=True"),
    (lambda d: d.assign(y=d["arm"]), "'y' must be numeric, but it holds text"),
    (lambda d: d.assign(y=d["y"] + 1j), "complex"),
    (with_text("y", "1,5"), "'1,5'.*decimal=\",\""),
    (with_text("y", "<0.5"), "'<0.5'.*censored="),
    (with_text("y", "n/a"), "'n/a'.*na_values"),
    (with_text("x", "n/a"), "'x' is text that is almost numeric.*'n/a'"),
    (with_text("x", "1.5"), "'x' holds numbers stored as text"),
    (lambda d: d.assign(x=2 * d["t"] + 5), "collinear.*'t' follows from 'x'"),
    (lambda d: d.assign(x=1 * (d["arm"] == "b")), r"collinear.*'x' follows from 'arm\[T.b\]'"),
    (lambda d: d.assign(x=0), "zero in every row used: 'x'"),
    (lambda d: d.assign(id=1, visit=np.arange(len(d)) % 9), "only one cluster"),
    (lambda d: d.assign(x=np.nan), r"No rows are left to fit: \d+ lack 'x'"),
    (lambda d: d[:0], "No rows"),
    (
        lambda d: d.assign(visit="week " + d["visit"].astype(str)),
        "time must be numeric.*Categorical",
    ),
    (lambda d: d.rename(columns={"arm": "Arms"}), "no column 'arm'. Did you mean 'Arms'"),
    (lambda d: pd.concat([d, d["x"]], axis=1), "2 columns named 'x'"),
    (lambda d: {**d, "x": d["x"].to_numpy()[1:]}, "differ in length"),
]


@every_estimator
def test_bad_data(options):
    for spoil, message in BAD_DATA:
        with pytest.raises(InputError, match=message):
            fit(spoil(study()), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "idd"}, r"no column 'idd' \(for groups\). Did you mean 'id'"),
        ({"groups": np.arange(7)}, r"groups has 7 values, but data has \d+ rows"),
        ({"weights": np.ones((3, 3))}, "one column"),
        ({"groups": study()["id"].set_axis(study().index + 1000)}, "index does not match"),
        ({"weights": "z"}, "must not be negative"),
        ({"weights": np.zeros(len(study()))}, "have weight 0"),
        ({"subset": (study()["x"] > 0) * 1}, "True and False"),
        ({"link": "probitt"}, "Did you mean 'probit'"),
        ({"cov_struct": "exchangable"}, "Did you mean 'exchangeable'"),
        ({"cov_struct": sm.cov_struct.Autoregressive(lambda a, b: 1, grid=True)}, "dist_func"),
        ({"cov_type": "bias-reduced"}, "Did you mean 'bias_reduced'"),
        ({"cov_type": "bootstrap"}, r"res.bootstrap"),
        ({"missing": "none"}, "'drop', 'raise'"),
        ({"bins": 1}, "bins must be a whole number of at least 2"),
        ({"bins": 5, "decimals": 1}, "not both"),
        ({"decimals": -3}, "constant.*rounding"),
        ({"method": "onestep", "link": "probit"}, 'probit link.*method="scores"'),
        ({"method": "iterated", "weights": "visit"}, 'weights.*method="scores"'),
        ({"method": "onestep", "censored": np.zeros(239)}, 'detection limits.*method="scores"'),
        ({"method": "iterated", "cov_struct": "unstructured"}, 'unstructured.*method="scores"'),
        ({"censored": "t", "bins": 5}, "across a detection limit"),
        ({"cov_type": "repolr"}, 'method="iterated"'),
        ({"cov_type": "naive", "weights": "visit"}, 'cov_type="robust"'),
        ({"alpha_updates": 1, "cov_struct": "ar1"}, 'belongs to method="iterated"'),
        (
            {"alpha_updates": 1, "method": "iterated", "cov_struct": Exchangeable(0.2)},
            "needs an alpha to estimate",
        ),
        ({"cov_struct": "ar1", "time": "x"}, "Cluster 1 has two rows at time"),
        ({"cov_struct": "unstructured", "time": "id"}, "60 distinct times"),
        ({"formula": "x + t"}, "one outcome"),
        ({"formula": "y ~ x +"}, "cannot be read"),
        ({"formula": "y ~ log(t)"}, "np.log"),
        ({"formula": "y ~ x + type"}, "no column 'type'"),
        ({"formula": "y ~ x + I(visit ^ 2)"}, r"x\*\*2"),
        ({"formula": "y ~ x + (1 | id)"}, "groups="),
        ({"formula": "y ~ np.log(t)"}, r"'np.log\(t\)' is infinite"),
        ({"formula": "y ~ np.log(arm)"}, r"failed at 'np.log\(arm\)'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        fit(study(), **options)


def test_wrong_types_and_keywords():
    data = study()
    for call, message in [
        (lambda: fit(data, cov_structure="ar1"), "Did you mean 'cov_struct'"),
        (lambda: fit(data, cov_struct=sm.cov_struct.Equivalence), "not Equivalence"),
        (lambda: fit(data.to_numpy()), "DataFrame"),
        (lambda: cpmgee(data, "y ~ x"), "formula must be a string"),
        (lambda: CPMGEE("y ~ x", data), "from_formula"),
        (
            lambda: CPMGEE.from_formula("y ~ x", "id", data, cov_type="naive"),
            "belongs to CPMGEE.fit",
        ),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
    with pytest.raises(InputError, match="alpha must be"):
        Exchangeable(1)
    with pytest.raises(InputError, match="reads the table 'data'"):
        cpmgee("y ~ data.x", data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.predict_quantile(q=1), "q must lie strictly between 0 and 1"),
        (lambda res: res.predict_quantile(q=[0.5, np.nan]), "q must lie"),
        (lambda res: res.predict_mean(alpha=95), "alpha must lie"),
        (lambda res: res.predict_cdf(), "needs y"),
        (lambda res: res.predict_cdf(y=np.nan), "none missing"),
        (lambda res: res.predict(q=0.9), "does not take q"),
        (lambda res: res.predict(which="meen"), "Did you mean 'mean'"),
        (lambda res: res.predict({"age": 3}), r"new has no column 'trt'"),
        (lambda res: res.grid(year=1), "Did you mean 'years'"),
        (lambda res: res.t_test("agee = 0"), "slopes are"),
        (lambda res: res.odds_ratios(sex=1), "pair"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_requests(pbc_fit, call, message):
    with pytest.raises(InputError, match=message):
        call(pbc_fit)
