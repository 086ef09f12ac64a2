"""A table's cells as an Excel workbook."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd


def workbook(heads: Sequence[Any], body: Sequence[Any], notes: Iterable[str]) -> Any:
    """Return an Excel workbook, in which no text is a formula."""
    from openpyxl import Workbook, styles  # It is slow to import.

    book, rule, rows = Workbook(), styles.Side("thin"), [*heads, *body]
    sheet = book.active
    for at, row in enumerate([*rows, *([note] for note in notes)]):
        for column, value in enumerate(row):
            cell, text = sheet.cell(at + 1, column + 1), "" if pd.isna(value) else str(value)
            if isinstance(value, Real) and np.isfinite(float(value)):
                cell.value = value
            elif text:
                cell.value = re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text).strip()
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
