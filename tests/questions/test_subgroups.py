"""Subgroup analyses, against the models with interactions written out by hand."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpmgee import CPMGEEWarning, InputError, cpmgee, impute_visits, subgroups
from tests.deaths import helpers as deaths
from tests.pairings.by_hand import assert_drawn
from tests.questions.test_within import fit, trial

OPTIONS = {"groups": "id", "time": "t", "link": "probit"}
DATA = trial(150).assign(stage=lambda rows: rows["id"] // 2 % 3 + 1)
INTERVAL = ["estimate", "ci_lower", "ci_upper"]
analyse = partial(subgroups, data=DATA, variable="arm", **OPTIONS)


def test_each_row_is_the_effect_in_a_model_with_that_interaction():
    found = analyse("y ~ arm + age + stage + t", by=["sex", "stage", {"age": 50}])
    table, data = found.summary_frame(0.1), DATA.eval("old = age > 50")
    assert_allclose(
        table.loc["Overall"].iloc[0, 2:6], found.overall.odds_ratios("arm", alpha=0.1).iloc[0]
    )
    for name, column, formula in [
        ("sex", "sex", "y ~ arm * sex + age + stage + t"),
        ("stage", "stage", "y ~ arm * C(stage) + age + t"),
        ("age", "old", "y ~ arm * old + age + stage + t"),
    ]:
        res, own = fit(data, formula), table.loc[name]
        expected = res.odds_ratios("arm", at={column: sorted(set(data[column]))}, alpha=0.1)
        assert_allclose(own[[*INTERVAL, "pvalue"]], expected, rtol=1e-5)
        assert_allclose(
            own["p_interaction"], res.anova().loc[f"arm x {column}", "pvalue"], rtol=1e-5
        )
        counts = data.groupby([column, "arm"])["id"].nunique().unstack()
        assert_allclose(own[["n_reference", "n"]], counts)
    assert table.loc[("sex", "m"), "ci_lower"] > table.loc[("sex", "f"), "ci_upper"]


def test_an_effect_at_one_visit_is_tested_at_that_visit():
    found = analyse("y ~ arm * t + age", by="sex", at={"t": 1}, reference=1).summary_frame()
    res = fit(DATA, "y ~ arm * t * sex + age")
    assert found.loc[("sex", "f"), "estimate"] == pytest.approx(-res.params[["arm", "arm:t"]].sum())
    test = res.t_test("arm:sex[T.m] + arm:t:sex[T.m]")
    assert found.loc[("sex", "f"), "p_interaction"] == pytest.approx(test.pvalue)
    assert "taken at t = 1" in " ".join(found.footnotes)


def test_averages_are_tested_on_the_scale_of_their_comparison():
    found = analyse("y ~ arm + age", by=["sex", "stage"], which="mean", kind="ratio")
    table, means = found.summary_frame(), found.results["stage"].marginal("arm", within="stage")
    assert_allclose(
        table.loc["stage", INTERVAL], means.pairwise(kind="ratio", adjust=None)[INTERVAL]
    )

    def gap(a, b):
        weights = {(1, a): 1, (0, a): -1, (1, b): -1, (0, b): 1}
        row = means.contrast({"gap": weights}, "ratio").iloc[0]
        return np.log(row["estimate"]), (row["se"] / row["estimate"]) ** 2

    values, (first, second, third) = np.transpose([gap(2, 1), gap(3, 1), gap(3, 2)])
    shared = (first + second - third) / 2
    wald = values[:2] @ np.linalg.solve([[first, shared], [shared, second]], values[:2])
    assert_allclose(table.loc["stage", "p_interaction"], stats.chi2.sf(wald, 2))


def test_a_treatment_that_is_boolean_and_names_the_strata_interacts_too():
    data, options = DATA.astype({"arm": bool}), {"strata": "arm", "groups": "id"}
    found = subgroups("y ~ age", data, "arm", "sex", kind="win_odds", **options).summary_frame()
    res = cpmgee("y ~ arm * sex + age", data, **options)
    expected = res.marginal("arm", within="sex").pairwise(kind="win_odds", adjust=None)
    assert_allclose(found.loc["sex", INTERVAL], expected[INTERVAL], rtol=1e-5)


def test_imputed_visits_are_pooled_and_each_patient_counts():
    data = DATA.query("t == 0 or id % 7")
    visits = impute_visits("y ~ arm * sex + age", data, groups="id", time="t", m=3, rng=0)
    with pytest.warns(CPMGEEWarning, match="too few"):
        found = subgroups("y ~ arm + age", visits, "arm", "sex", which="mean")
    table, pooled = found.summary_frame().loc["sex"], found.results["sex"]
    weights = {(1, "m"): 1, (0, "m"): -1, (1, "f"): -1, (0, "f"): 1}
    gap = pooled.marginal("arm", within="sex").contrast({"gap": weights})
    assert_allclose(table["p_interaction"], gap["pvalue"].item())
    assert table[["n", "n_reference"]].to_numpy().sum() == 150


@pytest.mark.parametrize("strata", [None, "arm"])
def test_with_deaths_both_models_get_the_interaction(strata):
    visits, patients = deaths.trial(200)
    death = {"event": "died", "worst": "high", "strata": strata}
    formula = "end ~ x" if strata else "end ~ arm + x"
    found = subgroups(
        "y ~ arm * t + x", visits, "arm", "lab", groups="id", time="t", at={"t": 3},
        death={"formula": formula, "data": patients, **death},
    )  # fmt: skip
    both = deaths.joined(visits, patients, death, "y ~ arm * t * lab + x", "end ~ arm * lab + x")[1]
    expected = both.marginal("arm", at={"t": 3}, within="lab").pairwise(
        kind="win_odds", adjust=None
    )
    assert_allclose(found.summary_frame().loc["lab", INTERVAL], expected[INTERVAL], rtol=1e-5)


def test_the_table_and_the_forest_show_the_numbers_and_who_is_left_out():
    data = DATA.assign(arm=np.array(["placebo", "low", "high"])[DATA["id"] % 3])
    data["sex"] = data["sex"].mask(data["id"] < 4)
    found = analyse("y ~ arm + age", data=data, by="sex", reference="placebo")
    found = pickle.loads(pickle.dumps(found))
    numbers, table = (
        found.summary_frame(),
        found.table({"sex": "Sex", "m": "Men", "Observations": "Visits"}),
    )
    row = numbers.loc[("low vs placebo", "sex", "m")]
    assert table.loc[("Sex", "Men"), "low vs placebo"].tolist() == [
        "{:.2f} ({:.2f} to {:.2f})".format(*row[INTERVAL]),
        "",
    ]
    assert table.loc[("Sex", "f"), "low vs placebo"].iloc[1] == f"{row['p_interaction']:.3f}"
    assert table.loc[("Sex", "Men"), ("low", "n")] == f"{row['n']:.0f}"
    assert table.footnotes[-1] == "The subgroups of Sex leave out 8 visits in which it is missing."
    assert_drawn(figure := found.plot(), numbers[INTERVAL], "x")
    assert f"{row['n_reference']:.0f} / {row['n']:.0f}" in [
        one.get_text() for one in figure.axes[0].texts
    ]
    assert "P for interaction" in repr(found) and "<table" in found._repr_html_()


def test_subgroups_that_change_over_the_visits_are_warned_of(pbc):
    with pytest.warns(CPMGEEWarning, match="'stage' changes between a patient's visits"):
        subgroups("bili ~ trt + years", pbc, "trt", "stage", groups="id", time="years")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"by": []}, "names no subgroups"),
        ({"by": "sexx"}, "Did you mean 'sex'"),
        ({"by": "age"}, "Cut it into bands"),
        ({"by": "arm"}, "is the treatment"),
        ({"by": {"age": 200}}, "Nobody with age > 200 has arm 0"),
        ({"data": DATA.assign(sex="f")}, "makes no subgroups"),
        ({"formula": "y ~ arm * t"}, "depends on 't', so say where"),
        ({"formula": "y ~ arm * sex", "which": "mean"}, "subgroups adds it"),
        ({"formula": "y ~ arm + male", "data": DATA.eval("male = sex == 'm'")}, "model for 'sex'"),
        ({"which": "cdf", "y": [1, 2]}, "not a list"),
        ({"which": "median", "discrete": True}, "no standard error"),
        ({"y": 2}, "go with which="),
        ({"scale": "~ sex"}, "changes the spread"),
        ({"formula": "y ~ age", "variable": "age"}, "compares a few arms"),
        ({"formula": "y ~ age", "scale": "~ arm", "kind": "win_odds"}, "in scale= alone"),
        ({"death": "end ~ arm"}, "death is a dict"),
    ],
)
def test_what_has_no_answer_is_refused(options, reason):
    with pytest.raises(InputError, match=reason):
        analyse(**{"formula": "y ~ arm", "by": "sex"} | options)
