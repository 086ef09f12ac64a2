"""Tables as text, HTML and LaTeX, in which a user's labels are never markup."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}
_WIDTH = 78
_Cells = list[list[str]]


class Table(pd.DataFrame):
    """A DataFrame that also renders itself for a report.

    The LaTeX needs the ``booktabs`` package.
    """

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def as_text(self) -> str:
        """Return the table as text, with numbers to four significant digits."""
        return self.to_string(float_format=number)

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.to_html(float_format=number)

    def as_latex(self) -> str:
        """Return the table as a LaTeX ``tabular``."""
        depth = self.index.nlevels
        heads = [
            [""] * depth + _first_of_runs(self.columns.get_level_values(level))
            for level in range(self.columns.nlevels - 1)
        ]
        heads.append(
            [*(name or "" for name in self.index.names), *self.columns.get_level_values(-1)]
        )
        body = [
            [
                *(label if depth > 1 else [label]),
                *(number(cell) if isinstance(cell, float) else cell for cell in cells),
            ]
            for label, cells in zip(self.index, self.itertuples(index=False), strict=True)
        ]
        return _tabular(heads, body, "l" * depth + "r" * self.shape[1])

    def to_latex(self, *args: Any, **keywords: Any) -> Any:
        """Do as pandas does, but escape the labels unless told not to."""
        return super().to_latex(*args, **{"escape": True, **keywords})


class TableReport:
    """A result that renders as its ``table``."""

    table: Table

    def as_text(self) -> str:
        """Return the table as text."""
        return self.table.as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.table.as_html()

    def as_latex(self) -> str:
        """Return the table as LaTeX."""
        return self.table.as_latex()

    _repr_html_ = as_html


class FitSummary(Summary):
    """statsmodels' `Summary` of a fit: the model, then the slopes, then notes.

    statsmodels passes cells and notes into HTML, and much of LaTeX, as they are. So the three
    formats are written here.
    """

    def __init__(
        self, title: str, facts: _Cells, header: list[str], slopes: _Cells, notes: list[str]
    ) -> None:
        super().__init__()
        self._title, self._facts, self._header = title, facts, header
        self._slopes, self._notes = slopes, notes
        self.tables = [SimpleTable(facts, title=title), SimpleTable([header, *slopes])]
        self.extra_txt = "\n".join(notes) or None

    def as_text(self) -> str:
        """Return the summary as text."""
        half = max(len(row[at]) + len(row[at + 1]) + 1 for row in self._facts for at in (0, 2))
        rows = [self._header, *self._slopes]
        widths = [max(map(len, cells)) + 2 for cells in zip(*rows, strict=True)]
        widths[0] -= 2
        width = max(_WIDTH, 2 * half + 4, sum(widths))
        half, spare = (width - 4) // 2, (width - sum(widths)) // (len(widths) - 1)
        widths = [size + spare for size in widths[1:]]
        facts = [
            (a + b.rjust(half - len(a))).ljust(width - half) + c + d.rjust(half - len(c))
            for a, b, c, d in self._facts
        ]
        first = width - sum(widths)
        table = [row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths)) for row in rows]
        notes = [textwrap.fill(note, width, subsequent_indent="  ") for note in self._notes]
        rule = "=" * width
        lines = [self._title.center(width), rule, *facts, rule, table[0], "-" * width]
        lines += [*table[1:], rule, *notes]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""

        def row(cells: list[str], tags: Sequence[str]) -> str:
            tagged = zip(map(html.escape, cells), tags, strict=False)
            return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell, tag in tagged) + "</tr>"

        return "\n".join(
            [
                f'<table class="simpletable">\n<caption>{html.escape(self._title)}</caption>',
                *(row(cells, ["th", "td"] * 2) for cells in self._facts),
                '</table>\n<table class="simpletable">',
                row(self._header, ["th"] * len(self._header)),
                *(row(cells, ["th"] + ["td"] * len(cells)) for cells in self._slopes),
                "</table>",
                *(f"<p>{html.escape(note)}</p>" for note in self._notes),
            ]
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the ``booktabs`` package."""
        parts = [
            rf"\textbf{{{latex(self._title)}}}",
            _tabular([], self._facts, "lrlr"),
            _tabular([self._header], self._slopes, "l" + "r" * (len(self._header) - 1)),
        ]
        tables = "\\begin{center}\n" + "\n\n\\medskip\n".join(parts) + "\n\\end{center}"
        return "\n\n".join([tables, *map(latex, self._notes)])


def number(value: float) -> str:
    """Write a number to four significant digits."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:#.4g}"


def short(value: Any) -> str:
    """Write a covariate's or outcome's value for a label."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.6g}" if abs(value) >= 1000 else f"{value:.4g}"


def latex(text: Any) -> str:
    """Escape text for LaTeX. A leading [ or * would be read as part of the line break before it."""
    return re.sub(r"^([\[*])", r"{\1}", "".join(_LATEX.get(sign, sign) for sign in str(text)))


def _tabular(heads: Sequence[Sequence[Any]], body: Sequence[Sequence[Any]], alignment: str) -> str:
    head, rows = ([" & ".join(map(latex, row)) + r" \\" for row in part] for part in (heads, body))
    top = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *head, *[r"\midrule"] * bool(head)]
    return "\n".join([*top, *rows, r"\bottomrule", r"\end{tabular}"])


def _first_of_runs(labels: pd.Index) -> list[Any]:
    return [label if at == 0 or label != labels[at - 1] else "" for at, label in enumerate(labels)]
