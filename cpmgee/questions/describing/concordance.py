"""c, Somers' Dxy and Spearman's rho. "Concordance" on the method page has the algebra."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.core.levels import ranges
from cpmgee.core.sample import Sample
from cpmgee.exceptions import FewClustersWarning, InputError, warn
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table
from cpmgee.inference import rubin
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.pair_counts import balance, ordered_pairs
from cpmgee.questions.describing import intervals
from cpmgee.questions.describing.folds import deal, slopes_without
from cpmgee.questions.describing.ranks import Ranks, row_weights

#: Linear predictors this close, as a share of the largest, differ only by rounding.
_ROUNDING = 1e-12
#: With fewer clusters than this, the intervals are short.
_FEW = 20


def concordance(fit: SingleFit | PooledFit, folds: int | None, rng: Any, alpha: float) -> Table:
    """Tabulate the three, of the fitted rows or of held-out clusters."""
    options.check_fraction("alpha", alpha)
    intervals.check_converged(fit, "concordance()")
    seed = int(np.random.default_rng(rng).integers(2**63))  # All imputations get the same folds.
    each = [_of_member(one, folds, seed) for one in fit.centred.members]
    table = Table(intervals.bounded_columns(rubin.pool(each), -1.0, alpha), ["dxy", "rho"])
    table.loc["c"] = (table.loc["dxy"] + [1, 0, 1, 1]) / 2
    table = table.loc[["c", "dxy", "rho"]]
    table.footnotes = (" ".join(_notes(fit.members[0], folds)), *intervals.imputation_notes(fit))
    return table


def _of_member(fit: SingleFit, folds: int | None, seed: int) -> Estimates:
    """Return one data set's Dxy and rho."""
    sample, clusters = fit.sample, fit.sample.clusters
    if not (sample.exog.shape[1] or _predictor(sample, fit.slopes).any()):
        raise InputError(
            "concordance() needs a linear predictor that orders the rows, and this model has no "
            "covariate in it."
        )
    if folds is None:
        fold, slopes = np.zeros(len(clusters), dtype=np.intp), fit.slopes[None]
    else:
        fold = deal(len(clusters), folds, seed)
        slopes = slopes_without(fit, fold)
    predictors = [_predictor(sample, one) for one in slopes]
    dxy, of_dxy = _somers(sample, predictors, clusters.spread(fold))
    rho, of_rho, variance = _spearman(sample, predictors, clusters.spread(fold))
    count = np.count_nonzero(clusters.sum(row_weights(sample)))
    if count < _FEW:
        warn(
            f"Few clusters inform this concordance: from {count}, its intervals may cover less "
            "than they claim.",
            FewClustersWarning,
        )
    variances, influences = np.array([of_dxy @ of_dxy, variance]), np.column_stack([of_dxy, of_rho])
    return Estimates(np.array([dxy, rho]), intervals.cluster_errors(variances, influences, count))


def _predictor(sample: Sample, slopes: Array) -> Array:
    """Return the rank of each row's linear predictor among the distinct ones."""
    distinct, place = np.unique(sample.rows.predictor(slopes), return_inverse=True)
    rises = np.diff(distinct) > _ROUNDING * max(np.abs(distinct).max(), 1.0)
    return np.append(0, np.cumsum(rises))[place]


def _somers(sample: Sample, predictors: list[Array], fold: Array) -> tuple[float, Array]:
    """Return Dxy, and the clusters' influence on it. ``fold`` gives each row's predictor.

    Predictors from different fits are never compared. A small fold has more than its share of
    pairs from one cluster, so cross-validation leaves those out.
    """
    weights, strata, clusters = row_weights(sample), sample.stratum_or_zero, sample.clusters
    predictor = np.array(predictors)[fold, np.arange(len(fold))]
    ends = np.unique(np.concatenate(ranges(sample.rank, sample.status)), return_inverse=True)[1]
    opens, closes = np.split(ends, 2)
    width = strata.max() + 1
    counts = ordered_pairs(opens, closes, predictor, fold * width + strata, weights)
    if len(predictors) > 1:
        counts -= ordered_pairs(opens, closes, predictor, clusters.index * width + strata, weights)
    agreeing, compared = counts * weights
    if not compared.sum() > 1e-9 * weights.sum():
        raise InputError("No two clusters of a fold have outcomes that differ. Use fewer folds.")
    dxy = agreeing.sum() / compared.sum()
    return dxy, clusters.sum(2 * (agreeing - dxy * compared) / compared.sum())


def _spearman(sample: Sample, predictors: list[Array], fold: Array) -> tuple[float, Array, float]:
    """Return rho, the clusters' influence on it with the outcomes' ranks held, and its variance.

    A row's predictor is ranked among those that the same slopes give to all the rows.
    """
    strata, weights = sample.stratum_or_zero, row_weights(sample) / row_weights(sample).sum()
    in_stratum = np.maximum(np.bincount(strata, weights)[strata], 1e-300)
    each = np.array([balance(one, strata, weights) for one in predictors]) / in_stratum
    own, outcomes = each[fold, np.arange(len(fold))], Ranks.of_outcome(sample, sample.observed)
    if np.ptp(own[sample.observed]) < _ROUNDING:  # The slopes are exactly 0.
        return np.nan, np.zeros(len(sample.clusters)), np.nan
    (x, x_sd), (y, y_sd) = _standardised(own, weights), _standardised(outcomes.values, weights)
    rho = weights @ (x * y)
    by_row, at_own = weights * (x * y - rho * (x**2 + y**2) / 2), weights * (y - rho * x) / x_sd
    for number, predictor in enumerate(predictors):  # Each row moves the others' ranks.
        gradient = np.where(fold == number, at_own, 0.0)
        moved = balance(predictor, strata, gradient) + np.bincount(strata, gradient * own)[strata]
        by_row -= weights * moved / in_stratum
    by_cluster = sample.clusters.sum(by_row)
    return rho, by_cluster, outcomes.variance(weights * (x - rho * y) / y_sd, by_cluster)


def _standardised(values: Array, weights: Array) -> tuple[Array, float]:
    """Return values with mean 0 and variance 1, and the standard deviation that they had."""
    centred = values - weights @ values
    sd = np.sqrt(weights @ centred**2)
    return centred / sd, sd


def _notes(fit: SingleFit, folds: int | None) -> Iterator[str]:
    """Say what is compared with what."""
    sample, outcome = fit.sample, fit.outcome.name
    if folds is None:
        yield f"How well the linear predictor orders {outcome} in the rows that it was fitted to."
    else:
        yield f"How well the linear predictor orders {outcome} in held-out clusters, over {folds}"
        yield "folds."
    if isinstance(fit, MixedFit):
        yield "It is the fixed part alone, as for a new cluster: the random effects are left out."
    if sample.scale_exog is not None:
        yield "The scale term plays no part."
    if sample.stratum is not None:
        yield "Rows are compared only within a stratum."
    if sample.weights is not None:
        yield "The rows are weighted."
    if sample.status[sample.observed].any():
        yield "c and Dxy leave out pairs whose order censoring or a detection limit hides."
