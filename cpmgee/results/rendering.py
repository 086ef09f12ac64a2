"""Tables as text, CSV, HTML, LaTeX and Excel, in which a user's labels are never markup.

Each format has one function through which every cell passes: `_csv`, `_html`, `latex` and
`cpmgee.results.excel.workbook`.
"""

from __future__ import annotations

import csv
import html
import io
import os
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from cpmgee.exceptions import check_choice
from cpmgee.results.excel import workbook

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "\u2264": r"\ensuremath{\le}",
    "\u2265": r"\ensuremath{\ge}",
    "\u2212": r"\ensuremath{-}",
    "\u00d7": r"\ensuremath{\times}",
    "\u0394": r"\ensuremath{\Delta}",
    **{
        letter: rf"\ensuremath{{\{unicodedata.name(letter).split()[-1].lower()}}}".replace(
            "md", "mbd"
        )
        for letter in map(chr, range(0x3B1, 0x3CA))
        if letter != "\u03bf"  # LaTeX has no omicron.
    },
}
_WIDTH = 78
_PAGE = """<!DOCTYPE html>
<html><head><meta charset="utf-8"><title>{}</title></head><body>
{}
</body></html>"""
Cells = Sequence[Sequence[Any]]


class Table(pd.DataFrame):
    """A DataFrame that also renders itself for a report.

    Numbers have four significant digits, unless they have been rounded. The LaTeX needs the
    ``booktabs`` package.

    Attributes
    ----------
    footnotes : tuple of str
        What the renderings show under the table.
    """

    _metadata: ClassVar[list[str]] = ["footnotes"]
    footnotes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def as_text(self) -> str:
        """Return the table as text."""
        notes = (textwrap.fill(note, _WIDTH) for note in self.footnotes)
        return "\n".join([self.to_string(formatters=self._writers(), float_format=number), *notes])

    def as_html(self) -> str:
        """Return the table as HTML."""
        notes = _html(self.footnotes, repeat("p"))
        return self.to_html(formatters=self._writers(), float_format=number) + notes

    def as_csv(self) -> str:
        """Return the table as CSV, in which no label is a formula to a spreadsheet."""
        return _csv([row for part in self._cells() for row in part])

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
            ".html": lambda: _PAGE.format(html.escape(path.stem), self.as_html()),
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
        return self.table.as_text() + f"\n{textwrap.fill(self.note, _WIDTH)}" * bool(self.note)

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.table.as_html() + _html([self.note], ["p"]) * bool(self.note)

    def as_latex(self) -> str:
        """Return the table as LaTeX."""
        return self.table.as_latex() + f"\n\n{latex(self.note)}" * bool(self.note)

    _repr_html_ = as_html


class SummaryTable(SimpleTable):
    """One of a summary's ``tables``: the model's facts if it has a title, and else the slopes.

    statsmodels would pass the cells into HTML, CSV and much of LaTeX as they are.
    """

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the table as CSV."""
        return _csv([*[[self.title]] * bool(self.title), *self.data])

    def as_html(self, **fmt_dict: Any) -> str:
        """Return the table as HTML."""
        width = len(self.data[0])
        lines = [_html([self.title], ["caption"])] if self.title else []
        for place, row in enumerate(self.data):
            tags = ["th", "td"] * 2 if self.title else ["th", *["td" if place else "th"] * width]
            lines.append(f"<tr>{_html(row, tags)}</tr>")
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return the table as a LaTeX ``tabular``."""
        if self.title:
            text = tabular([], self.data, "lrlr")
        else:
            text = tabular(self.data[:1], self.data[1:], "l" + "r" * (len(self.data[0]) - 1))
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def _repr_html_(self, **fmt_dict: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **fmt_dict: Any) -> str:
        return self.as_latex_tabular(center)


