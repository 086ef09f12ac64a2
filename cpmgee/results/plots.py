"""Figures of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.covariances.forms import standard_error
from cpmgee.exceptions import InputError
from cpmgee.inference import diagnostics
from cpmgee.results import drawing
from cpmgee.results.checks import Checks
from cpmgee.results.rendering import short
from cpmgee.results.reports import EFFECT_SCALES, Reports

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most levels that a curve over the outcome passes through, and the most dots in a scatter.
_LEVELS_DRAWN, _DOTS_DRAWN = 600, 4000


class Plots(Checks, Reports):
    """The part of `CPMGEEResults` that draws."""

    def plot_conditional(
        self,
        x: str,
        by: str | None = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot a conditional quantity against a covariate, with a pointwise band.

        Parameters
        ----------
        x : str
            The covariate along the axis. With ``which="cdf"`` or ``"exceedance"`` it may be the
            outcome, which draws the whole distribution.
        by : str, optional
            A covariate with a curve for each value; for one with many values, its quartiles.
        which : {"mean", "median", "quantile", "cdf", "exceedance"}
            The quantity. Where detection limits leave it undetermined, nothing is drawn.
        q, y : optional
            As for `predict_quantile` and `predict_cdf`. A list gives a curve for each.
        at : dict, optional
            The values of `x` and `by` to use, and one value for any other covariate. The rest
            are as in `grid`.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        at, outcome = dict(at or {}), self._design.outcome
        whole = x == outcome.name and which in ("cdf", "exceedance")
        groups = (
            [{by: value} for value in pd.Series(at.pop(by) if by in at else self._spread(by))]
            if by
            else [{}]
        )
        along = at.pop(x) if x in at else self._outcomes_drawn() if whole else self._spread(x, 100)
        if any(np.ndim(value) for value in at.values()) or x == by:
            raise InputError(
                "A plot varies x, and one other covariate as by; at= gives one value for each of "
                "the rest."
            )
        key, given = ("q", q) if y is None else ("y", y)
        variants = [{key: value} for value in given] if np.ndim(given) else [{"q": q, "y": y}]
        series = []
        for group, variant in product(groups, variants):
            grid = self.grid(**at, **group, **({} if whole else {x: along}))
            table = self.get_prediction(
                grid, which, **({"y": along} if whole else variant)
            ).summary_frame(alpha)
            if isinstance(table["estimate"].dtype, pd.CategoricalDtype):
                table = table[["estimate", "ci_lower", "ci_upper"]].apply(
                    lambda end: end.cat.codes.where(end.notna())
                )
            parts = {**group, **(variant if len(variants) > 1 else {})}
            series.append(
                (", ".join(f"{name} = {short(value)}" for name, value in parts.items()), table)
            )
        if all(table["estimate"].isna().all() for _, table in series):
            raise InputError(
                f"The detection limits leave the {which} undetermined all along {x!r}. Plot a "
                "quantile or a probability within them."
            )

        figure, (axis,) = drawing.panels(ax)
        named = outcome.categories is not None if whole else self._design.covariates.is_discrete(x)
        for place, (name, table) in enumerate(series):
            if named:
                dodge = (place - (len(series) - 1) / 2) * min(0.15, 0.6 / len(series))
                drawing.points(axis, np.arange(len(along)) + dodge, table, place, name)
            else:
                drawing.curve(axis, along, table, place, name, steps=whole)
        if named:
            drawing.name_ticks(axis.xaxis, along)
        if outcome.categories is not None and which in ("median", "quantile"):
            drawing.name_ticks(axis.yaxis, outcome.categories)
        drawing.label(axis, x, _quantity_label(outcome.name, which, q, y))
        return figure

    def plot_effects(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **named: Any,
    ) -> Figure:
        """Draw a forest plot of `odds_ratios`.

        Parameters
        ----------
        changes, at, alpha, **named
            As for `odds_ratios`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        scale = EFFECT_SCALES[self.link]
        table = self.odds_ratios(changes, at=at, alpha=alpha, **named).rename(
            columns={scale.name: "estimate"}
        )[::-1]
        if table.empty:
            raise InputError("The model has no slopes to plot.")
        figure, (axis,) = drawing.panels(ax, size=(6.6, 1.0 + 0.42 * len(table)))
        drawing.points(axis, np.arange(len(table)), table, 0, across=True)
        axis.axvline(abs(scale.sign), **drawing.GUIDE)
        if scale.sign:
            drawing.ratio_axis(axis)
        drawing.name_ticks(axis.yaxis, table.index)
        for place, (estimate, lower, upper) in enumerate(table.iloc[:, :3].to_numpy()):
            text = f"{estimate:#.3g} ({lower:#.3g} to {upper:#.3g})"
            axis.text(
                1.03,
                place,
                text,
                transform=axis.get_yaxis_transform(),
                va="center",
                fontsize="small",
            )
        drawing.label(
            axis,
            f"{scale.name.replace('_', ' ').capitalize()} ({100 * (1 - alpha):g}% interval)",
            "",
        )
        return figure

    def plot_transformation(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the estimated transformation of the outcome, with a pointwise band.

        It is the intercepts against the levels, shifted to the mean covariates. Were it
        straight, a linear model of the outcome would do; on a log axis, one of its log.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        options.check_fraction("alpha", alpha)
        index, outcome = (
            _thinned(len(self._fit.point.intercepts), _LEVELS_DRAWN),
            self._design.outcome,
        )
        estimate = self._fit.point.intercepts[index]
        margin = self._covariance.critical_value(alpha) * standard_error(
            self._covariance.intercepts[0][index]
        )
        table = pd.DataFrame(
            {"estimate": estimate, "ci_lower": estimate - margin, "ci_upper": estimate + margin}
        )
        figure, (axis,) = drawing.panels(ax)
        if outcome.categories is not None or len(index) < 10:
            drawing.points(axis, index, table, 0)
            drawing.name_ticks(axis.xaxis, self.levels[index])
        else:
            drawing.curve(axis, self._support.high[index], table, 0, steps=True)
        drawing.label(axis, outcome.name, f"Transformed outcome ({self.link} scale)")
        return figure

    def plot_diagnostics(self, ax: Any = None) -> Figure:
        """Draw four checks of the fit.

        Residuals against the linear predictor should average 0 everywhere. The histogram of
        fitted probabilities should be flat; a hump or a slope points to another link. The
        correlation by lag suggests a working correlation. Cook's distance finds clusters
        that move the slopes.

        Parameters
        ----------
        ax : sequence of four Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, axes = drawing.panels(ax, 4)
        for draw, axis in zip(
            (self._residual_panel, self._uniform_panel, self._lag_panel, self._cook_panel),
            axes,
            strict=True,
        ):
            draw(axis)
        return figure

    def _residual_panel(self, axis: Axes) -> None:
        rows = pd.DataFrame(
            {"eta": self.predict(which="linear").to_numpy(), "residual": self.resid_prob.to_numpy()}
        )
        rows["cluster"] = self._fit.sample.clusters.index[self._design.rows]
        dots = rows.iloc[_thinned(len(rows), _DOTS_DRAWN)]
        axis.plot(
            dots["eta"],
            dots["residual"],
            ".",
            color="0.72",
            markersize=2.5,
            rasterized=True,
            zorder=0,
        )
        rows["bin"] = np.searchsorted(np.quantile(rows["eta"], np.arange(1, 10) / 10), rows["eta"])
        bins = rows.groupby("bin")
        rows["share"] = (rows["residual"] - bins["residual"].transform("mean")) / bins[
            "residual"
        ].transform("size")
        se = np.sqrt((rows.groupby(["bin", "cluster"])["share"].sum() ** 2).groupby("bin").sum())
        mean, margin = bins["residual"].mean(), self._covariance.critical_value(0.05) * se
        drawing.points(
            axis,
            bins["eta"].mean(),
            pd.DataFrame({"estimate": mean, "ci_lower": mean - margin, "ci_upper": mean + margin}),
            0,
        )
        axis.axhline(0, **drawing.GUIDE)
        drawing.label(
            axis,
            "Linear predictor",
            "Probability-scale residual",
            "Residuals, and their mean by decile",
        )

    def _uniform_panel(self, axis: Axes) -> None:
        """Spread each row evenly over its range of probability, so that ties leave no comb."""
        low, high = (end[self._design.rows] for end in diagnostics.probability_range(self._fit))
        edges = np.linspace(0, 1, 11)
        below = [
            np.clip((edge - low) / np.maximum(high - low, 1e-300), 0, 1).mean()
            for edge in edges[1:-1]
        ]
        axis.bar(
            edges[:-1],
            10 * np.diff([0, *below, 1]),
            0.1,
            align="edge",
            color="0.8",
            edgecolor="white",
        )
        axis.axhline(1, **drawing.GUIDE)
        drawing.label(axis, "Fitted probability of a lower outcome", "Density", "Calibration")

    def _lag_panel(self, axis: Axes) -> None:
        table = self.resid_corr_by_lag().rename(columns={"correlation": "estimate"})
        drawing.points(axis, table["mean_gap"], table, 0)
        axis.axhline(0, **drawing.GUIDE)
        if table.empty:
            axis.text(0.5, 0.7, "No cluster has two rows", transform=axis.transAxes, ha="center")
        drawing.label(
            axis, "Time between rows", "Correlation of residuals", "Correlation within clusters"
        )

    def _cook_panel(self, axis: Axes) -> None:
        distance = self.cluster_influence()["cooks_distance"]
        order = np.argsort(-distance.to_numpy())[:_DOTS_DRAWN]
        axis.vlines(order, 0, distance.iloc[order], color="black", linewidth=0.7)
        for place in order[: 3 * bool(self.df_model)]:
            spot = (place, distance.iloc[place])
            axis.annotate(
                drawing.plain(distance.index[place]),
                spot,
                (0, 2),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
        axis.margins(y=0.1)
        axis.set_ylim(bottom=0)
        drawing.label(axis, "Cluster, in order of id", "Cook's distance", "Influence on the slopes")

    def _spread(self, name: str, count: int | None = None) -> Any:
        """Return a covariate's values if few, else ``count`` over its range or its quartiles."""
        covariates = self._design.covariates
        covariates.check_name(name)
        column = covariates.variables[name]
        if covariates.is_discrete(name) or (count is None and column.nunique() <= 6):
            return covariates.observed_values(name)
        if count is None:
            return list(column.quantile([0.25, 0.5, 0.75]).drop_duplicates())
        return pd.Series(
            column.min() + (column.max() - column.min()) * np.linspace(0, 1, count)
        ).clip(upper=column.max())

    def _outcomes_drawn(self) -> Any:
        ends = self._support.high[_thinned(len(self._support.high), _LEVELS_DRAWN)]
        return self._design.outcome.decode(np.unique(ends[np.isfinite(ends)]))


def _thinned(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _quantity_label(outcome: str, which: str, q: Any, y: Any) -> str:
    if which in ("cdf", "exceedance"):
        sign = "\u2264" if which == "cdf" else ">"
        return f"P({outcome} {sign} {'y' if y is None or np.ndim(y) else short(y)})"
    if which == "quantile":
        return f"Quantile of {outcome}" if np.ndim(q) else f"{q:g} quantile of {outcome}"
    return f"{which.capitalize()} of {outcome}"
