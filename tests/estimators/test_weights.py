import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, InputError
from tests import dense
from tests.helpers import LINKS, assert_same_fit, fit, study


def planned():
    """Six planned visits, the missed ones kept with weight 0 and no outcome."""
    data = study(visits=6)
    missed = data["visit"] > 3 + data["id"] % 4
    return data.assign(
        w=np.where(missed, 0, 1 + data["visit"] / 4 + data["z"] ** 2), y=data["y"].mask(missed)
    )


@pytest.mark.parametrize("link", LINKS)
def test_whole_weights_repeat_clusters(link):
    data = study().eval("w = id % 4")
    with pytest.warns(UserWarning, match="Few clusters inform"):
        weighted = fit(data, "y ~ x + t", weights="w", link=link)
        repeated = fit(data.loc[data.index.repeat(data["w"])], "y ~ x + t", link=link)
    assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    assert_allclose(weighted.intercepts, repeated.intercepts, rtol=1e-6, atol=1e-7)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-6)  # The copies share their cluster.
    assert weighted.llf == pytest.approx(repeated.llf)


@pytest.mark.parametrize(
    "structure", ["independence", "exchangeable", "ar1", "serial", "unstructured"]
)
def test_weighted_equations_and_their_scale(structure):
    data = planned()
    res = fit(data, weights="w", cov_struct=structure, decimals=0)
    model = dense.Model(res)
    assert len(model.x) == (res.nobs if structure == "independence" else len(data))
    assert (res.nobs, res.n_dropped) == (data["y"].count(), 0)
    assert res.fittedvalues.index.equals(data.dropna().index)
    dense.check_equations(
        res,
        model,
        model.residual_equations(getattr(res._fit.estimate.estimator, "multipliers", model.x)),
    )
    assert_same_fit(fit(data, weights=data["w"] * 1e6, cov_struct=structure, decimals=0), res)


def test_a_row_of_weight_zero_makes_no_level():
    data = planned()
    filled = data.fillna({"y": 99.0})
    assert_same_fit(
        fit(filled, weights="w", cov_struct="ar1"), fit(data, weights="w", cov_struct="ar1")
    )


def test_dropout_weights_without_the_missed_rows_do_not_pass_silently():
    with pytest.warns(CPMGEEWarning, match="every planned visit"):
        res = fit(planned().dropna(), weights="w", cov_struct="exchangeable")
    assert "planned" in str(res.summary())
    data = planned().assign(x=lambda rows: rows["x"].where(rows["w"] > 0))
    with pytest.raises(InputError, match=r"'x' is missing in \d+ rows of weight 0"):
        fit(data, weights="w", cov_struct="exchangeable")
