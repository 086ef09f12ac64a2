"""Figures of the states over time, and of their check against the raw data."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmgee.figures import marks, ticks
from cpmgee.figures.diagnostics import draw_shares
from cpmgee.fits.deaths import JoinedFit
from cpmgee.formats.table import Table
from cpmgee.formats.text import level_words, short
from cpmgee.questions.deaths.states import States
from cpmgee.questions.predictions.levels import DEAD_LABEL
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def stacked(fit: JoinedFit, found: States, labels: Labels, ax: Any) -> Figure:
    """Stack the states in a panel for each arm. They darken as they worsen, to read in grey."""
    from matplotlib import colormaps

    layout, (times,) = found.layout, found.layout.by
    names = [*_bands(fit, found.cuts, labels)[:: fit.side], "Dead"]
    colours = [*colormaps["Blues"](np.linspace(0.15, 0.75, len(names) - 1)), "0.15"]
    named = fit.covariates.is_discrete(times.name) or len(times) < 2
    x = np.arange(len(times)) if named else marks.along_axis(times)
    order = np.argsort(x)
    figure, axes = marks.panels(ax, len(layout.values), share_y=True)
    for axis, arm, shares in zip(axes, layout.values, found.shares.swapaxes(0, 1), strict=True):
        edges = np.pad(np.cumsum(shares[order], axis=1), ((0, 0), (1, 0))).T
        for (low, high), colour, name in [*zip(pairwise(edges), colours, names, strict=True)][::-1]:
            if named:
                axis.bar(x, high - low, 0.8, low, color=colour, edgecolor="white", linewidth=0.6)
            else:
                axis.fill_between(x[order], low, high, facecolor=colour, edgecolor="white", lw=0.6)
            # The legend lists lines, so a thick one stands for each area.
            axis.plot([], [], c=colour, lw=9, solid_capstyle="butt", label=ticks.plain(name))
        axis.set_ylim(0, 1)
        axis.margins(x=0)
        if named:
            ticks.name(axis.xaxis, [labels.value(times.name, one) for one in times])
        title = labels.settings({layout.values.name: arm}) if layout.values.name else ""
        marks.label(axis, marks.with_unit(labels, times.name, times), "Share of patients", title)
    given = [one.name for one in (layout.values, times) if one.name]
    return marks.finish(figure, axes, labels.population(found.whom, given, layout.held), ax is None)


def calibration(fit: JoinedFit, table: Table, labels: Labels, alpha: float, ax: Any) -> Figure:
    """Draw the share of patients in each state, as observed and as fitted."""
    by, alive = table.index.names[:-2], f"Alive, {labels.name(fit.outcome.name)}"
    panels = list(table.groupby(level=0, sort=False)) if by else [(None, table)]
    figure, axes = marks.panels(ax, len(panels), share_y=True)
    for axis, (group, panel) in zip(axes, panels, strict=True):
        series = [
            ("Dead" if state == DEAD_LABEL else state.replace("alive,", alive), part)
            for state, part in panel.groupby(level="state", sort=False)
        ]
        title = labels.settings({by[0]: group}) if by else ""
        draw_shares(axis, series, labels, "Share of patients", title)
    note = f"Points are observed, with {level_words(alpha)}, and lines fitted. {table.footnotes[0]}"
    return marks.finish(figure, axes, note, own=ax is None)


def _bands(fit: JoinedFit, cuts: Any, labels: Labels) -> list[str]:
    """Name the bands between rising cuts."""
    name, ends = labels.name(fit.outcome.name), list(map(short, fit.outcome.decode(cuts)))
    between = [f"{low} < {name} \u2264 {high}" for low, high in pairwise(ends)]
    return [f"{name} \u2264 {ends[0]}", *between, f"{name} > {ends[-1]}"]
