"""Cells as CSV, in which no label is a formula to a spreadsheet."""

from __future__ import annotations

import csv
import io
import re

from cpmgee.formats.text import Cells


def csv_text(rows: Cells) -> str:
    """Write rows as CSV, with an apostrophe before text that a spreadsheet would evaluate."""
    file, formula = io.StringIO(), re.compile(r"^(?=[-+=@\t\r])(?![-+]([\d.]+(e[-+]?\d+)?|inf)$)")
    guarded = ([formula.sub("'", str(cell)) for cell in row] for row in rows)
    csv.writer(file, lineterminator="\n").writerows(guarded)
    return file.getvalue()
