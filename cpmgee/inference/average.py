"""The average of the rows' distributions. "Averages over the study" on the method page has more."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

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
    """One distribution: the weighted average of those of some rows."""

    rows: Distributions
    weights: Weights
    _known: dict[tuple[str, int], float] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, rows: Distributions, weights: Weights) -> Average:
        """Average the rows."""
        return cls(rows.link, rows.covariance, rows.support, rows, weights)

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
        return np.atleast_1d(self.weights.of_rows @ self.rows.expectation(values))

    def expectation_gradient(self, values: Array) -> Gradient:
        """Return the gradient of `expectation`."""
        sampled = self.weights.by_cluster is not None
        by_cluster = self.weights.influence(self.rows.expectation(values)) if sampled else None
        return self.rows.expectation_gradient(values).total(self.weights.of_rows, by_cluster)

    def mid_ranks(self) -> Array:
        """Return P(Y < y) + P(Y = y) / 2 at every level, (J,)."""
        cdf = np.maximum.accumulate(self.rows.mixture(self.weights.of_rows).clip(0, 1))
        return cdf - np.diff(cdf, prepend=0.0) / 2

    def _remembered(self, what: str, level: int) -> float:
        """Return z or its error. Each costs a pass over the rows, and a search asks again."""
        if (what, level) not in self._known:
            if what == "z":
                cdf = self.weights.of_rows @ self.link.cdf(self.rows.z(np.array(level)))
                value = self.link.ppf(np.clip(cdf, 1e-300, 1 - 1e-16))
            else:
                at_intercepts, at_slopes, by_cluster = self._z_parts(level)
                vector = np.append(at_intercepts, [] if by_cluster is None else by_cluster)
                parts = len(at_intercepts), vector[:, None], at_slopes[:, None]
                value = standard_error(covariance_of(self.covariance, *parts))[0, 0]
            self._known[what, level] = float(value)
        return self._known[what, level]

    def _z_gradient(self, level: int) -> Gradient:
        return Gradient.single(*self._z_parts(level))

    def _z_parts(self, level: int) -> tuple[Array, Array, Array | None]:
        rows, z = self.rows, self.rows.z(np.array(level))
        stretch = 1 / (self.link.pdf(np.array(self._remembered("z", level))) + 1e-300)
        shares = stretch * self.weights.of_rows * (self.link.pdf(z) + 1e-300)
        at_intercepts = np.bincount([level], [shares.sum()], len(rows.intercepts))
        by_cluster = self.weights.influence(stretch * self.link.cdf(z))
        return at_intercepts, -shares @ rows.exog, by_cluster

    def _forgetful(self, level: int) -> Gradient:
        """Return a gradient that makes its vector anew, so that many take little memory."""
        return replace(self._z_gradient(level), basis=lambda at: self._z_gradient(level).basis(at))
