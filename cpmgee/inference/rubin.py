"""Rubin's rules, which join the results from M imputed data sets. With one, they change nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.inference.estimates import Estimates, JointTest

#: The least share of a variance that is put down to the missing data, so that df stays finite.
_LEAST_SHARE = 1e-4


def pool(each: Sequence[Estimates]) -> Estimates:
    """Join M sets of m estimates, with Barnard and Rubin's degrees of freedom."""
    if (count := len(each)) == 1:
        return each[0]
    values, se = np.array([one.values for one in each]), np.array([one.errors.se for one in each])
    unit = np.maximum(se.max(axis=0), 1e-300)  # Squares of very large units would overflow.
    unit = np.maximum(unit, np.ptp(values, axis=0))
    between = (1 + 1 / count) * np.var(values / unit, axis=0, ddof=1)
    total = np.mean((se / unit) ** 2, axis=0) + between
    share = between / np.maximum(total, 1e-300)
    inside = np.clip(share, _LEAST_SHARE, 1 - 1e-9)
    df = _with_few_clusters((count - 1) / inside**2, inside, [one.errors.df for one in each])
    return Estimates(
        values.mean(axis=0),
        Errors(unit * np.sqrt(total), df),
        lambda: covariance(values, [one.covariance() for one in each]),
        share + (1 - share) * 2 / (df + 3),
    )


def covariance(estimates: Any, matrices: Sequence[Array]) -> Array:
    """Return the total covariance, (m, m), given that within each imputation."""
    return np.mean(matrices, axis=0) + _between(estimates)


def joint(
    estimates: Sequence[Array], matrices: Sequence[Array], dfs: Sequence[Any]
) -> tuple[Array, float]:
    """Return the matrix for Li, Raghunathan and Rubin's Wald test D1, and its F test's second df.

    With few imputations the covariance between them is too noisy to invert, so the test takes it
    to be a multiple of that within them.
    """
    within, count = np.mean(matrices, axis=0), len(estimates)
    rise = np.trace(np.linalg.solve(within, _between(estimates))) / (width := len(within))
    share, freedom = max(rise / (1 + rise), _LEAST_SHARE), width * (count - 1)
    if width == 1:
        df = (count - 1) / share**2
    elif freedom > 4:
        df = 4 + (freedom - 4) * (1 + (1 - 2 / freedom) * (1 - share) / share) ** 2
    else:
        df = freedom * (1 + 1 / width) / (2 * share**2)
    return within * (1 + rise), float(_with_few_clusters(df, share, dfs))


def all_zero(each: Sequence[Estimates]) -> JointTest:
    """Test that k quantities are all 0, from their estimates and covariance in each data set."""
    values, matrices = [one.values for one in each], [one.covariance() for one in each]
    dfs = [np.min(one.errors.df) if one.errors.uses_t else None for one in each]
    sd = np.sqrt(np.diag(matrices[0]))
    usable = np.isfinite([*np.ravel(values), *np.ravel(matrices)]).all() and sd.all()
    if not usable or np.linalg.cond(matrices[0] / sd / sd[:, None]) > 1e12:
        return JointTest(np.nan, len(sd), dfs[0])
    if len(each) > 1:
        return JointTest.of(np.mean(values, axis=0), *joint(values, matrices, dfs))
    if each[0].errors.own_df:  # The least of those says how noisy the whole covariance is.
        return JointTest.hotelling(values[0], matrices[0], np.min(each[0].errors.df) + 1)
    return JointTest.of(values[0], matrices[0], dfs[0])


def _between(estimates: Sequence[Array]) -> Array:
    """Return what the imputations' disagreement adds to the covariance."""
    deviations, count = np.array(estimates) - np.mean(estimates, axis=0), len(estimates)
    return deviations.T @ deviations * (1 + 1 / count) / max(count - 1, 1)


def _with_few_clusters(df: Any, share: Any, dfs: Sequence[Any]) -> Any:
    """Lower large-sample degrees of freedom by those that the complete data would have had."""
    if dfs[0] is None:
        return df
    complete = np.mean(dfs, axis=0)
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return 1 / (1 / df + 1 / observed)
