"""Intervals and p-values that hold for a whole family of comparisons at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from cpmgee.arrays import Array, blocks
from cpmgee.covariances.forms import Errors

ADJUSTMENTS = ("max-t", "holm", "bonferroni")
#: The most directions over which the max-t distribution is averaged, and the bins that hold them.
_DIRECTIONS, _BINS = 2**18, 512


def adjusted(
    estimate: Array, errors: Errors, covariance: Callable[[], Array], adjust: str | None,
    alpha: float, side: int = 0,
) -> tuple[Array, Array]:  # fmt: skip
    """Return each estimate's critical value and its p-value for a true value of 0, (m,) each.

    The alternative is that it is larger if ``side`` is 1, smaller if -1, and either if 0. The
    family is the estimates that have a standard error. Holm's method has no intervals of its own,
    and takes Bonferroni's.
    """
    pvalues, both_tails = errors.p_values(estimate), 2 * alpha if side else alpha
    if side:
        pvalues = np.where(side * estimate > 0, pvalues / 2, 1 - pvalues / 2)
    single = errors.critical_value(both_tails)
    family = np.flatnonzero(np.isfinite(estimate) & (errors.se > 0))
    if adjust is None or len(family) < 2:
        return np.broadcast_to(single, estimate.shape), pvalues
    critical = np.full(estimate.shape, errors.critical_value(both_tails / len(family)))
    raw, pvalues[family] = pvalues[family], stepped(pvalues[family], adjust)
    if adjust == "max-t":
        df = None if errors.df is None else np.broadcast_to(errors.df, estimate.shape)[family]
        tail = MaxT(covariance()[np.ix_(family, family)], df, signed=bool(side))
        statistic = estimate[family] / errors.se[family]
        found = tail(side * statistic if side else np.abs(statistic))
        pvalues[family] = np.clip(found, raw, pvalues[family])
        low, high = np.broadcast_to(single, estimate.shape)[family], critical[family]
        for _ in range(40):
            middle = (low + high) / 2
            low, high = np.where(tail(middle) > alpha, [middle, high], [low, middle])
        critical[family] = high
    return critical, pvalues


def stepped(pvalues: Array, adjust: str) -> Array:
    """Return Holm's p-values, or for any other method Bonferroni's."""
    if adjust != "holm":
        return np.minimum(pvalues * len(pvalues), 1.0)
    order, found = np.argsort(pvalues), np.empty(len(pvalues))
    found[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(found, 1.0)


class MaxT:
    """The upper tail of the largest of some correlated t statistics, ``signed`` or absolute.

    The statistics are a radius times ``root @ u``, for a direction u that is uniform on a sphere.
    Given u the tail is that of an F distribution, so only the directions need averaging. They are
    one fixed Sobol' sequence, which gives the same result on every call.
    """

    def __init__(self, covariance: Array, df: Array | None, signed: bool = False) -> None:
        sd = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
        signs = np.sign(vectors[:, kept].T @ np.sqrt(np.arange(1, len(values) + 1)) + 1e-9)
        root = vectors[:, kept] * signs * np.sqrt(values[kept])
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        self._rank, self._df, directions = len(kept), df, _directions(len(kept))
        runs = (root @ directions[:, run] for run in blocks(directions.shape[1], len(root)))
        reach = np.concatenate([(one if signed else np.abs(one)).max(axis=0) for one in runs])
        bins = ((1 + reach) * _BINS).astype(int)
        counts = np.bincount(bins)
        self._reach = np.bincount(bins, reach)[counts > 0] / counts[counts > 0]
        self._shares = counts[counts > 0] / len(reach)

    def __call__(self, statistic: Array) -> Array:
        """Return the chance that the largest exceeds each statistic, at that one's own df."""
        squares = np.maximum(statistic.clip(-1e100, 1e100)[:, None] / self._reach, 0.0) ** 2
        if self._df is None:
            beyond = special.chdtrc(self._rank, squares)
        else:
            beyond = special.fdtrc(self._rank, self._df[:, None], squares / self._rank)
        # In a direction where all of them are negative, the largest falls as the radius grows.
        return np.where(self._reach > 0, beyond, 1 - beyond) @ self._shares


@lru_cache(maxsize=2)
def _directions(rank: int) -> Array:
    """Return evenly spread unit vectors, as columns. More dimensions need fewer."""
    from scipy.stats import qmc  # It is slow to import.

    count = _DIRECTIONS >> int(np.clip(np.log2(rank / 12), 0, 5))
    points = (qmc.Sobol(rank, scramble=False).random(count).T * 2**30).astype(np.int32, order="C")
    points ^= np.random.default_rng(0).integers(2**30, size=(rank, 1), dtype=np.int32)
    normal = special.ndtri((points + 0.5) / 2**30)
    return normal / np.linalg.norm(normal, axis=0)
