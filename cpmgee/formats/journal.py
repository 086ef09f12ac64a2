"""A table of text, laid out as journals print it."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from cpmgee.formats.csv import csv_text
from cpmgee.formats.html import escaped, for_notebook
from cpmgee.formats.latex import latex, tabular
from cpmgee.formats.table import Table, index_of
from cpmgee.formats.text import Cells, one_line

_RULE = "1px solid black"


class JournalTable(Table):
    """A `Table` of text, with headings, indented categories and footnotes.

    Its index has two levels, the heading and the category. ``save`` writes it for LaTeX, Word or
    Excel.
    """

    @property
    def _constructor(self) -> type[JournalTable]:
        return JournalTable

    @classmethod
    def of(
        cls, keys: Sequence[tuple[str, str]], columns: Mapping[Any, Any], notes: Sequence[str]
    ) -> JournalTable:
        """Build one from its rows' headings and categories, its columns and its footnotes."""
        table = cls(dict(columns), index_of(keys), dtype=object)
        table.footnotes = tuple(dict.fromkeys(notes))
        return table

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return for_notebook(self.as_html())

    def as_csv(self) -> str:
        """Return the table as CSV, with its footnotes in rows of their own."""
        return super().as_csv() + csv_text(
            [[note, *[""] * self.shape[1]] for note in self.footnotes]
        )

    def _text(self) -> str:
        heads, body = ([list(map(one_line, row)) for row in part] for part in self._cells())
        widths = [max(map(len, column)) for column in zip(*heads, *body, strict=True)]
        head, rows = (
            ["  ".join(map(str.ljust, row, widths)) for row in part] for part in (heads, body)
        )
        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        notes = [textwrap.fill(note, max(len(rule), 60)) for note in self.footnotes]
        return "\n".join(line.rstrip() for line in [rule, *head, rule, *rows, rule, *notes])

    def as_html(self) -> str:
        """Return the table as HTML, with its style inline so that Word keeps it."""
        heads, body = self._cells()
        lines = ['<table style="border-collapse: collapse">']
        for place, row in enumerate([*heads, *body]):
            tag, cells = "th" if place < len(heads) else "td", []
            edges = ""
            if place in (0, len(heads)):
                edges += f"border-top: {_RULE}; "
            if place == len(heads) + len(body) - 1:
                edges += f"border-bottom: {_RULE}; "
            for column, (text, span) in enumerate(_spans(row, place < len(heads) - 1)):
                indent, side = 18 if text.startswith(" ") else 6, "center" if column else "left"
                style = f"{edges}padding: 2pt 6pt 2pt {indent}pt; text-align: {side}"
                if len(text) < 40:
                    style += "; white-space: nowrap"
                spanned = f' colspan="{span}"' if span > 1 else ""
                cells.append(f'<{tag}{spanned} style="{style}">{escaped(text.strip())}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        notes = (f'<p style="font-size: smaller">{escaped(note)}</p>' for note in self.footnotes)
        return "\n".join([*lines, "</table>", *notes])

    def as_latex(self) -> str:
        """Return the table as a LaTeX ``tabular``, with its footnotes after it."""

        def cells(row: Sequence[Any], merged: bool) -> list[str]:
            return [
                rf"\multicolumn{{{span}}}{{c}}{{{latex(text)}}}"
                if span > 1
                else (r"\quad " if text.startswith(" ") else "") + latex(text.strip())
                for text, span in _spans(row, merged)
            ]

        heads, body = self._cells()
        heads = [cells(row, place < len(heads) - 1) for place, row in enumerate(heads)]
        text = tabular(heads, [cells(row, False) for row in body], "l" + "c" * self.shape[1], str)
        return text + self._latex_notes()

    def _cells(self, for_programs: bool = False, numbers: bool = False) -> tuple[Cells, Cells]:
        """Give each heading a row of its own, and indent its categories under it."""
        heads, body = super()._cells()
        depth, rows = self.index.nlevels, []
        for heading, run in groupby(body, key=lambda row: row[0]):
            own = [(", ".join(filter(None, map(str, row[1:depth]))), row[depth:]) for row in run]
            if len(own) == 1:
                rows.append([", ".join(filter(None, [str(heading), own[0][0]])), *own[0][1]])
                continue
            rows.append([heading, *[""] * self.shape[1]])
            rows += [[f"  {category}", *cells] for category, cells in own]
        return [["", *row[depth:]] for row in heads], rows


def _spans(row: Sequence[Any], merged: bool) -> list[tuple[str, int]]:
    """Return a row's texts with their spans. A ``merged`` heading takes the blanks after it."""
    found: list[tuple[str, int]] = []
    for text in map(str, row):
        if merged and not text and len(found) > 1:
            found[-1] = (found[-1][0], found[-1][1] + 1)
        else:
            found.append((text, 1))
    return found
