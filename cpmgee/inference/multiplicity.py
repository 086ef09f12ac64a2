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
    alpha: float,
) -> tuple[Array, Array]:  # fmt: skip
    """Return each estimate's critical value and its p-value for a true value of 0, (m,) each.

    The family is the estimates that have a standard error. Holm's method has no intervals of its
    own, and takes Bonferroni's.
    """
    pvalues, single = errors.p_values(estimate), errors.critical_value(alpha)
    family = np.flatnonzero(np.isfinite(estimate) & (errors.se > 0))
    if adjust is None or len(family) < 2:
        return np.broadcast_to(single, estimate.shape), pvalues
    critical = np.full(estimate.shape, errors.critical_value(alpha / len(family)))
    raw, pvalues[family] = pvalues[family], stepped(pvalues[family], adjust)
    if adjust == "max-t":
        df = None if errors.df is None else np.broadcast_to(errors.df, estimate.shape)[family]
        tail = MaxT(covariance()[np.ix_(family, family)], df)
        statistic = np.abs(estimate / np.maximum(errors.se, 1e-300))[family]
        pvalues[family] = np.clip(tail(statistic), raw, pvalues[family])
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
    """The upper tail of the largest absolute value among correlated t statistics.

    The statistics are a radius times ``root @ u``, for a direction u that is uniform on a sphere.
    Given u the tail is that of an F distribution, so only the directions need averaging. They are
    one fixed Sobol' sequence, which gives the same result on every call.
    """

    def __init__(self, covariance: Array, df: Array | None) -> None:
        sd = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
        signs = np.sign(vectors[:, kept].T @ np.sqrt(np.arange(1, len(values) + 1)) + 1e-9)
        root = vectors[:, kept] * signs * np.sqrt(values[kept])
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        self._rank, self._df, directions = len(kept), df, _directions(len(kept))
        runs = blocks(directions.shape[1], len(root))
        reach = np.concatenate([np.abs(root @ directions[:, run]).max(axis=0) for run in runs])
        bins = (reach * _BINS).astype(int)
        counts = np.bincount(bins)
        self._reach = np.bincount(bins, reach)[counts > 0] / counts[counts > 0]
        self._shares = counts[counts > 0] / len(reach)

    def __call__(self, statistic: Array) -> Array:
        """Return the chance that the largest exceeds each statistic, at that one's own df."""
        squares = (np.minimum(statistic, 1e100)[:, None] / self._reach) ** 2
        if self._df is None:
            return special.chdtrc(self._rank, squares) @ self._shares
        return special.fdtrc(self._rank, self._df[:, None], squares / self._rank) @ self._shares


@lru_cache(maxsize=2)
def _directions(rank: int) -> Array:
    """Return evenly spread unit vectors, as columns. More dimensions need fewer."""
    from scipy.stats import qmc  # It is slow to import.

    count = _DIRECTIONS >> int(np.clip(np.log2(rank / 12), 0, 5))
    points = (qmc.Sobol(rank, scramble=False).random(count).T * 2**30).astype(np.int32, order="C")
    points ^= np.random.default_rng(0).integers(2**30, size=(rank, 1), dtype=np.int32)
    normal = special.ndtri((points + 0.5) / 2**30)
    return normal / np.linalg.norm(normal, axis=0)
