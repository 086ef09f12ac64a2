"""Joint Wald tests of linear constraints on the slopes."""

from __future__ import annotations

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.exceptions import FewClustersWarning, InputError, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.inference.estimates import JointTest


def joint_tests(fit: Fitted, rows: list[tuple[str, Array, Array]]) -> Table:
    """Tabulate a Wald test for each name, with its constraints on the solver's slopes."""
    tests = [wald(fit, f"the test of {name!r}", *constraints) for name, *constraints in rows]
    names = ["statistic", "df_constraint", "df_denom", "pvalue"]
    table = Table([one.row for one in tests], [row[0] for row in rows], names, dtype=float)
    shown = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return table.astype({"df_constraint": int})[
        shown if fit.coefficients.errors.uses_t else shown[:-1]
    ]


def wald(fit: Fitted, what: str, rows: Array, values: Array) -> JointTest:
    """Test that (m, p) combinations of the solver's slopes have these values."""
    fit = fit.centred if is_free_of_units(fit, rows, values).all() else fit
    scale, first = np.abs(rows).max(axis=1), fit.members[0]
    clusters = len(first.design.group_labels)
    rows, values = rows / scale[:, None], values / scale
    left, singular, basis = np.linalg.svd(rows, full_matrices=False)
    count = int((singular > 1e-10 * singular[0]).sum())
    left, basis = left[:, :count], basis[:count]
    if not np.allclose(left @ (left.T @ values), values):
        raise InputError("The constraints contradict each other.")
    gap = basis @ fit.slopes - left.T @ values / singular[:count]
    if fit.is_separated(rows).any():
        return JointTest(np.nan, count, first.covariance.df or np.nan)
    try:
        variance, df = fit.joint(basis)
    except np.linalg.LinAlgError:
        message = f"{clusters} clusters cannot support this joint test of {count} constraints"
        warn(f"{message}: its statistic is NaN.", FewClustersWarning)
        return JointTest(np.nan, count, first.covariance.df or np.nan)
    critical = count * special.fdtri(count, df, 0.95) if df else special.chdtri(count, 0.05)
    if fit.few_clusters:
        fit.few_clusters.warn_of_test(what, slope_directions(basis), critical)
    return JointTest.of(gap, variance, df)


def is_free_of_units(fit: Fitted, rows: Array, values: Array) -> Array:
    """Say whether each constraint means the same wherever a scale term has sigma 1."""
    location, scale = np.hsplit(rows != 0, [fit.covariates.n_location])
    return (values == 0) & ~(location.any(axis=1) & scale.any(axis=1))
