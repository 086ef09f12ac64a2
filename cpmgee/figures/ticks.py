"""The ticks of an axis: names for categories, plain numbers on a log scale, and room for both."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmgee.design.outcome import Outcome
from cpmgee.formats.text import short
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

#: The characters in a line of a long name.
_LINE = 24
#: The inches that a figure's size allows for the ticks beside a panel, and for those under it.
_BESIDE, _UNDER = 0.5, 0.3
#: A panel grows to at most this many times its width, so that its names need not slant.
_STRETCH = 1.8
#: The ticks in each decade of a log axis that spans fewer decades than this.
_LOG_MARKS = ((1.2, (1, 1.5, 2, 3, 5, 7)), (2.5, (1, 2, 5)), (4, (1, 3)), (np.inf, (1,)))


def plain(value: Any) -> str:
    """Write a value so that Matplotlib does not read it as mathematics."""
    return short(value).replace("$", r"\$")


def name(axis: Axis, names: Iterable[Any], line: int = _LINE) -> None:
    """Put names at 0, 1, 2 and so on. One of more than ``line`` characters is wrapped."""
    labels = [_wrapped(plain(one), line) for one in names]
    axis.set_ticks(range(len(labels)), labels)
    axis.axes.set(**{f"{axis.axis_name}lim": (-0.5, len(labels) - 0.5)})  # type: ignore[attr-defined]


def name_levels(axis: Axis, outcome: Outcome, labels: Labels) -> None:
    """Do that for an outcome's ordered labels, if it has any."""
    if outcome.categories is not None:
        name(axis, [labels.value(outcome.name, one) for one in outcome.categories])


def logarithmic(axis: Axis) -> None:
    """Make an axis logarithmic, with plain numbers at a readable spacing."""
    from matplotlib import ticker

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    decades = np.ptp(np.log10(axis.get_view_interval()))
    marks = next(marks for most, marks in _LOG_MARKS if decades < most)
    axis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if decades < 0.5
        else ticker.LogLocator(subs=marks)
    )
    axis.set_major_formatter(
        lambda value, _: f"{value:,.0f}" if 1e4 <= value < 1e9 else f"{value:g}"
    )
    axis.set_minor_locator(ticker.NullLocator())


def keep_apart(figure: Figure, axes: Sequence[Axes], own: bool) -> None:
    """Rearrange ticks that collide. A figure that is our ``own`` grows to hold long names."""
    from matplotlib import dates

    for axis in axes:
        if isinstance(locator := axis.xaxis.get_major_locator(), dates.AutoDateLocator):
            axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if own:
        _make_room_beside(figure, axes)
    figure.figure.draw_without_rendering()
    stretch = max(_space_out(axis, _STRETCH if own else 1.0) for axis in axes)
    if own:
        extra = (stretch - 1) * axes[0].bbox.width / figure.dpi
        figure.set_figwidth(figure.get_figwidth() + _grid(axes)[1] * extra)
        tallest = max((box.height for axis in axes for box in _boxes(axis.xaxis)), default=0.0)
        extra = max(tallest / figure.dpi - _UNDER, 0.0)
        figure.set_figheight(figure.get_figheight() + _grid(axes)[0] * extra)


def _make_room_beside(figure: Figure, axes: Sequence[Axes]) -> None:
    """Widen a figure for the names up its side, and heighten it until they do not touch."""
    (rows, columns), named = _grid(axes), [one.yaxis for one in axes if _is_named(one.yaxis)]
    for boxes in map(_boxes, named[:1]):
        widest = max(box.width for box in boxes) / figure.dpi
        needed = len(boxes) * (max(box.height for box in boxes) / figure.dpi + 0.06)
        figure.set_figwidth(figure.get_figwidth() + columns * max(widest - _BESIDE, 0.0))
        figure.set_figheight(max(figure.get_figheight(), rows * (needed + 1.3)))


def _space_out(axis: Axes, stretch: float) -> float:
    """Wrap or else slant the names that collide along the bottom, and thin such numbers.

    Returns how much wider the panel must become, as a factor of at most ``stretch``.
    """
    low, high = sorted(axis.get_xlim())
    ticks = [one for one in axis.get_xticklabels() if low <= one.get_position()[0] <= high]
    boxes = [one.get_window_extent() for one in ticks]
    if not any(a.x1 + 3 > b.x0 for a, b in pairwise(boxes)):
        return 1.0
    room = max(min(b.x0 + b.x1 - a.x0 - a.x1 for a, b in pairwise(boxes)) / 2, 1)
    places, texts = [one.get_position()[0] for one in ticks], [one.get_text() for one in ticks]
    if not _is_named(axis.xaxis):
        step = int(np.ceil((max(box.width for box in boxes) + 6) / room))
        axis.set_xticks(places[::step], texts[::step])
        return 1.0
    word = max(map(len, " ".join(texts).split()))
    axis.set_xticks(places, [_wrapped(one, word) for one in texts])
    if (needed := (max(box.width for box in _boxes(axis.xaxis)) + 8) / room) <= stretch:
        return max(needed, 1.0)
    step = int(np.ceil(1.5 * min(box.height for box in boxes) / room))
    texts = [" ".join(one.split()) for one in texts[::step]]
    axis.set_xticks(places[::step], texts, rotation=45, ha="right", rotation_mode="anchor")
    return 1.0


def _wrapped(text: str, line: int) -> str:
    return textwrap.fill(text, line, break_long_words=False, max_lines=max(120 // line, 2))


def _is_named(axis: Axis) -> bool:
    from matplotlib import ticker

    return (
        isinstance(axis.get_major_locator(), ticker.FixedLocator) and len(axis.get_ticklocs()) > 0
    )


def _boxes(axis: Axis) -> list[Any]:
    return [one.get_window_extent() for one in axis.get_ticklabels()]


def _grid(axes: Sequence[Axes]) -> tuple[int, int]:
    """Return the rows and columns of a figure's own panels."""
    grid = axes[0].get_gridspec()
    return grid.get_geometry() if grid else (1, 1)
