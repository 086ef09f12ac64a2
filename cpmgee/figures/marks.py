"""The marks that the plots share. Series differ in dash and marker too, so they read in grey."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from string import ascii_uppercase
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design.outcome import Outcome
from cpmgee.exceptions import InputError
from cpmgee.figures import ticks
from cpmgee.figures.ticks import plain
from cpmgee.questions.predictions.levels import DEAD_LABEL
from cpmgee.questions.predictions.targets import Target
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Black, then Okabe and Ito's colours for colour-blind readers.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv"
#: The ``gid`` of text that may be left out where it would collide.
TAG = "tag"
#: The marks of intervals that lack limits have these as their ``gid``, and the figure's note too.
_UNBOUNDED = "An arrow marks an interval that has no limit on that side."
_NO_INTERVAL = "An open marker has no interval."
_DEAD = "A cross at the edge marks an estimate that falls among the dead."
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 1}


def panels(
    ax: Any, count: int = 1, size: tuple[float, float] | None = None, share_y: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return the caller's axes, or ``count`` new ones, with their figure. Several get letters."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise InputError(f"This plot has {count} panels, and ax holds {len(axes)} axes.")
    else:
        from matplotlib import pyplot  # It is slow to import, and picks a backend.

        columns = count if count <= 3 else 2 if count == 4 else 3
        rows = -(-count // columns)
        size = size or ((5.6, 4.1) if count == 1 else (3.7 * columns, 3.0 * rows + 0.5))
        figure, axes = pyplot.figure(figsize=size, layout="constrained"), []
        for place in range(count):
            shared = axes[0] if axes and share_y else None
            axes.append(figure.add_subplot(rows, columns, place + 1, sharey=shared))
            axes[-1].spines[["top", "right"]].set_visible(False)
    for place, axis in enumerate(axes if count > 1 else []):
        letter = ascii_uppercase[place % 26] * (1 + place // 26)
        where: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axis.annotate(letter, (0, 1), (-30, 6), weight="bold", size="large", **where)
    return axes[0].figure, axes


def plottable(table: pd.DataFrame, target: Target) -> pd.DataFrame:
    """Return a table's estimates and limits as numbers: categories as places, death as infinite."""
    table = table[["estimate", "ci_lower", "ci_upper"]]
    dead = table.astype(object) == DEAD_LABEL if target.death else table.isin([])
    if isinstance(table["estimate"].dtype, pd.CategoricalDtype):
        table = table.apply(lambda end: end.cat.codes.where(end.notna())) - (target.death < 0)
    numbers = np.where(dead, np.copysign(np.inf, target.death), table).astype(float)
    return pd.DataFrame(numbers, table.index, table.columns)


def on_log_scale(table: pd.DataFrame, target: Target, outcome: Outcome) -> pd.DataFrame:
    """Return such a table for a logarithmic axis, on which a limit of 0 or less is unbounded."""
    if target.discrete and outcome.categories is not None:
        raise InputError("Ordered labels have no logarithm. Leave log= out.")
    if (np.isfinite(table["estimate"]) & (table["estimate"] <= 0)).any():
        raise InputError("A log axis needs positive estimates, and some are not. Leave log= out.")
    return table.mask(table <= 0, -np.inf)


def check_log_axis(outcome: Outcome, values: Any) -> None:
    """Refuse a logarithmic axis that could not show these outcomes."""
    if outcome.categories is not None or np.min(values) <= 0:
        raise InputError("A log axis needs outcomes that are positive numbers. Leave log= out.")


def colour_of(series: int) -> str:
    """Return the colour of a series."""
    return _COLOURS[series % len(_COLOURS)]


def dodged(x: Array, series: int, count: int, wide: bool = False) -> Array:
    """Move a series sideways, so that the intervals of ``count`` of them do not overlap."""
    centre = (count - 1) / 2 - (0.15 if wide else 0.0)  # The raw dots take more room on the left.
    return x + lane(x, count, wide) * (series - centre)


def lane(x: Array, count: int, wide: bool) -> Any:
    """Return the distance between those series, which is ``wide`` to hold the raw data too."""
    gap = np.diff(np.sort(x)).min() if len(x) > 1 else (x - x + 1)[0] * (x.dtype.kind != "M")
    return gap * (0.6 / count if wide else min(0.12, 0.5 / count))


