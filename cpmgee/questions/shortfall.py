"""Warnings that an interval or a joint test falls clearly short of what it claims.

Each predicts the true coverage or size from how many clusters inform the estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.exceptions import Caution, FewClustersWarning, SizeLimitError, quoted, warn
from cpmgee.fits.gee import Fit

#: A 95% interval, or a 5% test, is clearly short if it errs more often than this.
MOST_ERRORS = 0.075
#: No estimate can be short unless some cluster has more leverage than this.
SAFE_LEVERAGE = 0.04
REMEDY = 'Use cov_type="small_sample".'
#: A slope rests on one cluster when that holds this share of its column's own variation.
_DOMINANT = 0.75
#: What a 95% t interval loses for each unit of squared skewness, by Edgeworth's expansion.
_SKEW_COST = 0.247


def of_slopes(fit: Fit) -> Iterator[Caution]:
    """Yield the cautions about the slopes' own intervals."""
    sample, covariates = fit.estimate.sample, fit.design.covariates
    count, slopes = len(sample.clusters), len(covariates.slope_names)
    if not (fit.cov_type.compares_clusters and slopes and fit.leverage > SAFE_LEVERAGE):
        return
    if count <= slopes:
        yield Caution(
            f"{count} clusters cannot support {slopes} slopes: their covariance is singular, and "
            'the standard errors are too small. Use fewer terms, then cov_type="small_sample".',
            FewClustersWarning,
        )
    elif fit.cov_type.bias_power is not None and fit.estimate.converged:
        coverage, df = _coverage(fit, slope_directions(fit.transform))
        worst = {name: at[coverage[at].argmin()] for name, at in covariates.terms.items()}
        short = sorted(
            (coverage[at], name, df[at])
            for name, at in worst.items()
            if coverage[at] < 1 - MOST_ERRORS
        )
        if short:
            terms = ", ".join(f"{name!r} ({df:.1f})" for _, name, df in short[:8])
            terms += f" and {len(short) - 8} more" * (len(short) > 8)
            yield Caution(
                f"Few clusters inform these terms, whose effective degrees of freedom are in "
                f"brackets: {terms}. Their 95% intervals may cover only {short[0][0]:.0%}. "
                f"{REMEDY}",
                FewClustersWarning,
            )
    resting, exog = {}, sample.within_strata(covariates.exog)
    for name, own in zip(
        covariates.slope_names, covariates.scaling.partial_directions().T, strict=True
    ):
        squares = sample.clusters.sum((exog @ own) ** 2 * sample.observed)
        if squares.max() > _DOMINANT * squares.sum():
            resting[name] = fit.design.group_labels[squares.argmax()]
    if resting:
        yield Caution(
            f"Nearly all that is known about {quoted(resting)} comes from one cluster "
            f"({next(iter(resting.values()))}, for the first). Robust errors compare clusters, so "
            "they may be far too small there.",
            FewClustersWarning,
        )


def is_checked(fit: Fit) -> bool:
    """Say whether the fit's intervals could be short, and are otherwise sound enough to check."""
    enough = len(fit.design.group_labels) > len(fit.transform)
    return fit.cov_type.bias_power is not None and fit.estimate.converged and enough


def warn_of_intervals(fit: Fit, what: str, directions: Array, tails: Any = None) -> None:
    """Warn if the interval of any estimate with these (m, k) directions is clearly short.

    For means, whose influences have long tails, ``tails`` is as `Gradient.tails` gives it.
    """
    skewed = tails is not None and tails[0].min(initial=np.inf) < 1 / SAFE_LEVERAGE
    if not (is_checked(fit) and len(directions) and (skewed or fit.leverage > SAFE_LEVERAGE)):
        return
    coverage, df = _coverage(fit, directions, tails)
    if coverage.min() < 1 - MOST_ERRORS:
        warn(
            f"Few clusters inform this {what}: it has as few as {df[coverage.argmin()]:.1f} "
            f"effective degrees of freedom, so its 95% interval may cover only "
            f"{coverage.min():.0%}. {REMEDY}",
            FewClustersWarning,
        )


def warn_of_test(
    fit: Fit, what: str, directions: Array, critical: float, power: float, copies: int = 1
) -> None:
    """Warn if a Wald statistic exceeds its 5% critical value clearly too often.

    ``power`` is the `CovType.bias_power` of the covariance in the statistic.
    """
    count = len(directions) * copies
    if not is_checked(fit) or fit.leverage * count <= SAFE_LEVERAGE:
        return
    size, wishart = 1.0, 0.0
    with suppress(np.linalg.LinAlgError):
        try:
            _, ratios, wishart = fit.linear_model.jointly(directions, copies)
        except SizeLimitError:  # Too large to work out; the clusters' count bounds it.
            ratios, wishart = np.ones(1), len(fit.design.group_labels) - 1
        if (df := wishart - count + 1) > 0:
            size = special.fdtrc(
                count, df, critical / np.mean(ratios**-power) * df / (wishart * count)
            )
    if size > MOST_ERRORS:
        warn(
            f"Few clusters inform {what}: it has {count} constraints and {wishart:.1f} effective "
            f"degrees of freedom, so at the 5% level it may reject {size:.0%} of true nulls. "
            f"{REMEDY}",
            FewClustersWarning,
        )


def _coverage(fit: Fit, directions: Array, tails: Any = None) -> tuple[Array, Array]:
    """Return the predicted coverage of 95% intervals, and their effective degrees of freedom."""
    ratio, df = fit.linear_model.each(directions)
    reach = fit.covariance.critical_value(0.05) * np.sqrt(ratio ** (fit.cov_type.bias_power or 0))
    coverage = 2 * special.stdtr(df, reach) - 1
    if tails is not None:  # Both moments see the same few clusters, so only the worse one counts.
        df = np.minimum(df, tails[0])
        coverage = np.minimum(
            coverage - _SKEW_COST * tails[1] ** 2, 2 * special.stdtr(df, reach) - 1
        )
    return np.nan_to_num(coverage), df
