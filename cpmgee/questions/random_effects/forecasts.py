"""A cluster's own distribution at new rows, given the rows of it that have been seen."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array, blocks
from cpmgee.core.clusters import Clusters
from cpmgee.core.levels import MISSED
from cpmgee.core.sample import Rows
from cpmgee.design import columns as tidying
from cpmgee.design.covariates import DesignRows
from cpmgee.design.frame import Frame
from cpmgee.design.new_rows import read_clusters, read_outcomes
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.fits.mixed import MixedFit
from cpmgee.formats.table import Table
from cpmgee.inference.distribution import QuantityEstimates
from cpmgee.inference.mixtures import Forecasts
from cpmgee.inference.quantities import Quantile
from cpmgee.mixed.history import Histories
from cpmgee.mixed.panels import Layout
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions.targets import Target, read_target

#: Forecasts are made for about this many pairs of a row and a value at a time.
_AT_ONCE = 256
WHOSE = "Each row is of its own cluster, given that cluster's history."


@dataclass(frozen=True)
class History:
    """The n rows that have been seen of N clusters, sorted by cluster.

    Attributes
    ----------
    labels : pandas.Index
    clusters : Clusters
    exog : (n, p)
    offset, values, status : (n,)
        ``values`` are the outcomes or limits, as the fit numbers them.
    variables : dict of pandas.Series
    groups : str
        The column in which new rows give their cluster.
    """

    labels: pd.Index
    clusters: Clusters
    exog: Array
    offset: Array
    values: Array
    status: Array
    variables: dict[str, pd.Series]
    groups: str

    @classmethod
    def of_fit(cls, fit: MixedFit) -> History:
        """Take the rows to which the model was fitted."""
        sample, covariates = fit.sample, fit.covariates
        offset = np.zeros(len(sample.rank)) if sample.offset is None else sample.offset
        variables = {
            k: tidying.take(one, covariates.order) for k, one in covariates.variables.items()
        }
        own = sample.exog, offset, fit.outcome.values[sample.rank], sample.status, variables
        return cls(fit.design.group_labels, sample.clusters, *own, fit.spec.groups)

    @classmethod
    def read(cls, fit: MixedFit, data: Any, groups: Any, censored: Any, offset: Any) -> History:
        """Read a table, or for None the fit's rows. A row with no outcome is passed over."""
        if data is None:
            if any(one is not None for one in (groups, censored, offset)):
                raise InputError("groups, censored and offset go with a history; none was given.")
            return cls.of_fit(fit)
        frame, spec = Frame(data, "history"), fit.spec
        cluster, labels = read_clusters(frame, spec.groups if groups is None else groups)
        values, status = read_outcomes(
            fit.design, frame, spec.censored if censored is None else censored
        )
        columns = {name: frame.column(name, "the formula") for name in fit.covariates.variables}
        rows = fit.covariates.design_rows(data, offset)
        usable, seen = rows.complete & (cluster >= 0), status != MISSED
        if lost := int((seen & ~usable).sum()):
            warn(f"{lost:,} rows of history lack a covariate or an id, and are not used.")
        if not len(kept := np.flatnonzero(seen & usable)):
            raise InputError(
                "history has no complete row with an outcome. With none, a cluster's distribution "
                "is the population's: use the fit's own predict_ methods."
            )
        kept = kept[np.argsort(cluster[kept], kind="stable")]
        present, sizes = np.unique(cluster[kept], return_counts=True)
        clusters = Clusters(np.append(0, np.cumsum(sizes)), np.zeros(len(kept)))
        among = (np.cumsum(rows.complete) - 1)[kept]
        variables = {name: tidying.take(column, kept) for name, column in columns.items()}
        own = rows.exog[among], rows.offset[among], values[kept], status[kept], variables
        name = groups if isinstance(groups, str) else spec.groups
        return cls(labels[present], clusters, *own, name)

    def layout(self, fit: MixedFit, chosen: Array) -> Layout:
        """Lay out some clusters. One numbered -1 has no rows."""
        clusters, index = self.clusters.take(chosen[chosen >= 0])
        sizes = np.where(chosen >= 0, self.clusters.sizes[chosen], 0)
        clusters = replace(clusters, starts=np.append(0, np.cumsum(sizes)))
        index = index if len(index) else np.zeros(1, dtype=np.intp)  # Blanks are copies of a row.
        ends = fit.support.spanned(self.values[index], self.status[index])
        rows = Rows(self.exog[index], self.offset[index], None, *ends, fit.support.starts)
        return Layout.of(rows, clusters, fit.effects.exog(rows.exog))

    def posteriors(self, fit: MixedFit, chosen: Array, effect_exog: Array) -> Histories:
        """Return some clusters' posteriors, fine enough for rows with these (m, q) covariates z."""
        widest = np.linalg.norm(effect_exog @ fit.root, axis=1).max(initial=0.0)
        return Histories.of(self.layout(fit, chosen), fit.link, fit.parameters, widest)


