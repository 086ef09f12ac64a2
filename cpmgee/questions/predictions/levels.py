"""The levels of an outcome on a short scale, each of which has a probability to report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError, quoted
from cpmgee.fits.protocol import Fitted
from cpmgee.inference.distribution import DistributionFunction, Support
from cpmgee.inference.quantities import LevelProbability

#: What a table shows for the level of the dead, and for a quantile that falls in it.
DEAD_LABEL = "dead"


@dataclass(frozen=True)
class ShortScale:
    """The K levels that a fit's strata and imputations have between them, in order.

    Attributes
    ----------
    living : Support
    labels : pandas.Index
        They include that of the dead, if those count.
    death : int
        As for `Target`.
    """

    living: Support
    labels: pd.Index
    death: int

    @classmethod
    def of(cls, fit: Fitted, death: int) -> ShortScale:
        """Merge the levels. A stretch that limits hide anywhere is one level everywhere."""
        low, high = np.hstack([(one.support.low, one.support.high) for one in fit.members])
        low, high = np.unique([low, high], axis=1)
        living = Support(low, high, np.array([0, len(low)])).merged(np.zeros(1, int))[0]
        advice = 'Ask for the chance of being under or over chosen values: which="cdf" with y=.'
        limits.SHORT_SCALE.check(len(living.low), 'which="prob"', advice)
        labels = np.asarray(fit.outcome.decode(living.low), object)
        hidden = living.hidden
        labels[hidden] = list(map(fit.outcome.describe, living.low[hidden], living.high[hidden]))
        if death:
            labels = np.insert(labels, len(labels) if death > 0 else 0, DEAD_LABEL)
        return cls(living, pd.Index(list(labels)), death)

    def places(self, y: Any) -> Array:
        """Return the places of the levels named, or for None of all."""
        if y is None:
            return np.arange(len(self.labels))
        named = list(tidying.widen(y)) if np.ndim(y) else [tidying.widen(y)]
        if not named or (places := tidying.find_labels(self.labels, named)).min() < 0:
            raise InputError(
                f"y must be among the outcome's levels, {quoted(self.labels, 20)}; it is {y!r}."
            )
        return places

    def probability(self, at: DistributionFunction, places: Array) -> LevelProbability:
        """Return the probability of a level in each of m distributions."""
        return LevelProbability(at, self._top(at, places - 1), self._top(at, places))

    def _top(self, at: DistributionFunction, places: Array) -> Array:
        """Return the last of each distribution's own levels that is at or under one of these."""
        own, support = places - (self.death < 0), at.support
        living = own.clip(0, len(self.living.low) - 1)
        high = np.where(own < 0, -np.inf, self.living.high[living])
        index = at.locate(high)[0]
        # A hidden level stops short of its limit, at which a value may have been measured.
        measured = (index >= at.ends[0]) & ~support.hidden[index] & (support.high[index] == high)
        index = index - (measured & self.living.hidden[living])
        return np.select([places < 0, own > living], [-1, len(support.low)], index)
