"""statsmodels' summary of a fit, in which a user's labels are never markup."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from cpmgee.formats.csv import csv_text
from cpmgee.formats.html import for_notebook, tagged
from cpmgee.formats.latex import latex, tabular
from cpmgee.formats.text import WIDTH, Cells, one_line, printable


class SummaryTable(SimpleTable):
    """One of a summary's ``tables``: the model's facts if it has a title, and else the slopes.

    statsmodels would pass the cells into HTML, CSV and much of LaTeX as they are.
    """

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the table as CSV."""
        return csv_text([[self.title], *self.data] if self.title else self.data)

    def __str__(self) -> str:
        return printable(super().__str__())

    def as_html(self, **fmt_dict: Any) -> str:
        """Return the table as HTML."""
        width = len(self.data[0])
        lines = [tagged([self.title], ["caption"])] if self.title else []
        for place, row in enumerate(self.data):
            tags = ["th", "td"] * 2 if self.title else ["th", *["td" if place else "th"] * width]
            lines.append(f"<tr>{tagged(row, tags)}</tr>")
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return the table as a LaTeX ``tabular``."""
        if self.title:
            text = tabular([], self.data, "lrlr")
        else:
            text = tabular(self.data[:1], self.data[1:], "l" + "r" * (len(self.data[0]) - 1))
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def _repr_html_(self, **fmt_dict: Any) -> str:
        return for_notebook(self.as_html())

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
        """Return the summary as text, with any sign that the console lacks spelt out or escaped."""
        facts, rows = (
            [[printable(one_line(cell)) for cell in row] for row in table.data]
            for table in self.tables[:2]
        )
        half = max(len(row[at]) + len(row[at + 1]) + 1 for row in facts for at in (0, 2))
        widths = [max(map(len, cells)) + 2 for cells in zip(*rows, strict=True)]
        widths[0] -= 2
        width = max(WIDTH, 2 * half + 4, sum(widths))
        half, spare = (width - 4) // 2, (width - sum(widths)) // (len(widths) - 1)
        widths = [size + spare for size in widths[1:]]
        pairs = [
            (a + b.rjust(half - len(a))).ljust(width - half) + c + d.rjust(half - len(c))
            for a, b, c, d in facts
        ]
        first, rule = width - sum(widths), "=" * width
        table = [row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths)) for row in rows]
        lines = [self.tables[0].title.center(width), rule, *pairs, rule, table[0], "-" * width]
        lines += [*table[1:], rule]
        lines += [textwrap.fill(note, width, subsequent_indent="  ") for note in self._lines()]
        return printable("\n".join(line.rstrip() for line in lines))

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        notes = csv_text([[note] for note in self._lines()])
        return "".join([*(SummaryTable.as_csv(table) for table in self.tables), notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = (tagged([note], ["p"]) for note in self._lines())
        return "\n".join([*map(SummaryTable.as_html, self.tables), *notes])

    def _repr_html_(self) -> str:
        return for_notebook("\n".join(map(SummaryTable.as_html, self.tables)), self._lines())

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the ``booktabs`` package."""
        parts = [rf"\textbf{{{latex(self.tables[0].title)}}}"]
        parts += [SummaryTable.as_latex_tabular(table, center=False) for table in self.tables]
        tables = "\\begin{center}\n" + "\n\n\\medskip\n".join(parts) + "\n\\end{center}"
        return "\n\n".join([tables, *map(latex, self._lines())])

    def _lines(self) -> list[str]:
        return (self.extra_txt or "").splitlines()
