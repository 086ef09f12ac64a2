"""The marks that the plots share. Series differ in dash and marker too, so they read in grey."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.exceptions import InputError
from cpmgee.results.rendering import short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

#: Black, then Okabe and Ito's colours for colour-blind readers.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 1}


def panels(
    ax: Any, count: int = 1, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """Return the caller's axes, or ``count`` new ones, with their figure."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise InputError(f"This plot has {count} panels, and ax holds {len(axes)} axes.")
        return axes[0].figure, axes
    from matplotlib import pyplot  # It is slow to import, and picks a backend.

    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    size = size or ((5.6, 3.9) if count == 1 else (3.9 * columns, 3.0 * rows))
    figure = pyplot.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def curve(
    axis: Axes, x: Any, table: pd.DataFrame, series: int, name: str = "", steps: bool = False
) -> None:
    """Draw a table's estimates as a line, in its band."""
    colour, dash = _COLOURS[series % len(_COLOURS)], _DASHES[series % len(_DASHES)]
    lower, upper = (table[end].to_numpy(float) for end in ("ci_lower", "ci_upper"))
    style: dict[str, Any] = {"linestyle": dash, "drawstyle": "steps-post" if steps else "default"}
    axis.plot(x, table["estimate"].to_numpy(float), c=colour, lw=1.8, label=plain(name), **style)
    axis.fill_between(
        x, lower, upper, color=colour, alpha=0.12, lw=0, step="post" if steps else None
    )


def points(
    axis: Axes, x: Any, table: pd.DataFrame, series: int, name: str = "", across: bool = False
) -> None:
    """Draw a table's estimates as markers on their intervals, which run across if asked."""
    colour, marker = _COLOURS[series % len(_COLOURS)], _MARKERS[series % len(_MARKERS)]
    estimate, lower, upper = table[["estimate", "ci_lower", "ci_upper"]].to_numpy(float).T
    # One broken line, not a collection, so that the legend keeps clear of it.
    bars = np.repeat(np.asarray(x), 3), np.column_stack([lower, upper, np.nan * lower]).ravel()
    axis.plot(*(bars[::-1] if across else bars), color=colour, linewidth=1.3)
    spots = (estimate, x) if across else (x, estimate)
    axis.plot(*spots, marker, color=colour, markersize=5, label=plain(name))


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


def with_unit(name: str, values: Any) -> str:
    """Return the label of an axis along which `along_axis` has placed these values."""
    return f"{name} (days)" if pd.Index(values).dtype.kind == "m" else name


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
        ticker.MaxNLocator(5) if decades < 0.5 else ticker.LogLocator(subs=marks)
    )
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_locator(ticker.NullLocator())


def label(axis: Axes, x: str, y: str, title: str = "", outside: bool = False) -> None:
    """Label the axes, and add a legend, ``outside`` them if asked, if any series has a name."""
    axis.set(xlabel=plain(x), ylabel=plain(y))
    if title:
        axis.set_title(plain(title), loc="left", fontsize="medium")
    named = [line for line in axis.lines if not str(line.get_label()).startswith("_child")]
    if named:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        axis.legend(handles=named, frameon=False, handlelength=2.8, **place)


def plain(value: Any) -> str:
    """Write a value so that Matplotlib does not read it as mathematics."""
    return short(value).replace("$", r"\$")


def thinned(count: int, most: int) -> Array:
    """Return up to ``most`` evenly spread places among ``count``, so that a figure stays light."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
