"""The forest plot of a subgroup analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from cpmgee.figures.forest import draw_forest
from cpmgee.formats.text import level_words
from cpmgee.tables.subgroups import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(shown: Shown, digits: int | None, ax: Any) -> Figure:
    """Draw the rows of each comparison in turn, with the counts and the tests beside them."""
    parts, what = list(shown.comparisons()), shown.what
    table = pd.concat([own for *_, own in parts])
    if len(parts) == 1:
        arm, reference, _ = parts[0]
        names, counted = shown.rows, f"n\n{reference} / {arm}"
        what += f", {arm} vs {reference}"
    else:
        names = [(f"{a} vs {b}: {head}", one) for a, b, _ in parts for head, one in shown.rows]
        counted = f"n\n{parts[0][1]} / arm"
    columns = {
        counted: [f"{a:,} / {b:,}" for a, b in zip(table["n_reference"], table["n"], strict=True)],
        "P for\ninteraction": list(table["p_interaction"]),
    }
    null, what = shown.analysis.estimand.no_effect, f"{what} ({level_words(shown.alpha)})"
    note = " ".join(shown.notes())
    return draw_forest(table, names, null, what, digits, note, ax, columns=columns)
