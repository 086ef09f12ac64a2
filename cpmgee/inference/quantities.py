"""The conditional mean, probabilities and quantiles, and contrasts between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.inference.average import Average
from cpmgee.inference.distribution import DistributionFunction, Distributions, QuantityEstimates
from cpmgee.inference.estimates import LOGIT
from cpmgee.inference.gradient import Gradient

#: With more levels than this, the search for an average's quantile starts with this many secants.
_MANY_LEVELS, _SECANTS = 256, 10


@dataclass(frozen=True)
class Mean:
    """The mean of each distribution. It has no bound on the sides, -1 or 1, in ``unbounded``."""

    at: Distributions | Average
    unbounded: tuple[int, ...] = ()

    @cached_property
    def estimate(self) -> Array:
        """The means; NaN where limits hide a level."""
        if self._hidden.all():
            return np.full(len(self.at), np.nan)
        return np.where(self._hidden, np.nan, self.at.expectation(_finite(self.at.support.low)))

    def gradient(self) -> Gradient:
        """Return the gradients of the means."""
        return self._gradient

    @cached_property
    def _gradient(self) -> Gradient:
        return self.at.expectation_gradient(_finite(self.at.support.low))

    def answer(self, alpha: float) -> QuantityEstimates:
        """Return the means with delta-method intervals.

        Under small-sample errors, those of an outcome that is never negative are on the log scale.
        """
        if self._hidden.all():
            return QuantityEstimates.undetermined(*self._bounds, self.at.covariance)
        mean, errors = self.estimate, self.gradient().errors(self.at.covariance, long_tailed=True)
        on_logs = errors.own_df and np.min(self.at.support.low[self.at.ends[0]]) >= 0
        columns = log_interval(mean, errors, alpha) if on_logs else errors.interval(mean, alpha)
        if not self._hidden.any():
            return QuantityEstimates(columns, mean, mean)
        known = {name: np.where(self._hidden, np.nan, one) for name, one in columns.items()}
        return QuantityEstimates(known, *self._bounds)

    @cached_property
    def _hidden(self) -> Array:
        """Whether each distribution has a hidden level."""
        counts, (first, last) = np.append(0, np.cumsum(self.at.support.hidden)), self.at.ends
        return np.broadcast_to(counts[last + 1] > counts[first], len(self.at))

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        def bound(values: Array, end: Any, side: int) -> Array:
            if side in self.unbounded:
                return np.full(len(self.at), side * np.inf)
            endless = np.broadcast_to(np.isinf(values[end]), len(self.at))
            means = 0.0 if endless.all() else self.at.expectation(_finite(values))
            return np.where(endless, values[end], means)

        support, (first, last) = self.at.support, self.at.ends
        return bound(support.low, first, -1), bound(support.high, last, 1)


def _finite(values: Array) -> Array:
    """Put 0 for an open end, in a stratum whose means are not used."""
    return np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True)
class Probability:
    """P(Y <= y), or P(Y > y) if ``exceedance``, for paired distributions and values (m,)."""

    at: DistributionFunction
    y: Array
    exceedance: bool

    @cached_property
    def estimate(self) -> Array:
        """The probabilities; NaN where limits hide them."""
        return np.where(self._hidden, np.nan, self._tail(self._index))

    def gradient(self) -> Gradient:
        """Return the gradients of the probabilities."""
        signs = np.full(len(self.y), -1.0 if self.exceedance else 1.0)
        return self.at.cdf_gradient(self._index) * signs

    def answer(self, alpha: float) -> QuantityEstimates:
        """Return the probabilities with intervals built on the link scale."""
        errors = self.at.corrected(self.at.z_errors(self._index), self._index)
        spread = errors.se * (self.at.clip(self._index) == self._index)
        margin = errors.critical_value(alpha) * spread
        ends = np.sort([self._tail(self._index, side * margin) for side in (-1, 1)], axis=0)
        known = np.sort([self._tail(self._index), self._tail(self._index + self._hidden)], axis=0)
        se, lower, upper = np.where(
            self._hidden, np.nan, [self.at.link.pdf(self.at.z(self._index)) * spread, *ends]
        )
        return QuantityEstimates(errors.columns(self.estimate, se, lower, upper), *known)

    @property
    def _index(self) -> Array:
        return self._located[0]

    @property
    def _hidden(self) -> Array:
        return self._located[1]

    @cached_property
    def _located(self) -> tuple[Array, Array]:
        return self.at.locate(self.y)

    def _tail(self, index: Array, shift: Array | float = 0.0) -> Array:
        inside, link = self.at.clip(index), self.at.link
        tail = (link.sf if self.exceedance else link.cdf)(self.at.z(index) + shift)
        return np.where(index == inside, tail, (index > inside) != self.exceedance)


@dataclass(frozen=True)
class LevelProbability:
    """The probability of the levels after ``under``, up to and including ``top``, (m,) each."""

    at: DistributionFunction
    under: Array
    top: Array

    @cached_property
    def estimate(self) -> Array:
        """The probabilities."""
        return np.maximum(self.at.cdf(self.top) - self.at.cdf(self.under), 0.0)

    def gradient(self) -> Gradient:
        """Return their gradients."""
        under = self.at.cdf_gradient(self.under) * -np.ones(len(self.under))
        return self.at.cdf_gradient(self.top) + under

    def answer(self, alpha: float) -> QuantityEstimates:
        """Return them with intervals built on the logit scale."""
        errors = self.gradient().errors(self.at.covariance)
        columns = logit_interval(self.estimate, errors, alpha)
        return QuantityEstimates(columns, self.estimate, self.estimate)


@dataclass(frozen=True)
class Quantile:
    """The q quantile for paired distributions and probabilities (m,).

    It is the first level whose CDF reaches q if ``discrete``, and otherwise interpolated as
    in R's ``rms::Quantile``. Its limits are where the CDF's pointwise band reaches q.
    """

    at: DistributionFunction
    q: Array
    discrete: bool

    @cached_property
    def level(self) -> Array:
        """The first level whose CDF reaches q."""
        return self._crossing(self.at.ends[0] - 1, self.at.ends[1], 0.0)

    @cached_property
    def estimate(self) -> Array:
        """The quantiles; NaN where limits hide them."""
        return np.where(self.at.support.hidden[self.level], np.nan, self._value(self.level, 0.0))

    @property
    def shown(self) -> Array:
        """The quantiles as a table has them."""
        return self._shown(self.level, self.estimate)

    def gradient(self) -> Gradient:
        """Return Woodruff's linearisation of the quantiles.

        It is the gradient of the CDF at the quantile, over a density that is read from the
        width of the 95% interval. The density at a single level would be mostly noise.
        """
        at, share = self.at, self._share(self.level, 0.0)
        under, over = at.cdf_gradient(self.level - 1), at.cdf_gradient(self.level)
        gradient = under * (1 - share) + over * share
        se = self._limits(Errors(1.0, at.covariance.df), 0.05)[0]
        errors = gradient.standard_errors(at.covariance)
        return gradient * (-np.where(se > 0, se, np.nan) / np.maximum(errors, 1e-300))

    @cached_property
    def band(self) -> Errors:
        """The final error of the CDF at each quantile, as a multiple of its uncorrected one."""
        return self.at.corrected(np.ones(len(self.q)), self.level)

    def answer(self, alpha: float) -> QuantityEstimates:
        """Return the quantiles with their limits, and errors derived from the limits."""
        support = self.at.support
        columns = self.band.columns(self.shown, *self._limits(self.band, alpha))
        return QuantityEstimates(columns, support.low[self.level], support.high[self.level])

    def cdf_gradient(self) -> Gradient:
        """Return the gradient of the CDF at each quantile's level, on the link scale."""
        return self.at.z_gradient(self.level)

    def doubt(self, y: Array) -> Array:
        """Return the p-value for the CDF at these outcomes being q; 0 where it is 0 or 1."""
        index = self.at.locate(y)[0]
        errors = Errors(self.band.se * self.at.z_errors(index), self.band.df)
        pvalues = errors.p_values(self.at.z(index) - self.at.link.ppf(self.q))
        return np.where(index == self.at.clip(index), pvalues, 0.0)

    def _limits(self, band: Errors, alpha: float) -> tuple[Array, Array, Array]:
        """Return the errors and limits that a band about the CDF implies."""
        support, critical = self.at.support, band.critical_value(alpha)
        reach = np.nan_to_num(critical * band.se)
        first = self._crossing(self.at.ends[0] - 1, self.level, reach)
        last = self._crossing(self.level - 1, self.at.ends[1], -reach)
        lower = np.where(support.hidden[first], support.low[first], self._value(first, reach))
        upper = np.where(support.hidden[last], support.high[last], self._value(last, -reach))
        lower, upper = np.where(reach > 0, [lower, upper], np.nan)
        measured = ~(support.hidden[first] | support.hidden[last] | support.hidden[self.level])
        se = (np.where(measured, upper, np.nan) - lower) / (2 * critical)
        return se, self._shown(first, lower), self._shown(last, upper)

    def _shown(self, level: Array, values: Array) -> Array:
        return values

    def _crossing(self, under: Any, over: Any, errors: Any) -> Array:
        """Search for the level in (under, over] at which the CDF, or its band, reaches q.

        Each look at an average costs a pass over its rows, so secants narrow that search first.
        """
        under, over, _ = np.broadcast_arrays(under, over, self.q)
        count = len(self.at.support.low)
        secants = _SECANTS if isinstance(self.at, Average) and count > _MANY_LEVELS else 0
        guess, slope = (
            self.level if np.any(errors) else self.q * count,
            np.full(len(over), 1 / count),
        )
        last = None
        while (over - under > 1).any():
            middle = (
                np.ceil(guess).clip(under + 1, over - 1) if secants > 0 else (under + over) // 2
            )
            middle = np.where(over - under > 1, middle, over).astype(np.intp)
            gap = self.at.cdf(middle, errors) - self.q
            reached = (gap >= -1e-12) | (middle == over)
            under, over = np.where(reached, under, middle), np.where(reached, middle, over)
            if (secants := secants - 1) > 0:
                if last:
                    rise, run = gap - last[1], middle - last[0]
                    slope = np.divide(rise, run, out=slope, where=rise * run > 0)
                guess, last = middle - np.nan_to_num(gap) / slope, (middle, gap)
        return over

    def _share(self, level: Array, errors: Any) -> Array:
        """Return how far q lies from the CDF under this level to the CDF at it."""
        start, end = self.at.cdf(level - 1, errors), self.at.cdf(level, errors)
        return np.clip((self.q - start) / np.maximum(end - start, 1e-300), 0, 1)

    def _value(self, level: Array, errors: Any) -> Array:
        support, (first, top) = self.at.support, self.at.ends

        def value(index: Array) -> Array:
            """A level's value; for a hidden neighbour, the limit that faces this level."""
            index = np.clip(index, first, top)
            facing = np.where(index < level, support.high[index], support.low[index])
            return np.where(support.hidden[level], 0.0, facing)

        if self.discrete:
            return value(level)
        bottom = self.at.cdf(0 * level + first)
        span = np.maximum(self.at.cdf(0 * level + top - 1) - bottom, 1e-300)

        def knot(index: Array) -> Array:
            weight = np.clip((self.at.cdf(index) - bottom) / span, 0, 1)
            return value(index) + weight * (value(index + 1) - value(index))

        start = knot(level - 1)
        return start + self._share(level, errors) * (knot(level) - start)


