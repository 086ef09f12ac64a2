"""Joint Wald tests of linear constraints on the slopes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.exceptions import FewClustersWarning, InputError, SizeLimitError, quoted, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table, of_tests
from cpmgee.inference.estimates import JointTest
from cpmgee.inference.few_clusters import REMEDY


def joint_tests(fit: Fitted, rows: list[tuple[str, Array, Array]], unasked: Any = ()) -> Table:
    """Tabulate a Wald test for each name, with its constraints on the solver's slopes.

    A footnote names the tests that are unsound. One warning does too, unless they are ``unasked``.
    """
    tests, doubts = [], dict[str, str]()
    for name, *constraints in rows:
        try:
            test, doubt = wald(fit, f"the test of {name!r}", *constraints)
        except SizeLimitError as error:
            test = JointTest(np.nan, int(np.linalg.matrix_rank(constraints[0])), np.nan)
            doubt = f"The test of {name!r} is NaN. {error}"
        tests.append(test)
        if doubt:
            doubts[name] = doubt
    names = ["statistic", "df_constraint", "df_denom", "pvalue"]
    table = Table([one.row for one in tests], [row[0] for row in rows], names, dtype=float)
    shown = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = table.astype({"df_constraint": int})
    table = table[shown if fit.coefficients.errors.uses_t else shown[:-1]]
    if doubts:
        note = f"The clusters are too few for a sound test of {quoted(doubts, 12)}."
        table.footnotes = (f"{note} {REMEDY}" if fit.few_clusters else note,)
    statistic = "F" if fit.coefficients.errors.uses_t else "chi-squared"
    table.footnotes += (
        f"Wald {statistic} tests, in the model of {fit.outcome.name}.",
        *fit.footnotes,
    )
    if asked := [name for name in doubts if name not in unasked]:
        also = f" The same goes for {quoted(asked[1:])}." if asked[1:] else ""
        warn(doubts[asked[0]] + also, FewClustersWarning)
    return of_tests(table, statistic)


def wald(fit: Fitted, what: str, rows: Array, values: Array) -> tuple[JointTest, str]:
    """Test that (m, p) combinations of the slopes have these values, and give any doubt of it."""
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
        return JointTest(np.nan, count, first.covariance.df or np.nan), ""
    try:
        variance, df = fit.joint(basis)
    except np.linalg.LinAlgError:
        doubt = f"{clusters} clusters cannot support {what}, of {count} constraints, so it is NaN."
        return JointTest(np.nan, count, first.covariance.df or np.nan), doubt
    critical = count * special.fdtri(count, df, 0.95) if df else special.chdtri(count, 0.05)
    check = fit.few_clusters
    doubt = check.doubt_of_test(what, slope_directions(basis), critical) if check else ""
    return JointTest.of(gap, variance, df), doubt


def is_free_of_units(fit: Fitted, rows: Array, values: Array) -> Array:
    """Say whether each constraint means the same wherever a scale term has sigma 1."""
    location, scale = np.hsplit(rows != 0, [fit.covariates.n_location])
    return (values == 0) & ~(location.any(axis=1) & scale.any(axis=1))
