"""The arithmetic of the model checks. Every standard error compares clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core import ties
from cpmgee.core.levels import MISSED
from cpmgee.core.maximum import Guide
from cpmgee.core.sample import Sample, padded
from cpmgee.cov_struct import Independence
from cpmgee.cov_struct.base import Residuals
from cpmgee.estimators import solve
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.exceptions import NoSolutionError


def probability_range(estimate: Estimate) -> tuple[Array, Array]:
    """Return each row's fitted P(Y < y) and P(Y <= y); a censored row's span its whole range."""
    ends, rows = padded(estimate.transformation.intercepts), estimate.reported_sample.rows
    cdf, eta = estimate.spec.link.cdf, estimate.eta
    spread = 1.0 if estimate.spread is None else estimate.spread
    return cdf((ends[rows.lower] - eta) / spread), cdf((ends[rows.upper] - eta) / spread)


def probability_residuals(estimate: Estimate) -> Array:
    """Return P(Y < y) - P(Y > y) for each row, (n,)."""
    below, at_or_below = probability_range(estimate)
    return below + at_or_below - 1


def lag_correlations(estimate: Estimate, max_lag: int) -> Array:
    """Correlate the residuals of rows a whole number of median gaps apart.

    A cluster's rows at one time form a cell, within which the lag is 0. Only cells at most
    ``max_lag`` places apart are paired, which keeps the cost linear. A row of the result has the
    lag, its mean gap, the number of pairs, the correlation and its error.
    """
    seen, clusters = estimate.sample.observed, estimate.sample.clusters
    residuals = probability_residuals(estimate)[seen]
    distinct, place = ties.rank(clusters.time)
    cluster, time = clusters.innermost.index[seen], distinct[place[seen]]
    starts = np.flatnonzero(np.append(True, (np.diff(cluster) != 0) | (np.diff(time) != 0)))
    size, total, square = (np.add.reduceat(residuals**power, starts) for power in (0, 1, 2))
    cluster, time, outer = cluster[starts], time[starts], clusters.index[seen][starts]
    steps = range(1, min(max_lag, np.bincount(cluster).max()) + 1)
    firsts = [
        np.flatnonzero(size > 1),
        *(np.flatnonzero(cluster[k:] == cluster[:-k]) for k in steps),
    ]
    a = np.concatenate(firsts)
    b = a + np.repeat(np.arange(len(firsts)), list(map(len, firsts)))
    gaps, own = time[b] - time[a], a == b
    unit = np.median(gaps[b == a + 1]) if len(firsts[1]) else 1.0
    lags = np.maximum(np.rint(gaps / unit), ~own)
    # Over the pairs of rows of two cells: their number, and the sums of their mean, their mean
    # square and their product. A row is not paired with itself, nor a pair counted twice.
    sums = np.array([
        size[a] * (size[b] - own),
        (total[a] * (size[b] - own) + total[b] * (size[a] - own)) / 2,
        (square[a] * (size[b] - own) + square[b] * (size[a] - own)) / 2,
        total[a] * total[b] - own * square[a],
    ]) / (1 + own)  # fmt: skip
    rows = []
    for lag in np.unique(lags[lags <= max_lag]):
        chosen = lags == lag
        pairs, means, squares, products = (
            np.bincount(outer[a[chosen]], one[chosen]) for one in sums
        )
        mean, count = means.sum() / pairs.sum(), np.count_nonzero(pairs)
        squares, products = (
            one - 2 * mean * means + mean**2 * pairs for one in (squares, products)
        )
        correlation = products.sum() / (whole := max(squares.sum(), 1e-300))
        inflation = np.sqrt(count / (count - 1)) if count > 1 else np.nan
        se = inflation * np.linalg.norm(products - correlation * squares) / whole
        rows.append(
            (lag, gaps[chosen] @ sums[0, chosen] / pairs.sum(), pairs.sum(), correlation, se)
        )
    return np.reshape(rows, (-1, 5))


def independence_fit(sample: Sample, link: str, guide: Guide | None = None) -> Estimate | None:
    """Return the maximum likelihood fit, or None if there is none."""
    try:
        estimate = solve(Specification(link), sample, guide)
    except NoSolutionError:
        return None
    return estimate if estimate.converged else None


def usable_cuts(sample: Sample) -> Array:
    """Return the intercepts at which every row, censored or not, is known to lie on one side."""
    lower, upper = (end[sample.observed] for end in _own_ends(sample))
    size = len(sample.levels) + 1
    spanning = np.bincount(lower + 1, None, size) - np.bincount(upper, None, size)
    return np.setdiff1d(np.flatnonzero(np.cumsum(spanning)[1:-1] == 0), sample.levels.seams)


def spread_cuts(sample: Sample, count: int) -> Array:
    """Choose up to ``count`` usable cuts at even steps of each stratum's CDF, (cuts, S)."""
    every, starts, found = usable_cuts(sample), sample.levels.starts, []
    counts = np.bincount(_own_ends(sample)[1] - 1, sample.observed, len(sample.levels))
    for start, stop in pairwise(starts):
        usable = every[(start <= every) & (every < stop)]
        if not len(usable) or (len(usable) <= count and len(starts) == 2):
            return usable[:, None]
        shares = np.cumsum(counts[start:stop])[usable - start] / counts[start:stop].sum()
        margin = (shares[-1] - shares[0]) / (count + 1)
        targets = np.linspace(max(shares[0], margin), min(shares[-1], 1 - margin), count)
        found.append(usable[np.searchsorted((shares[1:] + shares[:-1]) / 2, targets)])
    return np.unique(np.column_stack(found), axis=0)


def lies_above(sample: Sample, cut: Array) -> Array:
    """Say whether each row lies above its stratum's level of a cut, (S,)."""
    return sample.rows.lower > cut[0 if sample.stratum is None else sample.stratum]


def binary_fit(estimate: Estimate, cut: Array) -> Estimate | None:
    """Fit the binary model for `lies_above`."""
    sample = estimate.reported_sample
    rank = lies_above(sample, cut).astype(np.intp)
    status = np.where(sample.observed, 0, MISSED).astype(np.int8)
    binary = replace(sample, rank=rank, status=status).with_all_levels()
    return independence_fit(binary, estimate.spec.link_name)


def _own_ends(sample: Sample) -> tuple[Array, Array]:
    """Return each row's first level and the one after its last, within its stratum."""
    rows, starts, stratum = sample.rows, sample.levels.starts, sample.stratum
    if stratum is None:
        return rows.lower, rows.upper
    return np.maximum(rows.lower, starts[stratum]), np.minimum(rows.upper, starts[stratum + 1])


def correlation_between_cuts(binaries: Sequence[Estimate]) -> float:
    """Return the within-cluster correlation of the differences between successive cuts' residuals.

    What a cluster's rows share moves the slopes at every cut alike, so this is much weaker than the
    correlation of the residuals themselves.
    """
    sample, terms = binaries[0].sample, [one.point.terms for one in binaries]
    scaled = [one.residual / np.sum(one.lower_info + one.upper_info) for one in terms]
    found = []
    for gap in np.diff(scaled, axis=0):
        gap = gap if sample.weights is None else gap / np.where(sample.observed, sample.weights, 1)
        gap *= np.sqrt(sample.observed.sum() / (gap @ gap))
        residuals = Residuals(sample.clusters.innermost, gap, sample.observed)
        found.append(Independence().residual_correlation(residuals))
    return float(np.mean(found))
