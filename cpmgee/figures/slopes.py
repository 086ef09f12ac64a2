"""Figures of the slopes: a forest of the effects, and each slope across the cut points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import InputError
from cpmgee.figures import marks, ticks
from cpmgee.figures.forest import draw_forest
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.text import heading, level_words, p_is
from cpmgee.questions.slopes import effects
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.questions.slopes.overview import Overview
from cpmgee.questions.slopes.yardsticks import Yardsticks
from cpmgee.tables.effects import footnotes, listed, named
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def forest(
    fit: Fitted, changes: Mapping[str, Any], at: Any, labels: Labels, alpha: float, ax: Any
) -> Figure:
    """Plot the effects of these changes, or with none, those of the journal's table."""
    fit, scale, shared = fit.centred, effects.effect_scale(fit), Yardsticks([fit])
    if not fit.covariates.n_location:
        raise InputError("The model has no slopes to plot.")
    if changes:
        found = effects.of_changes(fit, changes, at, shared)
        alone = [named(one._replace(scene={}), labels) for one in found]
        names = [  # A change that is shown in several scenes heads them.
            (": ".join(own), labels.settings(one.scene))
            if alone.count(own) > 1
            else named(one, labels)
            for one, own in zip(found, alone, strict=True)
        ]
        notes = [effects.spread_note(fit)] if fit.covariates.scale_variables else []
        notes += fit.footnotes
    else:
        overview = Overview(fit, {}, at or {}, shared)
        found, names = [one for one in overview.effects if not one.is_spread], []
        for title, category, reference in (listed(fit.covariates, one, labels) for one in found):
            names.append((title, f"{category} vs {reference}" if reference else category))
        notes = list(footnotes(fit, overview, found, labels))[1:]
    table, drawn = effects.estimates(fit, found, alpha), [one.design.ndim == 1 for one in found]
    for (name, _), pvalue, is_drawn in zip(names, table["pvalue"], drawn, strict=True):
        if not is_drawn:
            notes.append(f"{name} has no single {scale.words}; its joint test has {p_is(pvalue)}.")
    if table["estimate"].isna().all():
        raise InputError(f"{' '.join(notes)} Plot means or quantiles with marginal().")
    shown = table[drawn], list(compress(names, drawn)), abs(scale.sign)
    return draw_forest(
        *shown, f"{heading(scale.name)} ({level_words(alpha)})", None, " ".join(notes), ax
    )


def across_cuts(
    by_cut: pd.DataFrame, common: pd.Series, names: Sequence[SlopeName], outcome: str,
    labels: Labels, ax: Any,
) -> Figure:  # fmt: skip
    """Draw a panel for each slope: its value at each cut, and a line at its common value."""
    figure, axes = marks.panels(ax, len(common))
    titles = list(map(labels.versus, names)) or [(name, "") for name in common.index]
    for axis, (name, value), title in zip(axes, common.items(), titles, strict=True):
        rows = by_cut.loc[name]
        marks.points(axis, np.arange(len(rows)), rows, 0, "Binary fit at the cut, 95% CI")
        axis.axhline(value, label="Common slope of the independence fit", **marks.GUIDE)
        ticks.name(axis.xaxis, [labels.value(outcome, one) for one in rows.index])
        x = f"Cut point of {labels.name(outcome)}"
        marks.label(axis, x, "Slope", ": ".join(filter(None, title)))
    return marks.finish(figure, axes, own=ax is None)
