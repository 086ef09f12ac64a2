"""The slopes and intercepts, in the user's units and under the user's names."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.cov_struct import CovStruct
from cpmgee.covariances.effective_df import cut_directions, slope_directions
from cpmgee.fits.gee import Fit
from cpmgee.fits.protocol import Fitted
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table
from cpmgee.formats.text import level_words


def by_slope(fit: Fitted, values: Any) -> pd.Series:
    """Label (p,) values with the slopes' names."""
    return pd.Series(values, fit.covariates.slope_names, dtype=float)


def slope_table(fit: Fitted, alpha: float = 0.05) -> Table:
    """Return the slopes with their errors, tests and intervals."""
    table = Table(fit.coefficients.with_statistics(alpha), fit.covariates.slope_names)
    tests = fit.centred.coefficients.with_statistics(alpha)
    table = table.assign(statistic=tests["statistic"], pvalue=tests["pvalue"])
    note = (
        f"Slopes on the {fit.link.name} scale, with {level_words(alpha)}s. Over 0 means higher "
        f"values of {fit.outcome.name}"
    )
    if fit.covariates.scale_variables:
        note += ", or in the rows named 'scale:', a wider spread"
    table.footnotes = (f"{note}.", *fit.footnotes)
    return table if fit.coefficients.fmi is None else table.assign(fmi=fit.coefficients.fmi)


def levels(fit: SingleFit) -> pd.Index:
    """Return the outcome's levels as users know them, each under its stratum if there are any."""
    found, strata = fit.sample.levels, fit.covariates.strata
    labels = fit.outcome.labels(found)
    return pd.MultiIndex.from_arrays([strata.labels[found.stratum], labels]) if strata else labels


def real_intercepts(fit: SingleFit) -> Array:
    """Return the places of the intercepts that are no seam between strata."""
    return np.delete(np.arange(len(fit.sample.levels) - 1), fit.sample.levels.seams)


def intercepts(fit: SingleFit) -> pd.Series:
    """Return the intercepts at covariates and an offset of zero."""
    eta, own = (
        fit.covariates.origin @ fit.slopes - fit.covariates.offset_centre,
        real_intercepts(fit),
    )
    return pd.Series(fit.intercepts[own] - eta, levels(fit)[own])


def intercept_errors(fit: SingleFit) -> pd.Series:
    """Return the standard errors of `intercepts`."""
    own = real_intercepts(fit)
    se = fit.covariance.cut_errors(
        own, np.broadcast_to(fit.covariates.origin, (len(own), len(fit.covariates.origin)))
    )
    return pd.Series(se * _intercept_factors(fit), levels(fit)[own])


def covariance_matrix(fit: SingleFit, with_intercepts: bool) -> pd.DataFrame:
    """Return the covariance of the slopes, after that of the intercepts if asked."""
    names, count = fit.covariates.slope_names, 0
    factors = _factors(fit, slope_directions(fit.covariates.transform))
    if with_intercepts:
        count = len(own := real_intercepts(fit))
        names = pd.Index([*levels(fit)[own], *names], tupleize_cols=False)
        advice = (
            "Use intercepts_bse, or the intervals of the predict_ methods, which have no limit."
        )
        limits.FULL_COVARIANCE.check(len(names), "The whole covariance", advice)
        at_intercepts = np.zeros((len(fit.support.low) - 1, len(names)))
        at_intercepts[own, np.arange(count)] = 1.0
        at_slopes = np.hstack(
            [np.tile(-fit.covariates.origin[:, None], count), fit.covariates.transform.T]
        )
        matrix = fit.covariance.quadratic_form(at_intercepts, at_slopes)
        factors = np.append(_intercept_factors(fit), factors)
    else:
        matrix = fit.covariates.transform @ fit.covariance.slopes @ fit.covariates.transform.T
    matrix = (matrix + matrix.T) / 2 * np.outer(factors, factors)
    infinite = count + np.flatnonzero(fit.is_separated(fit.covariates.transform))
    matrix[infinite] = matrix[:, infinite] = np.nan
    return pd.DataFrame(matrix, names, names)


def working_correlation(fit: Fit) -> CovStruct:
    """Return a copy of the user's working correlation that holds the parameter used."""
    estimate, structure = fit.estimate, fit.estimate.spec.cov_struct
    reported = structure.reported(estimate.alpha, estimate.units, fit.design.visits)
    return replace(structure, dep_params=reported)


def replicates(fit: Fit) -> pd.DataFrame | None:
    """Return the slopes of each refit, if the covariance came from any."""
    if (values := fit.cov_type.replicates) is None:
        return None
    slopes = (
        values[:, values.shape[1] - len(fit.covariates.transform) :] @ fit.covariates.transform.T
    )
    index = fit.cov_type.replicate_labels(fit.design.group_labels)
    return pd.DataFrame(slopes, index, fit.covariates.slope_names)


def _factors(fit: SingleFit, directions: Array) -> Array:
    """Return what the covariance type multiplies the errors of these directions by."""
    return fit.covariance.errors(np.ones(len(directions)), lambda: directions).se


def _intercept_factors(fit: SingleFit) -> Array:
    sizes = np.diff(fit.support.starts)
    origins = np.tile(fit.covariates.origin, (len(sizes), 1))
    return np.repeat(
        _factors(fit, cut_directions(origins, np.arange(len(sizes)), len(sizes))), sizes - 1
    )