@dataclass(frozen=True)
class LinearPredictor:
    """The mean of the rows' ``x'params + offset``, which is 0 at the solver's ``origin``, (p,).

    ``shift`` is what the solver's linear predictor lacks of it.
    """

    at: Average
    origin: Array
    shift: float

    @cached_property
    def estimate(self) -> Array:
        """The mean, (1,)."""
        return np.atleast_1d(self.at.weights.of_rows @ self.at.rows.eta + self.shift)

    def gradient(self) -> Gradient:
        """Return its gradient."""
        rows, weights = self.at.rows, self.at.weights
        at_slopes = weights.of_rows @ rows.exog - self.origin
        at_slopes[len(at_slopes) - rows.n_scale :] = 0.0
        by_cluster = weights.influence(rows.eta)
        return Gradient.single(0 * rows.intercepts, at_slopes, by_cluster, rows.support.starts)

    def answer(self, alpha: float) -> QuantityEstimates:
        """Return it with a symmetric interval."""
        columns = self.gradient().errors(self.at.covariance).interval(self.estimate, alpha)
        return QuantityEstimates(columns, self.estimate, self.estimate)


def log_interval(mean: Array, errors: Errors, alpha: float) -> dict[str, Array]:
    """Return the columns of a table of positive means, with intervals built on the log scale."""
    with np.errstate(over="ignore"):
        factor = np.exp(errors.critical_value(alpha) * errors.se / np.maximum(mean, 1e-300))
    return errors.columns(mean, errors.se, mean / factor, mean * factor)


def logit_interval(share: Array, errors: Errors, alpha: float) -> dict[str, Array]:
    """Do the same for probabilities, on the logit scale. One of 0 or 1 has no room to move."""
    logit, stretch = LOGIT.carried(share)
    margin = errors.critical_value(alpha) * errors.se * stretch
    ends = np.where(np.isnan(logit), share, LOGIT.back(logit + np.multiply.outer([-1, 1], margin)))
    return errors.columns(share, errors.se, *ends)


Quantity = Mean | Probability | LevelProbability | Quantile | LinearPredictor
