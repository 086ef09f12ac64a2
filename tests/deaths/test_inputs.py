"""What `with_death` refuses and warns of, and the ways in which the same data may be given."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, FewClustersWarning, InputError, cpmgee, cpmm, impute_visits, load
from tests.deaths.helpers import joined, trial

pytestmark = pytest.mark.filterwarnings("ignore::cpmgee.FewClustersWarning")

DEATH = {"event": "died", "worst": "high"}


@pytest.fixture(scope="module")
def both():
    return joined(*trial())[1]


def answer(both, time="t", at=3.0):
    return both.marginal("arm", at={time: at}).pairwise(kind="win_odds")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"cov_struct": "exchangeable"}, "working correlation .* as if the dead had lived on"),
        ({"cov_type": "naive"}, "influence on both fits"),
        ({"time": None}, "Fit with time="),
        ({"time": "when"}, "not a number or a duration"),
        ({"freq_weights": "copies"}, "one id stands for several patients"),
        ({"groups": None}, "no ids by which to match"),
    ],
)
def test_a_fit_that_cannot_be_joined_says_why(options, reason):
    visits, patients = trial()
    visits = visits.assign(copies=2, when=pd.Timestamp(0) + pd.to_timedelta(visits["t"], "D"))
    with pytest.raises(InputError, match=reason):
        joined(visits, patients, **options)


def test_random_effects_do_not_describe_the_living():
    visits, patients = trial(40)
    with pytest.raises(InputError, match="random effects describes patients as if"):
        cpmm("y ~ t", visits, groups="id").with_death("end ~ 1", patients, **DEATH)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda one: one[one["died"]], "ids do not match: the table of deaths lacks"),
        (lambda one: one.assign(id="P" + one["id"].astype(str)), "ids do not match"),
        (lambda one: one.drop(columns="id"), "'id'"),
        (lambda one: one.assign(end=one["end"] * 365), "time units do not match"),
        (lambda one: one.assign(end=one["end"] * 12), "time units do not match"),
        (lambda one: one.assign(end=one["end"] / 12), "time units do not match"),
        (lambda one: one.assign(end=one["end"] - one["died"]), "visits come after death"),
        (lambda one: one.assign(end=pd.to_datetime(one["end"], unit="D")), "not dates"),
        (lambda one: one.assign(end=one["end"].where(one["died"])), "'end' is missing in"),
        (lambda one: one.assign(died=one["id"] % 3), "event holds 0, 1, 2"),
        (lambda one: one.assign(died=one["died"].map({True: "y", False: "n"})), "Give True or 1"),
        (lambda one: one.assign(arm=1 - one["arm"]), "Both models use 'arm'"),
        (lambda one: pd.concat([one, one.assign(x=0.0)]), "'x' changes within patient 0"),
    ],
)
def test_a_table_that_does_not_match_the_visits_is_refused(change, reason):
    visits, patients = trial()
    with pytest.raises(InputError, match=reason):
        joined(visits, change(patients))


def test_the_worst_end_has_no_default():
    with pytest.raises(TypeError, match="worst"):
        joined(*trial())[0].with_death("end ~ 1", trial()[1], event="died")
    with pytest.raises(InputError, match="Unknown worst"):
        joined(*trial(), {"worst": "top"})


@pytest.mark.filterwarnings("ignore::cpmgee.SeparationWarning")
def test_an_arm_with_no_deaths_is_sent_to_strata():
    visits, patients = trial()
    with pytest.raises(InputError, match=r"'arm' a finite slope.*strata="):
        joined(visits, patients.assign(died=patients["died"] & (patients["arm"] == 0)))


@pytest.mark.filterwarnings("ignore::cpmgee.CPMGEEWarning")
def test_visits_imputed_after_death_are_refused():
    visits, patients = trial()
    pooled = impute_visits("y ~ arm", visits, groups="id", time="t", m=2, rng=0).fit("y ~ arm * t")
    with pytest.raises(InputError, match="pass until="):
        pooled.with_death("end ~ arm", patients, **DEATH)


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda both: both.marginal("arm", "t", "mean"), "Death is a rank and not a number"),
        (lambda both: both.predict_mean(both.grid(t=1)), "Death is a rank"),
        (lambda both: both.predict(both.grid(t=1), "prob"), "the limit is 20"),
        (lambda both: both.marginal("arm", "t", "linear"), "Death is a rank"),
        (lambda both: both.marginal("arm", "t", "dead", y=2), "does not take"),
        (lambda both: both.marginal("arm", at={"t": 9}).summary_frame(), "past the last follow-up"),
        (lambda both: both.predict_cdf(both.grid(t=9), 2), "past the last follow-up"),
        (lambda both: both.predict_cdf(y=2), "the visits of the living"),
        (lambda both: both.marginal("arm", "t", over="rows"), "The dead have no rows"),
        (lambda both: both.calibration("t"), "into a few groups"),
    ],
)
def test_a_question_with_no_answer_is_refused(both, ask, reason):
    with pytest.raises(InputError, match=reason):
        ask(both)


def test_the_time_is_needed_where_nothing_else_gives_it():
    visits, patients = trial()
    by_time = joined(visits, patients, {"earlier_is_worse": True})[1]
    with pytest.raises(InputError, match="compared at one time"):
        by_time.marginal("arm").pairwise(kind="win_odds")
    visits["t"] *= np.random.default_rng(0).uniform(0.9, 1, len(visits))
    with pytest.raises(InputError, match="Who is dead depends on the time"):
        joined(visits, patients)[1].marginal("arm")


def test_each_stratum_ends_with_its_own_follow_up():
    visits, patients = trial()
    short = (patients["lab"] == "p") & (patients["end"] > 4.5)
    patients.loc[short, ["end", "died"]] = 4.5, False
    both = joined(visits, patients, {"strata": "lab"})[1]
    assert both.predict(both.grid(t=6, lab="q"), "dead").notna().all()
    with pytest.raises(InputError, match=r"where lab is p, at 4\.5"):
        both.predict(both.grid(t=6, lab="p"), "dead")


def test_the_same_data_in_other_forms_give_the_same_answer(both):
    visits, patients = trial()
    expected, before = answer(both), patients.copy()
    living = joined(visits, patients)[0]
    assert patients.equals(before)
    named = patients.rename(columns={"id": "patient"}).sample(frac=1, random_state=0)
    days = patients.assign(days=patients["end"] * 365)
    for other in (
        living.with_death("end ~ arm + x", visits, **DEATH),
        living.with_death("end ~ arm + x", named, groups="patient", **DEATH),
        living.with_death("end ~ arm + x", patients.to_dict("list"), **DEATH),
        living.with_death("end ~ arm + x", patients.astype({"id": float}), **DEATH),
        living.with_death("days / 365 ~ arm + x", days, event=1 * days["died"], worst="high"),
        joined(visits.sample(frac=1, random_state=0), patients)[1],
        joined(*(one.assign(id="P" + one["id"].astype(str)) for one in (visits, patients)))[1],
    ):
        assert_allclose(answer(other), expected, rtol=1e-6)
    durations = joined(
        visits.assign(t=pd.to_timedelta(visits["t"], "D")),
        patients.assign(end=pd.to_timedelta(patients["end"], "D")),
    )[1]
    assert_allclose(answer(durations), expected, rtol=1e-6)
    months = joined(visits.assign(month=12 * visits["t"]), patients, formula="y ~ arm * month + x")
    assert_allclose(answer(months[1], "month", 36), expected, rtol=1e-6)


def test_a_visits_name_stands_for_its_time():
    visits, patients = trial()
    visits["visit"] = "Year " + visits["t"].astype(int).astype(str)
    named = joined(visits, patients, formula="y ~ arm * visit + x")[1]
    numbered = joined(visits, patients, formula="y ~ arm * C(t) + x")[1]
    assert_allclose(answer(named, "visit", "Year 3"), answer(numbered), rtol=1e-6)
    assert len(named.plot_states("arm").axes[0].get_xticklabels()) == 5
    assert_allclose(named.calibration("arm"), numbered.calibration("arm"), atol=1e-6)


def test_a_formula_without_the_time_still_has_one():
    both = joined(*trial(), formula="y ~ arm + x")[1]
    dead = both.marginal(by="t", which="dead").summary_frame()["estimate"]
    assert dead.is_monotonic_increasing and dead.iloc[-1] > 0.2


def test_one_visit_at_the_end_needs_no_time_set():
    visits, patients = trial(300)
    with pytest.warns(CPMGEEWarning, match="alive at the first visit"):
        both = joined(visits[visits["t"] == 2], patients, formula="y ~ arm + x")[1]
    dead = both.marginal(which="dead").summary_frame()
    assert_allclose(
        dead["estimate"], (patients["died"] & (patients["end"] <= 2)).mean(), atol=0.005
    )
    assert "300 clusters" in dead.footnotes[0]


def test_patients_with_no_visit_need_what_the_living_fit_reads():
    visits, patients = trial()
    visits = visits[visits["id"] != patients["end"].idxmin()]
    with pytest.raises(InputError, match="needs their 'x'"):
        joined(visits, patients.drop(columns="x"), survival="end ~ arm")
    with pytest.raises(InputError, match="no visit, and so no weight"):
        joined(visits, patients.drop(columns="w"), weights="w")
    patients.loc[patients["end"].idxmin(), "x"] = np.nan
    with pytest.warns(CPMGEEWarning, match="1 patients with no visit lack a covariate"):
        both = joined(visits, patients, survival="end ~ arm")[1]
    assert "It leaves out 1 more" in answer(both).footnotes[0]


def test_what_may_be_another_question_is_warned_of():
    visits, patients = trial()
    with pytest.warns(CPMGEEWarning, match="of a subset"):
        joined(visits, patients, subset=visits["lab"] == "p")
    with pytest.warns(CPMGEEWarning, match="must stand for the living who missed"):
        joined(visits.assign(w=1 + visits["t"]), patients, weights="w")
    with pytest.warns(CPMGEEWarning, match="survival does not have 'arm'"):
        answer(joined(visits, patients, survival="end ~ x")[1])
    with pytest.warns(CPMGEEWarning, match="living does not have 'lab'"):
        joined(visits, patients, survival="end ~ lab")[1].marginal("lab", "t")
    with pytest.warns(CPMGEEWarning, match="Only 6 patients died"):
        joined(visits, patients.assign(died=patients["died"] & (patients["died"].cumsum() <= 6)))
    longer = np.random.default_rng(0).uniform(30, 60, len(patients))
    with pytest.warns(CPMGEEWarning, match="Check that those are in the same units"):
        joined(visits, patients.assign(end=longer))


def test_few_sites_are_warned_of_unless_the_errors_allow_for_them():
    visits, patients = (one.assign(site=one["id"] % 7) for one in trial())
    both = joined(visits, patients, groups=["site", "id"])[1]
    with pytest.warns(FewClustersWarning, match="inform this comparison"):
        answer(both)
    corrected = joined(visits, patients, groups=["site", "id"], cov_type="small_sample")[1]
    assert 1 < answer(corrected)["df"].iloc[0] <= 6


def halved(x):
    return x / 2


@pytest.mark.filterwarnings("ignore::cpmgee.CPMGEEWarning")
@pytest.mark.parametrize("kind", ["nested", "pooled", "no deaths"])
def test_a_joined_fit_is_saved_whole(kind, tmp_path):
    visits, patients = trial()
    living = cpmgee("y ~ arm * t", visits, groups=["site", "id"], time="t", weights="w")
    if kind == "pooled":
        visits = visits.assign(y=visits["y"].round()).drop(visits.index[1::7])
        imputed = impute_visits("y ~ arm", visits, groups="id", time="t", until="end", m=2, rng=0)
        living = imputed.assuming(delta=0.5).fit("y ~ arm * t")
    patients["died"] &= kind != "no deaths"
    death = {"strata": "lab", "earlier_is_worse": True, **DEATH}
    both = living.with_death("end ~ arm + halved(x)", patients, **death)
    both.save(tmp_path / "both")
    later = pickle.loads(pickle.dumps(living)).with_death(
        "end ~ arm + halved(x)", patients, **death
    )
    counted = both.marginal("arm", by="t").table(kind="win_odds", wide=True)
    for copy in (load(tmp_path / "both"), pickle.loads(pickle.dumps(both)), later):
        assert_allclose(answer(copy), answer(both), rtol=1e-9)
        assert str(copy.summary()) == str(both.summary()) and repr(copy) == repr(both)
        assert ("delta" in answer(copy).footnotes[0].lower()) == (kind == "pooled")
        # With ties the imputations often agree, so only the saved marks tell what was imputed.
        assert copy.marginal("arm", by="t").table(kind="win_odds", wide=True).equals(counted)
    averages = pickle.loads(pickle.dumps(both.marginal("arm", at={"t": 3.0})))
    assert_allclose(averages.pairwise(kind="win_odds"), answer(both), rtol=1e-9)
