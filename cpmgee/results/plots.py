"""Figures of what a fit estimates."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.covariances.effective_df import cut_directions
from cpmgee.covariances.forms import standard_error
from cpmgee.design.covariates import Covariates
from cpmgee.exceptions import InputError
from cpmgee.fit import Fit
from cpmgee.results import coefficients, drawing, effects, predictions
from cpmgee.results.rendering import short

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most levels that a curve over the outcome passes through.
_LEVELS_DRAWN = 600


def conditional(
    fit: Fit,
    x: str,
    by: str | None,
    which: str,
    q: Any,
    y: Any,
    at: Any,
    discrete: bool | None,
    alpha: float,
    ax: Any,
) -> Figure:
    """Plot a quantity against the covariate or outcome ``x``, a curve for each value of ``by``."""
    covariates, outcome = fit.design.covariates, fit.design.outcome
    whole = x == outcome.name and which in ("cdf", "exceedance")
    groups: list[dict[str, Any]] = [{}]
    if by:
        groups = [{by: one} for one in pd.Series(at.pop(by) if by in at else _span(covariates, by))]
    along = at.pop(x) if x in at else _outcomes_drawn(fit) if whole else _span(covariates, x, 100)
    along = along if whole else covariates.grid({x: along})[x]
    if any(np.ndim(value) for value in at.values()) or x == by:
        raise InputError(
            "A plot varies x, and one other covariate as by; at= gives one value for each of the "
            "rest."
        )
    key, given = ("q", q) if y is None else ("y", y)
    variants = [{key: value} for value in given] if np.ndim(given) else [{"q": q, "y": y}]
    series = []
    for group, variant in product(groups, variants):
        rows = covariates.design_rows(covariates.grid(at | group | ({} if whole else {x: along})))
        found = predictions.with_intervals(
            fit, rows, which, discrete=discrete, **{"y": along} if whole else variant
        )
        table = found.summary_frame(alpha)[["estimate", "ci_lower", "ci_upper"]]
        if isinstance(table["estimate"].dtype, pd.CategoricalDtype):
            table = table.apply(lambda end: end.cat.codes.where(end.notna()))
        parts = group | (variant if len(variants) > 1 else {})
        series.append((", ".join(f"{name} = {short(one)}" for name, one in parts.items()), table))
    if all(table["estimate"].isna().all() for _, table in series):
        raise InputError(
            f"The detection limits leave the {which} undetermined all along {x!r}. Plot a "
            "quantile or a probability within them."
        )

    figure, (axis,) = drawing.panels(ax)
    named = outcome.categories is not None if whole else covariates.is_discrete(x)
    for place, (name, table) in enumerate(series):
        if named:
            dodge = (place - (len(series) - 1) / 2) * min(0.15, 0.6 / len(series))
            drawing.points(axis, np.arange(len(along)) + dodge, table, place, name)
        else:
            drawing.curve(
                axis, drawing.along_axis(along), table, place, name, steps=whole or bool(discrete)
            )
    if named:
        drawing.name_ticks(axis.xaxis, along)
    if outcome.categories is not None and which in ("median", "quantile"):
        drawing.name_ticks(axis.yaxis, outcome.categories)
    drawing.label(
        axis,
        x if named else drawing.with_unit(x, along),
        _quantity_label(outcome.name, which, q, y),
    )
    return figure


def forest(fit: Fit, changes: Mapping[str, Any], at: Any, alpha: float, ax: Any) -> Figure:
    """Plot the effects on the link's own scale, with their numbers beside them."""
    scale = effects.EFFECT_SCALES[fit.estimate.spec.link_name]
    table = effects.effect_table(fit, changes, at, alpha)[::-1]
    if table.empty:
        raise InputError("The model has no slopes to plot.")
    figure, (axis,) = drawing.panels(ax, size=(6.6, 1.0 + 0.42 * len(table)))
    table = table.rename(columns={scale.name: "estimate"})
    drawing.points(axis, np.arange(len(table)), table, 0, across=True)
    axis.axvline(abs(scale.sign), **drawing.GUIDE)
    if scale.sign:
        drawing.ratio_axis(axis)
    drawing.name_ticks(axis.yaxis, table.index)
    for place, (estimate, lower, upper) in enumerate(table.iloc[:, :3].to_numpy()):
        text = f"{estimate:#.3g} ({lower:#.3g} to {upper:#.3g})"
        axis.text(
            1.03, place, text, transform=axis.get_yaxis_transform(), va="center", size="small"
        )
    name = scale.name.replace("_", " ").capitalize()
    drawing.label(axis, f"{name} ({100 * (1 - alpha):g}% interval)", "")
    return figure


def transformation(fit: Fit, alpha: float, ax: Any) -> Figure:
    """Plot the intercepts at the mean covariates against the levels."""
    intercepts, outcome = fit.estimate.transformation.intercepts, fit.design.outcome
    index = drawing.thinned(len(intercepts), _LEVELS_DRAWN)
    se = standard_error(fit.covariance.intercepts[0][index])
    errors = fit.covariance.errors(se, lambda: cut_directions(np.zeros((len(se), len(fit.origin)))))
    table = pd.DataFrame(errors.interval(intercepts[index], alpha))
    figure, (axis,) = drawing.panels(ax)
    if outcome.categories is not None or len(index) < 10:
        drawing.points(axis, index, table, 0)
        drawing.name_ticks(axis.xaxis, coefficients.levels(fit)[index])
    else:
        drawing.curve(axis, fit.support.high[index], table, 0, steps=True)
    drawing.label(axis, outcome.name, f"Transformed outcome ({fit.estimate.spec.link_name} scale)")
    return figure


def _span(covariates: Covariates, name: str, count: int | None = None) -> Any:
    """Return a covariate's values if few, else ``count`` over its range or its quartiles."""
    covariates.check_name(name)
    column = covariates.variables[name]
    if covariates.is_discrete(name) or (count is None and column.nunique() <= 6):
        return covariates.observed_values(name)
    if count is None:
        return list(column.quantile([0.25, 0.5, 0.75]).drop_duplicates())
    low, high = column.min(), column.max()
    return pd.Series(low + (high - low) * np.linspace(0, 1, count)).clip(upper=high)


def _outcomes_drawn(fit: Fit) -> Any:
    ends = fit.support.high[drawing.thinned(len(fit.support.high), _LEVELS_DRAWN)]
    return fit.design.outcome.decode(np.unique(ends[np.isfinite(ends)]))


def _quantity_label(outcome: str, which: str, q: Any, y: Any) -> str:
    if which in ("cdf", "exceedance"):
        sign = "\u2264" if which == "cdf" else ">"
        return f"P({outcome} {sign} {'y' if y is None or np.ndim(y) else short(y)})"
    if which == "quantile":
        return f"Quantile of {outcome}" if np.ndim(q) else f"{q:g} quantile of {outcome}"
    return f"{which.capitalize()} of {outcome}"
