"""Cells as LaTeX. Every cell passes through `latex`, so that no label is markup."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

from cpmgee.formats.text import Cells

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **dict.fromkeys(map(chr, range(32)), " "),
    "\u2264": r"\ensuremath{\le}",
    "\u2265": r"\ensuremath{\ge}",
    "\u2212": r"\ensuremath{-}",
    "\u00d7": r"\ensuremath{\times}",
    "\u00b1": r"\ensuremath{\pm}",
    "\u221e": r"\ensuremath{\infty}",
    "\u0394": r"\ensuremath{\Delta}",
    **{
        letter: rf"\ensuremath{{\{unicodedata.name(letter).split()[-1].lower()}}}".replace(
            "md", "mbd"
        )
        for letter in map(chr, range(0x3B1, 0x3CA))
        if letter != "\u03bf"  # LaTeX has no omicron.
    },
}


def latex(text: Any) -> str:
    """Escape text for LaTeX. A leading [ or * would be read as part of the line break before it."""
    return re.sub(r"^([\[*])", r"{\1}", "".join(_LATEX.get(sign, sign) for sign in str(text)))


def tabular(heads: Cells, body: Cells, alignment: str, escape: Any = latex) -> str:
    """Return a LaTeX ``tabular`` in the style of ``booktabs``."""
    head, rows = ([" & ".join(map(escape, row)) + r" \\" for row in part] for part in (heads, body))
    if head:
        head.append(r"\midrule")
    top = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *head]
    return "\n".join([*top, *rows, r"\bottomrule", r"\end{tabular}"])
