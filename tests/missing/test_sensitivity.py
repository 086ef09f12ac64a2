"""Departures from dropout at random follow their definitions, and tip a result where they say."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks import dropout_designs as designs
from cpmgee import CPMGEEWarning, InputError
from tests.missing.trials import PLACEBO, few, impute, long, trial, wide

pytestmark = pytest.mark.filterwarnings("ignore:.*The imputed values press")
RULES = ["jump_to_reference", "copy_reference", "copy_increments"]
DRUG = "arm == 'drug'"


@pytest.fixture(scope="module")
def visits():
    return impute(trial(240), m=4)


@pytest.fixture(scope="module")
def large():
    """A normal trial whose spread doubles, so that a visit's SD is not the outcome's unit."""
    spread = lambda count, rng: designs.normal(count, rng, 2.0)  # noqa: E731
    design = replace(designs.RULES, patients=12_000, untreated=spread, effect=-1.2)
    data = design(np.random.default_rng(0))
    return design, impute(data, "y ~ arm + np.log(base)", time="visit", m=2)


@pytest.mark.parametrize(
    ("rule", "delta"),
    [("missing_at_random", 0), ("missing_at_random", 0.5), *((one, 0) for one in RULES)],
)
def test_each_rule_gives_the_distribution_of_its_definition(large, rule, delta):
    design, visits = large
    reference = None if rule == "missing_at_random" else {"arm": 0}
    found = visits.assuming(rule, reference=reference, delta=delta, where="arm == 1")
    drawn, at_random = (np.log(wide(one, "y")[:, 1::2, -1]) for one in (found, visits))
    expected, unmoved = (
        designs.after_leaving(name, design, designs.normal_covariance(2.0), 50_000, size)[0]
        for name, size in ((rule, delta), ("missing_at_random", 0))
    )
    assert_allclose(*(np.quantile(one, [0.1, 0.5, 0.9]) for one in (drawn, expected)), atol=0.08)
    # The draws are shared, so the rule's own effect is known much more exactly.
    moved = expected.mean() - unmoved.mean()
    assert drawn.mean() - at_random.mean() == pytest.approx(moved, rel=0.08)


def test_a_patient_with_no_outcome_has_the_references_distribution_under_every_rule():
    data = trial(240).assign(crp=lambda d: d["crp"].mask(d["id"] <= 40))
    visits = impute(data)
    jump, *others = (wide(visits.assuming(rule, reference=PLACEBO))[:, :40] for rule in RULES)
    assert all(np.array_equal(jump, one) for one in others)
    assert (jump[:, 1::2, -1] > wide(visits)[:, 1:40:2, -1]).mean() > 0.9


def test_copy_increments_keeps_the_effect_on_a_binary_outcome():
    rng = np.random.default_rng(0)
    arm = np.arange(4000) % 2
    latent = rng.normal(size=(4000, 1)) + rng.normal(size=(4000, 2)) + np.outer(arm, [0.7, 1.4])
    gone = np.outer(rng.random(4000) < 0.5, [False, True])
    visits = impute(long(np.where(gone, np.nan, latent > 0), arm), "crp ~ arm", m=2)
    drawn = wide(visits.assuming("copy_increments", reference={"arm": 0}))
    expected = stats.norm.cdf(0.7 / np.sqrt(2))
    assert drawn[:, gone[:, 1] & (arm == 1), 1].mean() == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("rule", [*RULES, None])
def test_only_the_chosen_patients_visits_after_leaving_change(visits, rule):
    before, patients = wide(visits), visits.patients
    options = {"reference": PLACEBO} if rule else {"delta": 0.5}
    changed = (
        wide(visits.assuming(rule, where="reason == 'side effect'", **options)) != before
    ).any(0)
    seen = ~wide(visits, "imputed")[0]
    left = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] == 0
    chosen = (patients["reason"] == "side effect").to_numpy()
    assert changed.any() and not changed[~(left & chosen[:, None])].any()
    assert_array_equal(wide(visits), before)
    if rule:
        assert_array_equal(wide(visits.assuming(rule, **options))[:, ::2], before[:, ::2])


def test_a_delta_does_not_carry_on_to_later_visits(visits):
    changed = (wide(visits.assuming(delta={8: 1})) != wide(visits)).any(axis=(0, 1))
    assert changed.tolist() == [False, False, True, False, False]
    assert_array_equal(*(wide(visits.assuming(delta=one)) for one in ({8: 1}, [0, 0, 1, 0, 0])))
    assert (wide(visits.assuming(delta=-0.5)) <= wide(visits)).all()


def test_calls_can_be_chained(visits):
    jumped = visits.assuming("jump_to_reference", reference=PLACEBO)
    copied = visits.assuming("copy_reference", reference=PLACEBO)
    mixed = jumped.assuming("copy_reference", reference=PLACEBO, where="base > 10")
    high = (visits.patients["base"] > 10).to_numpy()[:, None]
    assert_array_equal(wide(mixed), np.where(high, wide(copied), wide(jumped)))
    assert_array_equal(wide(mixed.assuming("missing_at_random")), wide(visits))
    twice = jumped.assuming(delta=0.25).assuming(delta=0.5)
    assert_array_equal(wide(twice), wide(visits.assuming(RULES[0], reference=PLACEBO, delta=0.75)))
    words = "jump to reference (arm = placebo) for all who left; then copy reference"
    with few():
        summaries = [mixed.fit("crp ~ arm * week", scale=one).summary() for one in (None, "~ arm")]
    plain, scaled = (" ".join(str(one).split()) for one in summaries)
    assert words in scaled and "Rubin's variance is larger" in scaled
    assert "Put the arm in scale=" in plain and "Put the arm" not in scaled


def test_the_forms_of_where_agree(visits):
    level = 10  # noqa: F841
    forms = ["base > @level", lambda rows: rows["base"] > 10, (visits.patients["base"] > 10)[::-1]]
    first, *others = [
        wide(visits.assuming(delta=1, where=forms[0])),
        *(wide(visits.assuming(delta=1, where=one)) for one in forms[1:]),
    ]
    assert all(np.array_equal(first, one) for one in others)
    with pytest.warns(CPMGEEWarning, match="None of the patients that where picks has left"):
        visits.assuming(
            delta=1,
            where=visits.patients.index.to_series()
            == 1 + wide(visits, "imputed")[0].any(axis=1).argmin(),
        )


def test_a_reason_may_stand_on_the_last_row_alone(visits):
    data = trial(240).dropna(subset="crp")
    data["reason"] = data["reason"].where(~data["id"].duplicated(keep="last"))
    both = [
        one.assuming(delta=1, where="reason == 'no benefit'") for one in (visits, impute(data, m=4))
    ]
    assert_array_equal(*map(wide, both))


def logs_at_the_end(visits, kind="difference", se=0.1):
    """A quick analysis: a z test of the arms' mean logs."""
    last = np.log(wide(visits)[:, :, -1])
    estimate = last[:, 1::2].mean() - last[:, ::2].mean()
    row = {
        "estimate": estimate,
        "se": se,
        "ci_lower": estimate - 1.96 * se,
        "ci_upper": estimate + 1.96 * se,
    }
    if kind == "ratio":
        row = {name: np.exp(one) for name, one in row.items()} | {"se": se * np.exp(estimate)}
    return pd.DataFrame([row | {"pvalue": 2 * stats.norm.sf(abs(estimate) / se)}])


