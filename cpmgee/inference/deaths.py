"""Distributions in which death is a level beyond every value.

With S the chance of being alive and G the CDF among the living, the CDF is S G if death is highest,
and 1 - S + S G if it is lowest. "Deaths" on the method page has more.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.exceptions import InputError
from cpmgee.inference.average import Average, Weights, cdf_parts, mean_parts
from cpmgee.inference.distribution import (
    DistributionFunction,
    Distributions,
    Support,
)
from cpmgee.inference.gradient import Gradient
from cpmgee.inference.quantities import Quantile

#: What stands for death, times its side, until a table shows it. An open limit is infinite.
DEAD = 1e300


@dataclass(frozen=True)
class SupportWithDeath(Support):
    """The ``living`` levels, and in each stratum one for the dead, on the ``side`` 1 or -1."""

    living: Support
    side: int

    @classmethod
    def of(cls, living: Support, side: int) -> SupportWithDeath:
        """Add those levels. Each is hidden, and faces the nearest of the living."""
        if side > 0:
            at = living.starts[1:]
            low, high = (
                np.insert(living.low, at, living.high[at - 1]),
                np.insert(living.high, at, np.inf),
            )
        else:
            at = living.starts[:-1]
            low, high = (
                np.insert(living.low, at, -np.inf),
                np.insert(living.high, at, living.low[at]),
            )
        return cls(low, high, living.starts + np.arange(len(living.starts)), living, side)

    @cached_property
    def dead(self) -> Array:
        """Whether each level is that of the dead."""
        dead = np.zeros(len(self.low), dtype=bool)
        dead[self.starts[1:] - 1 if self.side > 0 else self.starts[:-1]] = True
        return dead

    @cached_property
    def hidden(self) -> Array:
        return (self.low < self.high) | self.dead

    def shift(self, stratum: Any) -> Any:
        """Return what to add to a living level, in this stratum, to get its place here."""
        return (0 if stratum is None else stratum) + (self.side < 0)

    def locate(self, y: Array, stratum: int = 0) -> tuple[Array, Array]:
        index, hidden = self.living.locate(y, stratum)
        return index + self.shift(stratum), hidden

    def trimmed(self, first: Any, last: Any, all_alive: Any) -> tuple[Any, Any]:
        """Return distributions' first and last levels, less the dead's where that is empty."""
        return (first, last - all_alive) if self.side > 0 else (first + all_alive, last)

    def among_living(self, index: Array) -> Array:
        """Return the living levels among these."""
        return np.unique((index - np.cumsum(self.dead)[index])[~self.dead[index]])


@dataclass(frozen=True)
class WithDeaths(DistributionFunction):
    """The distributions at rows of covariates, each at its own time.

    Attributes
    ----------
    living : Distributions
    survival : Distributions
        Those of the time of death.
    times : (rows,)
    passed : (rows,) int
        The last time of death that has passed, as a level of ``survival``.
    by_time : bool
        Whether an earlier death is worse than a later one, and not tied with it.
    """

    support: SupportWithDeath
    living: Distributions
    survival: Distributions
    times: Array
    passed: Array
    by_time: bool

    def __len__(self) -> int:
        return len(self.living)

    @property
    def stratum(self) -> Array | None:
        """The strata of the living."""
        return self.living.stratum

    @cached_property
    def at_risk(self) -> Array:
        """Whether any time of death has passed."""
        return self.passed >= self.survival.ends[0]

    @cached_property
    def alive(self) -> Array:
        """The chance of being alive, S."""
        return 1 - self.survival.cdf(self.passed)

    @cached_property
    def starts(self) -> Array:
        """The first level of each stratum of both fits, as a `Gradient` has them."""
        first = self.living.support.starts
        return np.append(first, first[-1] + self.survival.support.starts[1:])

    @cached_property
    def ends(self) -> tuple[Any, Any]:
        stratum = 0 if self.stratum is None else self.stratum
        first, last = self.support.starts[stratum], self.support.starts[stratum + 1] - 1
        return self.support.trimmed(first, last, ~self.at_risk)

    def pair(self, values: Array) -> tuple[WithDeaths, Array]:
        living, each = self.living.pair(values)
        survival = self.survival.pair(values)[0]
        times, passed = (np.repeat(one, len(values)) for one in (self.times, self.passed))
        return replace(self, living=living, survival=survival, times=times, passed=passed), each

    def locate(self, y: Array) -> tuple[Array, Array]:
        index, hidden = self.living.locate(y)
        return index + self.support.shift(self.stratum), hidden

    def sources(self, index: Array) -> Array:
        return self.support.among_living(index)

    def joined(self, cdf: Array) -> Array:
        """Return the CDF, given that among the living."""
        return self.alive * cdf + (1 - self.alive if self.support.side < 0 else 0.0)

    def z(self, index: Array) -> Array:
        cdf = self.joined(self.living.cdf(self._own(index)))
        return self.link.ppf(np.clip(cdf, 1e-300, 1 - 1e-16))

    def z_errors(self, index: Array) -> Array:
        return self.z_gradient(index).standard_errors(self.covariance)

    def z_gradient(self, index: Array) -> Gradient:
        own, stretch = self._own(index), 1 / (self.link.pdf(self.z(index)) + 1e-300)
        by_dying = (self.support.side < 0) - self.living.cdf(own)
        first, second = self.living.cdf_gradient(own), self.survival.cdf_gradient(self.passed)
        levels, slopes = first.n_intercepts + 1, first.at_slopes.shape[1]
        first = _padded(first, (0, second.n_intercepts + 1), (0, second.at_slopes.shape[1]))
        second = _padded(second, (levels, 0), (slopes, 0))
        both = first * (self.alive * stretch) + second * (by_dying * stretch)
        return replace(both, starts=self.starts)

    def _own(self, index: Array) -> Array:
        return self.clip(index) - self.support.shift(self.stratum)


@dataclass(frozen=True)
class AverageWithDeaths(Average):
    """The average of some `WithDeaths`, whose ``rows`` are those among the living.

    Its ranks are those of the living levels, and then of the dead: one, or one for each time.
    """

    support: SupportWithDeath
    both: WithDeaths = field(kw_only=True)

    @classmethod
    def over(cls, both: WithDeaths, living: Average) -> AverageWithDeaths:
        """Add the dead to an average of the same rows among the living."""
        support = SupportWithDeath.of(living.support, both.support.side)
        own = living.rows, living.weights, living.places
        return cls(living.link, both.covariance, support, *own, both=both)

    @cached_property
    def ends(self) -> tuple[Any, Any]:
        return self.support.trimmed(0, len(self.support.low) - 1, int(not self.both.at_risk.any()))

    def beside(self, other: Average) -> Average:
        if self.places is None:
            return self
        return self.over(self.both, Average.of(self.rows, self.weights).beside(other))

    def sources(self, index: Array) -> Array:
        return super().sources(self.support.among_living(index))

    def mid_ranks(self) -> Array:
        weights, times = self.weights.of_rows, self._times
        living = self._merged(self.rows.mixture(weights * self.both.alive))
        dead = np.atleast_1d(weights @ (1 - self.both.alive))
        if self.both.by_time:
            dead = np.bincount(
                times, self.both.survival.mixture(weights * self.both.at_risk) * self._has_passed
            )
        # The earliest deaths are the farthest from the living.
        farther = np.cumsum(dead) - dead / 2
        if self.support.side > 0:
            return np.append(np.cumsum(living) - living / 2, 1 - farther)
        return np.append(dead.sum() + np.cumsum(living) - living / 2, farther)

    def mean_rank(self, ranks: Array) -> tuple[float, Gradient]:
        both, weights, side = self.both, self.weights.of_rows, self.support.side
        alive, dead = np.split(ranks, [len(self.support.living.low)])
        # Start from the latest deaths' rank. The living differ from it, and so do earlier deaths.
        gains = self.rows.expectation(self._on_rows(alive)) - dead[-1]
        means = dead[-1] + both.alive * gains
        living = mean_parts(self.rows, self._on_rows(alive), weights * both.alive)
        dying = cdf_parts(both.survival, both.passed, -weights * gains)
        if both.by_time:
            rising = -side * self._has_passed * (dead[self._times] - dead[-1])
            means = means - side * both.at_risk * both.survival.expectation(rising)
            earlier = mean_parts(both.survival, rising, -side * both.at_risk * weights)
            dying = dying[0] + earlier[0], dying[1] + earlier[1]
        parts = *_stacked(living, dying), self.weights.influence(means), both.starts
        return float(weights @ means), Gradient.single(*parts)

    @cached_property
    def _times(self) -> Array:
        """The rank of each level of survival among the distinct times of all its strata."""
        return np.unique(self.both.survival.support.high, return_inverse=True)[1]

    @cached_property
    def _has_passed(self) -> Array:
        """Whether each level of survival has passed."""
        starts, last = self.both.survival.support.starts, self.both.passed[self.both.at_risk]
        if np.ptp(self.both.times):
            raise InputError(
                "With earlier_is_worse, ranks are compared at one time, and these are averaged "
                "over several. Name the time in by=, or set it with at=."
            )
        ends = np.full(len(starts) - 1, -1)
        ends[np.searchsorted(starts, last, "right") - 1] = last
        return np.arange(starts[-1]) <= np.repeat(ends, np.diff(starts))

    @property
    def _starts(self) -> Array:
        return self.both.starts

    def _row_cdf(self, level: int) -> Array:
        return self.both.joined(super()._row_cdf(level - self.support.shift(None)))

    def _cdf_parts(self, level: int, weights: Array) -> tuple[Array, Array]:
        both, own = self.both, level - self.support.shift(None)
        by_dying = (self.support.side < 0) - super()._row_cdf(own)
        dying = cdf_parts(both.survival, both.passed, weights * by_dying)
        return _stacked(super()._cdf_parts(own, weights * both.alive), dying)


@dataclass(frozen=True)
class QuantileWithDeaths(Quantile):
    """A quantile that has no value, and no error, if it or a limit falls among the dead."""

    def _shown(self, level: Array, values: Array) -> Array:
        support = self.at.support
        assert isinstance(support, SupportWithDeath)
        return np.where(support.dead[level], support.side * DEAD, values)


def is_dead(values: Array) -> Array:
    """Say which of some quantiles or limits stand for death."""
    return np.isclose(np.abs(values), DEAD)


def averaged(rows: Distributions | WithDeaths, weights: Weights) -> Average:
    """Return the average of some rows' distributions, with or without deaths."""
    if isinstance(rows, WithDeaths):
        return AverageWithDeaths.over(rows, Average.of(rows.living, weights))
    return Average.of(rows, weights)


def _stacked(living: tuple[Array, Array], dying: tuple[Array, Array]) -> tuple[Array, Array]:
    """Join two fits' parts of a gradient, with a seam between their intercepts."""
    return np.concatenate([living[0], [0.0], dying[0]]), np.append(living[1], dying[1])


def _padded(gradient: Gradient, levels: tuple[int, int], slopes: tuple[int, int]) -> Gradient:
    """Return a gradient with zeros before and after it, in the intercepts and in the slopes."""
    at_slopes = np.pad(gradient.at_slopes, ((0, 0), slopes))
    return replace(
        gradient, basis=lambda at: np.pad(gradient.basis(at), (levels, (0, 0))), at_slopes=at_slopes
    )
