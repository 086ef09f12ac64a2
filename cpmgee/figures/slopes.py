"""Figures of the slopes: a forest of the effects, and each slope across the cut points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import InputError
from cpmgee.figures import marks
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.text import heading
from cpmgee.questions.slopes import effects
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def forest(
    fit: Fitted, changes: Mapping[str, Any], at: Any, labels: Labels, alpha: float, ax: Any
) -> Figure:
    """Plot the effects on the link's own scale, with their numbers beside them."""
    covariates, scale = fit.covariates, effects.effect_scale(fit)
    if not covariates.n_location:
        raise InputError("The model has no slopes to plot.")
    found = effects.of_changes(covariates, changes, at)
    names = list(map(labels.effect, found))
    if changes:
        alone = [labels.effect(one._replace(of=replace(one.of, scene={}))) for one in found]
        names = [  # A change that is shown in several scenes heads them.
            (": ".join(own), labels.settings(one.of.scene)) if alone.count(own) > 1 else name
            for one, own, name in zip(found, alone, names, strict=True)
        ]
    table = effects.estimates(fit, found, alpha, check=bool(changes))
    note = (
        effects.spread_note(fit, "" if changes else effects.at_origin(covariates))
        if covariates.scale_variables
        else ""
    )
    if table["estimate"].isna().all():
        raise InputError(f"{note} Plot its values' means or quantiles with marginal().")
    return marks.forest(table, names, abs(scale.sign), heading(scale.name), alpha, None, note, ax)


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
        marks.name_ticks(axis.xaxis, rows.index)
        x = f"Cut point of {labels.name(outcome)}"
        marks.label(axis, x, "Slope", ": ".join(filter(None, title)))
    return marks.finish(figure, axes, own=ax is None)
