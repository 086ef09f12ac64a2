"""The figure of a conditional quantity against a covariate."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import InputError
from cpmgee.figures import marks, ticks
from cpmgee.fits.protocol import Fitted
from cpmgee.questions.ordering import in_order
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions.targets import Target, read_target
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most levels that a curve over the outcome passes through.
_LEVELS_DRAWN = 600
#: The quantities that take each argument.
_TAKEN_BY = {
    "q": ["quantile"],
    "y": ["cdf", "exceedance", "prob"],
    "discrete": ["median", "quantile"],
}


def conditional(
    fit: Fitted, x: str, by: Any, which: Any, asked: Any, at: Any, labels: Labels, alpha: float,
    ax: Any,
) -> Figure:  # fmt: skip
    """Plot quantities against the covariate or outcome ``x``, a curve for each value of ``by``."""
    covariates, outcome, at = fit.covariates, fit.outcome, dict(at or {})
    wanted = [which] if isinstance(which, str) else list(which)
    whole = x == outcome.name and set(wanted) <= {"cdf", "exceedance"}
    groups: list[dict[str, Any]] = [{}]
    if by:
        groups = [{by: one} for one in pd.Series(at.pop(by) if by in at else _span(fit, by))]
    along = at.pop(x) if x in at else _outcomes_drawn(fit) if whole else _span(fit, x, 100)
    along = along if whole else covariates.grid({x: along})[x]
    if any(np.ndim(value) for value in at.values()) or x == by or not wanted:
        raise InputError(
            "A plot varies x, and one other covariate as by; at= gives one value for each of the "
            "rest."
        )
    curves = []
    for one in wanted:
        given = {**asked, "y": along} if whole else asked
        if len(wanted) > 1:  # Each panel takes the arguments that are its own.
            given = {k: value if one in _TAKEN_BY[k] else None for k, value in given.items()}
        target = read_target(fit, one, **given)
        settings = [at | group | ({} if whole else {x: along}) for group in groups]
        tables = [_curves(target.view(fit), setting, target, whole, alpha) for setting in settings]
        every = zip(groups, tables, strict=True)
        curves.append((target, [(group | k, table) for group, own in every for k, table in own]))
    hidden = [all(table["estimate"].isna().all() for _, table in own) for _, own in curves]
    if all(hidden):
        raise InputError(
            f"The detection limits leave the {wanted[0]} undetermined all along {x!r}. Plot a "
            "quantile or a probability within them."
        )

    figure, axes = marks.panels(ax, len(wanted))
    named = outcome.categories is not None if whole else covariates.is_discrete(x)
    for axis, (target, series) in zip(axes, curves, strict=True):
        for place, (setting, table) in enumerate(series):
            name, steps = (
                labels.settings(setting),
                whole or bool(asked["discrete"] and target.discrete),
            )
            if named:
                spots = marks.dodged(np.arange(len(along)), place, len(series))
                marks.points(axis, spots, table, place, name)
            else:
                marks.curve(axis, marks.along_axis(along), table, place, name, steps)
        if named:
            ticks.name(axis.xaxis, [labels.value(x, one) for one in along])
        if target.discrete:
            ticks.name_levels(axis.yaxis, outcome, labels)
        name = labels.name(x) if named else marks.with_unit(labels, x, along)
        marks.label(axis, name, labels.quantity(fit, target))
    for axis in compress(axes, hidden):
        axis.set(xlim=axes[hidden.index(False)].get_xlim(), yticks=[])
        text = "Undetermined, because of\nthe detection limits"
        axis.text(0.5, 0.5, text, transform=axis.transAxes, ha="center", va="center")
    held = covariates.grid(at).drop(columns=[x, by], errors="ignore")
    note = f"Intervals are pointwise, {100 * (1 - alpha):g}%."
    if held.size:
        note = f"At {labels.settings({name: held[name].iloc[0] for name in held})}. {note}"
    return marks.finish(figure, axes, " ".join([note, *fit.footnotes]), own=ax is None)


def _curves(
    fit: Fitted, setting: Mapping[str, Any], target: Target, whole: bool, alpha: float
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Return a table for each value of q or y, or one along them all, with what tells it apart."""
    rows = fit.covariates.design_rows(fit.covariates.grid(setting))
    table = predictions.with_intervals(fit, rows, target, alpha)
    if whole or (count := len(target.values)) == 1:
        return [({}, marks.plottable(table, target))]
    parts = (table.iloc[start::count] for start in range(count))
    return [
        ({str(target.column): one[target.column].iloc[0]}, marks.plottable(one, target))
        for one in parts
    ]


def _span(fit: Fitted, name: str, count: int | None = None) -> Any:
    """Return a covariate's values if few, else ``count`` over its range or its quartiles."""
    covariates = fit.covariates
    covariates.check_name(name)
    column = covariates.variables[name]
    if covariates.is_discrete(name) or (count is None and column.nunique() <= 6):
        return in_order(fit, name)
    if count is None:
        return list(column.quantile([0.25, 0.5, 0.75]).drop_duplicates())
    low, high = column.min(), column.max()
    return pd.Series(low + (high - low) * np.linspace(0, 1, count)).clip(upper=high)


def _outcomes_drawn(fit: Fitted) -> Any:
    ends = np.unique(np.concatenate([one.support.high for one in fit.members]))
    ends = ends[marks.thinned(len(ends), _LEVELS_DRAWN)]
    return fit.outcome.decode(ends[np.isfinite(ends)])
