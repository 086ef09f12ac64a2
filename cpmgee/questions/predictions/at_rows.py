"""Means, quantiles and probabilities at chosen covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array, blocks
from cpmgee.core.levels import MEASURED
from cpmgee.design.covariates import DesignRows
from cpmgee.design.outcome import describe
from cpmgee.exceptions import warn
from cpmgee.fits.protocol import Fitted, Member
from cpmgee.formats.table import Table
from cpmgee.inference import rubin
from cpmgee.inference.distribution import Distributions, QuantityEstimates
from cpmgee.inference.gradient import Gradient
from cpmgee.inference.quantities import Quantile, Quantity
from cpmgee.questions.predictions import pooling
from cpmgee.questions.predictions.targets import Target


def predict(fit: Fitted, rows: DesignRows | None, target: Target) -> Any:
    """Return point predictions: a Series, or for "prob" a frame with a column for each level."""
    if target.which == "prob":
        table = pooling.probabilities(fit, (_level_probabilities(*one) for one in fit.each(rows)))
        table.footnotes = fit.footnotes
        return table
    total = np.zeros(1)
    for member, own in fit.each(rows):
        if target.which == "linear" or not len(own.exog):
            total = total + linear_predictor(member, own)
        else:
            asked = target.at(member, own)
            total = total + (asked.shown if isinstance(asked, Quantile) else asked.estimate)
    target.warn_undetermined(total)
    found = target.table(fit, own, {"estimate": total / len(fit.members)})["estimate"].rename(None)
    if target.scale and target.column:
        levels = pd.Index(target.shown(fit.outcome), name=fit.outcome.name)
        found = Table(found.to_numpy().reshape(-1, len(levels)), own.index, levels)
        found.footnotes = fit.footnotes
    return found


def with_intervals(fit: Fitted, rows: DesignRows | None, target: Target, alpha: float) -> Table:
    """Return estimates with their intervals, and what is known where limits hide them."""
    options.check_fraction("alpha", alpha)
    if target.average and rows is None and fit.members[0].sample.weights is not None:
        warn("average=True counts the rows equally, and ignores their weights. Use marginal().")
    if target.which == "linear":
        return _linear_table(fit, rows, target, alpha)
    answers: list[QuantityEstimates] = []
    for member, own in fit.each(rows):
        answer = QuantityEstimates.undetermined(np.empty(0), np.empty(0), member.covariance)
        if target.average or len(own.exog):
            answer = answered(member, quantity := target.at(member, own), alpha)
            if (
                member.few_clusters
                and not answers
                and np.isfinite(answer.columns["estimate"]).any()
            ):
                member.few_clusters.warn_of_quantities(
                    "prediction", pointer(quantity), target.which == "mean"
                )
        answers.append(answer)
    return target.table(fit, own, reported(fit, target, answers, alpha))


def answered(fit: Member, quantity: Quantity, alpha: float) -> QuantityEstimates:
    """Return a quantity's estimates, with a warning if a quantile is at the edge of the data."""
    if isinstance(quantity, Quantile):
        warn_of_extremes(fit, quantity)
    return quantity.answer(alpha)


def pointer(quantity: Quantity) -> Callable[[], Gradient]:
    """Return a gradient that points as the quantity's does; for a quantile, its CDF's serves."""
    return quantity.cdf_gradient if isinstance(quantity, Quantile) else quantity.gradient


def reported(
    fit: Fitted, target: Target, answers: list[QuantityEstimates], alpha: float
) -> dict[str, Array]:
    """Return the columns of a table from the answers of the fit's members."""
    answer = pooling.quantities(fit, target.which, answers, alpha)
    columns = dict(answer.columns)
    if target.which not in ("linear", "level") and any(
        one.support.hidden.any() for one in fit.members
    ):
        words = fit.outcome.describe if target.which == "quantile" else describe
        hidden = np.isnan(columns["estimate"])
        columns["bound"] = np.full(len(hidden), "", object)
        columns["bound"][hidden] = list(map(words, answer.at_least[hidden], answer.at_most[hidden]))
    target.warn_undetermined(columns["estimate"])
    return columns


def linear_predictor(fit: Member, rows: DesignRows) -> Array:
    """Return ``x'params + offset`` for the complete rows."""
    eta = fit.covariates.location(rows.exog - fit.covariates.origin) @ fit.slopes + rows.offset
    return eta + fit.covariates.offset_centre


def _linear_table(fit: Fitted, rows: DesignRows | None, target: Target, alpha: float) -> Table:
    each = []
    for member, own in fit.each(rows):
        target.check_rows(own)
        exog, eta = (
            member.covariates.location(own.exog - member.covariates.origin),
            linear_predictor(member, own),
        )
        if target.average:
            exog, eta = exog.mean(axis=0, keepdims=True), eta.mean(keepdims=True)
        each.append(replace(member.estimates(exog), values=eta))
    pooled = rubin.pool(each)
    return target.table(fit, own, pooled.errors.interval(pooled.values, alpha))


def _level_probabilities(fit: Member, rows: DesignRows) -> Table:
    """Return each row's probability of every level; with strata, of every level that any has."""
    support, at = fit.support, fit.distributions(rows)
    assert isinstance(at, Distributions)
    _, first, column = np.unique([support.low, support.high], True, True, axis=1)
    advice = "Predict for fewer rows, or use predict_cdf at the outcomes that matter."
    limits.PROBABILITY_CELLS.check(len(rows.index) * len(first), 'which="prob"', advice)
    found, places = np.zeros((len(rows.index), len(first))), np.flatnonzero(rows.complete)
    found[~rows.complete] = np.nan
    for stratum, (start, stop) in enumerate(pairwise(support.starts)):
        own = np.flatnonzero(np.ones(len(at)) if at.stratum is None else at.stratum == stratum)
        for some in (own[block] for block in blocks(len(own), stop - start + 1)):
            cells = np.ix_(places[some], column.ravel()[start:stop])
            found[cells] = at.take(some).level_probabilities(slice(start, stop - 1))
    return Table(found, rows.index, fit.outcome.labels(fit.sample.levels)[first], copy=False)


def warn_of_extremes(fit: Member, quantile: Quantile) -> None:
    """Warn of a quantile at the edge of a continuous outcome, where the data run out."""
    sample, at, level = fit.sample, quantile.at, quantile.level
    for edge, end in enumerate(at.ends):
        if not (level == end).any():
            continue
        measured = sample.rows.level[sample.status == MEASURED]
        counts = np.bincount(measured, minlength=len(sample.levels))
        if (counts[at.sources(level[level == end])] == 1).any():
            warn(
                f"A quantile lies at the {'largest' if edge else 'smallest'} observed outcome. The "
                "model cannot reach beyond the data, so that estimate and its interval are cut "
                "short."
            )
