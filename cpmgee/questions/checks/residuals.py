"""Residuals, and their correlation by the time between rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.covariances.forms import Errors
from cpmgee.fits.gee import Fit
from cpmgee.formats.table import Table
from cpmgee.inference import diagnostics
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions.targets import read_target


def response_residuals(fit: Fit) -> pd.Series:
    """Return the outcome less its fitted mean; NaN for a censored row."""
    sample, rows = fit.estimate.sample, fit.design.rows
    outcome = np.where(sample.status, np.nan, fit.outcome.values[sample.rank])[rows]
    return outcome - predictions.predict(fit, None, read_target(fit, "mean", None, None))


def probability_residuals(fit: Fit) -> pd.Series:
    """Return the fitted P(Y < y) - P(Y > y), in the order of the caller's rows."""
    residuals = diagnostics.probability_residuals(fit.estimate)
    return pd.Series(residuals[fit.design.rows], fit.design.index)


def correlation_by_lag(fit: Fit, max_lag: int = 10, alpha: float = 0.05) -> Table:
    """Tabulate the correlation of `probability_residuals` by the time between rows."""
    options.check_count("max_lag", max_lag, 1)
    names = ["lag", "mean_gap", "pairs", "correlation", "se"]
    table = Table(diagnostics.lag_correlations(fit.estimate, max_lag), columns=names)
    interval = Errors(table["se"], fit.covariance.df).interval(table["correlation"], alpha)
    limits = {end: interval[end].clip(-1, 1) for end in ("ci_lower", "ci_upper")}
    return table.astype({"lag": int, "pairs": int}).assign(**limits).set_index("lag")
