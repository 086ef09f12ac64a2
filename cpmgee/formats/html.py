"""Cells as HTML, in which no label is markup."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

_PAGE = """<!DOCTYPE html>
<html><head><meta charset="utf-8"><title>{}</title></head><body>
{}
</body></html>"""
_NOTE_STYLE = "font-size: smaller; margin: 0.3em 0; max-width: 60em"


def page(title: str, body: str) -> str:
    """Return a whole document."""
    return _PAGE.format(html.escape(title), body)


def tagged(cells: Iterable[Any], tags: Iterable[str]) -> str:
    """Put each cell in its tag."""
    pairs = zip(cells, tags, strict=False)
    return "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell, tag in pairs)


def for_notebook(body: str, notes: Iterable[str] = ()) -> str:
    """Set notes under some HTML, and keep a notebook from reading "$5 to $9" as mathematics."""
    small = (f'<p style="{_NOTE_STYLE}">{html.escape(note)}</p>' for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}{"".join(small)}</div>'


def escaped(text: str) -> str:
    """Escape text as plain ASCII, which reads the same whatever encoding a program assumes."""
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()
