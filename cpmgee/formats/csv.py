"""Cells as CSV, in which no label is a formula to a spreadsheet."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

from cpmgee.formats.text import Cells

_NUMBER = r"[-+]?([\d.]+(e[-+]?\d+)?|inf|\u221e)"
#: A number, or an estimate with its interval. These may start with a sign, and can call nothing.
_HARMLESS = re.compile(rf" *{_NUMBER}( \(({_NUMBER} to {_NUMBER}|no interval)\))?")
_FORMULA = re.compile(r"^( *)(?=[-+=@\t\r\n])")


def csv_text(rows: Cells) -> str:
    """Write rows as CSV, with an apostrophe before text that a spreadsheet would evaluate."""
    return "".join(map(_line, rows))


def _line(row: Sequence[Any]) -> str:
    cells = [
        one if _HARMLESS.fullmatch(one) else _FORMULA.sub(r"\1'", one) for one in map(str, row)
    ]
    # The writer quotes a carriage return only if its lines end with one.
    csv.writer(file := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return file.getvalue().removesuffix("\r\n") + "\n"