def test_the_tipping_point_is_where_the_p_value_crosses(visits):
    tip = visits.tipping_point(logs_at_the_end, [2, 0.5, 1, 1.5, -0.5], where=DRUG)
    table, there = tip.summary_frame(), visits.assuming(delta=tip.delta, where=DRUG)
    assert table.index.tolist() == [-0.5, 0, 0.5, 1, 1.5, 2]
    assert logs_at_the_end(there)["pvalue"].iloc[0] == pytest.approx(0.05, abs=0.005)
    assert (
        table.loc[1, "estimate"]
        == logs_at_the_end(visits.assuming(delta=1, where=DRUG))["estimate"][0]
    )
    left = (visits.patients["arm"] == "drug").to_numpy() & wide(visits, "imputed")[0, :, -1]
    before, after = (wide(one)[:, left, -1] for one in (visits, there))
    assert tip.shift == pytest.approx(after.mean() - before.mean())
    assert tip.median == np.quantile(after, 0.5, method="higher")
    text = " ".join(repr(pickle.loads(pickle.dumps(tip))).split())
    assert f"significant until a delta of {tip.delta:.3g}" in text and "at week 16" in text
    axis = tip.plot(labels={"estimate": "Log ratio"}).axes[0]
    assert_allclose(axis.lines[0].get_ydata(), table["estimate"])
    assert axis.get_ylabel() == "Log ratio" and axis.lines[-1].get_xdata()[0] == tip.delta


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_a_step_over_all_the_insignificant_deltas_still_tips(visits, kind):
    def analysis(one):
        return logs_at_the_end(one, kind, se=0.05)

    coarse, fine = (visits.tipping_point(analysis, one, where=DRUG) for one in ([4], [1, 2, 3]))
    assert (coarse.summary_frame()["pvalue"] < 0.05).all()
    assert coarse.delta == pytest.approx(fine.delta, rel=0.03)


