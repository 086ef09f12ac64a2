"""Figures that check a fit against its data."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import cut_directions
from cpmgee.covariances.forms import Errors, standard_error
from cpmgee.figures import marks, ticks
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.text import short
from cpmgee.questions.checks.influence import cluster_influence
from cpmgee.questions.checks.residuals import (
    correlation_by_lag,
    probability_range,
    probability_residuals,
    share_below,
)
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.random_effects import variances
from cpmgee.questions.random_effects.residuals import within_clusters
from cpmgee.questions.slopes import coefficients
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most dots in a scatter, and the most steps in a curve.
_DOTS_DRAWN, _STEPS_DRAWN = 4000, 600
#: The edges of the bars of fitted probabilities.
_EDGES = np.linspace(0, 1, 11)


def overview(fit: Fit, labels: Labels, ax: Any) -> Figure:
    """Draw the four panels."""
    figure, axes = marks.panels(ax, 4)
    _residuals(fit, probability_residuals(fit).to_numpy(), axes[0])
    _uniformity(share_below(*probability_range(fit), _EDGES[1:-1]), axes[1])
    _lags(fit, axes[2])
    _cooks_distance(fit, axes[3])
    if fit.design.time_name:
        axes[2].set_xlabel(ticks.plain(f"Gap in {labels.name(fit.design.time_name)}"))
    return marks.finish(figure, axes)


def mixed_overview(fit: MixedFit, labels: Labels, ax: Any) -> Figure:
    """Draw the first two of those within clusters, and a normal plot of each random effect."""
    figure, axes = marks.panels(ax, 2 + len(fit.root))
    residuals, below = within_clusters(fit, _EDGES[1:-1])
    _residuals(fit, residuals, axes[0])
    _uniformity(below, axes[1])
    axes[0].set_ylabel("Residual within the cluster")
    titles = [
        "Random intercept",
        *(f"Random slope of {labels.name(one)}" for one in fit.effects.names[1:]),
    ]
    for values, title, axis in zip(variances.standardised(fit), titles, axes[2:], strict=True):
        dots = marks.thinned(len(values), _DOTS_DRAWN)
        expected = special.ndtri((dots + 0.5) / max(len(values), 1))
        axis.plot(expected, np.sort(values)[dots], "o", color="black", ms=2.5)
        axis.axline((0, 0), (1, 1), **marks.GUIDE)
        if not len(values):
            axis.text(0.05, 0.9, "Its variance is 0", transform=axis.transAxes)
        marks.label(axis, "Normal quantile", "Standardised effect", title)
    return marks.finish(figure, axes)


def _residuals(fit: SingleFit, values: Array, axis: Axes) -> None:
    """Plot the residuals against the linear predictor, with their clustered mean by decile."""
    eta = pd.Series(predictions.linear_predictor(fit, fit.own_rows()))
    residuals = pd.Series(values)
    dots = marks.thinned(len(eta), _DOTS_DRAWN)
    axis.plot(eta[dots], residuals[dots], ".", color="0.72", ms=2.5, rasterized=True, zorder=0)
    decile = np.searchsorted(np.quantile(eta, np.arange(1, 10) / 10), eta)
    bins, cluster = residuals.groupby(decile), fit.sample.clusters.index[fit.design.rows]
    shares = (residuals - bins.transform("mean")) / bins.transform("size")
    se = np.sqrt((shares.groupby([decile, cluster]).sum() ** 2).groupby(level=0).sum())
    table = pd.DataFrame(Errors(se, fit.covariance.df).interval(bins.mean(), 0.05))
    marks.points(axis, eta.groupby(decile).mean(), table, 0)
    axis.axhline(0, **marks.GUIDE)
    title = "Residuals, and their mean by decile"
    marks.label(axis, "Linear predictor", "Probability-scale residual", title)


def _uniformity(below: Array, axis: Axes) -> None:
    """Draw the histogram that has these shares under its inner edges. Ties leave no comb in it."""
    heights = 10 * np.diff(below, prepend=0.0, append=1.0)
    axis.bar(_EDGES[:-1], heights, 0.1, align="edge", color="0.8", edgecolor="white")
    axis.axhline(1, **marks.GUIDE)
    marks.label(axis, "Fitted probability of a lower outcome", "Density", "Calibration")


def _lags(fit: Fit, axis: Axes) -> None:
    table = correlation_by_lag(fit).rename(columns={"correlation": "estimate"})
    marks.points(axis, table["mean_gap"], table, 0)
    axis.axhline(0, **marks.GUIDE)
    if table.empty:
        axis.text(0.5, 0.7, "No cluster has two rows", transform=axis.transAxes, ha="center")
    title = "Correlation within clusters"
    marks.label(axis, "Time between rows", "Correlation of residuals", title)


def _cooks_distance(fit: Fit, axis: Axes) -> None:
    distance = cluster_influence(fit)["cooks_distance"]
    order = np.argsort(-distance.to_numpy())[:_DOTS_DRAWN]
    axis.vlines(order, 0, distance.iloc[order], color="black", linewidth=0.7)
    for place in order[: 3 if fit.slopes.size else 0]:
        text, spot = ticks.plain(distance.index[place]), (place, distance.iloc[place])
        style: dict[str, Any] = {"ha": "center", "size": "small", "gid": marks.TAG}
        axis.annotate(text, spot, (0, 2), textcoords="offset points", **style)
    axis.margins(y=0.1)
    axis.set_ylim(bottom=0)
    marks.label(axis, "Cluster, in order of id", "Cook's distance", "Influence on the slopes")


def transformation(fit: SingleFit, labels: Labels, alpha: float, ax: Any) -> Figure:
    """Plot the intercepts at the mean covariates against the levels, a curve for each stratum."""
    intercepts, outcome = fit.intercepts, fit.outcome
    support, strata = fit.support, fit.covariates.strata
    figure, (axis,) = marks.panels(ax)
    cuts, count = coefficients.real_intercepts(fit), len(support.starts) - 1
    values, first = np.unique(support.high[cuts], return_index=True)
    named = outcome.categories is not None or len(values) < 10
    for place, (start, stop) in enumerate(pairwise(support.starts)):
        index = start + marks.thinned(stop - start - 1, _STEPS_DRAWN)
        se = standard_error(fit.covariance.intercepts[0][index])
        at_mean = np.zeros((len(se), len(fit.covariates.origin))), np.full(len(se), place), count
        errors = fit.covariance.errors(se, partial(cut_directions, *at_mean))
        table = pd.DataFrame(errors.interval(intercepts[index], alpha))
        name = labels.settings({strata.name: strata.labels[place]}) if strata else ""
        if named:
            spots = marks.dodged(np.searchsorted(values, support.high[index]), place, count)
            marks.points(axis, spots, table, place, name)
        else:
            marks.curve(axis, support.high[index], table, place, name, steps=True)
    if named:
        levels = outcome.labels(fit.sample.levels)[cuts[first]]
        ticks.name(axis.xaxis, [labels.value(outcome.name, one) for one in levels])
    scale = f"Transformed outcome ({fit.link.name} scale)"
    marks.label(axis, labels.name(outcome.name), scale)
    return marks.finish(figure, [axis], own=ax is None)


def calibration(found: pd.DataFrame, outcome: str, labels: Labels, ax: Any) -> Figure:
    """Draw the share of rows above each cut, as observed and as fitted."""
    figure, (axis,) = marks.panels(ax)
    parts = found.groupby(level=0, sort=False)
    named = [(f"{labels.name(outcome)} {_above(cut)}", part) for cut, part in parts]
    draw_shares(axis, named, labels, "Share of rows", "Observed (points) and fitted (lines)")
    return marks.finish(figure, [axis], own=ax is None)


def draw_shares(
    axis: Axes, series: list[tuple[str, pd.DataFrame]], labels: Labels, what: str, title: str
) -> None:
    """Draw observed shares as points on their intervals, and the fitted ones as lines.

    Each series has its name, and a table whose innermost index runs along the axis.
    """
    groups = series[0][1].index.get_level_values(-1)
    named, column = groups.dtype.kind not in "iufmM", groups.name
    x = np.arange(len(groups)) if named else marks.along_axis(groups)
    for place, (name, part) in enumerate(series):
        spots = marks.dodged(x, place, len(series))
        marks.points(axis, spots, part.rename(columns={"observed": "estimate"}), place, name)
        marks.trace(axis, spots, part["fitted"], place, joined=not named and len(x) > 1)
    if named:
        ticks.name(axis.xaxis, [labels.value(column, one) for one in groups])
    axis.set_ylim(-0.02, 1.02)
    marks.label(axis, marks.with_unit(labels, column, groups), what, title)


def _above(level: Any) -> str:
    """Say in symbols that an outcome is above a level, which may be hidden by a limit."""
    words = short(level).split(" ")
    hidden = isinstance(level, str) and words[0] in ("<", "between")
    return f"\u2265 {words[-1]}" if hidden else f"> {short(level)}"
