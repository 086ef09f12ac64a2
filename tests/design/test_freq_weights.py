import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import InputError, cpmgee
from tests.helpers import assert_same_fit, every_estimator, fit, study

FORMULA = "y ~ bs(z, df=4) + I(t > t.mean())"


def test_counts_of_rows_give_the_expanded_table():
    data = study(20).eval("n = id % 4")
    res = cpmgee(FORMULA, data, freq_weights="n", bins=20)
    expected = cpmgee(FORMULA, data.loc[data.index.repeat(data["n"])], bins=20)
    assert_same_fit(res, expected)
    assert_allclose(res.predict_mean(average=True), expected.predict_mean(average=True))
    assert res.llf == pytest.approx(expected.llf)
    assert "freq_weights" in str(cpmgee(FORMULA, data.eval("n = n + 1"), weights="n").summary())


@every_estimator
def test_counts_of_clusters_give_the_expanded_table(options):
    data = study(48).eval("n = id % 4")
    copies = [data[data["n"] > copy].eval(f"id = id + {100 * copy}") for copy in range(3)]
    res = fit(data, FORMULA, freq_weights="n", time=None, **options)
    expected = fit(pd.concat(copies), FORMULA, **options)
    assert_same_fit(pickle.loads(pickle.dumps(res)), expected, rtol=1e-5)
    assert res.cluster_influence().index[:3].tolist() == ["1#1", "2#1", "2#2"]


@pytest.mark.parametrize(
    ("counts", "formula", "message"),
    [
        ("id / 2", "y ~ x", "must be whole.*weights="),
        ("id - 5", "y ~ x", "not negative"),
        ("visit", "y ~ x", "identical clusters.*cluster 1"),
        ("id % 3", "y ~ z.groupby(id).shift()", "neighbouring rows"),
    ],
)
def test_refusals(counts, formula, message):
    with pytest.raises(InputError, match=message):
        fit(study(), formula, freq_weights=study().eval(counts))


def test_a_missing_count_costs_its_row():
    data = study().assign(n=2.0)
    data.loc[0, "n"] = np.nan
    res = cpmgee("y ~ x", data, freq_weights="n")
    assert (res.nobs, res.n_dropped) == (2 * len(data) - 2, 1)
