"""An effect is a change in a variable, whatever the formula's spelling, and whichever the table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import InputError, compare, cpmgee
from tests.helpers import extended, fit, study


def effects(table):
    return {key: row.iloc[0] for key, row in table.iterrows()}


def ticks(figure):
    return [" ".join(one.get_text().split()) for one in figure.axes[0].get_yticklabels()][::-1]


@pytest.mark.parametrize(
    ("crossed", "spelt"),
    [
        ("C(visit) * g", "C(visit) + C(visit):g"),
        ("arm * t", "C(arm, Sum) * t"),
        ("arm * np.log(w)", "C(arm, Helmert) / np.log(w)"),
        ("arm * C(g) * t", "arm:C(g) / t"),
        ("arm * I(x > 0)", "C(arm, Sum):I(x > 0)"),
        ("arm * (t + I(t**2))", "arm / bs(t, df=2, degree=2)"),
    ],
)
def test_the_table_does_not_depend_on_the_spelling(crossed, spelt):
    data = study(90, visits=3).eval("g = id % 2").assign(w=lambda d: np.exp(d["z"]))
    first, second = (fit(data, f"y ~ {one}").table() for one in (crossed, spelt))
    assert first.to_dict() == second.to_dict() and first.footnotes == second.footnotes


def test_an_interaction_is_the_ratio_of_odds_ratios_that_the_note_says():
    res = fit(study(), "y ~ C(arm, Sum) / t")
    by_arm = res.odds_ratios(t=1, at={"arm": ["a", "c"]})["odds_ratio"]
    found = effects(res.table(digits=4))
    assert found["arm \u00d7 t", "c"].startswith(f"{by_arm.iloc[1] / by_arm.iloc[0]:.4f}")
    assert found["t, at arm = a", ""].startswith(f"{by_arm.iloc[0]:.4f}")


def test_a_main_effect_that_the_model_holds_at_zero_has_no_row():
    rows = fit(study().eval("g = id % 2"), "y ~ t + g:t").table().index.unique(0)
    assert list(rows[:2]) == ["t, at g = 0", "g \u00d7 t"]


def test_every_row_has_one_spread_and_a_note_names_it():
    data = study().assign(bmi=lambda d: np.exp(d["x"]), age=lambda d: (55 + 9 * d["z"]).round())
    tables = [
        fit(data, f"y ~ arm + {term}", scale="~ I(age - 50)").table({term: "BMI"})
        for term in ("np.log(bmi)", "x")
    ]
    assert tables[0].to_dict() == tables[1].to_dict()
    assert f"those at age = {data['age'].median():g}. There" in " ".join(tables[0].footnotes)
    res = fit(data, "y ~ arm + x", scale="~ I(age - 50)")
    assert effects(tables[0])["BMI", ""].startswith(f"{res.odds_ratios(x=1).iloc[0, 0]:.2f}")


def test_the_forest_has_the_rows_of_the_table(pbc):
    res = cpmgee("bili ~ trt * years + cr(age, df=4)", pbc, groups="id")
    figure, shown = res.plot_effects(), effects(res.table())
    ages = "age: upper vs lower quartile ({:.0f} vs {:.0f})".format(
        *pbc["age"].quantile([0.75, 0.25])
    )
    rows = ["trt, at years = 0", "years, at trt = 0", ages, "trt \u00d7 years"]
    assert ticks(figure) == rows
    assert [one.get_text() for one in figure.axes[0].texts][::-1] == list(shown.values())[:4]
    bare = res.odds_ratios()
    assert_allclose(np.log(bare["odds_ratio"]), res.params)
    assert "'cr(age, df=4)' are a curve's coefficients" in bare.footnotes[0]
    assert "'trt', 'years', 'trt:years' depend on" in bare.footnotes[1]
    curved = cpmgee("bili ~ trt * (age + I(age**2))", pbc, groups="id").plot_effects()
    assert "trt \u00d7 age has no single odds ratio" in curved.texts[0].get_text()


def test_a_formula_that_cannot_predict_still_has_a_table_and_a_forest(pbc):
    res = cpmgee("bili ~ trt + albumin.groupby(id).shift()", pbc, groups="id")
    assert effects(res.table())["trt", ""].startswith(f"{np.exp(res.params['trt']):.2f}")
    assert len(ticks(res.plot_effects())) == 2


def test_compare_sets_like_beside_like():
    data = study()
    fits = {"all": fit(data, "y ~ arm + x"), "some": fit(data.query("arm != 'a'"), "y ~ arm + x")}
    rows = ["arm[T.b]", "arm[T.c] (vs a)", "x", "arm[T.c] (vs b)"]
    assert list(compare(fits).index) == rows
    shared = compare(fits, "arm").loc["arm (c vs b)"]
    for name, res in fits.items():
        assert shared[name, "odds_ratio"] == pytest.approx(
            res.odds_ratios(arm=("b", "c")).iloc[0, 0]
        )
    journal = compare(fits, "arm", labels={})
    assert list(journal.index.unique(0)) == ["arm", "Observations", "Clusters"]
    assert journal.loc["arm", "b"].tolist() == ["Reference", ""] * 2


def test_compare_tells_apart_slopes_that_only_share_a_name():
    data = study()
    fits = {"plain": fit(data, "y ~ x + t"), "crossed": fit(data, "y ~ x * t")}
    assert list(compare(fits).index) == ["x", "t", "x (at t=0)", "t (at x=0)", "x:t"]
    fits = {k: fit(one, "y ~ cr(x, df=3) + t") for k, one in {"a": data, "b": data[:150]}.items()}
    assert compare(fits).notna().all(axis=1).sum() == 1
    fits["line"] = fit(data, "y ~ x + t")
    assert compare(fits, "x").notna().all(axis=None) and len(compare(fits, "x")) == 1
    assert (compare(fits, digits=2).loc["x"] != "").all(axis=None)


def test_a_covariate_that_is_the_offset_too_has_one_effect():
    res = fit(study(), "y ~ x + arm", offset="x")
    averaged = res.marginal("x", at=[0, 1], which="linear").pairwise(kind="odds_ratio")
    expected = np.exp(res.params["x"] + 1)
    found = [averaged.iloc[0, 0], res.odds_ratios(x=1).iloc[0, 0], res.odds_ratios().iloc[-1, 0]]
    assert_allclose([*found, np.exp(res.get_margeff("linear").margeff[-1])], expected, rtol=1e-6)
    assert effects(res.table())["x", ""].startswith(f"{expected:.2f}")
    assert "includes that of the offset" in res.odds_ratios().footnotes[0]


def test_quartiles_and_medians_are_named_and_the_effect_is_at_their_exact_values(pbc):
    res = cpmgee("bili ~ trt * albumin + trt * age + I(albumin**2)", pbc, groups="id")
    found = effects(res.table({"age": "Age"}, digits=5))
    exact = res.odds_ratios(albumin=tuple(pbc["albumin"].quantile([0.25, 0.75])), at={"trt": 0})
    cell = found["albumin, at trt = 0", "upper vs lower quartile (3.7 vs 3.11)"]
    assert cell.startswith(f"{exact.iloc[0, 0]:.5f}")
    assert (f"trt, at albumin = 3.44, median Age ({pbc['age'].median():.1f})", "") in found
    assert list(res.odds_ratios("albumin", at={"trt": 0}).index) == list(exact.index)
    rare = study().assign(dose=lambda d: np.where(d["z"] > 1, d["z"] + 2000, 2000.0))
    span = f"highest vs lowest ({rare['dose'].max():.1f} vs 2000)"
    assert ("dose", span) in effects(fit(rare, "y ~ bs(dose, df=2, degree=2)").table())


def test_the_counts_can_be_relabelled():
    res = fit(extended(), "y ~ x", groups=["site", "id"])
    labels = {"Observations": "Visits", "Clusters": "Sites", "Units of id": "Patients"}
    for table in (res.table(labels), compare({"a": res, "b": res}, labels=labels)):
        assert list(table.index.unique(0)) == ["x", "Visits", "Sites", "Patients"]
        assert list(table.iloc[1:, 0]) == [str(res.nobs), "20", "60"]
    assert ("Units of patient", "") in res.table({"id": "patient"}).index
    for clash in ({"Clusters": "x"}, {"Clusters": "N", "Observations": "N"}):
        with pytest.raises(InputError, match="Two rows"):
            res.table(clash)


def test_a_note_is_given_only_where_it_holds():
    data = extended()
    fits = {"plain": fit(data, "y ~ arm"), "by lab": fit(data, "y ~ arm", strata="lab")}
    assert compare(fits, digits=2).footnotes == (
        "Odds ratios over 1 mean higher values of y.",
        "by lab: Stratified by lab.",
    )
    assert "per unit" in fit(data).table().footnotes[0]


def test_no_ratio_is_shown_as_zero():
    res = fit(study().eval("x = -x / 8"), "y ~ x")
    ratios = res.odds_ratios().iloc[0, :3]
    shown = res.table().iloc[0, 0].replace("(", "").replace(")", "").replace("to", "").split()
    assert ratios.iloc[0] < 0.005
    assert list(map(float, shown)) == pytest.approx(list(ratios), rel=0.5)
