"""Joint Wald tests of linear constraints on the slopes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.exceptions import FewClustersWarning, InputError, warn
from cpmgee.fits.gee import Fit
from cpmgee.formats.table import Table
from cpmgee.questions import shortfall


def joint_tests(fit: Fit, rows: list[tuple[str, Array, Array]]) -> Table:
    """Tabulate a Wald test for each name, with its constraints on the solver's slopes."""
    tests = [wald(fit, f"the test of {name!r}", *constraints) for name, *constraints in rows]
    statistic, count, df = np.array(tests, dtype=float).reshape(-1, 3).T
    columns = {"statistic": statistic, "pvalue": special.chdtrc(count, statistic)}
    table = Table(columns, pd.Index([row[0] for row in rows])).assign(
        df_constraint=count.astype(int)
    )
    if not fit.uses_t:
        return table
    statistic = statistic / count
    return table.assign(
        statistic=statistic, pvalue=special.fdtrc(count, df, statistic), df_denom=df
    )


def wald(fit: Fit, what: str, rows: Array, values: Array) -> tuple[float, int, Any]:
    """Return the Wald statistic, the number of independent constraints, and the F test's df."""
    scale, clusters = np.abs(rows).max(axis=1), len(fit.design.group_labels)
    rows, values = rows / scale[:, None], values / scale
    left, singular, basis = np.linalg.svd(rows, full_matrices=False)
    count = int((singular > 1e-10 * singular[0]).sum())
    left, basis = left[:, :count], basis[:count]
    if not np.allclose(left @ (left.T @ values), values):
        raise InputError("The constraints contradict each other.")
    gap = basis @ fit.slopes - left.T @ values / singular[:count]
    if fit.is_separated(rows).any():
        return np.nan, count, fit.covariance.df or np.nan
    try:
        variance, df = fit.joint(basis)
    except np.linalg.LinAlgError:
        message = f"{clusters} clusters cannot support this joint test of {count} constraints"
        warn(f"{message}: its statistic is NaN.", FewClustersWarning)
        return np.nan, count, fit.covariance.df or np.nan
    critical = count * special.fdtri(count, df, 0.95) if df else special.chdtri(count, 0.05)
    shortfall.warn_of_test(
        fit, what, slope_directions(basis), critical, fit.cov_type.bias_power or 0
    )
    return float(gap @ np.linalg.solve(variance, gap)), count, df
