"""Errors and intervals for statistics that are bounded, and that compare clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.exceptions import InputError
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.single import SingleFit
from cpmgee.inference.estimates import Estimates


def cluster_errors(variances: Array, by_cluster: Array, count: Any) -> Errors:
    """Return the errors of m statistics of ``count`` clusters, which have these (N, m) influences.

    The degrees of freedom are fewer if a few clusters have most of the influence.
    """
    squares = by_cluster**2
    shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
    df = 2 / np.maximum((shares**2).sum(axis=0) - 1 / count, 1e-300)
    return Errors(np.sqrt(variances * count / (count - 1)), np.minimum(df, count - 1))


def bounded_columns(
    found: Estimates, least: Any, alpha: float, shortfall: Any = 0.0
) -> dict[str, Array]:
    """Return a table's columns, with intervals on the logit of the way from ``least`` up to 1.

    The intervals move up by the estimates' expected ``shortfall``, but always hold them.
    """
    values, se, width = found.values, found.errors.se, 1 - least
    share = np.clip((values - least) / width, 1e-12, 1 - 1e-12)
    margin, slope = found.errors.critical_value(alpha) * se, width * share * (1 - share)
    steps = np.array([np.minimum(shortfall - margin, 0), np.maximum(shortfall + margin, 0)])
    limits = least + width * special.expit(special.logit(share) + steps / slope)
    # Clusters that all agree show nothing of the error.
    unknown = (np.minimum(share, 1 - share) < 1e-9) | (se < 1e-12)
    lower, upper = np.where(unknown, np.nan, limits)
    return {"estimate": values, "se": se, "ci_lower": lower, "ci_upper": upper}


def check_converged(fit: SingleFit | PooledFit, what: str) -> None:
    """Refuse a fit whose slopes are not a solution."""
    if not all(one.converged for one in fit.members):
        raise InputError(
            f"{what} needs a fit that has converged. Its own warning says why this one has not."
        )


def imputation_notes(fit: SingleFit | PooledFit) -> list[str]:
    """Return what a pooled fit adds to the footnotes."""
    if not isinstance(fit, PooledFit):
        return []
    pooled = f"Pooled over {len(fit.members)} imputed data sets."
    return [pooled, fit.assumed] if fit.assumed else [pooled]
