"""`Table`: a DataFrame with footnotes, which renders as text, CSV, HTML, LaTeX and Excel."""

from __future__ import annotations

import os
import shutil
import textwrap
from collections.abc import Callable, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from cpmgee.exceptions import InputError, check_choice
from cpmgee.formats.columns import writers
from cpmgee.formats.csv import csv_text
from cpmgee.formats.excel import keep_as_text, storable, workbook
from cpmgee.formats.html import for_notebook, page, tagged
from cpmgee.formats.latex import latex, tabular
from cpmgee.formats.text import WIDTH, Cells, exact, number, printable

#: The keywords of ``to_excel`` that say how to open the file.
_OPENING = {"engine", "engine_kwargs", "storage_options"}
_WORD = (".docx", ".doc", ".rtf")
#: The columns that a terminal shows. It wraps them, where pandas would hide those that do not fit.
_MOST_COLUMNS = 20


class Table(pd.DataFrame):
    """A DataFrame that also renders itself for a report.

    Numbers have four significant digits, or more if an interval's limits need them to differ, and
    p-values have three decimals. Numbers that have been rounded keep their decimals. The LaTeX
    needs the ``booktabs`` package.

    Attributes
    ----------
    footnotes : tuple of str
        What is shown under the table, when it is printed too. They stay with any part of it.
    """

    _metadata: ClassVar[list[str]] = ["footnotes", "_statistic"]
    footnotes: tuple[str, ...] = ()
    #: The distribution of the column "statistic", which its heading then names.
    _statistic = ""

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def __repr__(self) -> str:
        return self._for_console(Table._shown_text)

    def _repr_html_(self) -> str | None:
        if not pd.get_option("display.notebook_repr_html"):
            return None
        if _pandas_is_set():
            return for_notebook(pd.DataFrame._repr_html_(self._headed()) or "", self.footnotes)
        limits, formats = self._limits(), writers(self._ends())
        html = self._headed().to_html(
            formatters=formats, float_format=number, notebook=True, **limits
        )
        return for_notebook(html, self.footnotes)

    def as_text(self) -> str:
        """Return the table as text, with any sign that the console lacks spelt out or escaped."""
        return self._for_console(type(self)._text)

    def as_html(self) -> str:
        """Return the table as HTML."""
        notes = tagged(self.footnotes, repeat("p"))
        table = self._exact()._headed()
        return table.to_html(formatters=writers(self), float_format=number) + notes

    def as_csv(self) -> str:
        """Return the table as CSV, in which no label is a formula to a spreadsheet."""
        return csv_text([row for part in self._cells(for_programs=True) for row in part])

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
        if path.suffix.lower() in _WORD:
            raise InputError(
                f"A table cannot be saved as {path.suffix}, but Word opens .html and keeps the "
                f"layout. Save it as {path.with_suffix('.html').name!r}, and open that in Word."
            )
        texts = {
            ".tex": self.as_latex,
            ".html": lambda: page(path.stem, self.as_html()),
            ".csv": self.as_csv,
            ".txt": self._text,
        }
        if check_choice("suffix", path.suffix, [*texts, ".xlsx"]) == ".xlsx":
            workbook(*self._cells(for_programs=True, numbers=True), self.footnotes).save(path)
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
        return self._noted(self._exact()._spaced(writers(self)))

    def _shown_text(self) -> str:
        """Return the text, cut to the size that pandas' options ask for."""
        if _pandas_is_set():
            return self._noted(pd.DataFrame.__repr__(self._headed()))
        width = pd.get_option("display.width")
        if not width or pd.get_option("display.max_columns") == 0:
            width = shutil.get_terminal_size().columns
        text = self._spaced(
            writers(self._ends()),
            line_width=width if pd.get_option("display.expand_frame_repr") else None,
            max_colwidth=pd.get_option("display.max_colwidth"),
            **self._limits(),
        )
        return self._noted(text)

    def _limits(self) -> dict[str, Any]:
        """Return the rows and columns to show, as keywords of ``to_string`` and ``to_html``."""
        rows, fewer, columns, dimensions = (
            pd.get_option(f"display.{name}")
            for name in ("max_rows", "min_rows", "max_columns", "show_dimensions")
        )
        if rows and fewer and len(self) > rows:
            rows = min(rows, fewer)
        columns = _MOST_COLUMNS if columns == 0 else columns
        return {"max_rows": rows, "max_cols": columns, "show_dimensions": dimensions}

    def _ends(self) -> Table:
        """Return the first and last rows, among which are all that are shown."""
        rows = self._limits()["max_rows"]
        return self.iloc[[*range(rows), *range(-rows, 0)]] if rows and len(self) > rows else self

    def _spaced(self, formats: list[Any], **limits: Any) -> str:
        """Write the columns two spaces apart. Given formats, pandas would leave one."""
        table = self._headed()
        return table.to_string(
            formatters=[write and _after_space(write) for write in formats],
            float_format=_after_space(number),
            col_space=[len(str(name)) + 1 for name in table.columns.get_level_values(-1)],
            **limits,
        )

    def _headed(self) -> Table:
        """Return the table with the headings that a reader sees."""
        if not self._statistic:
            return self
        return self.rename(columns={"statistic": f"statistic ({self._statistic})"})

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

    def _cells(self, for_programs: bool = False, numbers: bool = False) -> tuple[Cells, Cells]:
        """Return the rows of the head and of the body, with ``numbers`` left unwritten if asked.

        ``for_programs``, columns keep their names, and the empty corner names any statistic.
        """
        depth, columns = self.index.nlevels, (self if for_programs else self._headed()).columns
        heads = [
            [""] * depth + _first_of_runs(columns.get_level_values(level))
            for level in range(columns.nlevels - 1)
        ]
        heads.append([*(name or "" for name in self.index.names), *columns.get_level_values(-1)])
        if self._statistic and "statistic" in heads[-1] and not heads[-1][0]:
            heads[-1][0] = f"{self._statistic} test"
        labels = zip(*_levels(self._exact().index), strict=True)
        stubs = (
            [exact([one])[0] if isinstance(one, float) else one for one in row] for row in labels
        )
        formats = [float if numbers else write or number for write in writers(self, for_programs)]
        body = (
            [
                write(cell) if isinstance(cell, float) else cell
                for write, cell in zip(formats, row, strict=True)
            ]
            for row in self.itertuples(index=False)
        )
        return heads, [[*stub, *cells] for stub, cells in zip(stubs, body, strict=True)]


