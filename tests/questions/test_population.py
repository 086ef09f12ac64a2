"""Whom an average is over. The truths are those of the simulated designs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, SizeLimitError, cpmgee, dropout_weights
from cpmgee.design.covariates import Covariates
from tests.helpers import fit, study


def effect(res, **options):
    return res.marginal("arm", **options).pairwise().iloc[0]


def survey():
    rng, row = np.random.default_rng(0), np.arange(2000)
    data = pd.DataFrame({"id": row // 50, "arm": row % 2, "rare": row // 2 % 2})
    noise = rng.normal(0, 0.3, 40)[data["id"]] + rng.normal(size=2000)
    return data.assign(w=9 - 8 * data["rare"], y=data["arm"] * (1 + 3 * data["rare"]) + noise)


def leaving(patients=1000):
    """The arms part by half a unit a visit, and a quarter of the patients leave at each."""
    rng, (patient, t) = np.random.default_rng(0), np.divmod(np.arange(5 * patients), 5)
    data = pd.DataFrame({"id": patient, "t": t, "arm": patient % 2, "entry": patient % 7 / 2})
    noise = rng.normal(size=patients)[patient] + rng.normal(size=len(t))
    return data.assign(y=data["arm"] * t / 2 + noise / 2)[
        t < rng.geometric(0.25, patients)[patient]
    ]


@pytest.mark.parametrize("over", [None, "clusters", "rows"])
def test_rows_with_no_time_keep_their_own_weights_in_any_order(over):
    found = [
        effect(cpmgee("y ~ arm * rare", one, groups="id", weights="w", link="probit"), over=over)
        for one in (survey(), survey().sort_values("w"))
    ]
    assert_allclose(*found, rtol=1e-6)
    assert found[0]["ci_lower"] < 1.3 < found[0]["ci_upper"] < 1.5


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize("weighted", [False, True])
def test_every_patient_has_every_planned_visit(time, weighted):
    data, weights = leaving(), None
    if weighted:
        data, weights = dropout_weights("y ~ lag(y)", data, groups="id", time="t").data, "weight"
    res = cpmgee("y ~ arm * t", data, groups="id", time=time, weights=weights, link="probit")
    found = effect(res)
    assert 0.85 < found["ci_lower"] < 1 < found["ci_upper"] < 1.15
    assert res.get_margeff().margeff[0] == pytest.approx(found["estimate"])
    if not weighted:
        by_visit = res.marginal("arm", by="t").pairwise()["estimate"]
        assert found["estimate"] == pytest.approx(by_visit.mean())
        assert effect(res, over="rows")["estimate"] < 0.8


def test_rows_at_one_visit_share_it_and_an_offset_of_time_follows_the_visit():
    data = leaving(100)
    eyes = pd.concat([data.assign(eye=0), data.assign(eye=1, y=data["y"] + np.sin(data.index))])
    res = cpmgee("y ~ arm + eye", eyes.eval("o = t / 4"), groups="id", time="t", offset="o")
    new = res.grid(arm=1, eye=[0, 1], o=np.arange(5) / 4)
    found = res.marginal("arm").summary_frame().loc[1, "estimate"]
    assert found == pytest.approx(res.predict(new).mean())


def test_visits_with_no_schedule_ask_for_a_time(pbc_fit):
    with pytest.warns(CPMGEEWarning, match=r"no schedule.*at=\{'years'"):
        pbc_fit.marginal("trt")
    assert "1,945 visits attended" in pbc_fit.get_margeff("linear").summary().footnotes[0]


def test_a_covariate_that_drifts_with_the_visit_is_noticed():
    data = leaving(200).eval("age = entry + t")
    res = cpmgee("y ~ arm * t + age", data, groups="id", time="t")
    with pytest.warns(CPMGEEWarning, match="'age' drifts with 't'"):
        res.marginal("arm", at={"t": 4})
    with pytest.warns(CPMGEEWarning, match="'age' changes over time and is unknown at missed"):
        res.marginal("arm")
    res.marginal("arm", at={"t": 4, "age": 5})


def test_variables_that_follow_from_others_are_noticed():
    data = study(visits=4).eval("g = id % 2").eval("gz = g * z").eval("square = x**2")
    data["days"] = np.exp(data["x"])
    data["dose"] = data["g"] * data["z"] ** 2
    with pytest.warns(CPMGEEWarning, match="'offset' follows from 'days'"):
        fit(data, "y ~ days", offset=np.log(data["days"])).marginal("days", at=[1, 2])
    with pytest.warns(CPMGEEWarning, match="'gz' follows from 'g'"):
        fit(data, "y ~ g + z + gz").marginal("g")
    with pytest.warns(CPMGEEWarning, match="'square' follows from 'x'"):
        fit(data, "y ~ x + square").get_margeff()
    fit(data, "y ~ g * z + x + I(x**2) + dose + arm + t").get_margeff("linear")


def test_every_table_and_figure_says_whom_it_describes():
    data = study().assign(site=lambda d: d["id"] // 2, w=lambda d: 1 + d["id"] % 3)
    found = fit(data, "y ~ arm + t + z", groups=["site", "id"], weights="w").marginal("arm")
    whom = (
        "Averaged over the study's 60 units of id, each counted once with its first weight, "
        "equally at visit = 1, 2, 3, 4, 5 and 6, attended or not. All of them are given each "
        "value of arm in turn. A missed visit has the last z seen."
    )
    tables = found.summary_frame(), found.pairwise(), found.contrast({"b": {"b": 1}}), found.table()
    what = ["Mean of y", "Difference in means of y", "Difference in means of y"]
    expected = [*(f"{one}, with 95% confidence intervals. {whom}" for one in what), whom]
    assert [table.footnotes[0] for table in tables] == expected
    for figure in (found.plot(), found.plot_pairwise()):
        assert whom in " ".join(" ".join(text.get_text() for text in figure.texts).split())
    clinics = fit(data, "y ~ arm + x", time=None).marginal("x", by="arm", at=[0, 1])
    assert clinics.summary_frame().footnotes[0] == (
        "Mean of y, with 95% confidence intervals. "
        f"Averaged over the study's {len(data)} rows. All of them are given each value of x and "
        "arm in turn. The clusters that have more rows count more."
    )


def test_a_derivative_is_exact_at_a_sharp_bend_and_missing_at_an_infinite_slope():
    data = study().assign(cost=lambda d: np.exp(10 + 2 * d["z"]).where(d["z"] > -1, 0))
    res = fit(data, "y ~ np.log1p(cost) + np.sqrt(t)")
    with pytest.warns(CPMGEEWarning, match="'t' enters.*square root"):
        found = res.get_margeff("linear", over="rows").margeff
    assert found[0] == pytest.approx(res.params.iloc[0] * np.mean(1 / (1 + data["cost"])), 1e-4)
    assert np.isnan(found[1])


@pytest.mark.parametrize("names", [["Week 2", "Week 12", "Week 24"], ["Entry", "Week 9", "End"]])
def test_visits_named_by_text_are_in_order(names):
    data = study(visits=3).assign(name=lambda d: np.array(names)[d["visit"] - 1])
    res = fit(data, "y ~ arm + name", time="visit" if "End" in names else None)
    found = res.marginal("arm", by="name")
    assert list(found.summary_frame().index.unique("name")) == names
    assert list(res.calibration("name").index.unique("name")) == names
    for figure in (found.plot(), res.plot_conditional("name")):
        assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == names


def test_times_given_out_of_order_each_get_a_tick():
    axis = fit(study()).marginal("arm", by="t", at={"t": [0.6, 0, 0.2]}).plot().axes[0]
    assert [tick.get_text() for tick in axis.get_xticklabels()] == ["0", "0.2", "0.6"]


def test_too_many_cells_are_refused_before_they_are_laid_out(monkeypatch):
    res, grid, sizes = fit(study()), Covariates.grid, []
    monkeypatch.setattr(Covariates, "grid", lambda *a: sizes.append(len(g := grid(*a))) or g)
    with pytest.raises(SizeLimitError, match="9,000,000 rows"):
        res.marginal("x", by="t", at=dict.fromkeys("xt", np.linspace(0, 1, 3000)))
    assert max(sizes) == 3000


def test_patients_with_no_outcome_are_counted_in_the_footnote():
    data = study()
    res = pickle.loads(pickle.dumps(fit(data.assign(y=data["y"].mask(data["id"] < 4)))))
    note = res.marginal("arm").summary_frame().footnotes[0]
    assert "57 clusters" in note and "leaves out 3 more clusters" in note


def test_a_covariate_may_be_named_offset_beside_an_offset():
    data = study().eval("offset = x")
    found = [fit(data, f"y ~ {name}", offset=data["z"].to_numpy()) for name in ("offset", "x")]
    assert_allclose(*(one.get_margeff().margeff for one in found))
