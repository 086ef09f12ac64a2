"""`Table`: a DataFrame with footnotes, which renders as text, CSV, HTML, LaTeX and Excel."""

from __future__ import annotations

import os
import textwrap
from itertools import repeat
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cpmgee.exceptions import check_choice
from cpmgee.formats.csv import csv_text
from cpmgee.formats.excel import workbook
from cpmgee.formats.html import page, tagged
from cpmgee.formats.latex import latex, tabular
from cpmgee.formats.text import WIDTH, Cells, number


class Table(pd.DataFrame):
    """A DataFrame that also renders itself for a report.

    Numbers have four significant digits, unless they have been rounded. The LaTeX needs the
    ``booktabs`` package.

    Attributes
    ----------
    footnotes : tuple of str
        What is shown under the table, when it is printed too. They stay with any part of it.
    """

    _metadata: ClassVar[list[str]] = ["footnotes"]
    footnotes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def __repr__(self) -> str:
        return self._noted(super().__repr__())

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and html + tagged(self.footnotes, repeat("p"))

    def as_text(self) -> str:
        """Return the table as text."""
        return self._noted(self.to_string(formatters=self._writers(), float_format=number))

    def as_html(self) -> str:
        """Return the table as HTML."""
        notes = tagged(self.footnotes, repeat("p"))
        return self.to_html(formatters=self._writers(), float_format=number) + notes

    def as_csv(self) -> str:
        """Return the table as CSV, in which no label is a formula to a spreadsheet."""
        return csv_text([row for part in self._cells() for row in part])

    def as_latex(self) -> str:
        """Return the table as a LaTeX ``tabular``."""
        alignment = "l" * self.index.nlevels + "r" * self.shape[1]
        return tabular(*self._cells(), alignment) + self._latex_notes()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file, in the format that its suffix names.

        Parameters
        ----------
        path : str or path-like
            Ending in ``.tex``, ``.html`` (which Word opens), ``.xlsx``, ``.csv`` or ``.txt``.
        """
        path = Path(path)
        texts = {
            ".tex": self.as_latex,
            ".html": lambda: page(path.stem, self.as_html()),
            ".csv": self.as_csv,
            ".txt": self.as_text,
        }
        if check_choice("suffix", path.suffix, [*texts, ".xlsx"]) == ".xlsx":
            workbook(*self._cells(numbers=True), self.footnotes).save(path)
        else:
            path.write_text(texts[path.suffix.lower()]().rstrip("\n") + "\n", encoding="utf-8")

    def to_latex(self, *args: Any, **keywords: Any) -> Any:
        """Do as pandas does, but escape the labels unless told not to."""
        if keywords.pop("escape", True) is False:
            return super().to_latex(*args, escape=False, **keywords)

        def escape(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return type(value)(map(escape, value))
            return latex(value) if isinstance(value, str | pd.Interval) else value

        table = pd.DataFrame(self).apply(
            lambda column: (
                column.astype(object).map(escape) if column.dtype.kind in "OUT" else column
            )
        )
        for axis, labels in enumerate(self.axes):
            escaped = labels.to_flat_index().astype(object).map(escape)
            table = table.set_axis(escaped.set_names(escape(list(labels.names))), axis=axis)
        keywords |= {
            name: escape(keywords[name]) for name in keywords.keys() & {"columns", "header"}
        }
        if isinstance(formatters := keywords.get("formatters"), dict):
            keywords["formatters"] = {escape(name): one for name, one in formatters.items()}
        return table.to_latex(*args, escape=False, **{"multirow": False, **keywords})

    def _noted(self, text: str) -> str:
        return "\n".join([text, *(textwrap.fill(note, WIDTH) for note in self.footnotes)])

    def _latex_notes(self) -> str:
        notes = " ".join(map(latex, self.footnotes))
        return f"\n\n\\smallskip\\noindent{{\\footnotesize {notes}\\par}}" * bool(notes)

    def _writers(self) -> list[Any]:
        """Return the format of each column of floats that has been rounded, and else None."""
        floats = np.flatnonzero(self.dtypes == np.float64)
        common, writers = _decimals(self.iloc[:, floats].to_numpy()), []
        for place in range(self.shape[1]):
            decimals = _decimals(self.iloc[:, place].to_numpy()) if place in floats else None
            digits = decimals if common is None else common
            writers.append(None if decimals is None else f"{{:.{digits}f}}".format)
        return writers

    def _cells(self, numbers: bool = False) -> tuple[Cells, Cells]:
        """Return the rows of the head and of the body, with ``numbers`` left unwritten if asked."""
        depth, columns = self.index.nlevels, self.columns
        heads = [
            [""] * depth + _first_of_runs(columns.get_level_values(level))
            for level in range(columns.nlevels - 1)
        ]
        heads.append([*(name or "" for name in self.index.names), *columns.get_level_values(-1)])
        labels = (label if depth > 1 else [label] for label in self.index)
        stubs = ([f"{one:.7g}" if isinstance(one, float) else one for one in row] for row in labels)
        writers = [float if numbers else writer or number for writer in self._writers()]
        body = (
            [
                write(cell) if isinstance(cell, float) else cell
                for write, cell in zip(writers, row, strict=True)
            ]
            for row in self.itertuples(index=False)
        )
        return heads, [[*stub, *cells] for stub, cells in zip(stubs, body, strict=True)]


class TableReport:
    """A result that renders as its ``table``, and any ``note`` under it."""

    table: Table
    note = ""

    def as_text(self) -> str:
        """Return the table as text."""
        return self.table.as_text() + f"\n{textwrap.fill(self.note, WIDTH)}" * bool(self.note)

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.table.as_html() + tagged([self.note], ["p"]) * bool(self.note)

    def as_latex(self) -> str:
        """Return the table as LaTeX."""
        return self.table.as_latex() + f"\n\n{latex(self.note)}" * bool(self.note)

    _repr_html_ = as_html


def _decimals(values: Any) -> int | None:
    """Return the decimals to which numbers have been rounded, or None if they have not been."""
    known = values[np.isfinite(values)]
    rounded = (digits for digits in range(7) if (np.round(known, digits) == known).all())
    return next(rounded, None) if np.abs(known).max(initial=0.0) < 1e7 else None


def _first_of_runs(labels: pd.Index) -> list[Any]:
    return [label if at == 0 or label != labels[at - 1] else "" for at, label in enumerate(labels)]
