"""Files and consoles show what a table holds."""

import csv
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cpmgee import compare
from cpmgee.formats.table import Table
from cpmgee.formats.text import interval, short
from tests.helpers import fit, study


@pytest.fixture(scope="module")
def res():
    data = study().replace({"arm": {"a": "\u2264 5 \u03bcg", "b": "=1+1", "c": "c\uffff"}})
    return fit(data.eval("x = -x"), "y ~ x + t * arm", cov_struct="exchangeable")


def sheet(path):
    return [list(row) for row in openpyxl.load_workbook(path).active]


@pytest.mark.parametrize(
    ("ends", "text"),
    [
        ((1.234, 1.051, 1.444), "1.23 (1.05 to 1.44)"),
        ((0.003, 0.0006, 0.0054), "0.003 (0.001 to 0.005)"),
        ((-0.003, -0.0054, -0.0006), "-0.003 (-0.005 to -0.001)"),
        ((1.00003, 1.00001, 1.00005), "1.00003 (1.00001 to 1.00005)"),
        ((3e-12, 1.2e-12, 4.8e-12), "3.0e-12 (1.2e-12 to 4.8e-12)"),
        ((0.002, 1e-30, 3.0), "0.002 (1.0e-30 to 3.000)"),
        ((0.003, np.nan, np.nan), "0.003 (no interval)"),
        ((0.001, -0.5, 0.5), "0.00 (-0.50 to 0.50)"),
        ((2.0, 2.0, np.inf), "2.00 (2.00 to \u221e)"),
        ((-7e-6, -0.0012, 0.0012), "0.000 (-0.001 to 0.001)"),
        ((0.0, 0.0, 0.0), "0.00 (0.00 to 0.00)"),
    ],
)
def test_an_interval_has_the_digits_that_tell_its_numbers_apart(ends, text):
    assert interval(dict(zip(("estimate", "ci_lower", "ci_upper"), ends, strict=True)), 2) == text


def test_a_small_effect_in_a_journal_table():
    res = fit(study().eval("x = 400 * x"), "y ~ x", link="probit")
    shown = res.table().iloc[0, 0].replace("(", "").replace(")", "").replace("to", "").split()
    assert list(map(float, shown)) == pytest.approx(
        [res.params["x"], *res.conf_int().loc["x"]], rel=0.3
    )
    assert len(set(shown)) == 3


@pytest.mark.parametrize("first", [20240000.0, 1000.0001, 2**62, 10**15])
@pytest.mark.parametrize("in_index", [True, False])
def test_ids_are_saved_whole(first, in_index, tmp_path):
    ids = [round(first + step, 4) for step in range(1, 61)]
    table = fit(study().assign(id=lambda rows: np.take(ids, rows["id"] - 1))).cluster_influence()
    table = table if in_index else table.reset_index()
    texts = [str(one).removesuffix(".0") for one in ids]
    for written in (table.as_csv(), table.as_text(), table.as_html(), table.as_latex()):
        assert all(text in written for text in texts)
    table.save(tmp_path / "saved.xlsx")
    table.to_excel(tmp_path / "pandas.xlsx")
    for name in ("saved", "pandas"):
        cells = [row[0 if in_index else 1] for row in sheet(tmp_path / f"{name}.xlsx")[1:61]]
        assert [str(cell.value) for cell in cells] == texts
        assert first < 10**15 or {cell.data_type for cell in cells} == {"s"}
    assert short(20240001.0) == "20240001"


def test_computed_labels_are_short_unless_that_would_merge_them():
    assert Table({"a": 1}, [0.1 + 0.2, 1 / 3]).as_csv() == ",a\n0.3,1\n0.3333333,1\n"
    close = [1 / 3, 1 / 3 + 1e-9]
    saved = pd.read_csv(io.StringIO(Table({"a": 1}, close).as_csv()), index_col=0)
    assert list(saved.index) == pytest.approx(close, rel=1e-14)


def test_a_journal_table_as_csv_is_as_printed(tmp_path):
    res = fit(study().eval("x = -x"), "y ~ x + t * arm", link="probit")
    table = res.table({"x": "Dose\rin mg", "t": "-2+3", "b": "=cmd|x", "c": "-1 (1 to 2)+A1"})
    table.save(path := tmp_path / "table.csv")
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert {len(row) for row in rows} == {3}
    cells = {row[0].strip(): row[1] for row in rows}
    assert cells["Dose\rin mg"] == table.loc["Dose\rin mg"].iloc[0, 0]
    assert cells["Dose\rin mg"].startswith("-0.")
    assert {"'=cmd|x", "'-1 (1 to 2)+A1", *table.footnotes} <= cells.keys()
    assert any("\u00d7" in one for one in cells)
    assert not any(one.startswith(("=", "-")) for one in cells)
    assert "Dose in mg" in str(table) and "Dose in mg" in table.as_latex()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_to_a_console_that_lacks_its_signs(res, encoding, monkeypatch, tmp_path):
    found = res.marginal("arm", which="cdf", y=5)
    table = found.table()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    for one in (
        *(table, found, found.pairwise(), found.summary_frame().reset_index(), res.table()),
        *(res.summary(), res.summary().as_text(), res.summary().tables[1], res.summary_frame()),
        *(res.anova(), res.cluster_influence(), res.calibration("arm"), compare({"\u03b1": res})),
        *(res.get_margeff("cdf", y=5), res.get_margeff("cdf", y=5).summary()),
        *(res.test_proportional_odds(2), res.test_working_correlation()),
        *(repr(res), res.wald_test_terms()),
    ):
        print(one)
    assert "P(y <= 5)" in str(table) and "<= 5 \\u03bcg" in str(table)
    lines = repr(found.summary_frame()[["se"]]).splitlines()[:5]
    assert len({len(line) for line in lines}) == 1
    table.save(tmp_path / "table.txt")
    assert "\u2264 5 \u03bcg" in (tmp_path / "table.txt").read_text("utf-8")


@pytest.mark.parametrize("way", ["save", "path", "buffer", "writer"])
@pytest.mark.parametrize("shape", [lambda one: one, lambda one: one.T, Table.reset_index])
def test_a_workbook_opens_and_holds_labels_as_text(res, way, shape, tmp_path):
    table, path = shape(res.marginal("arm").summary_frame()), tmp_path / "table.xlsx"
    if way == "writer":
        with pd.ExcelWriter(path, engine="openpyxl") as writer:
            table.to_excel(writer, sheet_name="means", startrow=2)
    elif way == "save":
        table.save(path)
    else:
        table.to_excel(path := io.BytesIO() if way == "buffer" else path, sheet_name="means")
    kinds = {cell.value: cell.data_type for row in sheet(path) for cell in row}
    assert kinds["=1+1"] == kinds["c\ufffd"] == "s" and "f" not in kinds.values()
    numbers = [one for one in kinds if isinstance(one, float)]
    assert np.isclose(numbers, res.marginal("arm").summary_frame()["se"].iloc[0]).any()