class FitSummary(Summary):
    """statsmodels' `Summary` of a fit: the model, then the slopes, then notes."""

    def __init__(
        self, title: str, facts: Cells, header: list[str], slopes: Cells, notes: list[str]
    ) -> None:
        super().__init__()
        self.tables = [SummaryTable(facts, title=title), SummaryTable([header, *slopes])]
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add lines after the notes, which stay."""
        self.extra_txt = "\n".join(
            [*self._lines(), *([etext] if isinstance(etext, str) else etext)]
        )

    def as_text(self) -> str:
        """Return the summary as text."""
        facts, rows = (table.data for table in self.tables[:2])
        half = max(len(row[at]) + len(row[at + 1]) + 1 for row in facts for at in (0, 2))
        widths = [max(map(len, cells)) + 2 for cells in zip(*rows, strict=True)]
        widths[0] -= 2
        width = max(_WIDTH, 2 * half + 4, sum(widths))
        half, spare = (width - 4) // 2, (width - sum(widths)) // (len(widths) - 1)
        widths = [size + spare for size in widths[1:]]
        facts = [
            (a + b.rjust(half - len(a))).ljust(width - half) + c + d.rjust(half - len(c))
            for a, b, c, d in facts
        ]
        first, rule = width - sum(widths), "=" * width
        table = [row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths)) for row in rows]
        lines = [self.tables[0].title.center(width), rule, *facts, rule, table[0], "-" * width]
        lines += [*table[1:], rule]
        lines += [textwrap.fill(note, width, subsequent_indent="  ") for note in self._lines()]
        return "\n".join(line.rstrip() for line in lines)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        notes = _csv([[note] for note in self._lines()])
        return "".join([*(SummaryTable.as_csv(table) for table in self.tables), notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = (_html([note], ["p"]) for note in self._lines())
        return "\n".join([*map(SummaryTable.as_html, self.tables), *notes])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the ``booktabs`` package."""
        parts = [rf"\textbf{{{latex(self.tables[0].title)}}}"]
        parts += [SummaryTable.as_latex_tabular(table, center=False) for table in self.tables]
        tables = "\\begin{center}\n" + "\n\n\\medskip\n".join(parts) + "\n\\end{center}"
        return "\n\n".join([tables, *map(latex, self._lines())])

    def _lines(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


def number(value: float) -> str:
    """Write a number to four significant digits."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:#.4g}"


def short(value: Any) -> str:
    """Write a covariate's or outcome's value for a label."""
    if isinstance(value, pd.Timedelta):
        return f"{short(value / pd.Timedelta(days=1))} days"
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.6g}" if abs(value) >= 1000 else f"{value:.4g}"


def latex(text: Any) -> str:
    """Escape text for LaTeX. A leading [ or * would be read as part of the line break before it."""
    return re.sub(r"^([\[*])", r"{\1}", "".join(_LATEX.get(sign, sign) for sign in str(text)))


def tabular(heads: Cells, body: Cells, alignment: str, escape: Any = latex) -> str:
    """Return a LaTeX ``tabular`` in the style of ``booktabs``."""
    head, rows = ([" & ".join(map(escape, row)) + r" \\" for row in part] for part in (heads, body))
    top = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *head, *[r"\midrule"] * bool(head)]
    return "\n".join([*top, *rows, r"\bottomrule", r"\end{tabular}"])


def _html(cells: Iterable[Any], tags: Iterable[str]) -> str:
    tagged = zip(cells, tags, strict=False)
    return "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell, tag in tagged)


def _csv(rows: Cells) -> str:
    """Write rows as CSV, with an apostrophe before text that a spreadsheet would evaluate."""
    file, formula = io.StringIO(), re.compile(r"^(?=[-+=@\t\r])(?![-+]([\d.]+(e[-+]?\d+)?|inf)$)")
    guarded = ([formula.sub("'", str(cell)) for cell in row] for row in rows)
    csv.writer(file, lineterminator="\n").writerows(guarded)
    return file.getvalue()


def _decimals(values: Any) -> int | None:
    """Return the decimals to which numbers have been rounded, or None if they have not been."""
    known = values[np.isfinite(values)]
    rounded = (digits for digits in range(7) if (np.round(known, digits) == known).all())
    return next(rounded, None) if np.abs(known).max(initial=0.0) < 1e7 else None


def _first_of_runs(labels: pd.Index) -> list[Any]:
    return [label if at == 0 or label != labels[at - 1] else "" for at, label in enumerate(labels)]
