"""The rank intraclass correlation. "Rank ICC" on the method page has the algebra."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.core.interpolation import selector
from cpmgee.core.levels import Levels
from cpmgee.core.sample import Sample
from cpmgee.exceptions import FewClustersWarning, InputError, warn
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table
from cpmgee.inference import rubin
from cpmgee.inference.estimates import Estimates
from cpmgee.questions.describing import intervals
from cpmgee.questions.describing.ranks import Ranks, row_weights

#: With fewer clusters than this, the estimate is low and its interval short.
_FEW = 40


@dataclass(frozen=True)
class _Pairs:
    """The pairs of rows that are in one unit, such as a site, but in different parts of it.

    The parts are the units of the next level, or at the last level the rows. Arrays are (n,).

    Attributes
    ----------
    units, parts : Clusters
    weights
        The rows' own. A pair's is the product of its two, times the unit's ``factor``.
    factor
        What makes a unit's pairs weigh as much as its rows do; 0 if it has no pairs.
    paired
        The weight of all of a row's pairs.
    """

    units: Clusters
    parts: Clusters
    weights: Array
    factor: Array
    paired: Array

    @classmethod
    def of(cls, units: Clusters, parts: Clusters, weights: Array) -> _Pairs:
        """Weigh the pairs."""
        others = _totals(units, weights) - _totals(parts, weights)
        products, whole = _totals(units, weights * others), _totals(units, weights)
        has_pairs = products > 1e-12 * whole**2
        factor = np.divide(whole, products, out=np.zeros(len(whole)), where=has_pairs)
        return cls(units, parts, weights, factor, factor * weights * others)

    def correlation(self, values: Array) -> tuple[float, float, Array, Array]:
        """Return the pairs' correlation, its lower bound, its gradient and each row's influence."""
        centred = values - np.average(values, weights=self.paired)
        weighted, squares = self.weights * centred, self.paired * centred**2
        in_part = _totals(self.parts, weighted)
        partners = self.factor * self.weights * (_totals(self.units, weighted) - in_part)
        total = squares.sum()
        icc, least = partners @ centred / total, -(self.factor * weighted) @ in_part / total
        gradient = 2 * (partners - icc * self.paired * centred) / total
        return icc, max(least, -1.0), gradient, gradient * centred / 2

    def shortfall(self, values: Array, icc: float, design: Any, clusters: Clusters) -> float:
        """Return about how much fitting an (n, k) design, dense or sparse, lowers the ICC.

        The fitted values take up some of what a cluster's rows share. This is how much they would
        in a linear model of the residuals.
        """
        centred = values - np.average(values, weights=self.paired)
        inverse = np.linalg.pinv(_gram(design, self.weights), hermitian=True)
        weighted = sparse.diags(self.weights) @ design
        scores = clusters.membership @ (sparse.diags(centred) @ weighted)
        covariance = inverse @ _gram(scores, np.ones(len(clusters))) @ inverse
        whole, parts = (
            _gram(one.membership @ weighted, self.factor[one.starts[:-1]])
            for one in (self.units, self.parts)
        )
        lost = whole - parts - icc * _gram(design, self.paired)
        return float(np.sum(covariance * lost) / (self.paired @ centred**2))


def rank_icc(fit: SingleFit | PooledFit, adjusted: bool, alpha: float) -> Table:
    """Tabulate the ICC at each level of the clusters, of the residuals or of the outcome."""
    options.check_fraction("alpha", alpha)
    first = fit.members[0]
    adjusted = bool(adjusted) and (len(first.slopes) > 0 or first.sample.offset is not None)
    if adjusted:
        intervals.check_converged(fit, "rank_icc()")
    found = [_of_member(one, adjusted) for one in fit.centred.members]
    each, bounds, shortfalls = zip(*found, strict=True)
    least, shortfall = np.mean(bounds, axis=0), np.mean(shortfalls, axis=0)
    columns = intervals.bounded_columns(rubin.pool(each), least, alpha, shortfall)
    table = Table(columns, pd.Index(_names(first), name="within"))
    table.footnotes = (" ".join(_notes(first, adjusted)), *intervals.imputation_notes(fit))
    return table


def _of_member(fit: SingleFit, adjusted: bool) -> tuple[Estimates, Array, Array]:
    """Return one data set's ICC at each level, with the lower bound and the shortfall of each."""
    _check_weights(fit)
    sample, clusters = fit.sample, fit.sample.clusters
    residuals = Ranks.of_residuals(fit) if adjusted else None
    design, found = _design(sample, adjusted), []
    for name, pairs in zip(_names(fit), _levels(sample), strict=True):
        count = int(np.count_nonzero(clusters.sum(pairs.paired)))
        _check_pairs(sample, pairs, count, name)
        ranks = residuals or Ranks.of_outcome(sample, pairs.paired > 0)
        icc, least, gradient, by_row = pairs.correlation(ranks.values)
        by_cluster = clusters.sum(by_row)
        variance = ranks.variance(gradient, by_cluster)
        shortfall = pairs.shortfall(ranks.values, icc, design, clusters)
        found.append((icc, variance, by_cluster, count, least, shortfall))
    values, variances, influences, counts, bounds, shortfalls = map(
        np.array, zip(*found, strict=True)
    )
    errors = intervals.cluster_errors(variances, influences.T, counts)
    return Estimates(values, errors), bounds, shortfalls


