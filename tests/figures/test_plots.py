import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from cpmgee import DetectionLimitWarning, InputError, cpmgee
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
    assert_allclose(axis.lines[1].get_xdata()[::-1], np.exp(pbc_fit.params.iloc[[1, 2, 0, 3]]))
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
        assert np.isnan(medians[0]) and np.nanmin(medians) > 3 - 1e-9
        with pytest.raises(InputError, match="undetermined"):
            censored.plot_conditional("x")


def texts(figure):
    found = figure.findobj(lambda one: hasattr(one, "get_text") and one.get_visible())
    return [" ".join(one.get_text().split()) for one in found]


def legends(figure):
    return [*figure.legends, *filter(None, (axis.get_legend() for axis in figure.axes))]


def test_labels_held_covariates_letters_and_one_legend(pbc_fit):
    labels = {"bili": "Bilirubin", "years": "Years", "age": "Age", "m": "Men", ("trt", 1): "Drug"}
    which, at = ["mean", "exceedance"], {"age": 60, "trt": 1}
    figure = pbc_fit.plot_conditional("years", "sex", which, y=2, at=at, labels=labels)
    shown = texts(figure)
    assert {"A", "B", "Years", "Men", "Bilirubin, mean", "Bilirubin > 2, probability"} <= set(shown)
    assert sum("Age = 60, Drug" in text for text in shown) == len(legends(figure)) == 1
    figure, axes = pyplot.subplots(1, 2)
    for axis, one in zip(axes, ("mean", "median"), strict=True):
        pbc_fit.plot_conditional("years", "sex", one, ax=axis)
    assert sum("age = " in text for text in texts(figure)) == len(legends(figure)) == 1
    figure = pbc_fit.test_proportional_odds().plot(labels=labels)
    assert {"Common slope of the independence fit", "sex: Men vs f"} <= set(texts(figure))


def test_ticks_do_not_collide():
    data = study(120).assign(site=lambda d: "General hospital " + (d["id"] % 12).astype(str))
    data = data.assign(
        big=data["z"] * 1e5, day=pd.Timestamp("2020") + pd.to_timedelta(data["t"] * 90, "D")
    )
    res = fit(data, "y ~ site + big + day", groups=None)
    ticks = draws(res.plot_conditional("site", ax=pyplot.subplots()[1])).get_xticklabels()
    assert len(ticks) == 12 and ticks[0].get_rotation() == 45
    for name in ("big", "day"):
        axis = draws(res.plot_conditional(name, ax=pyplot.subplots(figsize=(2.5, 2))[1]))
        axis.figure.draw_without_rendering()
        low, high = axis.get_xlim()
        ticks = [one for one in axis.get_xticklabels() if low <= one.get_position()[0] <= high]
        boxes = [one.get_window_extent() for one in ticks]
        assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_averages_and_the_forest_by_visit():
    found = fit(study(), "y ~ arm * t + x").marginal("arm", "t", at=[0, 0.4, 0.8])
    axis = draws(found.plot())
    marks = [line for line in axis.lines if line.get_label() == "arm = c"]
    assert_allclose(marks[0].get_ydata(), found.summary_frame().xs("c", level="arm")["estimate"])
    axis = draws(found.plot_pairwise("a", "ratio", labels={"a": "Placebo"}))
    ticks = [one.get_text() for one in axis.get_yticklabels()][::-1]
    assert ticks[:5] == ["b vs Placebo", "t = 0", "t = 0.4", "t = 0.8", "c vs Placebo"]
    table = found.pairwise("a", "ratio").sort_index(level=1)
    assert_allclose(axis.lines[1].get_xdata()[::-1], table["estimate"])
    assert_allclose(axis.lines[0].get_xdata()[0], table["ci_lower"].iloc[-1])
    assert axis.get_xscale() == "log" and axis.get_xlabel() == "Ratio of means of y (95% CI)"


def test_long_ordered_labels_all_show_and_leave_the_panel_its_size(pbc):
    names = [f"{word} disability despite some help" for word in ("No", "Slight", "Much", "Severe")]
    res = cpmgee("y ~ age", pbc.assign(y=pd.qcut(pbc["bili"], 4, names)), groups="id")
    for figure, along in (
        (res.plot_conditional("age", which="median"), "y"),
        (res.plot_conditional("y", which="cdf"), "x"),
    ):
        figure.draw_without_rendering()
        (axis,) = figure.axes
        ticks = getattr(axis, f"get_{along}ticklabels")()
        assert [" ".join(one.get_text().split()) for one in ticks] == names
        boxes = [one.get_window_extent() for one in ticks]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
        assert min(axis.bbox.width / 4.4, axis.bbox.height / 3) > figure.dpi
