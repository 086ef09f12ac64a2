import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import cpmgee
from cpmgee.inference import ranks


def arms(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(0, 2, count), "x": rng.normal(size=count)})
    data["lab"] = np.where(rng.random(count) < 0.4, "p", "q")
    return data.assign(y=np.exp(0.6 * data["arm"] + data["x"] + rng.logistic(size=count)))


@pytest.mark.parametrize("options", [{}, {"strata": "lab"}, {"link": "cloglog"}], ids=str)
def test_many_levels_on_a_grid_give_the_exact_sums(options, monkeypatch):
    res = cpmgee("y ~ arm + x", arms(2500), **options)
    on_grid = res.marginal("arm").pairwise(kind="probabilistic_index")
    monkeypatch.setattr(ranks, "_MANY_LEVELS", np.inf)
    exact = res.marginal("arm").pairwise(kind="probabilistic_index")
    assert_allclose(on_grid.iloc[0, :4], exact.iloc[0, :4], rtol=1e-6)
