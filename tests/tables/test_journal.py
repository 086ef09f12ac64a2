import io
import re

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from cpmgee import InputError, compare
from cpmgee.formats.table import Table
from tests.helpers import fit, study

LABELS = {"arm": "Arm", "a": "Placebo", ("arm", "b"): "=Low <5%", "x": "Age (years)", "t": "Time"}


def written(row, digits=2):
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(*row.iloc[:3], d=digits)


@pytest.fixture(scope="module")
def res():
    return fit(study(), "y ~ arm + x + t")


def test_rows_are_the_odds_ratios(res):
    table, odds = res.table(LABELS, digits=3), res.odds_ratios()
    assert table.index.tolist() == [
        ("Arm", "Placebo"), ("Arm", "=Low <5%"), ("Arm", "c"), ("Age (years)", ""), ("Time", ""),
        ("Observations", ""), ("Clusters", ""),
    ]  # fmt: skip
    effects = [written(row, 3) for _, row in odds.iterrows()]
    assert table["Odds ratio (95% CI)"].tolist() == ["Reference", *effects, str(res.nobs), "60"]
    assert table["P"].tolist()[:4] == ["", *(f"{p:.3f}" for p in odds["pvalue"][:2]), "<0.001"]
    tens = res.table(changes={"x": 0.5}).loc[("x", "per 0.5")].iloc[0]
    assert tens == written(res.odds_ratios(x=0.5).iloc[0])


def test_references_transforms_splines_and_interactions():
    data = study(200).assign(u=lambda d: d["z"].to_numpy()[::-1], drug=lambda d: d["id"] % 2)
    formula = "y ~ C(arm, Treatment('b')) * t + drug * cr(x, df=3, constraints='center')"
    formula += " + np.exp(z) + I(u > 1)"
    res = fit(data, formula, link="cloglog")
    table = res.table({"z": "Z", ("drug", 0): "No", ("drug", 1): "Yes"})["Hazard ratio (95% CI)"]
    odds = res.odds_ratios()
    assert table["arm, at t = 0"].to_dict() == {
        "b": "Reference",
        **{one: written(odds.loc[f"C(arm, Treatment('b'))[T.{one}]"]) for one in "ac"},
    }
    assert table["arm \u00d7 t", "c"] == written(odds.loc["C(arm, Treatment('b'))[T.c]:t"])
    assert table["drug, at x = 0", "Yes"] == written(res.odds_ratios("drug", at={"x": 0}).iloc[0])
    assert table["x, at No"].iloc[0] == written(res.odds_ratios("x", at={"drug": 0}).iloc[0])
    assert table["drug \u00d7 x", ""] == "Joint test, 3 df"
    assert table["u > 1", "False"] == "Reference" and ("exp(Z)", "") in table.index


def test_crude_beside_adjusted(res):
    fits = {"Crude": fit(study(), "y ~ arm"), "Adjusted": res}
    table = compare(fits, {"x": 2}, labels=LABELS)
    assert table["Adjusted"].equals(res.table(LABELS, changes={"x": 2}))
    assert table.loc[("Age (years)", "per 2"), "Crude"].tolist() == ["", ""]
    numbers = compare(fits, "arm", x=2)
    assert numbers["Crude", "odds_ratio"].isna().tolist() == [False, False, True]
    with pytest.raises(InputError, match="'w' is not a covariate"):
        compare(fits, w=1)
    named = {"one": fit(study().rename(columns={"x": "digits"}), "y ~ digits")}
    assert list(compare(named, digits=2).index) == ["digits (per 2)"]


def test_files(res, tmp_path):
    table = compare({"A & B": res, "C": res}, labels=LABELS)
    for suffix in ("tex", "html", "xlsx", "csv", "txt"):
        table.save(tmp_path / f"table.{suffix}")
    latex, page = ((tmp_path / f"table.{one}").read_text("utf-8") for one in ("tex", "html"))
    assert r"\multicolumn{2}{c}{A \& B}" in latex and r"\quad =Low \textless{}5\%" in latex
    assert page.isascii() and "&lt;0.001" in page and 'colspan="2"' in page and "charset" in page
    assert len(re.findall("<tr>", page)) == len(table) + 3
    cells = {
        cell.value: cell
        for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active
        for cell in row
    }
    assert cells["=Low <5%"].data_type == "s" and table.iloc[1, 0] in cells
    assert table.footnotes[0] in cells
    table.to_excel(io.BytesIO())
    res.summary_frame().save(tmp_path / "slopes.xlsx")
    assert openpyxl.load_workbook(tmp_path / "slopes.xlsx").active["B2"].value == pytest.approx(
        res.params.iloc[0]
    )
    with pytest.raises(InputError, match="Unknown suffix"):
        table.save(tmp_path / "table.pdf")


def test_marginal_table(res):
    found = res.marginal("arm", "t", at=[0, 1])
    table = found.table(LABELS, 1, reference="b", kind="ratio")
    cell, ratio = found.summary_frame().loc[1, "c"], found.pairwise("b", "ratio").loc[1, "c vs b"]
    expected = [written(one.drop("se"), 1) for one in (cell, ratio)]
    assert table.loc[("Time = 1", "c")].tolist() == [*expected, f"{ratio['pvalue']:.3f}"]
    assert table.loc[("Time = 0", "=Low <5%"), "Ratio (95% CI)"] == "Reference"
    assert "all 4 comparisons" in str(table)


def test_bare_names_and_lists_of_scenes():
    res = fit(study(), "y ~ arm * t + x")
    table = res.odds_ratios(["arm", "x"], at={"t": [0, 1]})
    names = [f"arm ({one} vs a at t={t})" for one in "bc" for t in (0, 1)]
    assert list(table.index) == [*names, "x (per 1)"]
    slopes = res.params
    assert_allclose(table.iloc[1, 0], np.exp(slopes["arm[T.b]"] + slopes["arm[T.b]:t"]))


def test_predictions_and_contrasts_are_tables(res):
    new = res.grid(x=[0, 1])
    for table in (res.predict_mean(new), res.predict_cdf(new, 5), res.contrast(new, new[:1])):
        assert isinstance(table, Table) and r"ci\_lower" in table.as_latex()
