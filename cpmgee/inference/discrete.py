"""Differences and ratios of discrete quantiles, which have no standard error."""

from __future__ import annotations

from itertools import product

import numpy as np

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.inference.deaths import is_dead
from cpmgee.inference.quantities import Quantile


def of_levels(first: Quantile, second: Quantile, ratio: bool, alpha: float) -> dict[str, Array]:
    """Contrast discrete quantiles by every pair of levels that their own intervals allow.

    A step function has no gradient. Where levels are far apart, each quantile is in doubt on one
    side at most, so the two intervals' errors add to alpha; where they are close, it is less.
    """
    a, b = (one.answer(alpha).columns for one in (first, second))
    for one, name in product((a, b), ("estimate", "ci_lower", "ci_upper")):
        one[name] = np.where(is_dead(one[name]), np.copysign(np.inf, one[name]), one[name])
    ends = [("estimate", "estimate"), ("ci_lower", "ci_upper"), ("ci_upper", "ci_lower")]
    with np.errstate(all="ignore"):
        estimate, lower, upper = (
            np.maximum(a[mine], 0) / np.maximum(b[other], 0) if ratio else a[mine] - b[other]
            for mine, other in ends
        )
    df = np.minimum(a["df"], b["df"]) if "df" in a else first.band.df
    width = np.where(np.isfinite(upper - lower), upper - lower, np.nan)
    errors = Errors(width / (2 * Errors(None, df).critical_value(alpha)), df)
    found = errors.columns(estimate, errors.se, lower, upper, pvalue=_parting(first, second))
    known = (first.estimate > 0) & (second.estimate > 0) if ratio else np.isfinite(estimate)
    return {name: np.where(known, values, np.nan) for name, values in found.items()}


def _parting(first: Quantile, second: Quantile) -> Array:
    """Return the least alpha at which two discrete quantiles' intervals have no level in common.

    They part at an outcome where one CDF is surely over q and the other surely under. Going up
    through the outcomes between the quantiles, the first grows surer and the second less so.
    """
    ends = [one.at.support.high[one.level] for one in (first, second)]
    values = np.unique(np.concatenate([one.at.support.high for one in (first, second)]))
    under, over = np.searchsorted(values, np.sort(ends, axis=0))
    best, first_is_lower = np.ones(len(under)), ends[0] < ends[1]
    while (open_ := under < over).any():
        middle = (under + over) // 2
        a, b = (one.doubt(values[middle]) for one in (first, second))
        best = np.where(open_, np.minimum(best, np.maximum(a, b)), best)
        go_up = (a > b) == first_is_lower
        under = np.where(open_ & go_up, middle + 1, under)
        over = np.where(open_ & ~go_up, middle, over)
    return best
