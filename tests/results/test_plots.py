import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from cpmgee import DetectionLimitWarning, InputError
from tests.helpers import every_estimator, fit, study


def draws(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes[0]


@pytest.mark.parametrize(
    "which",
    [{"which": "mean"}, {"which": "quantile", "q": 0.9}, {"which": "exceedance", "y": 2}],
    ids=str,
)
def test_curves_and_bands_are_the_predictions(pbc_fit, which):
    figure, axis = pyplot.subplots()
    assert pbc_fit.plot_conditional("years", by="sex", at={"age": 60}, ax=axis, **which) is figure
    assert [text.get_text() for text in axis.get_legend().texts] == ["sex = f", "sex = m"]
    assert len({line.get_linestyle() for line in axis.lines}) == 2
    line, band = axis.lines[1], axis.collections[1].get_paths()[0].vertices[:, 1]
    table = pbc_fit.get_prediction(
        pbc_fit.grid(years=line.get_xdata(), sex="m", age=60), **which
    ).summary_frame()
    assert_allclose(line.get_ydata(), table["estimate"])
    assert_allclose([band.min(), band.max()], [table["ci_lower"].min(), table["ci_upper"].max()])


def test_other_curves(pbc_fit):
    line = draws(pbc_fit.plot_conditional("bili", which="cdf")).lines[0]
    assert_allclose(line.get_ydata(), pbc_fit.predict(pbc_fit.grid(), "prob").iloc[0].cumsum())
    assert (
        len(draws(pbc_fit.plot_conditional("years", "age", "quantile", q=[0.25, 0.75])).lines) == 6
    )
    assert [
        tick.get_text() for tick in draws(pbc_fit.plot_conditional("sex")).get_xticklabels()
    ] == ["f", "m"]
    with pytest.raises(InputError, match="one value for each"):
        pbc_fit.plot_conditional("years", at={"age": [40, 50]})


def test_effects_transformation_and_cut_points(pbc_fit):
    axis = draws(pbc_fit.plot_effects())
    assert axis.get_xscale() == "log" and axis.get_xlabel().startswith("Odds ratio")
    assert_allclose(axis.lines[1].get_xdata()[::-1], np.exp(pbc_fit.params))
    line = draws(pbc_fit.plot_transformation()).lines[0]
    assert_allclose(line.get_xdata(), pbc_fit.intercepts.index)
    assert_allclose(
        line.get_ydata(), pbc_fit.intercepts - pbc_fit.predict(which="linear").mean(), atol=1e-9
    )
    test = pbc_fit.test_proportional_odds()
    assert_allclose(
        draws(test.plot()).lines[1].get_ydata(), test.slopes.loc["sex[T.m]", "estimate"]
    )


@every_estimator
def test_diagnostics(options):
    figure = fit(study(200), **options).plot_diagnostics()
    draws(figure)
    assert_allclose([bar.get_height() for bar in figure.axes[1].patches], 1, atol=0.25)


def test_labels_categories_and_limits():
    data = study(100).replace({"arm": {"b": "$b_$"}})
    graded = fit(data.assign(y=pd.qcut(data["y"], 3, ["low", "mid", "$^$"])), groups=None)
    axis = draws(graded.plot_conditional("x", "arm", "median"))
    assert axis.get_yticklabels()[0].get_text() == "low"
    for figure in (
        graded.plot_conditional("y", "arm", "cdf"),
        graded.plot_transformation(),
        graded.plot_effects(),
        graded.plot_diagnostics(),
    ):
        assert draws(figure).lines
    censored = fit(data.assign(y=data["y"].clip(lower=3)), censored=-1 * (data["y"] < 3))
    with pytest.warns(DetectionLimitWarning):
        medians = draws(censored.plot_conditional("x", which="median")).lines[0].get_ydata()
        assert np.isnan(medians[0]) and np.nanmin(medians) >= 3
        with pytest.raises(InputError, match="undetermined"):
            censored.plot_conditional("x")
