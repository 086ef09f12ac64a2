"""The forest plot: a row for each estimate, with its numbers beside it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.figures import marks, ticks
from cpmgee.formats.text import interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_forest(
    table: pd.DataFrame,
    names: Sequence[tuple[str, str]],
    null: float,
    what: str,
    digits: int | None,
    note: str,
    ax: Any,
    margin: float | None = None,
) -> Figure:
    """Draw a row for each estimate, with its numbers. ``names`` are headings and categories."""
    headings = [heading for heading, _ in names]
    grouped = all(category and headings.count(heading) > 1 for heading, category in names)
    lines, places = list[tuple[str, bool]](), []
    for at, (heading, category) in enumerate(names):
        if grouped and (not at or heading != headings[at - 1]):
            lines.append((heading, True))
        places.append(len(lines))
        lines.append((category if grouped else ": ".join(filter(None, [heading, category])), False))
    texts = [text for text, _ in lines]
    height = 0.38 if max(map(len, texts)) > 45 else 0.27
    size = (5.9, 1.3 + 0.35 * bool(note) + height * len(lines))
    figure, (axis,) = marks.panels(ax, size=size)
    rows, table = len(lines) - 1 - np.array(places)[::-1], table.iloc[::-1]
    drawn = table[["estimate", "ci_lower", "ci_upper"]]
    if null == 1:  # On a logarithmic axis, 0 is infinitely far.
        drawn = drawn.mask(drawn == 0, -np.inf)
    marks.points(axis, rows, drawn, 0, across=True)
    axis.axvline(null, **marks.GUIDE)
    if margin is not None:
        axis.axvline(margin, **marks.GUIDE | {"linestyle": ":", "color": "black"})
        note += f" The dotted line is the margin, {margin:g}."
    if null == 1:
        ticks.logarithmic(axis.xaxis)
    ticks.name(axis.yaxis, texts[::-1], 45)
    axis.tick_params("y", length=0)
    for tick, (_, bold) in zip(axis.get_yticklabels(), lines[::-1], strict=True):
        tick.set_fontweight("bold" if bold else "normal")
    if digits is None:
        reach = table[["ci_lower", "ci_upper"]].sub(table["estimate"], axis=0).abs()
        widths = 2 * reach.mask(np.isinf(reach)).mean(axis=1).to_numpy(float)
        least = widths[widths > 0].min(initial=100.0)
        digits = int(np.clip(np.ceil(1 - np.log10(least)), 2 if null else 0, 8))
    for row, (_, values) in zip(rows, table.iterrows(), strict=True):
        beside = axis.get_yaxis_transform()
        axis.text(
            1.03,
            row,
            interval(values, digits, null == 1),
            transform=beside,
            va="center",
            size="small",
        )
    marks.label(axis, what, "")
    return marks.finish(figure, [axis], note, own=ax is None)