@dataclass(frozen=True)
class Request:
    """Rows to forecast, and the cluster of each complete one; -1 if it has no history."""

    fit: MixedFit
    history: History
    rows: DesignRows
    cluster: Array

    @classmethod
    def read(cls, fit: MixedFit, history: History, new: Any, offset: Any) -> Request:
        """Read new rows. They need no id if the history is of one cluster."""
        if new is None:
            raise InputError("A forecast needs new: the rows to forecast, with their ids.")
        rows, frame = fit.covariates.design_rows(new, offset), Frame(new, "new")
        named = any(part in frame for part in (history.groups, *history.groups.split(":")))
        if len(history.labels) == 1 and not named:
            return cls(fit, history, rows, np.zeros(len(rows.exog), dtype=np.intp))
        own, labels = read_clusters(frame, history.groups)
        places = tidying.find_labels(history.labels, labels)
        if (places < 0).any():
            warn(
                f"history has no outcome for {quoted(labels[places < 0])}, whose forecasts are "
                "therefore the population's."
            )
        complete = rows.complete & (own >= 0)
        rows = rows.picked(rows.index, complete, np.flatnonzero(complete[rows.complete]))
        return cls(fit, history, rows, places[own[complete]])

    def each(self, width: int) -> Iterator[Forecasts]:
        """Yield the distributions of runs of the rows, each of which is asked ``width`` things."""
        fit, advice = self.fit, "Give fewer rows or fewer values."
        limits.PREDICTIONS.check(len(self.cluster) * width, "The forecast", advice)
        model = fit.link, fit.covariance, fit.support, fit.intercepts
        for run in blocks(len(self.cluster), width, _AT_ONCE):
            exog, (chosen, own) = (
                self.rows.exog[run],
                np.unique(self.cluster[run], return_inverse=True),
            )
            eta, z = exog @ fit.slopes + self.rows.offset[run], fit.effects.exog(exog).T
            histories = self.history.posteriors(fit, chosen, z)
            yield Forecasts(
                *model, exog, eta, root=fit.root, effect_exog=z, histories=histories, cluster=own
            )

    def gathered(self, width: int, ask: Callable[[Forecasts], Array], parts: int = 1) -> Array:
        """Return what a function gives for each row's ``width`` values, (rows, width * parts)."""
        found = (ask(at).reshape(len(at), -1) for at in self.each(width))
        return np.vstack([np.empty((0, width * parts)), *found])


def predict(request: Request, target: Target) -> Any:
    """Return point forecasts: a Series, or for "prob" a table with a column for each level."""
    fit, rows = request.fit, request.rows
    if target.which == "prob":
        labels, advice = fit.outcome.labels(fit.sample.levels), "Use predict_cdf."
        limits.PROBABILITY_CELLS.check(len(rows.index) * len(labels), 'which="prob"', advice)
        found = np.full((len(rows.index), len(labels)), np.nan)
        parts = [at.level_probabilities(slice(None)) for at in request.each(1)]
        found[rows.complete] = np.vstack([found[:0], *parts])
        return _noted(Table(found, rows.index, labels, copy=False))
    values = request.gathered(len(target.values), lambda at: target.of(fit, at).estimate).ravel()
    target.warn_undetermined(values)
    return target.table(fit, rows, {"estimate": values})["estimate"].rename(None)


def with_intervals(request: Request, target: Target, alpha: float) -> Table:
    """Return forecasts with the intervals that the fit's own uncertainty gives them."""
    options.check_fraction("alpha", alpha)
    fit = request.fit
    answers = [QuantityEstimates.undetermined(np.empty(0), np.empty(0), fit.covariance)]
    for at in request.each(len(target.values)):
        if isinstance(quantity := target.of(fit, at), Quantile):
            paired = quantity.at
            assert isinstance(paired, Forecasts)
            quantity = replace(
                quantity, at=replace(paired, held_errors=paired.z_errors(quantity.level))
            )
        answers.append(predictions.answered(fit, quantity, alpha))
    columns = predictions.reported(fit, target, [QuantityEstimates.joined(answers)], alpha)
    return _noted(
        target.table(fit, request.rows, columns),
        "The interval is of the estimate, and shows only how well the model is known. For the "
        "range in which a future value will fall, use predict_range.",
    )


def range_target(fit: MixedFit, coverage: Array, discrete: bool | None) -> Target:
    """Return the lower ends of central ranges, then the median, then their upper ends."""
    for one in coverage:
        options.check_fraction("coverage", one)
    tails = (1 - np.asarray(coverage, dtype=float)) / 2
    return read_target(fit, "quantile", [*tails, 0.5, *(1 - tails)], None, discrete)


def ranges(request: Request, coverage: float, discrete: bool | None) -> Table:
    """Return the median of a future value, and the central range that holds it with some chance."""
    fit, target = request.fit, range_target(request.fit, np.array([coverage], object), discrete)

    def quantiles(at: Forecasts) -> Array:
        quantile = target.of(fit, at)
        assert isinstance(quantile, Quantile)
        predictions.warn_of_extremes(fit, quantile)
        return np.column_stack([quantile.estimate, quantile.level])

    found, rows = np.full((len(request.rows.index), 3), np.nan), request.rows
    estimates, levels = request.gathered(3, quantiles, 2).reshape(-1, 3, 2).transpose(2, 0, 1)
    found[rows.complete], places = estimates, {"median": 1, "lower": 0, "upper": 2}
    columns = {name: fit.outcome.decode(found[:, at]) for name, at in places.items()}
    if fit.support.hidden.any():
        target.warn_undetermined(estimates.sum(axis=1))
        columns["bound"] = np.full(len(found), "", object)
        columns["bound"][rows.complete] = [_bounds(fit, own, places) for own in levels.astype(int)]
    return _noted(
        Table(columns, request.rows.index),
        f"A future value falls between lower and upper with probability {coverage:g}"
        f"{' or more' if target.discrete else ''}. This is no confidence interval: more patients "
        "would not narrow it.",
    )


def _bounds(fit: MixedFit, levels: Array, places: dict[str, int]) -> str:
    """Say what is known of those of a row's quantiles that detection limits hide."""
    low, high = fit.support.low[levels], fit.support.high[levels]
    return "; ".join(
        f"{name} {fit.outcome.describe(low[at], high[at])}"
        for name, at in places.items()
        if low[at] < high[at]
    )


def _noted(table: Table, *notes: str) -> Table:
    table.footnotes = (WHOSE, *notes)
    return table
