import copy
import csv
import io
import pickle

import pandas as pd
import pytest

from tests.helpers import fit, study

LABELS = {"a": "[Na] \u2264 5 \u03bcg", "b": "<LOD", "c": "=1+1"}


@pytest.fixture(scope="module")
def res():
    data = study().replace({"arm": LABELS})
    return fit(
        data.assign(arm=pd.Categorical(data["arm"], list(LABELS.values()))), "y ~ arm + bs(x, df=4)"
    )


def test_csv_is_quoted_and_holds_no_formula(res):
    names = ["=1+1", "-x", *res.params.index[2:]]
    lines = csv.reader(io.StringIO(res.summary(xname=names).as_csv()))
    rows = [row for row in lines if len(row) == 7][1:]
    assert [row[0] for row in rows] == ["'=1+1", "'-x", *names[2:]]
    assert [float(row[1]) for row in rows] == pytest.approx(list(res.params), abs=1e-4)
    table = pd.read_csv(io.StringIO(res.summary_frame().as_csv()), index_col=0)
    assert table.index.equals(res.params.index) and (table.dtypes == "float64").all()


def test_rounded_numbers_gain_no_digits(pbc_fit):
    table = pbc_fit.odds_ratios(age=10, years=1).round(2)
    for text in (table.as_latex(), table.as_text(), table.as_html(), table.as_csv()):
        assert "0.88" in text and "0.880" not in text and "0.00" in text


def test_labels_stay_text_on_every_path(res):
    table, summary = res.calibration("arm", cuts=[5]), res.summary()
    for html in (
        table.as_html(),
        summary.as_html(),
        summary.tables[1].as_html(),
        summary.tables[1]._repr_html_(),
    ):
        assert "&lt;LOD" in html and "<LOD" not in html
    flat = table.reset_index(level=1).reset_index(drop=True)
    for latex in (
        table.as_latex(),
        table.to_latex(),
        flat.to_latex(index=False, columns=["arm", "ci_lower"]),
    ):
        assert (
            r"\textless{}LOD" in latex and r"{[}Na] \ensuremath{\le} 5 \ensuremath{\mu}g" in latex
        )
        assert r"ci\_lower" in latex
    assert r"\textless{}LOD" in summary.tables[1].as_latex_tabular()
    assert "<LOD" in table.to_latex(escape=False)


def test_extra_text_joins_the_notes(pbc_fit):
    summary = pbc_fit.summary()
    summary.add_extra_txt(["Adjusted for age & sex."])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "Adjusted for age" in text and "disagrees" in text


@pytest.mark.parametrize(
    "part",
    [
        lambda table: table,
        lambda table: table[:2],
        lambda table: table[table["se"] > 0],
        lambda table: table[["estimate", "se"]],
        lambda table: table.loc[table.index[:2], ["se"]],
        lambda table: table.iloc[:2, :2].head(1),
        lambda table: table.round(2),
        lambda table: table.round({"se": 1}).sort_values("se").reset_index(),
        lambda table: table.rename(columns=str.upper).drop(columns="SE").assign(new=1).T,
        lambda table: pickle.loads(pickle.dumps(table)),
        copy.deepcopy,
    ],
)
def test_footnotes_are_printed_and_stay_with_any_part(res, part):
    table = res.summary_frame()
    table.footnotes = ("Patients <65.",)
    assert str(part(table)).endswith("\nPatients <65.")
    assert part(table)._repr_html_().endswith(">Patients &lt;65.</p></div>")
