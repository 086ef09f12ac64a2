"""The fitted distribution of the outcome at chosen covariates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cpmgee.arrays import Array, take
from cpmgee.core.interpolation import Nodes
from cpmgee.core.levels import ABOVE, BELOW
from cpmgee.core.links import Link
from cpmgee.core.sample import padded
from cpmgee.core.ties import count_at_or_below
from cpmgee.covariances.effective_df import cut_directions
from cpmgee.covariances.forms import Covariance, Errors
from cpmgee.inference.gradient import Gradient
from cpmgee.inference.level_sums import LevelSums

#: The spacing of nodes in log sigma.
_SPREAD_STEP = 0.05


@dataclass(frozen=True)
class Support:
    """The J levels on the outcome's scale.

    A measured level has ``low == high``. One that limits hide is the open interval between.
    ``starts`` (S + 1,) holds the first level of each stratum, and then J.
    """

    low: Array
    high: Array
    starts: Array

    @cached_property
    def hidden(self) -> Array:
        """Whether each level is hidden, (J,)."""
        return self.low < self.high

    def locate(self, y: Array, stratum: int = 0) -> tuple[Array, Array]:
        """Return the last level that lies wholly at or under each y, and whether limits hide y.

        The level is the one before the stratum's first if none does.
        """
        start, stop = self.starts[stratum : stratum + 2]
        low, count = self.low[start:stop], count_at_or_below(self.high[start:stop], y)
        following = np.minimum(count, len(low) - 1)
        begun = count_at_or_below(-low[::-1], -y) < len(low) - following
        return start + count - 1, self.hidden[start + following] & begun & (following == count)

    def spanned(self, y: Array, status: Array) -> tuple[Array, Array]:
        """Index the two ends of new outcomes or limits, as `Levels.bounds` does the fitted ones.

        A value between two levels spans both, and one beyond them all takes the nearest.
        """
        count = len(self.low)
        passed = count_at_or_below(self.high, y)
        begun = count - count_at_or_below(-self.low[::-1], -y)
        between = passed == begun
        lower, upper = np.minimum(passed, begun) - between, np.maximum(passed, begun) + between
        lower = np.select([status == BELOW, status == ABOVE], [0, passed], lower)
        upper = np.select([status == BELOW, status == ABOVE], [begun, count], upper)
        return lower.clip(0, count - 1), upper.clip(1, count)

    def merged(self, strata: Array) -> tuple[Support, Array]:
        """Return the levels of some strata as one set, and where each of the J falls in it.

        A stretch that limits hide in one stratum takes in all that the others have there.
        """
        wanted = np.isin(np.arange(len(self.starts) - 1), strata)
        own = np.flatnonzero(np.repeat(wanted, np.diff(self.starts)))
        own = own[np.lexsort([self.hidden[own], self.low[own]])]
        low, hidden, reach = self.low[own], self.hidden[own], np.maximum.accumulate(self.high[own])
        same_value = (low[1:] == low[:-1]) & ~hidden[1:]
        new = np.append(True, (low[1:] >= reach[:-1]) & ~same_value)
        places = np.zeros(len(self.low), np.intp)
        places[own] = np.cumsum(new) - 1
        return Support(low[new], reach[np.roll(new, -1)], np.array([0, new.sum()])), places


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
        errors = blank_errors(len(at_least), covariance)
        return cls(errors.columns(*np.full((4, len(at_least)), np.nan)), at_least, at_most)

    @classmethod
    def joined(cls, parts: Sequence[QuantityEstimates]) -> QuantityEstimates:
        """Put several sets of estimates one after another."""
        columns = {k: np.concatenate([one.columns[k] for one in parts]) for k in parts[0].columns}
        at_least, at_most = np.hstack([(one.at_least, one.at_most) for one in parts])
        return cls(columns, at_least, at_most)


def blank_errors(count: int, covariance: Covariance) -> Errors:
    """Return the errors of estimates that are not known."""
    errors = covariance.errors(np.empty(0), lambda: np.empty((0, 1 + len(covariance.slopes))))
    return Errors(np.full(count, np.nan), np.full(count, np.nan) if errors.own_df else errors.df)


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

    @property
    def ends(self) -> tuple[Any, Any]:
        """Each distribution's first and last level."""
        return 0, len(self.support.low) - 1

    def locate(self, y: Array) -> tuple[Array, Array]:
        """Do as `Support.locate`, each distribution with its own y."""
        return self.support.locate(y)

    def sources(self, index: Array) -> Array:
        """Return the model's own levels that make up these."""
        return np.unique(index)

    def directions(self, index: Array) -> Array:
        """Return the directions of `z`, as :mod:`cpmgee.covariances.effective_df` defines them."""
        return self.z_gradient(index).directions()

    def corrected(self, se: Array, index: Array) -> Errors:
        """Return the final errors of `z`, or of any multiple of it."""
        return self.covariance.errors(se, lambda: self.directions(index))

    def clip(self, index: Array) -> Array:
        """Move levels to the nearest at which the CDF is neither 0 nor 1."""
        return np.minimum(np.maximum(index, self.ends[0]), self.ends[1] - 1)

    def cdf(self, index: Array, errors: Array | float = 0.0) -> Array:
        """Return the CDF, or an edge of its band: 0 before the first level, and 1 at the last."""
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
        Its last ``n_scale`` columns are those of log sigma.
    eta : (rows,)
    spread, stratum : (rows,) or None
    n_scale : int
    """

    intercepts: Array
    exog: Array
    eta: Array
    spread: Array | None = None
    stratum: Array | None = None
    n_scale: int = 0

    def __len__(self) -> int:
        return len(self.eta)

    @cached_property
    def ends(self) -> tuple[Any, Any]:
        stratum = 0 if self.stratum is None else self.stratum
        return self.support.starts[stratum], self.support.starts[stratum + 1] - 1

    @property
    def shrink(self) -> Any:
        """One over each row's sigma."""
        return np.ones(len(self)) if self.spread is None else 1 / self.spread

    def take(self, rows: Array) -> Distributions:
        """Return the distributions at some of the rows."""
        names = ("exog", "eta", "spread", "stratum")
        return replace(self, **{name: take(getattr(self, name), rows) for name in names})

    def pair(self, values: Array) -> tuple[Distributions, Array]:
        return self.take(np.repeat(np.arange(len(self)), len(values))), np.tile(values, len(self))

    def locate(self, y: Array) -> tuple[Array, Array]:
        if self.stratum is None:
            return self.support.locate(y)
        index, hidden = np.empty(len(y), dtype=np.intp), np.empty(len(y), dtype=bool)
        for one in np.flatnonzero(np.bincount(self.stratum)):
            rows = np.flatnonzero(self.stratum == one)
            index[rows], hidden[rows] = self.support.locate(y[rows], int(one))
        return index, hidden

    def z(self, index: Array) -> Array:
        gap = self.intercepts[self.clip(index)] - self.eta
        return gap if self.spread is None else gap / self.spread

    def z_errors(self, index: Array) -> Array:
        return self.covariance.cut_errors(self.clip(index), self.cut_exog(index)) * self.shrink

    def z_gradient(self, index: Array) -> Gradient:
        cuts = Gradient.of_cuts(self.clip(index), self.cut_exog(index), self.support.starts)
        return cuts * self.shrink

    def directions(self, index: Array) -> Array:
        return cut_directions(self.cut_exog(index), self.stratum, len(self.support.starts) - 1)

    def cut_exog(self, index: Array) -> Array:
        """Return the rows x for which `z` moves as ``(intercept - x @ slopes) / sigma`` would."""
        if not self.n_scale:
            return self.exog
        return self._by_part(1.0, self.intercepts[self.clip(index)] - self.eta)

    def density(self, index: Array) -> Array:
        """Return the derivative of each row's CDF in the intercept, which is never quite 0."""
        return (self.link.pdf(self.z(index)) + 1e-300) * self.shrink

    def level_probabilities(self, cuts: slice) -> Array:
        """Return every row's probability of each level of the stratum with these intercepts."""
        z = (padded(self.intercepts[cuts]) - self.eta[:, None]) * self.shrink[:, None]
        return np.exp(self.link.log_prob(z[:, :-1], z[:, 1:]))

    def mixtures(self, weights: Any) -> Array:
        """Do as `mixture` for each row of sparse (m, rows) weights."""
        # A table of probabilities shows each to its last digits, which no grid would give.
        return self._sums.masses((weights @ self._sums.nodes.weights).toarray(), exact=True)

    def expectation(self, values: Array) -> Array:
        """Return each row's mean of (J,) values of the levels, which rise within each stratum."""
        first, last = self.ends
        found = values[(first + last + 1) // 2] + self._sums.nodes.weights @ self._sums.means(
            values
        )
        return np.clip(found, values[first], values[last])

    def expectation_gradient(self, values: Array) -> Gradient:
        """Return the gradient of `expectation`."""
        sums, weights = self._sums, self._sums.nodes.weights
        by_eta, by_scale = sums.slopes(values, bool(self.n_scale))
        at_slopes = self._by_part(weights @ by_eta, weights @ by_scale if self.n_scale else None)
        basis, summed = partial(sums.gradients, values), partial(sums.total_gradient, values)
        return Gradient(weights, basis, at_slopes, self.support.starts, summed=summed)

    def mixture(self, weights: Array) -> Array:
        """Return the probability of every level, (J,), of the rows mixed with these weights."""
        return self._sums.masses(self._sums.nodes.weights.T @ weights)

    def _by_part(self, location: Any, scale: Any) -> Array:
        """Multiply the rows' covariates by one factor for eta and another for log sigma."""
        found = self.exog * np.reshape(location, (-1, 1))
        if self.n_scale:
            found[:, -self.n_scale :] = self.exog[:, -self.n_scale :] * scale[:, None]
        return found

    @cached_property
    def _sums(self) -> LevelSums:
        rows = self.eta, self.spread, self.stratum
        nodes = Nodes.fewest(*rows, (self.link.grid_step, _SPREAD_STEP), (8, 6))
        return LevelSums(self.link, self.intercepts, self.support.starts, nodes)
