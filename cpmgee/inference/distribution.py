"""The fitted distribution of the outcome at chosen covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cpmgee.arrays import Array, blocks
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


def blank_columns(count: int, covariance: Covariance) -> dict[str, Array]:
    """Return the columns of a table in which nothing is known."""
    errors = covariance.errors(np.empty(0), lambda: np.empty((0, 1 + len(covariance.slopes))))
    return {name: np.full(count, np.nan) for name in errors.columns(0, 0, 0, 0)}


@dataclass(frozen=True)
class CutPoints:
    """The CDF of m distributions, each at one intercept, on the link scale.

    ``z`` (m,) has the gradient of ``scale * (intercepts[index] - exog @ slopes)``.
    """

    index: Array
    z: Array
    exog: Array
    scale: Array


@dataclass(frozen=True)
class Distributions:
    """The distributions at rows of covariates, or their average.

    Attributes
    ----------
    link : Link
    intercepts : (J - 1,)
    covariance : Covariance
    support : Support
    exog : (rows, p)
    eta : (rows,)
    average : bool
    """

    link: Link
    intercepts: Array
    covariance: Covariance
    support: Support
    exog: Array
    eta: Array
    average: bool = False

    def pair(self, values: Array) -> tuple[Distributions, Array]:
        """Pair every distribution with every value, those of one distribution together."""
        if self.average:
            return self, values
        exog, eta = (np.repeat(part, len(values), axis=0) for part in (self.exog, self.eta))
        return replace(self, exog=exog, eta=eta), np.tile(values, len(self.eta))

    def cuts(self, index: Array) -> CutPoints:
        """Evaluate each paired distribution at its intercept, moved into range."""
        index = np.clip(index, 0, len(self.intercepts) - 1)
        intercepts = self.intercepts[index]
        if not self.average:
            return CutPoints(index, intercepts - self.eta, self.exog, np.ones(len(index)))
        z, density = np.empty((2, len(index)))
        exog = np.empty((len(index), self.exog.shape[1]))
        for block in blocks(len(index), len(self.eta)):
            each = intercepts[block, None] - self.eta
            z[block] = self.link.ppf(np.clip(self.link.cdf(each).mean(axis=1), 1e-300, 1 - 1e-16))
            densities = self.link.pdf(each) + 1e-300
            density[block] = densities.mean(axis=1)
            exog[block] = densities @ self.exog / densities.sum(axis=1, keepdims=True)
        return CutPoints(index, z, exog, density / (self.link.pdf(z) + 1e-300))

    def cut_errors(self, cuts: CutPoints) -> Array:
        """Return the uncorrected standard errors of ``cuts.z``."""
        return cuts.scale * self.covariance.cut_errors(cuts.index, cuts.exog)

    def corrected(self, se: Array, cuts: CutPoints) -> Errors:
        """Return the final errors of ``cuts.z``, or of any multiple of it."""
        return self.covariance.errors(se, lambda: cut_directions(cuts.exog))

    def cdf(self, index: Array, errors: Array | float = 0.0) -> Array:
        """Return the CDF at intercepts -1 (where it is 0) to J - 1 (1), or an edge of its band."""
        cuts = self.cuts(index)
        z = cuts.z + errors * self.cut_errors(cuts) if np.any(errors) else cuts.z
        return np.where(index == cuts.index, self.link.cdf(z), index > 0)

    def cdf_gradient(self, index: Array) -> Gradient:
        """Return the gradient of `cdf`."""
        cuts = self.cuts(index)
        factors = self.link.pdf(cuts.z) * cuts.scale * (index == cuts.index)
        return Gradient.of_cuts(cuts.index, cuts.exog, len(self.intercepts)) * factors
