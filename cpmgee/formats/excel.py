"""A table's cells as an Excel workbook."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import quoted, warn


def storable(value: Any) -> Any:
    """Return a value as a cell can hold it: text that XML allows, and a long integer as text."""
    if isinstance(value, str):
        spaced = re.sub(r"[\x00-\x08\x0b-\x1f]", " ", value)
        return re.sub(r"[\ud800-\udfff\ufffe\uffff]", "\ufffd", spaced)
    # Excel keeps 15 digits of a number.
    return str(value) if isinstance(value, Integral) and abs(int(value)) >= 10**15 else value


def keep_as_text(writer: pd.ExcelWriter, texts: set[str]) -> None:
    """Undo the formulas that pandas has made of these texts, or warn if its engine cannot."""
    if writer.engine == "openpyxl":
        for cell in (one for sheet in writer.sheets.values() for row in sheet for one in row):
            if cell.value in texts:
                cell.data_type = "s"
    elif writer.engine == "xlsxwriter":
        warn(
            f"xlsxwriter may write {quoted(sorted(texts))} as formulas. Open the ExcelWriter with "
            'engine="openpyxl", or use save().'
        )


def workbook(heads: Sequence[Any], body: Sequence[Any], notes: Iterable[str]) -> Any:
    """Return an Excel workbook, in which no text is a formula."""
    from openpyxl import Workbook, styles  # It is slow to import.

    book, rule, rows = Workbook(), styles.Side("thin"), [*heads, *body]
    sheet = book.active
    for at, row in enumerate([*rows, *([note] for note in notes)]):
        for column, value in enumerate(map(storable, row)):
            cell, text = sheet.cell(at + 1, column + 1), "" if pd.isna(value) else str(value)
            if isinstance(value, Real) and np.isfinite(float(value)):
                cell.value = value
            elif text:
                cell.value = storable(text).strip()
                cell.data_type = "s"
            if at < len(rows):
                cell.font = styles.Font(bold=at < len(heads))
                cell.alignment = styles.Alignment(indent=int(text.startswith(" ")))
                cell.border = styles.Border(
                    bottom=rule if at + 1 in (len(heads), len(rows)) else None
                )
                size = sheet.column_dimensions[cell.column_letter]
                size.width = max(size.width, len(text) + 3 if isinstance(value, str) else 0)
    return book
