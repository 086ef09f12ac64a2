"""How a result shows itself in a terminal and in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpmgee.exceptions import Caution, InputError, held_warnings
from cpmgee.formats.html import for_notebook, tagged
from cpmgee.formats.table import Table
from cpmgee.formats.text import WIDTH, printable

_WARNING_STYLE = "border-left: 3px solid #d55e00; padding-left: 0.6em"


@dataclass(frozen=True)
class View:
    """What a result shows, from the top down. All of it is plain text, and none is markup.

    Attributes
    ----------
    title : str
        What the result is.
    facts : list of str
        What it is of, a line each.
    table : Table, optional
        Its numbers, with their footnotes. A long one is cut as pandas cuts it.
    cautions : list of Caution
        Warnings stand over the table, and notes under it.
    see : str
        What to ask the result for next.
    """

    title: str
    facts: Sequence[str] = ()
    table: Table | None = None
    cautions: Sequence[Caution] = ()
    see: str = ""

    def as_text(self) -> str:
        """Return the view as text."""
        warnings, notes = self._lines()
        lines = list(map(_wrapped, [self.title, *self.facts, *warnings]))
        if self.table is not None:
            lines += ["", repr(self.table)]
        return printable("\n".join([*lines, *map(_wrapped, notes)]))

    def as_html(self) -> str:
        """Return the view as HTML."""
        warnings, notes = self._lines()
        head = [tagged([self.title], ["strong"]), *(tagged([one], ["span"]) for one in self.facts)]
        parts = [f"<p>{'<br>'.join(head)}</p>"]
        parts += [f'<p style="{_WARNING_STYLE}">{tagged([one], ["span"])}</p>' for one in warnings]
        if self.table is not None:
            parts.append(self.table._repr_html_() or tagged([repr(self.table)], ["pre"]))
        return for_notebook("\n".join(parts), notes)

    def _lines(self) -> tuple[list[str], list[str]]:
        """Return the warnings, and all that goes under the table, each said once."""
        said = () if self.table is None else self.table.footnotes
        cautions = {one.text: one for one in self.cautions if one.text not in said}.values()
        notes = [one.line for one in cautions if not one.category]
        if self.see:
            notes.append(f"See {self.see}.")
        return [one.line for one in cautions if one.category], notes


class Viewable:
    """A result that shows its `_view`, which should be cheap to make.

    Showing it never warns or refuses: what the package would have said is shown instead.
    """

    def _view(self) -> View:
        raise NotImplementedError

    def __repr__(self) -> str:
        return _quiet_view(self).as_text()

    def __str__(self) -> str:
        return repr(self)  # A base class from statsmodels has its own.

    def _repr_html_(self) -> str:
        return _quiet_view(self).as_html()


class TableReport(Viewable):
    """A result that renders as its ``table``, and any ``note`` under it."""

    table: Table
    note = ""
    _title: str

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

    def _view(self) -> View:
        return View(self._title, table=self._with_note())


def _quiet_view(result: Viewable) -> View:
    with held_warnings() as held, np.errstate(all="ignore"):
        try:
            view = result._view()
        except InputError as error:
            view = View(type(result).__name__, [str(error)])
    return replace(view, cautions=[*view.cautions, *held])


def _wrapped(line: str) -> str:
    return textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