def curve(
    axis: Axes, x: Any, table: pd.DataFrame, series: int, name: str = "", steps: bool = False
) -> None:
    """Draw a table's estimates as a line, in its band."""
    colour, dash = colour_of(series), _DASHES[series % len(_DASHES)]
    estimate, ends, unbounded = _limits(table)
    style: dict[str, Any] = {"linestyle": dash, "drawstyle": "steps-post" if steps else "default"}
    axis.plot(x, estimate, c=colour, lw=1.8, label=plain(name), **style)
    fill: dict[str, Any] = {"color": colour, "alpha": 0.12, "lw": 0}
    fill["step"] = "post" if steps else None
    axis.fill_between(x, *ends, **fill)
    _cross_out_dead(axis, np.asarray(x), estimate, colour)
    for side in np.flatnonzero(unbounded.any(axis=1)):
        # The band goes on far past the edge, and is kept from moving the axis.
        span, far = axis.dataLim.frozen(), 1e3 * np.nanmax(np.abs(ends), initial=1e-300)
        beyond = np.where(unbounded[side], far if side else -far, ends[side])
        axis.fill_between(x, ends[side], beyond, **fill)
        axis.dataLim.set(span)
        spots = np.asarray(x)[unbounded[side]]
        spots = spots[thinned(len(spots), 1 + 8 * len(spots) // len(estimate))]
        axis.plot(
            spots, np.full(len(spots), side), "^" if side else "v", color=colour, markersize=5,
            transform=axis.get_xaxis_transform(), clip_on=False, gid=_UNBOUNDED,
        )  # fmt: skip


def points(
    axis: Axes, x: Any, table: pd.DataFrame, series: int, name: str = "", across: bool = False
) -> None:
    """Draw a table's estimates as markers on their intervals, which run across if asked."""
    colour, marker = colour_of(series), _MARKERS[series % len(_MARKERS)]
    x = np.asarray(x)
    estimate, ends, unbounded = _limits(table)
    # One broken line, not a collection, so that the legend keeps clear of it.
    bars = np.repeat(x, 3), np.column_stack([*ends, np.nan * estimate]).ravel()
    axis.plot(*(bars[::-1] if across else bars), color=colour, linewidth=1.3)
    spots = (estimate, x) if across else (x, estimate)
    axis.plot(*spots, marker, color=colour, markersize=5, label=plain(name))
    if (bare := np.isfinite(estimate) & np.isnan(ends).all(axis=0)).any():
        hollow: dict[str, Any] = {"mfc": "white", "markersize": 5, "gid": _NO_INTERVAL}
        axis.plot(spots[0][bare], spots[1][bare], marker, color=colour, **hollow)
    if not across:
        _cross_out_dead(axis, x, estimate, colour)
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 1.3, "shrinkA": 0, "shrinkB": 0}
    for side, row in np.argwhere(unbounded):
        start, edge, units = (x[row], ends[side, row]), (x[row], side), ("data", "axes fraction")
        if across:
            start, edge, units = start[::-1], edge[::-1], units[::-1]
        axis.annotate("", edge, start, units, "data", arrow, gid=_UNBOUNDED)


def _cross_out_dead(axis: Axes, x: Array, estimate: Array, colour: str) -> None:
    if len(dead := np.flatnonzero(np.isinf(estimate))):
        dead = dead[thinned(len(dead), 12)]
        axis.plot(
            x[dead], 1.0 * (estimate[dead] > 0), "x", color=colour, markersize=7, clip_on=False,
            transform=axis.get_xaxis_transform(), gid=_DEAD,
        )  # fmt: skip
        axis.update_datalim(np.column_stack([x[dead]] * 2), updatey=False)


def _limits(table: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Return the estimates (m,), their limits (2, m), and which of those are unbounded.

    Such a limit is moved to the last finite value before it. An interval with one unknown limit
    is unbounded there.
    """
    values = table[["ci_lower", "estimate", "ci_upper"]].to_numpy(float).T
    ends, finite = values[::2], np.where(np.isfinite(values), values, np.nan)
    nearest = np.array([np.fmin.reduce(finite), np.fmax.reduce(finite)])
    has_interval = ~np.isnan(ends).all(axis=0) & ~np.isnan(nearest[0])
    unbounded = ~np.isfinite(ends) & has_interval
    return values[1], np.where(unbounded, nearest, finite[::2]), unbounded


def trace(axis: Axes, x: Any, values: Any, series: int, joined: bool) -> None:
    """Draw values with no interval as a thin line, or as a dash at each place."""
    colour, dash = colour_of(series), _DASHES[series % len(_DASHES)]
    style: dict[str, Any] = {"ls": dash} if joined else {"ls": "", "marker": "_", "ms": 22}
    axis.plot(x, np.asarray(values), color=colour, linewidth=1.3, **style)


def along_axis(values: Any) -> Array:
    """Return values as Matplotlib should place them, with durations in days."""
    index = pd.Index(values)
    if index.dtype.kind == "M":
        return index.tz_localize(None).to_numpy()
    return np.asarray(index / pd.Timedelta(days=1) if index.dtype.kind == "m" else index, float)


def with_unit(labels: Labels, name: str, values: Any) -> str:
    """Return the label of an axis along which `along_axis` has placed these values."""
    text = labels.name(name)
    return f"{name} (days)" if pd.Index(values).dtype.kind == "m" and text == name else text


def label(axis: Axes, x: str, y: str, title: str = "") -> None:
    """Label the axes."""
    height = 12 * axis.bbox.height / axis.figure.dpi  # In characters.
    axis.set(
        xlabel=textwrap.fill(plain(x), 56), ylabel=textwrap.fill(plain(y), max(int(height) - 4, 20))
    )
    if title:
        axis.set_title(textwrap.fill(plain(title), 48), loc="left", fontsize="medium")


def finish(figure: Figure, axes: Sequence[Axes], note: str = "", own: bool = False) -> Figure:
    """Give the figure one legend and any note, and keep its ticks and tags apart.

    ``own`` says that the figure holds nothing else.
    """
    _legend(figure, axes, own)
    marked = {one.get_gid() for axis in axes for one in (*axis.lines, *axis.texts)}
    note = " ".join(
        [note, *(one for one in (_UNBOUNDED, _NO_INTERVAL, _DEAD) if one in marked)]
    ).strip()
    stated = [text.get_gid() for axis in figure.axes for text in axis.texts]
    if note and own:
        text = textwrap.fill(plain(note), int(15 * figure.get_figwidth()))
        figure.supxlabel(text, x=0.01, ha="left", size="small", color="0.25")
    elif note and f"note: {note}" not in stated:
        axes[0].annotate(
            textwrap.fill(plain(note), max(int(15 * axes[0].bbox.width / figure.dpi), 30)),
            (0.5, 0), (0, -4), xycoords=axes[0].xaxis.label, textcoords="offset points",
            ha="center", va="top", size="small", color="0.25", gid=f"note: {note}",
        )  # fmt: skip
    ticks.keep_apart(figure, axes, own)
    for axis in axes:
        tags = [one for one in axis.texts if one.get_gid() == TAG]
        boxes = [one.get_window_extent() for one in tags]
        for place, tag in enumerate(tags):
            tag.set_visible(not boxes[place].count_overlaps(boxes[:place]))
    return figure


def _legend(figure: Figure, axes: Sequence[Axes], own: bool) -> None:
    """Add a legend of the named series, unless the figure has the same one already."""
    named = [line for line in axes[0].lines if not str(line.get_label()).startswith("_child")]
    names = [str(line.get_label()) for line in named]
    legends = [*figure.legends, *(one.get_legend() for one in figure.axes if one is not axes[0])]
    if not named or names in [[text.get_text() for text in one.texts] for one in legends if one]:
        return
    style: dict[str, Any] = {"handles": named, "frameon": False, "handlelength": 2.8}
    if not own:
        axes[0].legend(**style)
    elif len(axes) > 1:
        across = int(figure.get_figwidth() / (0.9 + 0.085 * max(map(len, names))))
        figure.legend(loc="outside upper center", ncols=max(across, 1), **style)
    else:  # Beside the axes it can hide nothing, and the figure widens to make room.
        axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), **style)
        figure.set_figwidth(figure.get_figwidth() + 0.5 + 0.08 * max(map(len, names)))


def thinned(count: int, most: int) -> Array:
    """Return up to ``most`` evenly spread places among ``count``, so that a figure stays light."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
