"""An interval that lacks a limit never looks exact."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee.figures.forest import draw_forest
from tests.helpers import fit, study

pytestmark = pytest.mark.filterwarnings("ignore::cpmgee.DetectionLimitWarning")
COLUMNS = ["estimate", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def res():
    data = study()
    flags = 1 * (data["y"] > 9) - (data["y"] < 3)
    return fit(data.assign(y=data["y"].clip(3, 9)), "y ~ x + arm", censored=flags)


def arrows(axis):
    """Return where each arrow starts, in the data's units, and ends, as a share of the axes."""
    found = [one for one in axis.texts if getattr(one, "arrow_patch", None)]
    tips = [one.arrow_patch.get_window_extent().get_points() for one in found]
    return [
        (one.xyann, axis.transAxes.inverted().transform(tip))
        for one, tip in zip(found, tips, strict=True)
    ]


def test_a_bar_runs_to_the_edge_with_an_arrow(res):
    found = res.marginal("arm", at={"x": -1}, which="median")
    table, figure = found.summary_frame(), found.plot()
    unbounded, drawn = table[np.isinf(table["ci_lower"])], arrows(figure.axes[0])
    assert len(drawn) == len(unbounded) == 2
    assert_allclose([start[1] for start, _ in drawn], unbounded["estimate"])
    assert_allclose([box[:, 1].min() for _, box in drawn], 0, atol=0.02)
    tops = figure.axes[0].lines[0].get_ydata()[1::3]
    assert_allclose(tops, table["ci_upper"])


@pytest.mark.parametrize("discrete", [False, True])
def test_a_band_runs_to_the_edge_and_leaves_the_axis_alone(res, discrete):
    at = {"x": np.linspace(-2, 2.5, 60), "arm": "a"}
    figure = res.plot_conditional("x", which="median", at=at, discrete=discrete)
    table, (axis,) = res.predict_quantile(res.grid(**at), discrete=discrete), figure.axes
    assert 2 < axis.get_ylim()[0] < 3.2 and 8.5 < axis.get_ylim()[1] < 10
    paths = [path for band in axis.collections for path in band.get_paths()]
    for end, edge in zip(COLUMNS[1:], axis.get_ylim(), strict=True):
        places = at["x"][np.isinf(table[end]) & table["estimate"].notna()]
        assert any(path.contains_point((places.mean(), edge)) for path in paths)
        assert not any(path.contains_point((0.2, edge)) for path in paths)
    assert {line.get_marker() for line in axis.lines} >= {"^", "v"}
    assert any("no limit on that side" in " ".join(one.get_text().split()) for one in figure.texts)


def test_a_forest_shows_open_ratios_missing_intervals_and_small_effects():
    rows = [[2, 1.5, np.inf], [0.5, 0, 3], [1.5, np.nan, np.nan], [1.003, 1.001, 1.005]]
    names = [(name, "") for name in "abcd"]
    figure = draw_forest(pd.DataFrame(rows, columns=COLUMNS), names, 1, "Ratio", 2, "", None)
    (axis,) = figure.axes
    (left, to_left), (right, to_right) = arrows(axis)
    assert_allclose([left[0], right[0]], [0.5, 2])
    assert_allclose([to_left[0, 0], to_right[1, 0]], [0, 1], atol=0.02)
    hollow = [line for line in axis.lines if line.get_markerfacecolor() == "white"]
    assert_allclose(hollow[0].get_xdata(), [1.5])
    assert "1.003 (1.001 to 1.005)" in [one.get_text() for one in axis.texts]
