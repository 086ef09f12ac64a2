"""The marks that the plots share. Series differ in dash and marker too, so they read in grey."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise
from string import ascii_uppercase
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.exceptions import InputError
from cpmgee.formats.text import interval, short
from cpmgee.questions.predictions.levels import DEAD_LABEL
from cpmgee.questions.predictions.targets import Target
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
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


def dodged(x: Array, series: int, count: int) -> Array:
    """Move a series sideways, so that the intervals of ``count`` of them do not overlap."""
    gap = np.diff(np.sort(x)).min() if len(x) > 1 else (x - x + 1)[0] * (x.dtype.kind != "M")
    return x + gap * (series - (count - 1) / 2) * min(0.12, 0.5 / count)


def curve(
    axis: Axes, x: Any, table: pd.DataFrame, series: int, name: str = "", steps: bool = False
) -> None:
    """Draw a table's estimates as a line, in its band."""
    colour, dash = _COLOURS[series % len(_COLOURS)], _DASHES[series % len(_DASHES)]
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
    colour, marker = _COLOURS[series % len(_COLOURS)], _MARKERS[series % len(_MARKERS)]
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
    colour, dash = _COLOURS[series % len(_COLOURS)], _DASHES[series % len(_DASHES)]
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


def name_ticks(axis: Axis, names: Iterable[Any]) -> None:
    """Put names at 0, 1, 2 and so on."""
    labels = [plain(name) for name in names]
    axis.set_ticks(range(len(labels)), labels)
    axis.axes.set(**{f"{axis.axis_name}lim": (-0.5, len(labels) - 0.5)})  # type: ignore[attr-defined]


def ratio_axis(axis: Axes) -> None:
    """Make the horizontal axis logarithmic, with plain numbers at a readable spacing."""
    from matplotlib import ticker

    axis.set_xscale("log")
    decades = np.ptp(np.log10(axis.get_xlim()))
    marks = (1, 1.5, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5) if decades < 2.5 else (1,)
    axis.xaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if decades < 0.5
        else ticker.LogLocator(subs=marks)
    )
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_locator(ticker.NullLocator())


def forest(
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
    ticks, places = list[tuple[str, bool]](), []
    for at, (heading, category) in enumerate(names):
        if grouped and (not at or heading != headings[at - 1]):
            ticks.append((heading, True))
        places.append(len(ticks))
        ticks.append((category if grouped else ": ".join(filter(None, [heading, category])), False))
    texts = [textwrap.fill(text, 45, max_lines=2) for text, _ in ticks]
    widest = max(len(line) for text in texts for line in text.split("\n"))
    height = 0.38 if any("\n" in text for text in texts) else 0.27
    size = (5.4 + 0.085 * widest, 1.3 + 0.35 * bool(note) + height * len(ticks))
    figure, (axis,) = panels(ax, size=size)
    rows, table = len(ticks) - 1 - np.array(places)[::-1], table.iloc[::-1]
    drawn = table[["estimate", "ci_lower", "ci_upper"]]
    if null == 1:  # On a logarithmic axis, 0 is infinitely far.
        drawn = drawn.mask(drawn == 0, -np.inf)
    points(axis, rows, drawn, 0, across=True)
    axis.axvline(null, **GUIDE)
    if margin is not None:
        axis.axvline(margin, **GUIDE | {"linestyle": ":", "color": "black"})
        note += f" The dotted line is the margin, {margin:g}."
    if null == 1:
        ratio_axis(axis)
    name_ticks(axis.yaxis, texts[::-1])
    axis.tick_params("y", length=0)
    for tick, (_, bold) in zip(axis.get_yticklabels(), ticks[::-1], strict=True):
        tick.set_fontweight("bold" if bold else "normal")
    if digits is None:
        reach = table[["ci_lower", "ci_upper"]].sub(table["estimate"], axis=0).abs()
        widths = 2 * reach.mask(np.isinf(reach)).mean(axis=1).to_numpy(float)
        least = widths[widths > 0].min(initial=100.0)
        digits = int(np.clip(np.ceil(1 - np.log10(least)), 2 if null else 0, 8))
    for row, (_, values) in zip(rows, table.iterrows(), strict=True):
        beside = axis.get_yaxis_transform()
        axis.text(1.03, row, interval(values, digits), transform=beside, va="center", size="small")
    label(axis, what, "")
    return finish(figure, [axis], note, own=ax is None)


def label(axis: Axes, x: str, y: str, title: str = "") -> None:
    """Label the axes."""
    height = 12 * axis.bbox.height / axis.figure.dpi  # In characters.
    axis.set(
        xlabel=textwrap.fill(plain(x), 56), ylabel=textwrap.fill(plain(y), max(int(height) - 4, 20))
    )
    if title:
        axis.set_title(textwrap.fill(plain(title), 48), loc="left", fontsize="medium")


def finish(figure: Figure, axes: Sequence[Axes], note: str = "", own: bool = False) -> Figure:
    """Give the figure one legend and any note, and keep its ticks and labels apart.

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
    _keep_apart(figure, axes)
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


def _keep_apart(figure: Figure, axes: Sequence[Axes]) -> None:
    """Slant names, and thin numbers, that collide along an axis; and hide colliding tags."""
    from matplotlib import dates, ticker

    for axis in axes:
        if isinstance(locator := axis.xaxis.get_major_locator(), dates.AutoDateLocator):
            axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    figure.figure.draw_without_rendering()
    for axis in axes:
        low, high = sorted(axis.get_xlim())
        ticks = [one for one in axis.get_xticklabels() if low <= one.get_position()[0] <= high]
        boxes = [one.get_window_extent() for one in ticks]
        room = min((b.x0 + b.x1 - a.x0 - a.x1 for a, b in pairwise(boxes)), default=np.inf) / 2
        if any(a.x1 + 3 > b.x0 for a, b in pairwise(boxes)):
            named = isinstance(axis.xaxis.get_major_locator(), ticker.FixedLocator)
            needed = 1.6 * boxes[0].height if named else max(box.width for box in boxes) + 6
            kept = ticks[:: int(np.ceil(needed / max(room, 1)))]
            slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
            places, texts = [t.get_position()[0] for t in kept], [t.get_text() for t in kept]
            axis.set_xticks(places, texts, **slant if named else {})
        tags = [one for one in axis.texts if one.get_gid() == TAG]
        boxes = [one.get_window_extent() for one in tags]
        for place, tag in enumerate(tags):
            tag.set_visible(not boxes[place].count_overlaps(boxes[:place]))


def plain(value: Any) -> str:
    """Write a value so that Matplotlib does not read it as mathematics."""
    return short(value).replace("$", r"\$")


def thinned(count: int, most: int) -> Array:
    """Return up to ``most`` evenly spread places among ``count``, so that a figure stays light."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
