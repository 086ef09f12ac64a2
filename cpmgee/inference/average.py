"""The average of the rows' distributions. "Averages over the study" on the method page has more."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array
from cpmgee.covariances.forms import standard_error
from cpmgee.inference.distribution import DistributionFunction, Distributions
from cpmgee.inference.gradient import Gradient, covariance_of


@dataclass(frozen=True)
class Weights:
    """How much each of r rows counts in an average.

    Attributes
    ----------
    of_rows : (r,)
        They sum to 1.
    by_cluster : sparse (N, r) or None
        The part of each weight that comes from each of the study's clusters. None means that the
        rows are fixed, and not a sample.
    """

    of_rows: Array
    by_cluster: sparse.csr_matrix | None = None

    @classmethod
    def equal(cls, count: int) -> Weights:
        """Count fixed rows equally."""
        return cls(np.full(count, 1 / count))

    def influence(self, values: Array) -> Array | None:
        """Return each cluster's influence, through its covariates, on the mean of (r,) values."""
        if self.by_cluster is None:
            return None
        return self.by_cluster @ (values - self.of_rows @ values)


@dataclass(frozen=True)
class Average(DistributionFunction):
    """One distribution: the weighted average of those of some rows.

    With strata, its support is theirs merged, and ``places`` (J,) says where each level falls.
    """

    rows: Distributions
    weights: Weights
    places: Array | None = None
    _known: dict[tuple[str, int], float] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, rows: Distributions, weights: Weights, strata: Array | None = None) -> Average:
        """Average the rows, on the levels of these strata; by default, of their own."""
        support, places = rows.support, None
        if rows.stratum is not None:
            support, places = support.merged(np.unique(rows.stratum) if strata is None else strata)
        return cls(rows.link, rows.covariance, support, rows, weights, places)

    def beside(self, other: Average) -> Average:
        """Return this distribution on the levels that it and another have between them."""
        if self.rows.stratum is None or other.rows.stratum is None:
            return self
        return self.of(self.rows, self.weights, np.union1d(self.rows.stratum, other.rows.stratum))

    def sources(self, index: Array) -> Array:
        if self.places is None:
            return np.unique(index)
        return self._present[np.isin(self.places[self._present], index)]

    def __len__(self) -> int:
        return 1

    def pair(self, values: Array) -> tuple[Average, Array]:
        return self, values

    def z(self, index: Array) -> Array:
        return np.array([self._remembered("z", level) for level in self.clip(index)])

    def z_errors(self, index: Array) -> Array:
        return np.array([self._remembered("se", level) for level in self.clip(index)])

    def z_gradient(self, index: Array) -> Gradient:
        levels = self.clip(index)
        if len(levels) == 1 or self.weights.by_cluster is not None:
            return Gradient.stack([self._z_gradient(level) for level in levels])
        return Gradient.stack([self._forgetful(level) for level in levels])

    def expectation(self, values: Array) -> Array:
        """Return the mean of (J,) increasing values of the levels, (1,)."""
        return np.atleast_1d(self.weights.of_rows @ self.rows.expectation(self._on_rows(values)))

    def expectation_gradient(self, values: Array) -> Gradient:
        """Return the gradient of `expectation`."""
        values, sampled = self._on_rows(values), self.weights.by_cluster is not None
        by_cluster = self.weights.influence(self.rows.expectation(values)) if sampled else None
        return self.rows.expectation_gradient(values).total(self.weights.of_rows, by_cluster)

    def mid_ranks(self) -> Array:
        """Return P(Y < y) + P(Y = y) / 2 at every level, (J,)."""
        masses = self._merged(self.rows.mixture(self.weights.of_rows))
        return (np.cumsum(masses) - masses / 2).clip(0, 1)

    def mean_rank(self, ranks: Array) -> tuple[float, Gradient]:
        """Return the mean of another average's `mid_ranks`, taken as fixed, with its gradient."""
        ranks, weights = self._on_rows(ranks), self.weights
        means, parts = self.rows.expectation(ranks), mean_parts(self.rows, ranks, weights.of_rows)
        gradient = Gradient.single(*parts, weights.influence(means), self._starts)
        return float(weights.of_rows @ means), gradient

    @property
    def _starts(self) -> Array:
        return self.rows.support.starts

    def _merged(self, masses: Array) -> Array:
        return masses if self.places is None else np.bincount(self.places, masses)

    def _on_rows(self, values: Array) -> Array:
        return values if self.places is None else values[self.places]

    @cached_property
    def _present(self) -> Array:
        """The model's levels in the strata that the rows are in."""
        sizes = np.diff(self.rows.support.starts)
        return np.flatnonzero(np.repeat(np.bincount(self._strata, minlength=len(sizes)), sizes))

    @property
    def _strata(self) -> Array:
        return np.zeros(1, dtype=np.intp) if self.rows.stratum is None else self.rows.stratum

    def _row_levels(self, level: int) -> Array:
        """Return each row's last level that lies at or under one of the merged levels."""
        if self.places is None:
            return np.array(level)
        starts = self.rows.support.starts[:-1]
        return (starts + np.add.reduceat(1 * (self.places <= level), starts) - 1)[self._strata]

    def _remembered(self, what: str, level: int) -> float:
        """Return z or its error. Each costs a pass over the rows, and a search asks again."""
        if (what, level) not in self._known:
            if what == "z":
                cdf = self.weights.of_rows @ self._row_cdf(level)
                value = self.link.ppf(np.clip(cdf, 1e-300, 1 - 1e-16))
            else:
                at_intercepts, at_slopes, by_cluster = self._z_parts(level)
                vector = np.append(at_intercepts, [] if by_cluster is None else by_cluster)
                parts = len(at_intercepts), vector[:, None], at_slopes[:, None]
                value = standard_error(covariance_of(self.covariance, *parts))[0, 0]
            self._known[what, level] = float(value)
        return self._known[what, level]

    def _z_gradient(self, level: int) -> Gradient:
        return Gradient.single(*self._z_parts(level), self._starts)

    def _z_parts(self, level: int) -> tuple[Array, Array, Array | None]:
        stretch = 1 / (self.link.pdf(np.array(self._remembered("z", level))) + 1e-300)
        parts = self._cdf_parts(level, stretch * self.weights.of_rows)
        return *parts, self.weights.influence(stretch * self._row_cdf(level))

    def _row_cdf(self, level: int) -> Array:
        return self.rows.cdf(self._row_levels(level))

    def _cdf_parts(self, level: int, weights: Array) -> tuple[Array, Array]:
        return cdf_parts(self.rows, self._row_levels(level), weights)

    def _forgetful(self, level: int) -> Gradient:
        """Return a gradient that makes its vector anew, so that many take little memory."""
        return replace(self._z_gradient(level), basis=lambda at: self._z_gradient(level).basis(at))


def cdf_parts(rows: Distributions, index: Array, weights: Array) -> tuple[Array, Array]:
    """Return the gradient of a weighted sum of the rows' CDFs, in the intercepts and the slopes."""
    cuts = np.broadcast_to(rows.clip(index), len(rows))
    shares = weights * rows.density(index) * (cuts == index)
    return np.bincount(cuts, shares, len(rows.intercepts)), -shares @ rows.cut_exog(index)


def mean_parts(rows: Distributions, values: Array, weights: Array) -> tuple[Array, Array]:
    """Do the same for a weighted sum of the rows' means of (J,) values."""
    total = rows.expectation_gradient(values).total(weights)
    return total.basis(np.zeros(1, dtype=int))[:, 0], total.at_slopes[0]
