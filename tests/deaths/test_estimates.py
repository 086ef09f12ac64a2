"""A joined fit's numbers, against Kaplan and Meier, sums by hand, and refits of everything."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from cpmgee import datasets, impute_visits
from cpmgee.inference import level_sums, quantities
from tests.deaths.helpers import distribution, index, joined, trial

pytestmark = pytest.mark.filterwarnings("ignore::cpmgee.CPMGEEWarning")

LOW = {"worst": "low", "earlier_is_worse": True}
#: The options of the fit to the living, and those of `with_death`.
CASES = {
    "plain": ({}, {}),
    "low, by time, strata of survival": ({"link": "probit"}, {**LOW, "strata": "lab"}),
    "weights, scale, by time": ({"weights": "w", "scale": "~ arm"}, {"earlier_is_worse": True}),
    "nested, limits, strata": (
        {"groups": ["site", "id"], "censored": "flag", "strata": "lab"},
        LOW,
    ),
}


def data_for(options, count):
    visits, patients = trial(count)
    visits = visits[visits["id"] != patients["end"].idxmin()]  # One dies before any visit.
    if "censored" in options:
        visits = visits.assign(flag=-1 * (visits["y"] < 0.6), y=visits["y"].clip(lower=0.6))
    return visits, patients


def answers(both, times=(1.0, 3.0)):
    """Return a table of results whose intervals are symmetric on some scale."""
    ask = {"variable": "arm", "by": "t", "at": list(times)}
    under, dead = both.marginal(which="cdf", y=1.5, **ask), both.marginal(which="dead", **ask)
    new = {"arm": 1, "t": 2.0, "x": 0.3, "lab": "q"}
    tables = [under.summary_frame(), dead.summary_frame(), under.pairwise(adjust=None)]
    tables += [under.pairwise(kind="win_odds", adjust=None), both.predict_exceedance(new, 1.5)]
    return pd.concat([one[["estimate", "se"]] for one in tables], ignore_index=True)


@pytest.fixture(scope="module")
def pbc_both():
    pbc = datasets.load_pbcseq().eval("end = futime / 365.25").eval("died = status > 0")
    return pbc, joined(pbc, pbc, formula="bili ~ years", survival="end ~ 1", time="years")[1]


def test_with_no_covariates_the_share_alive_is_kaplan_and_meiers(pbc_both):
    pbc, both = pbc_both
    patients = pbc.drop_duplicates("id")
    curve = SurvfuncRight(patients["end"], patients["died"])
    dead = both.predict({"years": curve.surv_times}, "dead")
    assert_allclose(1 - dead, curve.surv_prob, atol=1e-6)
    found = both.get_prediction({"years": curve.surv_times}, "dead")
    assert_allclose(found.se, curve.surv_prob_se, rtol=1e-5)


def test_the_model_of_survival_is_coxs(pbc_both):
    pbc = pbc_both[0]
    both = joined(pbc, pbc, formula="bili ~ years", survival="end ~ age + sex", time="years")[1]
    patients = pbc.drop_duplicates("id")
    exog = np.column_stack([patients["sex"] == "m", patients["age"]])
    cox = PHReg(patients["end"], exog, patients["died"]).fit(groups=patients["id"].to_numpy())
    assert_allclose(-both.survival.params, cox.params, rtol=0.01)


@pytest.mark.parametrize("case", CASES)
def test_every_estimate_is_a_sum_over_the_two_fits(case):
    options, death = CASES[case]
    visits, patients = data_for(options, 90)
    living, both = joined(visits, patients, death, **options)
    side, weights = -1 if death.get("worst") == "low" else 1, patients.get(options.get("weights"))
    arms = [distribution(living, both, patients, weights, side, arm=arm, t=3.0) for arm in (0, 1)]

    def found(which, **more):
        return both.marginal("arm", which=which, at={"t": 3.0}, **more)

    def estimates(which, **more):
        return found(which, **more).summary_frame()["estimate"]

    assert_allclose(estimates("dead"), [one[np.abs(one.index) > 1e5].sum() for one in arms])
    assert_allclose(estimates("cdf", y=1.5), [one[:1.5].sum() for one in arms])
    assert_allclose(estimates("exceedance", y=1.5), [one[1.5:].sum() for one in arms])
    levels = [(one.cumsum() >= 0.55).idxmax() for one in arms]
    assert_allclose(estimates("quantile", q=0.55, discrete=True), levels)
    assert_allclose(estimates("quantile", q=0.55), levels, rtol=0.05)
    expected = index(*arms[::-1], death.get("earlier_is_worse"))
    odds = found("median").pairwise(kind="win_odds")["estimate"]
    assert_allclose(odds, expected / (1 - expected), rtol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_errors_are_the_derivatives_in_each_clusters_weight(case):
    options, death = CASES[case]
    visits, patients = data_for(options, 36)
    for table in (visits, patients):
        table["w"], table["site"] = table["w"] if "weights" in options else 1.0, table["id"] % 9
    options = {"groups": ["site", "id"]} | options

    def nudged(site):
        moved = (
            one.assign(w=one["w"] * (1 + 1e-5 * (one["site"] == site)))
            for one in (visits, patients)
        )
        return answers(joined(*moved, death, **options | {"weights": "w"})[1])["estimate"]

    found = answers(joined(visits, patients, death, **options)[1])
    moves = np.array([nudged(site) - found["estimate"] for site in range(9)]) / 1e-5
    assert_allclose(found["se"], np.linalg.norm(moves, axis=0), rtol=1e-3)


def test_the_errors_agree_with_a_jackknife_of_the_whole_analysis():
    visits, patients = trial(400)
    for table in (visits, patients):
        table["site"] = table["id"] % 40
    fit = {"groups": ["site", "id"]}
    found = answers(joined(visits, patients, **fit)[1], [3.0])
    without = [
        answers(joined(*(one[one["site"] != site] for one in (visits, patients)), **fit)[1], [3.0])
        for site in range(40)
    ]
    jackknife = np.std([one["estimate"] for one in without], axis=0) * np.sqrt(39)
    assert_allclose(found["se"], jackknife, rtol=0.06)
    corrected = answers(joined(visits, patients, cov_type="small_sample", **fit)[1], [3.0])
    assert (corrected["se"] > found["se"]).all()
    assert_allclose(corrected["se"], jackknife, rtol=0.04)


@pytest.mark.parametrize("options", [{}, {"cov_type": "small_sample", "weights": "w"}], ids=str)
def test_with_no_deaths_every_result_is_the_living_fits(options):
    visits, patients = trial()
    living, both = joined(visits, patients.assign(died=False), **options)
    assert both.survival is None and "Nobody died" in str(both.summary())
    new = visits.iloc[:5]
    for ask in (
        lambda res: res.marginal("arm", "t", "median").summary_frame(),
        lambda res: res.marginal("arm", which="cdf", y=2).pairwise(),
        lambda res: res.marginal("arm", "t", "median").pairwise(kind="win_odds"),
        lambda res: res.predict_quantile(new, [0.2, 0.9]),
        lambda res: res.predict_exceedance(new, 1.0),
    ):
        assert_allclose(ask(both), ask(living), rtol=1e-9)
    assert (both.predict(new, "dead") == 0).all()


def test_before_the_first_death_the_results_are_the_living_fits():
    visits, patients = trial()
    living, both = joined(visits, patients)
    ask = {"variable": "arm", "which": "median", "at": {"t": 0.0}}
    assert_allclose(*(one.marginal(**ask).summary_frame() for one in (both, living)), rtol=1e-9)
    dead = both.marginal("arm", which="dead", at={"t": 0.0}).summary_frame()
    assert (dead == 0).all(axis=None)


def test_a_falling_outcome_mirrors_a_rising_one():
    visits, patients = trial()
    high = joined(visits, patients, {"earlier_is_worse": True})[1]
    low = joined(visits.assign(y=-visits["y"]), patients, LOW)[1]
    ours, theirs = (one.marginal("arm", at={"t": 4.0}, discrete=True) for one in (high, low))
    assert_allclose(*(one.pairwise(at, "win_odds") for one, at in ((ours, 0), (theirs, 1))), 1e-6)
    mirrored = -theirs.summary_frame()[["estimate", "ci_upper", "ci_lower"]]
    assert_allclose(ours.summary_frame()[["estimate", "ci_lower", "ci_upper"]], mirrored)


def test_an_arm_with_no_deaths_is_a_stratum_in_which_all_live():
    visits, patients = trial()
    patients["died"] &= patients["arm"] == 0
    death = {"strata": "arm", "earlier_is_worse": True}
    living, both = joined(visits, patients, death)
    dead = both.marginal("arm", which="dead", at={"t": 4.0})
    assert dead.summary_frame().loc[1].tolist() == [0, 0, 0, 0]
    control = distribution(living, both, patients, arm=0, t=4.0)
    treated = living.predict(patients.assign(arm=1, t=4.0), "prob").mean()
    found = dead.pairwise(kind="probabilistic_index")["estimate"]
    assert_allclose(found, index(treated, control, by_time=True), rtol=1e-6)


def test_a_time_left_unset_averages_the_planned_visits():
    both = joined(*trial())[1]
    each = both.marginal("arm", "t", "dead").summary_frame()["estimate"]
    overall = both.marginal("arm", which="dead").summary_frame()
    assert_allclose(overall["estimate"], each.groupby("arm").mean())
    assert "equally at t = 0, 1, 2, 3 and 4" in overall.footnotes[0]


def test_the_shortcuts_for_many_levels_change_nothing(monkeypatch):
    visits, patients = trial(700)
    death = {"earlier_is_worse": True, "strata": "lab"}

    def asked():
        found = joined(visits, patients, death)[1].marginal("arm", "t", at=[2.0, 4.0])
        return found.summary_frame(), found.pairwise(kind="win_odds", adjust=None)

    monkeypatch.setattr(level_sums, "_MANY_LEVELS", 100)
    fast = asked()
    monkeypatch.setattr(level_sums, "_MANY_LEVELS", np.inf)
    monkeypatch.setattr(quantities, "_MANY_LEVELS", np.inf)
    for ours, exact in zip(fast, asked(), strict=True):
        assert_allclose(ours, exact, rtol=1e-6)


def test_imputed_visits_are_pooled_by_rubins_rules():
    visits, patients = trial(150)
    visits["death"] = visits["end"].where(visits["died"])
    imputed = impute_visits("y ~ arm + x", visits, groups="id", time="t", until="death", m=4, rng=0)
    pooled, death = imputed.fit("y ~ arm * t + x"), {"event": "died", "worst": "high"}
    both = pooled.with_death("end ~ arm + x", patients, **death)
    each = [one.with_death("end ~ arm + x", patients, **death) for one in pooled.results]
    tables = [one.marginal("arm", "t", "cdf", y=2, at=[4]).summary_frame() for one in [both, *each]]
    estimates, se = (np.array([one[k] for one in tables[1:]]) for k in ("estimate", "se"))
    assert_allclose(tables[0]["estimate"], estimates.mean(axis=0))
    total = (se**2).mean(axis=0) + 1.25 * estimates.var(axis=0, ddof=1)
    assert_allclose(tables[0]["se"], np.sqrt(total))

    ask = {"which": "quantile", "q": [0.3, 0.7, 0.95], "at": {"t": 4, "arm": 0}}
    quantiles, *own = (one.marginal(**ask).summary_frame() for one in [both, *each])
    assert quantiles.loc[0.3].notna().all() and (quantiles.loc[0.95, "estimate"] == "dead")
    assert quantiles.loc[0.7, "ci_upper"] == "dead"
    assert quantiles.loc[0.7, "ci_lower"] == min(one.loc[0.7, "ci_lower"] for one in own)