def test_a_result_that_never_tips(visits):
    tip = visits.tipping_point(logs_at_the_end, [0.01], where=DRUG, visit=8)
    assert np.isnan(tip.delta) and "at every delta tried" in " ".join(repr(tip).split())
    assert "at week 8" in " ".join(repr(tip).split()) and len(tip.plot().axes) == 1


def test_a_delta_that_runs_out_of_values_is_warned_of(visits):
    with pytest.warns(CPMGEEWarning, match="press against the largest"):
        piled = visits.assuming(delta=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # The same pile is not announced twice.
        assert "press against" in repr(piled.assuming(delta=0.01))
    with pytest.warns(CPMGEEWarning, match="At a delta of -4: .* press against the smallest"):
        visits.tipping_point(logs_at_the_end, [-4], where=DRUG)


@pytest.mark.parametrize("kind", ["labels", "limit"])
def test_a_delta_has_a_median_but_no_shift_where_there_is_no_mean(kind):
    data = trial().assign(flag=lambda d: -1 * (d["crp"] < 6), crp=lambda d: d["crp"].clip(6))
    if kind == "labels":
        data["crp"] = pd.cut(data["crp"], [0, 6, 20, 1e4], labels=["low", "mid", "high"])
    visits = impute(data, m=2, censored="flag" if kind == "limit" else None)

    def analysis(one):
        averages = one.fit("crp ~ arm * week").marginal("arm", at={"week": 16}, which="linear")
        return averages.pairwise(kind="odds_ratio")

    with few():
        tip = visits.tipping_point(analysis, [-4], where=DRUG)
    assert "shift" not in tip.summary_frame()
    assert tip.summary_frame().loc[-4, "median"] == {"labels": "low", "limit": "< 6"}[kind]
    assert tip.plot().axes and visits.plot().axes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: v.assuming(), "Give a rule"),
        (lambda v: v.assuming(reference=PLACEBO, delta=1), "Give a rule"),
        (lambda v: v.assuming("jump to reference", reference=PLACEBO), "mean 'jump_to_reference'"),
        (lambda v: v.assuming(RULES[0]), "needs the arm to refer to"),
        (lambda v: v.assuming(RULES[0], reference="placebo"), "needs the arm to refer to"),
        (lambda v: v.assuming(RULES[0], reference={"arm": "control"}), "are 'placebo', 'drug'"),
        (lambda v: v.assuming(RULES[0], reference={"trt": 0}), "'trt' is not a covariate"),
        (lambda v: v.assuming("missing_at_random", reference=PLACEBO), "has no reference"),
        (lambda v: v.assuming(delta=[1, 2]), "each of the 5 visits"),
        (lambda v: v.assuming(delta=np.nan), "delta must be a number"),
        (lambda v: v.assuming(delta={3: 1}), "the visits are 2, 4"),
        (lambda v: v.assuming(delta=1, where="arm == 'active'"), "picks no patient"),
        (lambda v: v.assuming(delta=1, where="am == 'drug'"), "Did you mean 'arm'"),
        (lambda v: v.assuming(delta=1, where="week > 4"), "'week' changes between the visits"),
        (lambda v: v.assuming(delta=1, where="arm = 'drug' +"), "cannot be evaluated"),
        (lambda v: v.assuming(delta=1, where="base"), "true or false of each patient"),
        (lambda v: v.assuming(delta=1, where=trial(240)["arm"] == "drug"), "the patients' ids"),
        (lambda v: v.tipping_point(logs_at_the_end, []), "deltas must be numbers"),
        (lambda v: v.tipping_point(logs_at_the_end, [1], visit=2), "visit must be one by which"),
        (lambda v: v.tipping_point(lambda one: one.patients, [1]), "it returned 240 rows"),
        (lambda v: v.tipping_point(lambda one: one.patients[:1], [1]), "lacks the columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(visits, call, message):
    with pytest.raises(InputError, match=message):
        call(visits)
