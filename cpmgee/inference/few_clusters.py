"""Warnings that an interval or a joint test falls clearly short of what it claims.

Each predicts the true coverage or size from how many clusters inform the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances import Robust
from cpmgee.covariances.effective_df import LinearModel, largest_leverage
from cpmgee.covariances.stacked import Stacked
from cpmgee.estimators.base import Estimate
from cpmgee.exceptions import FewClustersWarning, SizeLimitError, warn
from cpmgee.inference.gradient import Gradient

#: A 95% interval, or a 5% test, is clearly short if it errs more often than this.
MOST_ERRORS = 0.075
#: No estimate can be short unless some cluster has more leverage than this.
SAFE_LEVERAGE = 0.04
REMEDY = 'Use cov_type="small_sample".'
#: What a 95% t interval loses for each unit of squared skewness, by Edgeworth's expansion.
_SKEW_COST = 0.247
#: Two coverages that are closer than this are the same.
_ROUNDING = 1e-10
#: A check looks at this many estimates, or at this many means of an outcome with many levels.
_CHECKED, _CHECKED_MEANS = 50, 3


@dataclass(frozen=True)
class FewClusters:
    """A fit whose 95% intervals reach ``critical`` errors, which have this `bias_power`."""

    estimate: Estimate
    critical: float
    bias_power: float

    @cached_property
    def leverage(self) -> float:
        """About the most that one cluster can hold of the information on any estimate."""
        return largest_leverage(self.estimate.sample)

    @cached_property
    def model(self) -> LinearModel:
        """The model that says how many clusters inform an estimate."""
        return LinearModel(self.estimate)

    def coverage(
        self, directions: Array, tails: Any = None, bound: bool = False
    ) -> tuple[Array, Array]:
        """Return the predicted coverage of 95% intervals, and their effective degrees of freedom.

        For means, whose influences have long tails, ``tails`` is as `Gradient.tails` gives it.
        With ``bound``, both may be too low.
        """
        ratio, df = self.model.each(directions, bound)
        reach = self.critical * np.sqrt(ratio**self.bias_power)
        coverage = 2 * special.stdtr(df, reach) - 1
        if tails is not None:  # Both moments see the same few clusters, so only the worse counts.
            df, skewed = np.minimum(df, tails[0]), coverage - _SKEW_COST * tails[1] ** 2
            coverage = np.minimum(skewed, 2 * special.stdtr(df, reach) - 1)
        return np.nan_to_num(coverage), df

    def shortest(
        self, directions: Array, sets: Mapping[str, Array], tails: Any = None
    ) -> dict[str, tuple[float, float]]:
        """Return the least `coverage` in each set of estimates in which that is clearly short.

        A cheap bound rules most of them out, and only the others are worked out.
        """
        floors, found = self.coverage(directions, tails, bound=True)[0], {}
        for name, members in sets.items():
            least = 1 - MOST_ERRORS
            for at in members[np.argsort(floors[members], kind="stable")]:
                if floors[at] > least - _ROUNDING:
                    break
                own = None if tails is None else [one[[at]] for one in tails]
                (coverage,), (df,) = self.coverage(directions[[at]], own)
                if coverage < least:
                    least, found[name] = coverage, (coverage, df)
        return found

    def warn_of_intervals(self, what: str, directions: Array, tails: Any = None) -> None:
        """Warn if the interval of any estimate with these (m, k) directions is clearly short."""
        skewed = tails is not None and tails[0].min(initial=np.inf) < 1 / SAFE_LEVERAGE
        if not (len(directions) and (skewed or self.leverage > SAFE_LEVERAGE)):
            return
        if short := self.shortest(directions, {what: np.arange(len(directions))}, tails):
            coverage, df = short[what]
            warn(
                f"Few clusters inform this {what}: it has as few as {df:.1f} effective degrees of "
                f"freedom, so its 95% interval may cover only {coverage:.0%}. {REMEDY}",
                FewClustersWarning,
            )

    def warn_of_quantities(self, what: str, gradient: Callable[[], Gradient], means: bool) -> None:
        """Do the same for a spread of the quantities that have this gradient."""
        if means or self.leverage > SAFE_LEVERAGE:
            every = gradient()
            if len(known := np.flatnonzero(np.isfinite(every.at_slopes).all(axis=1))):
                costly = means and len(known) * every.n_intercepts > 10**6
                most = _CHECKED_MEANS if costly else _CHECKED
                some = every[known[np.unique(np.linspace(0, len(known) - 1, most).astype(int))]]
                tails = some.tails(Robust().covariance(self.estimate)) if means else None
                self.warn_of_intervals(what, some.directions(), tails)

    def doubt_of_test(self, what: str, directions: Array, critical: float, copies: int = 1) -> str:
        """Say so if a Wald statistic exceeds its 5% critical value clearly too often."""
        count, size, wishart = len(directions) * copies, 1.0, 0.0
        if self.leverage * count <= SAFE_LEVERAGE:
            return ""
        with suppress(np.linalg.LinAlgError):
            try:
                _, ratios, wishart = self.model.jointly(directions, copies)
            except SizeLimitError:  # Too large to work out; the clusters' count bounds it.
                ratios, wishart = np.ones(1), len(self.estimate.sample.clusters) - 1
            if (df := wishart - count + 1) > 0:
                reach = critical / np.mean(ratios**-self.bias_power)
                size = special.fdtrc(count, df, reach * df / (wishart * count))
        if size <= MOST_ERRORS:
            return ""
        constraints = "1 constraint" if count == 1 else f"{count} constraints"
        return (
            f"Few clusters inform {what}: it has {constraints} and {wishart:.1f} effective "
            f"degrees of freedom, so at the 5% level it may reject {size:.0%} of true nulls. "
            f"{REMEDY}"
        )


@dataclass(frozen=True, kw_only=True)
class FewClustersOfTwo(FewClusters):
    """The same for a quantity of two fits: this one, and the ``second`` of a ``covariance``."""

    second: FewClusters
    covariance: Stacked

    @cached_property
    def leverage(self) -> float:
        """The larger of the fits' own."""
        return max(largest_leverage(self.estimate.sample), self.second.leverage)

    def warn_of_intervals(self, what: str, directions: Array, tails: Any = None) -> None:
        """Warn if either fit's part of an estimate would."""
        first, second = (own[own.any(axis=1)] for own in self.covariance.split(directions))
        super().warn_of_intervals(what, first)
        self.second.warn_of_intervals(what, second)
