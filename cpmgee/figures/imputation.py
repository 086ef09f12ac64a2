"""Figures of imputed visits: their values beside those seen, and the tipping point."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design.outcome import Outcome
from cpmgee.figures import marks, ticks
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most ticks that say what a delta means.
_MOST_TICKS = 8


def imputed_values(
    panels: Mapping[str, Mapping[str, list[Array]]],
    visits: pd.Index,
    outcome: Outcome,
    labels: Labels,
    note: str,
    ax: Any,
) -> Figure:
    """Draw the spread of each kind of value at each visit.

    ``panels`` holds, under each panel's title and each kind's name, the values at every visit.
    """
    figure, axes = marks.panels(ax, len(panels), share_y=True)
    for axis, (title, kinds) in zip(axes, panels.items(), strict=True):
        for series, (kind, values) in enumerate(kinds.items()):
            low, lower, median, upper, high = np.array([_quantiles(one) for one in values]).T
            x = marks.dodged(
                np.arange(len(visits), dtype=float), 2 * series + 1, 2 * len(kinds) + 1
            )
            spread = pd.DataFrame({"estimate": median, "ci_lower": low, "ci_upper": high})
            marks.points(axis, x, spread, series, kind)
            colour = axis.lines[-1].get_color()
            axis.vlines(x, lower, upper, color=colour, linewidth=7, alpha=0.3)
        ticks.name(axis.xaxis, [labels.value(visits.name, one) for one in visits])
        ticks.name_levels(axis.yaxis, outcome, labels)
        marks.label(axis, labels.name(visits.name), labels.name(outcome.name), title)
    note = f"Marks are medians, bars hold the middle half, and lines the middle 90%. {note}"
    return marks.finish(figure, axes, note, own=ax is None)


def tipping_point(
    table: pd.DataFrame, tip: float, null: float, alpha: float, what: str, labels: Labels, ax: Any
) -> Figure:
    """Draw the estimate against delta. The upper axis is what each delta makes of ``what``."""
    figure, (axis,) = marks.panels(ax, size=(5.8, 4.6))
    deltas = table.index.to_numpy()
    marks.curve(axis, deltas, table, 0)
    for significant, face in ((True, "black"), (False, "white")):
        rows = table[(table["pvalue"] < alpha) == significant]
        axis.plot(rows.index, rows["estimate"], "o", color="black", markerfacecolor=face)
    axis.axhline(null, **marks.GUIDE)
    note = f"The band is the analysis's interval. Filled marks have p < {alpha:g}."
    if np.isfinite(tip):
        axis.axvline(tip, **marks.GUIDE | {"linestyle": ":"})
        note += f" The dotted line is the tipping point, {tip:.3g}."
    shown = table.iloc[marks.thinned(len(table), _MOST_TICKS)]
    column, words = ("shift", "Change in mean") if "shift" in table else ("median", "Median")
    texts = [one if isinstance(one, str) else f"{one:.3g}" for one in shown[column]]
    above = axis.secondary_xaxis("top")
    above.set_xticks(shown.index, [ticks.plain(text) for text in texts])
    above.set_xlabel(ticks.plain(f"{words} imputed {what}"), wrap=True)
    name = labels.name("estimate")
    marks.label(axis, "Delta (latent SDs)", name[:1].upper() + name[1:])
    return marks.finish(figure, [axis], note, own=ax is None)


def _quantiles(values: Array) -> Array:
    """Return five of some values, from the 5th percentile to the 95th; NaN if there are none."""
    if not values.size:
        return np.full(5, np.nan)
    return np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], method="inverted_cdf")
