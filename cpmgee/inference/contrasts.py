"""Differences and ratios of two quantities, as the columns of a table."""

from __future__ import annotations

import numpy as np

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.inference.distribution import blank_columns
from cpmgee.inference.gradient import Gradient
from cpmgee.inference.quantities import Mean, Quantile, Quantity


def gradient(first: Quantity, second: Quantity, ratio: bool) -> Gradient:
    """Return the gradient of ``first - second``, or of the log of their ratio."""
    a, b = _defined(first, second, ratio)
    scales = (1 / a, -1 / b) if ratio else (np.ones(len(a)), -np.ones(len(b)))
    return first.gradient() * scales[0] + second.gradient() * scales[1]


def compare(first: Quantity, second: Quantity, ratio: bool, alpha: float) -> dict[str, Array]:
    """Return ``first - second``, or their ratio with a log-scale interval.

    A ratio is NaN unless both quantities are positive.
    """
    (a, b), covariance = _defined(first, second, ratio), first.at.covariance
    if np.isnan(a).all():
        return blank_columns(len(a), covariance) | {"pvalue": a}
    if isinstance(first, Quantile) and isinstance(second, Quantile) and first.discrete:
        columns = of_levels(first, second, ratio, alpha)
    else:
        effect = np.log(a / b) if ratio else a - b
        errors = gradient(first, second, ratio).errors(covariance, isinstance(first, Mean))
        columns = tested(effect, errors, ratio, alpha)
    return {name: np.where(np.isnan(a), np.nan, values) for name, values in columns.items()}


def tested(effect: Array, errors: Errors, ratio: bool, alpha: float) -> dict[str, Array]:
    """Return the columns for differences, or for ratios whose logs these effects are."""
    columns = errors.interval(effect, alpha) | {"pvalue": errors.p_values(effect)}
    if ratio:
        with np.errstate(over="ignore"):
            columns |= {k: np.exp(columns[k]) for k in ("estimate", "ci_lower", "ci_upper")}
        columns["se"] = errors.se * columns["estimate"]
    return columns


def _defined(first: Quantity, second: Quantity, ratio: bool) -> tuple[Array, Array]:
    """Return the two estimates, with NaN in both wherever their contrast is not defined."""
    a, b = first.estimate, second.estimate
    known = (a > 0) & (b > 0) if ratio else np.isfinite(a - b)
    return np.where(known, a, np.nan), np.where(known, b, np.nan)


def of_levels(first: Quantile, second: Quantile, ratio: bool, alpha: float) -> dict[str, Array]:
    """Contrast discrete quantiles by every pair of levels that their own intervals allow.

    A step function has no gradient. Where levels are far apart, each quantile is in doubt on one
    side at most, so the two intervals' errors add to alpha; where they are close, it is less.
    """
    a, b = (one.answer(alpha).columns for one in (first, second))
    ends = [("estimate", "estimate"), ("ci_lower", "ci_upper"), ("ci_upper", "ci_lower")]
    with np.errstate(all="ignore"):
        estimate, lower, upper = (
            np.maximum(a[mine], 0) / np.maximum(b[other], 0) if ratio else a[mine] - b[other]
            for mine, other in ends
        )
    df = np.minimum(a["df"], b["df"]) if "df" in a else first.band.df
    width = np.where(np.isfinite(upper - lower), upper - lower, np.nan)
    errors = Errors(width / (2 * Errors(None, df).critical_value(alpha)), df)
    return errors.columns(estimate, errors.se, lower, upper) | {"pvalue": _parting(first, second)}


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
        under, over = (
            np.where(open_ & go_up, middle + 1, under),
            np.where(open_ & ~go_up, middle, over),
        )
    return best
