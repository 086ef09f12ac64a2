"""Figures that check a fit against its data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.covariances.forms import Errors
from cpmgee.figures import marks
from cpmgee.fits.gee import Fit
from cpmgee.inference import diagnostics
from cpmgee.questions.checks import proportional_odds as checks
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions.targets import read_rows
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most dots in a scatter.
_DOTS_DRAWN = 4000


def overview(fit: Fit, labels: Labels, ax: Any) -> Figure:
    """Draw the four panels."""
    figure, axes = marks.panels(ax, 4)
    for draw, axis in zip((_residuals, _uniformity, _lags, _cooks_distance), axes, strict=True):
        draw(fit, axis)
    if fit.design.time_name:
        axes[2].set_xlabel(marks.plain(f"Gap in {labels.name(fit.design.time_name)}"))
    return marks.finish(figure, axes)


def _residuals(fit: Fit, axis: Axes) -> None:
    """Plot the residuals against the linear predictor, with their clustered mean by decile."""
    eta = predictions.predict(fit, read_rows(fit, None), "linear").reset_index(drop=True)
    residuals = checks.probability_residuals(fit).reset_index(drop=True)
    dots = marks.thinned(len(eta), _DOTS_DRAWN)
    axis.plot(eta[dots], residuals[dots], ".", color="0.72", ms=2.5, rasterized=True, zorder=0)
    decile = np.searchsorted(np.quantile(eta, np.arange(1, 10) / 10), eta)
    bins, cluster = residuals.groupby(decile), fit.estimate.sample.clusters.index[fit.design.rows]
    shares = (residuals - bins.transform("mean")) / bins.transform("size")
    se = np.sqrt((shares.groupby([decile, cluster]).sum() ** 2).groupby(level=0).sum())
    table = pd.DataFrame(Errors(se, fit.covariance.df).interval(bins.mean(), 0.05))
    marks.points(axis, eta.groupby(decile).mean(), table, 0)
    axis.axhline(0, **marks.GUIDE)
    title = "Residuals, and their mean by decile"
    marks.label(axis, "Linear predictor", "Probability-scale residual", title)


def _uniformity(fit: Fit, axis: Axes) -> None:
    """Spread each row evenly over its range of probability, so that ties leave no comb."""
    low, high = (end[fit.design.rows] for end in diagnostics.probability_range(fit.estimate))
    edges, width = np.linspace(0, 1, 11), np.maximum(high - low, 1e-300)
    below = [0, *(np.clip((edge - low) / width, 0, 1).mean() for edge in edges[1:-1]), 1]
    axis.bar(edges[:-1], 10 * np.diff(below), 0.1, align="edge", color="0.8", edgecolor="white")
    axis.axhline(1, **marks.GUIDE)
    marks.label(axis, "Fitted probability of a lower outcome", "Density", "Calibration")


def _lags(fit: Fit, axis: Axes) -> None:
    table = checks.correlation_by_lag(fit).rename(columns={"correlation": "estimate"})
    marks.points(axis, table["mean_gap"], table, 0)
    axis.axhline(0, **marks.GUIDE)
    if table.empty:
        axis.text(0.5, 0.7, "No cluster has two rows", transform=axis.transAxes, ha="center")
    title = "Correlation within clusters"
    marks.label(axis, "Time between rows", "Correlation of residuals", title)


def _cooks_distance(fit: Fit, axis: Axes) -> None:
    distance = checks.cluster_influence(fit)["cooks_distance"]
    order = np.argsort(-distance.to_numpy())[:_DOTS_DRAWN]
    axis.vlines(order, 0, distance.iloc[order], color="black", linewidth=0.7)
    for place in order[: 3 * bool(fit.transform.size)]:
        text, spot = marks.plain(distance.index[place]), (place, distance.iloc[place])
        axis.annotate(
            text,
            spot,
            (0, 2),
            textcoords="offset points",
            ha="center",
            size="small",
            gid=marks.TAG,
        )
    axis.margins(y=0.1)
    axis.set_ylim(bottom=0)
    marks.label(axis, "Cluster, in order of id", "Cook's distance", "Influence on the slopes")
