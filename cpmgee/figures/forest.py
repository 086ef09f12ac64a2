"""The forest plot: a row for each estimate, with its numbers beside it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.figures import marks, ticks
from cpmgee.formats.text import interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: About the width, in points, of a character of small text.
_EM = 5.2


def draw_forest(
    table: pd.DataFrame,
    names: Sequence[tuple[str, str]],
    null: float,
    what: str,
    digits: int | None,
    note: str,
    ax: Any,
    margin: float | None = None,
    columns: Mapping[str, Sequence[str]] | None = None,
) -> Figure:
    """Draw a row for each estimate, with its numbers. ``names`` are headings and categories.

    With more ``columns`` of text, each has a head, and a row that has no category is a total.
    """
    lines, rows = _lines(names, totals=columns is not None)
    digits = _enough_digits(table, null) if digits is None else digits
    written = [interval(values, digits, null == 1) for _, values in table.iterrows()]
    texts = {"Estimate" if columns else "": written, **(columns or {})}
    widths = [_EM * max(map(len, [*head.split("\n"), *own])) + 14 for head, own in texts.items()]
    height = 0.38 if max(len(text) for text, _ in lines) > 45 else 0.27
    size = 4.3 + sum(widths) / 72, 1.3 + 0.15 * (len(note) // 90) + height * len(lines)
    figure, (axis,) = marks.panels(ax, size=size)
    drawn = table[["estimate", "ci_lower", "ci_upper"]]
    if null == 1:  # On a logarithmic axis, 0 is infinitely far.
        drawn = drawn.mask(drawn == 0, -np.inf)
    marks.points(axis, rows[::-1], drawn.iloc[::-1], 0, across=True)
    if totals := [at for at, (_, category) in enumerate(names) if columns and not category]:
        axis.plot(drawn["estimate"].iloc[totals], rows[totals], "D", color="black", markersize=7)
    axis.axvline(null, **marks.GUIDE)
    if margin is not None:
        axis.axvline(margin, **marks.GUIDE | {"linestyle": ":", "color": "black"})
        note += f" The dotted line is the margin, {margin:g}."
    if null == 1:
        ticks.logarithmic(axis.xaxis)
    ticks.name(axis.yaxis, [text for text, _ in lines[::-1]], 45)
    axis.tick_params("y", length=0)
    for tick, (_, bold) in zip(axis.get_yticklabels(), lines[::-1], strict=True):
        tick.set_fontweight("bold" if bold else "normal")
    style: dict[str, Any] = {
        "textcoords": "offset points",
        "size": "small",
        "annotation_clip": False,
    }
    for (head, own), left in zip(texts.items(), 8 + np.cumsum([0, *widths]), strict=False):
        if head:
            axis.annotate(
                ticks.plain(head), (1, 1), (left, 2), "axes fraction", weight="bold", **style
            )
        for row, text in zip(rows[::-1], own[::-1], strict=True):
            axis.annotate(
                text, (1, row), (left, 0), axis.get_yaxis_transform(), va="center", **style
            )
    marks.label(axis, what, "")
    return marks.finish(figure, [axis], note, own=ax is None)


def _lines(names: Sequence[tuple[str, str]], totals: bool) -> tuple[list[tuple[str, bool]], Array]:
    """Return each line's text from the top, and whether it is bold; and each estimate's height."""
    headings = [heading for heading, _ in names]
    grouped = totals or all(category and headings.count(heading) > 1 for heading, category in names)
    lines, places = list[tuple[str, bool]](), []
    for at, (heading, category) in enumerate(names):
        if not grouped:
            lines.append((": ".join(filter(None, [heading, category])), False))
        elif not at or heading != headings[at - 1]:
            lines.append((heading, True))
        if grouped and category:
            lines.append((category, False))
        places.append(len(lines))
    return lines, len(lines) - np.array(places)


def _enough_digits(table: pd.DataFrame, null: float) -> int:
    """Return the decimals that show two digits of the narrowest interval's width."""
    reach = table[["ci_lower", "ci_upper"]].sub(table["estimate"], axis=0).abs()
    widths = 2 * reach.mask(np.isinf(reach)).mean(axis=1).to_numpy(float)
    least = widths[widths > 0].min(initial=100.0)
    return int(np.clip(np.ceil(1 - np.log10(least)), 2 if null else 0, 8))
