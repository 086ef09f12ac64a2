"""Quantiles of outcomes with big atoms."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, InputError
from tests.helpers import fit, study

A, B = {"x": [1.5, 0.2, -2.0, 0.1]}, {"x": [0.0]}


@pytest.fixture(params=["robust", "small_sample"])
def res(request):
    return fit(study(100).eval("y = (y // 2.5) * (y > 4)"), "y ~ x", cov_type=request.param)


def test_the_interval_spans_the_levels_that_each_side_allows(res):
    a, b = (res.predict_quantile(side, 0.6, discrete=True) for side in (A, B))
    found = res.contrast(A, B, "quantile", q=0.6, discrete=True)
    assert_allclose(found["estimate"], a["estimate"] - b["estimate"].item())
    assert_allclose(found["ci_lower"], a["ci_lower"] - b["ci_upper"].item())
    assert_allclose(found["ci_upper"], a["ci_upper"] - b["ci_lower"].item())
    ratio = res.contrast({"x": 1.5}, B, "quantile", q=0.6, kind="ratio", discrete=True).iloc[0]
    assert ratio["ci_lower"] == pytest.approx(a["ci_lower"][0] / b["ci_upper"].item())


@pytest.mark.parametrize("x", [2.0, -0.7])
def test_the_p_value_is_where_the_interval_leaves_zero(res, x):
    def contrast(alpha):
        return res.contrast({"x": x}, B, "quantile", q=0.6, discrete=True, alpha=alpha).iloc[0]

    p_value = contrast(0.05)["pvalue"]
    inside, outside = (
        contrast(p_value * factor)[["ci_lower", "ci_upper"]].prod() for factor in (0.99, 1.01)
    )
    assert inside <= 0 < outside


def test_two_quantiles_on_one_atom(res):
    found = res.contrast({"x": -2}, {"x": -3}, "median", discrete=True).iloc[0]
    assert found[["estimate", "ci_lower", "ci_upper", "pvalue"]].tolist() == [0, 0, 0, 1]


def test_interpolating_beside_an_atom_warns_unless_it_is_asked_for(res, pbc_fit):
    for request in (
        lambda **given: res.predict_quantile(B, **given),
        lambda **given: res.predict(B, "median", **given),
        lambda **given: res.contrast({"x": 0.5}, B, "median", **given),
    ):
        with pytest.warns(CPMGEEWarning, match=r"outcome (0, which 37|2, which 29).*discrete=True"):
            request()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            request(discrete=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pbc_fit.predict(which="median")
    with pytest.raises(InputError, match="discrete= is for quantiles"):
        res.contrast(A, B, discrete=True)


def test_the_plot_steps_through_the_levels(res):
    (line,) = res.plot_conditional("x", which="median", discrete=True).axes[0].lines
    assert np.isin(line.get_ydata(), res.levels).all() and line.get_drawstyle() == "steps-post"
