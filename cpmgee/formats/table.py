"""`Table`: a DataFrame with footnotes, which renders as text, CSV, HTML, LaTeX and Excel."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable
from itertools import repeat
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cpmgee.exceptions import check_choice
from cpmgee.formats.csv import csv_text
from cpmgee.formats.excel import keep_as_text, storable, workbook
from cpmgee.formats.html import page, tagged
from cpmgee.formats.latex import latex, tabular
from cpmgee.formats.text import WIDTH, Cells, exact, number, printable

#: The keywords of ``to_excel`` that say how to open the file.
_OPENING = {"engine", "engine_kwargs", "storage_options"}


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
        return self._for_console(lambda table: table._noted(pd.DataFrame.__repr__(table)))

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and html + tagged(self.footnotes, repeat("p"))

    def as_text(self) -> str:
        """Return the table as text, with any sign that the console lacks spelt out or escaped."""
        return self._for_console(type(self)._text)

    def as_html(self) -> str:
        """Return the table as HTML."""
        notes = tagged(self.footnotes, repeat("p"))
        return self._exact().to_html(formatters=self._writers(), float_format=number) + notes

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
            Ending in ``.tex``, ``.html`` (which Word opens), ``.xlsx``, ``.csv`` or ``.txt``. All
            have the footnotes but a CSV of numbers, which is for programs to read. A CSV that is
            not plain ASCII starts with the byte-order mark that Excel needs.
        """
        path = Path(path)
        texts = {
            ".tex": self.as_latex,
            ".html": lambda: page(path.stem, self.as_html()),
            ".csv": self.as_csv,
            ".txt": self._text,
        }
        if check_choice("suffix", path.suffix, [*texts, ".xlsx"]) == ".xlsx":
            workbook(*self._cells(numbers=True), self.footnotes).save(path)
            return
        text = texts[path.suffix.lower()]().rstrip("\n") + "\n"
        if path.suffix.lower() == ".csv" and not text.isascii():
            text = f"\ufeff{text}"  # Without this mark, Excel assumes the system's code page.
        path.write_text(text, encoding="utf-8", errors="replace")

    def to_excel(self, excel_writer: Any, *args: Any, **keywords: Any) -> None:
        """Do as pandas does, but keep labels as text and long ids whole."""
        table = self._mapped(storable)
        labels = [*table.index.names, *table.columns.names, *table.to_numpy(object).flat]
        labels += [one for axis in table.axes for level in _levels(axis) for one in level]
        formulas = {one for one in labels if isinstance(one, str) and one.startswith("=")}
        if not formulas:
            pd.DataFrame.to_excel(table, excel_writer, *args, **keywords)
        elif isinstance(excel_writer, pd.ExcelWriter):
            pd.DataFrame.to_excel(table, excel_writer, *args, **keywords)
            keep_as_text(excel_writer, formulas)
        else:
            opening = {name: keywords.pop(name) for name in keywords.keys() & _OPENING}
            if not str(excel_writer).endswith(".ods"):
                opening.setdefault("engine", "openpyxl")
            with pd.ExcelWriter(excel_writer, **opening) as writer:
                table.to_excel(writer, *args, **keywords)

    def to_latex(self, *args: Any, **keywords: Any) -> Any:
        """Do as pandas does, but escape the labels unless told not to."""
        if keywords.pop("escape", True) is False:
            return super().to_latex(*args, escape=False, **keywords)

        def escape(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return type(value)(map(escape, value))
            return latex(value) if isinstance(value, str | pd.Interval) else value

        table = pd.DataFrame(self._mapped(escape))
        keywords |= {
            name: escape(keywords[name]) for name in keywords.keys() & {"columns", "header"}
        }
        if isinstance(formatters := keywords.get("formatters"), dict):
            keywords["formatters"] = {escape(name): one for name, one in formatters.items()}
        return table.to_latex(*args, escape=False, **{"multirow": False, **keywords})

    def _text(self) -> str:
        return self._noted(self._exact().to_string(formatters=self._writers(), float_format=number))

    def _for_console(self, write: Callable[[Any], str]) -> str:
        """Write the table, with signs replaced first so that its columns still line up."""
        if (text := write(self)) == printable(text):
            return text
        plain = self._mapped(lambda one: printable(one) if isinstance(one, str) else one)
        return printable(write(plain))

    def _mapped(self, change: Callable[[Any], Any]) -> Table:
        """Return a copy with a function applied to each label, and each cell but the floats."""
        table = self.copy()
        for place, kind in enumerate(self.dtypes):
            if kind.kind != "f":
                table.isetitem(place, self.iloc[:, place].astype(object).map(change))
        for axis, labels in enumerate(self.axes):
            levels = [one.astype(object).map(change) for one in _levels(labels)]
            table = table.set_axis(_joined(levels, list(map(change, labels.names))), axis=axis)
        return table

    def _exact(self) -> Table:
        """Return the table with the floats that name its rows written out."""
        levels = [
            pd.Index(exact(one.tolist())) if one.dtype.kind == "f" else one
            for one in _levels(self.index)
        ]
        return self.set_axis(_joined(levels, self.index.names))

    def _noted(self, text: str) -> str:
        return "\n".join([text, *(textwrap.fill(note, WIDTH) for note in self.footnotes)])

    def _latex_notes(self) -> str:
        notes = " ".join(map(latex, self.footnotes))
        return f"\n\n\\smallskip\\noindent{{\\footnotesize {notes}\\par}}" if notes else ""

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
        labels = zip(*_levels(self._exact().index), strict=True)
        stubs = (
            [exact([one])[0] if isinstance(one, float) else one for one in row] for row in labels
        )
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
        return self._with_note().as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self._with_note().as_html()

    def as_latex(self) -> str:
        """Return the table as LaTeX."""
        return self._with_note().as_latex()

    def _with_note(self) -> Table:
        table = self.table.copy()
        if self.note:
            table.footnotes = (*table.footnotes, self.note)
        return table

    _repr_html_ = as_html


def _decimals(values: Any) -> int | None:
    """Return the decimals to which numbers have been rounded, or None if they have not been."""
    known = values[np.isfinite(values)]
    if (known == np.rint(known)).all() and np.abs(known).max(initial=0.0) <= 2**53:
        return 0  # They may be ids, which need all their digits.
    rounded = (digits for digits in range(7) if (np.round(known, digits) == known).all())
    return next(rounded, None) if np.abs(known).max(initial=0.0) < 1e7 else None


def _levels(labels: pd.Index) -> list[pd.Index]:
    return [labels.get_level_values(level) for level in range(labels.nlevels)]


def _joined(levels: list[pd.Index], names: Any) -> pd.Index:
    """Undo `_levels`."""
    if len(levels) == 1:
        return levels[0].rename(names[0])
    return pd.MultiIndex.from_arrays(levels, names=names)


def _first_of_runs(labels: pd.Index) -> list[Any]:
    return [label if at == 0 or label != labels[at - 1] else "" for at, label in enumerate(labels)]