def index_of(keys: Sequence[tuple[Any, ...]]) -> pd.MultiIndex:
    """Return an index whose levels are in the order of its rows, which pandas takes as sorted."""
    each = (pd.factorize(pd.Index(one, dtype=object)) for one in zip(*keys, strict=True))
    codes, levels = zip(*each, strict=True)
    return pd.MultiIndex(levels, codes)


def noted(table: Table, *notes: str) -> Table:
    """Put notes before a table's other footnotes, and return it."""
    table.footnotes = (*notes, *table.footnotes)
    return table


def of_tests(table: Table, statistic: str) -> Table:
    """Have every rendering of a table name its ``statistic``, such as "F", and return it."""
    table._statistic = statistic
    return table


def _pandas_is_set() -> bool:
    """Say whether the user has told pandas how to show numbers or large tables."""
    usual = {"float_format": None, "precision": 6, "large_repr": "truncate"}
    return any(pd.get_option(f"display.{name}") != value for name, value in usual.items())


def _after_space(write: Callable[[Any], str]) -> Callable[[Any], str]:
    return lambda value: f" {write(value)}"


def _levels(labels: pd.Index) -> list[pd.Index]:
    return [labels.get_level_values(level) for level in range(labels.nlevels)]


def _joined(levels: list[pd.Index], names: Any) -> pd.Index:
    """Undo `_levels`."""
    if len(levels) == 1:
        return levels[0].rename(names[0])
    return pd.MultiIndex.from_arrays(levels, names=names)


def _first_of_runs(labels: pd.Index) -> list[Any]:
    return [label if at == 0 or label != labels[at - 1] else "" for at, label in enumerate(labels)]