def _design(sample: Sample, adjusted: bool) -> Any:
    """Return a constant for each stratum, and if ``adjusted`` the covariates."""
    exog = sample.exog if adjusted else sample.exog[:, :0]
    if sample.stratum is None:
        return np.column_stack([np.ones(len(exog)), exog])
    constants = selector(sample.stratum, sample.stratum.max() + 1)
    return sparse.hstack([constants, sparse.csr_matrix(exog)], format="csr")


def _gram(rows: Any, weights: Array) -> Array:
    """Return the weighted sum of the outer products of dense or sparse rows."""
    product = rows.T @ (sparse.diags(weights) @ rows)
    return product.toarray() if sparse.issparse(product) else product


def _levels(sample: Sample) -> list[_Pairs]:
    """Return the pairs at each level, from the outermost inward."""
    units, weights = sample.clusters.levels, row_weights(sample)
    rows = Clusters(np.arange(len(weights) + 1), sample.clusters.time)
    return [_Pairs.of(*both, weights) for both in zip(units, [*units[1:], rows], strict=True)]


def _totals(units: Clusters, values: Array) -> Array:
    """Give each row the sum over its unit."""
    return units.spread(units.sum(values))


def _names(fit: SingleFit) -> list[str]:
    return fit.design.group_names(fit.sample.clusters) or ["cluster"]


def _check_weights(fit: SingleFit) -> None:
    """Refuse weights for dropout: they do not say how likely two visits were both to be seen."""
    sample, patients = fit.sample, fit.sample.clusters.innermost
    are_visits = fit.design.time_name is not None or not sample.observed.all()
    if sample.weights is None or not are_visits:
        return
    if not np.allclose(sample.weights, patients.spread(sample.weights[patients.starts[:-1]])):
        raise InputError(
            "rank_icc() is not defined with weights that change from visit to visit: they do not "
            "give the weight of a pair of visits. Fit without them, for the visits that were seen, "
            "or use impute_visits()."
        )


def _check_pairs(sample: Sample, pairs: _Pairs, count: int, name: str) -> None:
    """Refuse a level whose pairs, in ``count`` clusters, say nothing; and warn if they are few."""
    if count < 3:
        what = "rows" if pairs.units is sample.clusters.innermost else "units of the next level"
        raise InputError(
            f"rank_icc() needs at least three clusters in which one {name!r} has two {what}, and "
            f"this fit has {count}. Check groups=."
        )
    used = pairs.paired > 0
    stratum = None if sample.stratum is None else sample.stratum[used]
    levels = Levels.of(sample.rank[used], sample.status[used], stratum)
    if len(levels) == len(levels.starts) - 1:
        raise InputError("The outcome does not vary among the rows that share a cluster.")
    if stratum is not None:
        both = np.unique(stratum.astype(np.int64) * len(pairs.units) + pairs.units.index[used])
        if len(both) == len(levels.starts) - 1:
            raise InputError(
                f"Each stratum lies within one {name!r}, so the strata have taken up all that its "
                "rows share. For rank_icc(), fit without strata."
            )
    if count < _FEW:
        warn(
            f"Few clusters inform this rank ICC: from {count}, it tends to be too low, and its "
            "interval may cover less than it claims. Plan with a larger value too.",
            FewClustersWarning,
        )


def _notes(fit: SingleFit, adjusted: bool) -> Iterator[str]:
    """Say what the ICC is of."""
    sample, names, outcome = fit.sample, _names(fit), fit.outcome.name
    if adjusted:
        given = list(fit.covariates.variables)
        if sample.offset is not None:
            given.append("the offset")
        yield f"The rank ICC of {outcome} given {', '.join(given) or 'the covariates'}:"
        yield f"the correlation of the residuals of two rows with the same {names[-1]}."
    else:
        yield f"The rank ICC of {outcome} itself, with no covariates:"
        yield f"the correlation of the ranks of two rows with the same {names[-1]}."
    for outer, inner in pairwise(names):
        yield f"Within {outer}, they have the same {outer} but not the same {inner}."
    if sample.stratum is not None:
        yield "Each row is ranked within its stratum."
    if sample.weights is not None:
        yield "It is weighted."
    if sample.status[sample.observed].any():
        yield "Rows beyond the same detection limit tie."
    if isinstance(fit, MixedFit):
        yield "It is not the latent ICC of the random effects."
