"""Figures of population averages and of their comparisons."""

from __future__ import annotations

from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import InputError
from cpmgee.figures import marks, ticks
from cpmgee.figures.forest import draw_forest
from cpmgee.figures.observed import RawData
from cpmgee.formats.table import Table
from cpmgee.questions.averages.testing import Tests
from cpmgee.tables.averages import Display, level_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(shown: Display, cells: Table, observed: Any, log: bool, ax: Any) -> Figure:
    """Draw the cells against the first `by`, or else against the variable."""
    layout, outcome = shown.averages.layout, shown.averages.fit.outcome
    target = shown.averages.target
    cells = marks.plottable(cells, target)
    cells = marks.on_log_scale(cells, target, outcome) if log else cells
    if raw := RawData.read(shown.averages.fit, target, observed, log):
        cell, reaches = raw.seen.cells(layout)
    if cells["estimate"].isna().all():
        raise InputError(
            f"The detection limits leave the {target.which} undetermined in "
            "every cell. Plot a quantile or a probability within them."
        )
    along, series = (layout.by[0], layout.values) if layout.by else (layout.values, pd.Index([0]))
    titles = shown.headings([*layout.subgroups, *layout.asked, *layout.by[1:]])
    places = (
        np.arange(len(cells))
        .reshape(-1, len(along), prod(map(len, layout.by[1:])), len(series))
        .transpose(0, 2, 3, 1)
        .reshape(len(titles), len(series), len(along))
    )
    named = along.name is None or len(along) < 3 or _is_named(shown, along.name)
    x = np.arange(len(along)) if named else marks.along_axis(along)
    order = np.argsort(x)
    figure, axes = marks.panels(ax, len(titles), share_y=not layout.asked)
    for axis, title, panel in zip(axes, titles, places, strict=True):
        for place, (value, rows) in enumerate(zip(series, panel, strict=True)):
            name = shown.labels.settings({series.name: value}) if series.name else ""
            spots = marks.dodged(x[order], place, len(series), bool(raw))
            part = cells.iloc[rows[order]]
            if raw:
                subgroup, asked, setting = np.unravel_index(rows[order], shown.averages.shape)
                groups = [
                    np.flatnonzero(cell == k) for k in subgroup * len(layout.settings) + setting
                ]
                raw.beside(axis, spots, marks.lane(x, len(series), True), groups, asked[0], place)
            marks.points(axis, spots, part, place, name)
            if layout.by:
                marks.trace(axis, spots, part["estimate"], place, joined=True)
        if named:
            ticks.name(axis.xaxis, [shown.labels.value(along.name, v) for v in along])
        elif len(x) <= 12 and x.dtype.kind == "f":
            axis.set_xticks(x[order], [ticks.plain(one) for one in x[order]])
        if target.discrete:
            ticks.name_levels(axis.yaxis, outcome, shown.labels)
        name = marks.with_unit(shown.labels, along.name, along) if along.name else ""
        marks.label(axis, name, shown.quantity, title)
    note = f"{shown.averaged} Bars are {100 * (1 - shown.alpha):g}% confidence intervals."
    if raw:
        note += f" {raw.note(shown.labels, reaches)}"
    for axis in axes if log else ():
        ticks.logarithmic(axis.yaxis)
    return marks.finish(figure, axes, note, own=ax is None)


def comparisons(
    shown: Display, compared: Table, reference: Any, tests: Tests, digits: Any, ax: Any
) -> Figure:
    """Draw each pair's comparisons together, one for each value of `by`."""
    layout = shown.averages.layout
    words = [shown.labels.value(layout.values.name, one) for one in layout.values]
    pairs = [f"{words[a]} vs {words[b]}" for a, b in layout.pairs(reference)[1].T]
    rows = np.arange(len(compared)).reshape(-1, len(pairs)).T.ravel()
    names = list(product(pairs, shown.headings(layout.outer)))
    return draw_forest(
        compared.iloc[rows], names, tests.no_effect,
        f"{shown.comparison(tests)} ({level_of(tests)})", digits,
        " ".join([shown.averaged, *compared.footnotes]), ax, tests.margin,
    )  # fmt: skip


def _is_named(shown: Display, name: str) -> bool:
    numeric = shown.averages.fit.covariates.variables[name].dtype.kind in "iufmM"
    values = shown.averages.layout.settings[name]
    return not numeric or any(shown.labels.names_value(name, one) for one in values)
