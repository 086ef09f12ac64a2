"""How a joined fit's results are shown, and its check against the raw data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

from benchmarks.deaths import Mortal
from cpmgee import CPMGEEWarning
from tests.deaths.helpers import joined, trial

pytestmark = pytest.mark.filterwarnings("ignore::cpmgee.FewClustersWarning")

#: At the last visit about 37% of the controls are dead.
LATE = {"variable": "arm", "which": "quantile", "at": {"t": 4.0}}
ENDS = ["estimate", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def both():
    return joined(*trial(300))[1]


def test_a_quantile_or_limit_among_the_dead_reads_dead(both):
    share = both.marginal("arm", which="dead", at={"t": 4.0}).summary_frame().loc[0, "estimate"]
    found = both.marginal(**LATE, q=[0.2, 0.98 - share, 1.02 - share, 0.99])
    table = found.summary_frame().xs(0, level="arm")
    assert (
        (table[ENDS] == "dead").to_numpy() == [[0, 0, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1]]
    ).all()
    assert table["se"].notna().tolist() == [True, False, False, False]
    with pytest.warns(CPMGEEWarning, match="falls among the dead"):
        shown = found.table()
    assert "dead (dead to dead)" in shown.as_text() and "to dead)" in shown.as_latex()
    assert "Death ranks higher than any value" in shown.footnotes[0]
    assert both.predict(both.grid(t=[1, 4], arm=0), "quantile", q=0.95).iloc[1] == "dead"
    assert "falls among the dead" in found.plot().texts[0].get_text().replace("\n", " ")


def test_a_contrast_of_levels_has_no_limit_where_one_may_be_dead(both):
    share = both.marginal("arm", which="dead", at={"t": 4.0}).summary_frame().loc[0, "estimate"]
    row = both.marginal(**LATE, q=0.98 - share, discrete=True).pairwise().iloc[0]
    assert row["ci_lower"] == -np.inf < row["estimate"] < row["ci_upper"] < np.inf


@pytest.mark.parametrize(("worst", "q"), [("high", 0.99), ("low", 0.01)])
def test_labels_get_one_more_for_the_dead(worst, q):
    visits, patients = trial()
    visits["y"] = pd.cut(visits["y"], [0, 0.8, 1.5, np.inf], labels=["mild", "moderate", "severe"])
    found = joined(visits, patients, {"worst": worst})[1].marginal(**LATE, q=[0.5, q])
    estimates = found.summary_frame()["estimate"]
    assert (estimates[q] == "dead").all() and (estimates[0.5] != "dead").all()
    assert estimates.cat.categories[-1 if worst == "high" else 0] == "dead"
    axis = found.plot().axes[0]
    drawn = next(line for line in axis.lines if line.get_marker() == "o").get_ydata()
    assert [axis.get_yticklabels()[int(one)].get_text() for one in drawn] == list(estimates[0.5])


def test_a_detection_limit_is_told_from_death():
    visits, patients = trial(300)
    visits = visits.assign(flag=1 * (visits["y"] > 2), y=visits["y"].clip(upper=2))
    both = joined(visits, patients, censored="flag")[1]
    with pytest.warns(CPMGEEWarning, match="detection limits leave"):
        table = both.marginal(which="quantile", q=[0.2, 0.6, 0.99], at={"t": 4}).summary_frame()
    assert table["bound"].tolist() == ["", "> 2", ""] and table.loc[0.99, "estimate"] == "dead"


@pytest.mark.parametrize(
    ("worst", "which", "heading"),
    [
        ("high", "cdf", "P(alive and y \u2264 2)"),
        ("high", "exceedance", "P(dead or y > 2)"),
        ("low", "cdf", "P(dead or y \u2264 2)"),
        ("low", "exceedance", "P(alive and y > 2)"),
    ],
)
def test_a_heading_says_where_the_dead_are(worst, which, heading):
    both = joined(*trial(), {"worst": worst})[1]
    assert both.marginal("arm", "t", which, y=2).table().columns[0] == f"{heading} (95% CI)"
    assert both.marginal("arm", "t", "dead").table().columns[0] == "P(dead) (95% CI)"


def test_the_summary_has_both_fits(both):
    text = str(both.summary())
    assert f"{both.survival.params['arm']:.4f}" in text.split("survival: arm")[1].split("\n")[0]
    assert "living: arm:t" in text and "hazard ratio" in text


@pytest.mark.parametrize("worst", ["high", "low"])
def test_the_stacked_states_are_the_marginal_shares(worst):
    both = joined(*trial(), {"worst": worst})[1]
    figure = both.plot_states("arm", [2, 1], labels={("arm", 1): "Drug"})
    better = "cdf" if worst == "high" else "exceedance"
    shares = both.marginal("arm", which=better, y=[1, 2], at={"t": 4}).summary_frame()["estimate"]
    dead = both.marginal("arm", which="dead", at={"t": 4}).summary_frame()["estimate"]
    for arm, axis in enumerate(figure.axes):
        corners = [one.get_paths()[0].vertices for one in axis.collections]
        tops = [one[one[:, 0] == 4, 1].max() for one in corners]
        assert_allclose(tops, [1, 1 - dead[arm], *sorted(shares.xs(arm, level="arm"))[::-1]])
    bands = ["y > 2", "1 < y \u2264 2", "y \u2264 1"][:: 1 if worst == "high" else -1]
    assert [one.get_text() for one in figure.legends[0].texts] == ["Dead", *bands]
    assert figure.axes[1].get_title("left") == "Drug"


def test_the_check_has_kaplan_and_meier_and_the_raw_shares(both):
    visits, patients = trial(300)
    table = both.calibration("arm", [2])
    for arm, own in patients.groupby("arm"):
        curve = SurvfuncRight(own["end"], own["died"])
        last = np.searchsorted(curve.surv_times, [1, 2, 3, 4], "right") - 1
        dead, alive = (table.loc[arm, state][1:] for state in ("dead", "alive, \u2264 2"))
        assert_allclose(dead["observed"], 1 - curve.surv_prob[last])
        width = (dead["ci_upper"] - dead["ci_lower"]) / 3.92
        assert_allclose(width, curve.surv_prob_se[last], rtol=0.05)
        raw = (visits["y"] <= 2)[visits["arm"] == arm].groupby(visits["t"]).mean()[1:]
        assert_allclose(alive["observed"], curve.surv_prob[last] * raw)
        own_fit = both.predict_cdf(own.assign(t=4), 2, average=True)["estimate"]
        assert_allclose(alive["fitted"].iloc[-1], own_fit)
    assert (table["fitted"] - table["observed"]).abs().max() < 0.06
    drawn = [line.get_ydata() for line in both.plot_calibration("arm", [2]).axes[1].lines]
    assert any(np.array_equal(one, table.loc[(1, "dead"), "fitted"]) for one in drawn)


def test_the_check_shows_hazards_that_cross():
    data = Mortal(2, 0.2).draw(np.random.default_rng(0), 2000)
    for strata, agrees in ((None, False), ("arm", True)):
        dead = joined(*data, {"strata": strata})[1].calibration("arm").xs("dead", level="state")
        assert dead["fitted"].between(dead["ci_lower"], dead["ci_upper"]).all() == agrees
