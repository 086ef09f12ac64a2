"""Data and comparisons that many tests share."""

import inspect
import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICEData

from cpmgee import FewClustersWarning, cpmgee, datasets

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT / "tests" / "reference"
#: Older releases of statsmodels impute with NumPy's global generator.
SEEDED_MICE = "rng" in inspect.signature(MICEData).parameters
LINKS = ["logit", "probit", "cloglog", "loglog", "cauchit"]

#: Every estimator with every working correlation. The iterated one needs few levels.
ESTIMATORS = [
    {},
    *({"method": "onestep", "cov_struct": name} for name in ("exchangeable", "ar1")),
    *(
        {"method": "scores", "cov_struct": name}
        for name in ("exchangeable", "ar1", "serial", "unstructured")
    ),
    *({"method": "iterated", "cov_struct": name, "bins": 5} for name in ("exchangeable", "ar1")),
]
every_estimator = pytest.mark.parametrize(
    "options",
    ESTIMATORS,
    ids=lambda options: "-".join(map(str, options.values())) or "independence",
)


def once(options):
    """Have the iterated method estimate alpha once, in a test that fits it many times."""
    return options | ({"alpha_updates": 1} if options.get("method") == "iterated" else {})


def study(clusters=60, seed=1, **design):
    """The paper's design, with a covariate that varies within clusters and a factor."""
    data = datasets.simulate(clusters, rng=seed, **design)
    rng = np.random.default_rng(seed + 1000)
    return data.assign(z=rng.normal(size=len(data)), arm=np.array(["a", "b", "c"])[data["id"] % 3])


def extended(clusters=60, limited=False, **design):
    """Add sites of three patients, two laboratories that share patients, weights and a limit."""
    data = study(clusters, **design)
    lab = np.where((data["id"] + (data["visit"] > 3)) % 2, "p", "q")
    data = data.assign(site=(data["id"] - 1) // 3, lab=lab, w=1 + data["id"] % 2 + data["t"])
    flag = -1 * (limited & (data["y"] < 2 + (lab == "p")))
    return data.assign(y=data["y"].mask(flag < 0, 2.0 + (lab == "p")), flag=flag)


def fit(data, formula="y ~ x + t + arm", **options):
    return cpmgee(formula, data, **{"groups": "id", "time": "visit", **options})


@contextmanager
def few_clusters():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        yield


@contextmanager
def short_gaps():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*A fixed alpha gives such rows")
        yield


def assert_same_fit(res, expected, rtol=1e-6):
    assert_allclose(res.params, expected.params, rtol=rtol, atol=1e-8)
    assert_allclose(res.bse, expected.bse, rtol=rtol)
    assert_allclose(res.intercepts, expected.intercepts, rtol=rtol, atol=1e-6)
    assert (res.nobs, res.n_groups) == (expected.nobs, expected.n_groups)


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def ordinal():
    return pd.read_csv(REFERENCE / "ordinal.csv")
