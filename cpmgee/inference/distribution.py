"""The fitted distribution of the outcome at chosen covariates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks
from cpmgee.core import interpolation
from cpmgee.core.links import Link
from cpmgee.covariances.effective_df import cut_directions
from cpmgee.covariances.forms import Covariance, Errors
from cpmgee.inference.gradient import Gradient


@dataclass(frozen=True)
class Support:
    """The J levels on the outcome's scale.

    A measured level has ``low == high``. One that limits hide is the open interval between.
    """

    low: Array
    high: Array

    @cached_property
    def hidden(self) -> Array:
        """Whether each level is hidden, (J,)."""
        return self.low < self.high


@dataclass(frozen=True)
class QuantityEstimates:
    """Estimates of m quantities; every array is (m,).

    ``columns`` are those of their table. Where detection limits leave a quantity undetermined,
    its estimate is NaN and ``at_least`` and ``at_most`` say what is known of it.
    """

    columns: dict[str, Array]
    at_least: Array
    at_most: Array

    @classmethod
    def undetermined(
        cls, at_least: Array, at_most: Array, covariance: Covariance
    ) -> QuantityEstimates:
        """Return bounds alone."""
        return cls(blank_columns(len(at_least), covariance), at_least, at_most)

    @classmethod
    def joined(cls, parts: Sequence[QuantityEstimates]) -> QuantityEstimates:
        """Put several sets of estimates one after another."""
        columns = {k: np.concatenate([one.columns[k] for one in parts]) for k in parts[0].columns}
        at_least, at_most = np.hstack([(one.at_least, one.at_most) for one in parts])
        return cls(columns, at_least, at_most)


def blank_columns(count: int, covariance: Covariance) -> dict[str, Array]:
    """Return the columns of a table in which nothing is known."""
    errors = covariance.errors(np.empty(0), lambda: np.empty((0, 1 + len(covariance.slopes))))
    return {name: np.full(count, np.nan) for name in errors.columns(0, 0, 0, 0)}


@dataclass(frozen=True)
class DistributionFunction(ABC):
    """The CDFs of m distributions, each of which is asked about one level at a time.

    Every ``index`` is (m,). The methods on the link scale move it to the nearest level at which
    the CDF is neither 0 nor 1.
    """

    link: Link
    covariance: Covariance
    support: Support

    @abstractmethod
    def pair(self, values: Array) -> tuple[DistributionFunction, Array]:
        """Pair every distribution with every value, those of one distribution together."""

    @abstractmethod
    def z(self, index: Array) -> Array:
        """Return the CDF on the link scale."""

    @abstractmethod
    def z_errors(self, index: Array) -> Array:
        """Return the uncorrected standard errors of `z`."""

    @abstractmethod
    def z_gradient(self, index: Array) -> Gradient:
        """Return the gradient of `z`."""

    def directions(self, index: Array) -> Array:
        """Return the directions of `z`, as :mod:`cpmgee.covariances.effective_df` defines them."""
        return self.z_gradient(index).directions()

    def corrected(self, se: Array, index: Array) -> Errors:
        """Return the final errors of `z`, or of any multiple of it."""
        return self.covariance.errors(se, lambda: self.directions(index))

    def clip(self, index: Array) -> Array:
        """Move levels to the nearest at which the CDF is neither 0 nor 1."""
        return np.clip(index, 0, len(self.support.low) - 2)

    def cdf(self, index: Array, errors: Array | float = 0.0) -> Array:
        """Return the CDF at levels -1 (where it is 0) to J - 1 (1), or an edge of its band."""
        z = self.z(index) + errors * self.z_errors(index) if np.any(errors) else self.z(index)
        inside = self.clip(index)
        return np.where(index == inside, self.link.cdf(z), index > inside)

    def cdf_gradient(self, index: Array) -> Gradient:
        """Return the gradient of `cdf`."""
        return self.z_gradient(index) * (self.link.pdf(self.z(index)) * (index == self.clip(index)))


@dataclass(frozen=True)
class Distributions(DistributionFunction):
    """The distributions at rows of covariates.

    Attributes
    ----------
    intercepts : (J - 1,)
    exog : (rows, p)
    eta : (rows,)
    """

    intercepts: Array
    exog: Array
    eta: Array

    def __len__(self) -> int:
        return len(self.eta)

    def pair(self, values: Array) -> tuple[Distributions, Array]:
        exog, eta = (np.repeat(part, len(values), axis=0) for part in (self.exog, self.eta))
        return replace(self, exog=exog, eta=eta), np.tile(values, len(self.eta))

    def z(self, index: Array) -> Array:
        return self.intercepts[self.clip(index)] - self.eta

    def z_errors(self, index: Array) -> Array:
        return self.covariance.cut_errors(self.clip(index), self.exog)

    def z_gradient(self, index: Array) -> Gradient:
        return Gradient.of_cuts(self.clip(index), self.exog, len(self.intercepts))

    def directions(self, index: Array) -> Array:
        return cut_directions(self.exog)

    def expectation(self, values: Array) -> Array:
        """Return each row's mean of (J,) increasing values of the levels.

        It sums outward from the middle level, so that a far outlier costs no digits.
        """
        (nodes, mix), link, intercepts = self._nodes, self.link, self.intercepts
        rises, middle = np.diff(values), len(values) // 2
        means = np.empty(len(nodes))
        for block in blocks(len(nodes), len(intercepts)):
            below, above = np.split(intercepts - nodes[block, None], [middle], axis=1)
            means[block] = link.sf(above) @ rises[middle:] - link.cdf(below) @ rises[:middle]
        return np.clip(values[middle] + mix @ means, values[0], values[-1])

    def expectation_gradient(self, values: Array) -> Gradient:
        """Return the gradient of `expectation`."""
        (nodes, mix), intercepts, rises = self._nodes, self.intercepts, np.diff(values)

        def basis(columns: Array) -> Array:
            vectors = np.empty((len(columns), len(intercepts)))
            for block in blocks(*vectors.shape):
                vectors[block] = self.link.pdf(intercepts - nodes[columns[block], None]) * -rises
            return vectors.T

        every = np.arange(len(nodes))
        by_eta = [-basis(every[block]).sum(axis=0) for block in blocks(len(nodes), len(intercepts))]
        at_slopes = self.exog * (mix @ np.concatenate(by_eta))[:, None]
        return Gradient(mix, basis, at_slopes, len(intercepts))

    def mixture(self, weights: Array) -> Array:
        """Return the CDF at every level, (J,), of the rows mixed with these weights."""
        (nodes, mix), total = self._nodes, np.zeros(len(self.intercepts))
        shares = mix.T @ weights
        for block in blocks(len(nodes), len(total)):
            total += shares[block] @ self.link.cdf(self.intercepts - nodes[block, None])
        return np.append(total, 1.0)

    @cached_property
    def _nodes(self) -> tuple[Array, sparse.csr_matrix]:
        """A sum over all the levels is smooth in eta, so many rows share a few nodes."""
        exact = interpolation.distinct_nodes(self.eta)
        grid = interpolation.grid_nodes(self.eta, self.link.grid_step)
        return exact if len(exact[0]) <= len(grid[0]) else grid
