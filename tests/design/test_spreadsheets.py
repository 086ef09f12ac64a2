"""A CSV saved the ways people save it gives the clean fit, or a message with the cause."""

import io

import pandas as pd
import pytest

from cpmgee import CPMGEEWarning, InputError
from tests.helpers import assert_same_fit, fit, study

DATA = study()[["id", "visit", "x", "t", "arm", "y"]].round(3).replace({"arm": {"b": "b\u00e9"}})
TEXT = DATA.to_csv(index=False)
LINES = TEXT.splitlines()
GERMAN = DATA.to_csv(index=False, sep=";", decimal=",")


def fit_file(text, saved_as="utf-8", **reading):
    return fit(pd.read_csv(io.BytesIO(text.encode(saved_as)), **reading))


@pytest.mark.parametrize(
    ("text", "saved_as", "reading"),
    [
        (TEXT, "utf-8-sig", {}),
        (TEXT, "utf-8-sig", {"encoding": "latin-1"}),
        (TEXT, "utf-16", {"encoding": "utf-16"}),
        (TEXT.replace("\n", "\r\n"), "cp1252", {"encoding": "cp1252"}),
        (GERMAN, "utf-8", {"sep": ";", "decimal": ","}),
        (
            "\n".join([*LINES[:9], ",,,,,", "", *LINES[9:], ",,,,,", " , , , , , "]),
            "utf-8",
            {"na_values": " "},
        ),
        (TEXT.replace(",", " , "), "utf-8", {}),
        (TEXT.replace(",a,", ",a\u00a0,", 20), "utf-8", {}),
        (TEXT.replace("\u00e9", "e\u0301", 20), "utf-8", {}),
    ],
    ids=range(9),
)
def test_the_clean_fit(text, saved_as, reading):
    assert_same_fit(fit_file(text, saved_as, **reading), fit(DATA))


@pytest.mark.parametrize(
    ("text", "reading", "message"),
    [
        (DATA.to_csv(index=False, sep=";"), {}, "sep=';'"),
        (GERMAN, {}, "sep=';'"),
        (DATA.to_csv(index=False, sep="\t"), {}, r"sep='\\t'"),
        (GERMAN, {"sep": ";"}, 'decimal=","'),
        ("Trial data,,,,,\n" + TEXT, {}, "skiprows"),
        ("Trial data\n" + TEXT, {}, "skiprows"),
        ("sep=,\n" + TEXT, {}, "skiprows=1"),
        (TEXT + TEXT, {}, "heading"),
    ],
    ids=range(8),
)
def test_a_message_that_names_the_cause(text, reading, message):
    with pytest.raises(InputError, match=message):
        fit_file(text, **reading)


@pytest.mark.parametrize("marked", ["P\x1a7", "P\u200e7", "P\u00ad7", "<b>P7</b>"])
def test_an_id_with_a_hidden_mark_warns(marked):
    data = study()
    ids = "P" + data["id"].astype(str)
    with pytest.warns(CPMGEEWarning, match="hidden marks.*a cluster of its own"):
        fit(data.assign(id=ids.mask((data["id"] == 7) & (data["visit"] == 1), marked)))


def test_labels_that_differ_in_case_warn():
    with pytest.warns(CPMGEEWarning, match="differ only in case.*'A', 'a'"):
        fit_file(TEXT.replace(",a,", ",A,", 30))
