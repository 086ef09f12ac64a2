"""Residuals, and their correlation by the time between rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.fits.gee import Fit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table
from cpmgee.inference import diagnostics
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions.targets import read_target


def response_residuals(fit: SingleFit) -> pd.Series:
    """Return the outcome less its fitted mean; NaN for a censored row."""
    sample, rows = fit.sample, fit.design.rows
    outcome = np.where(sample.status, np.nan, fit.outcome.values[sample.rank])[rows]
    return outcome - predictions.predict(fit, None, read_target(fit, "mean", None, None))


def probability_range(fit: SingleFit) -> tuple[Array, Array]:
    """Return the fitted P(Y < y) and P(Y <= y) of the caller's rows; if censored, of its range."""
    rows, at = fit.sample.rows[fit.design.rows], fit.distributions(fit.own_rows())
    # An end at the top of a stratum points past the last level of all, which is as good.
    return at.cdf(rows.lower - 1), at.cdf(rows.upper - 1)


def share_below(low: Array, high: Array, edges: Array, weights: Array | None = None) -> Array:
    """Return the share under each edge, of rows spread evenly over their ranges of probability."""
    width = np.maximum(high - low, 1e-300)
    return np.array([np.average(np.clip((at - low) / width, 0, 1), None, weights) for at in edges])


def probability_residuals(fit: SingleFit) -> pd.Series:
    """Return the fitted P(Y < y) - P(Y > y), in the order of the caller's rows."""
    below, at_or_below = probability_range(fit)
    return pd.Series(below + at_or_below - 1, fit.design.index)


def correlation_by_lag(fit: Fit, max_lag: int = 10, alpha: float = 0.05) -> Table:
    """Tabulate the correlation of `probability_residuals` by the time between rows."""
    options.check_count("max_lag", max_lag, 1)
    names = ["lag", "mean_gap", "pairs", "correlation", "se"]
    table = Table(diagnostics.lag_correlations(fit.estimate, max_lag), columns=names)
    interval = Errors(table["se"], fit.covariance.df).interval(table["correlation"], alpha)
    limits = {end: interval[end].clip(-1, 1) for end in ("ci_lower", "ci_upper")}
    return table.astype({"lag": int, "pairs": int}).assign(**limits).set_index("lag")
