"""Observed beside fitted probabilities, within groups of rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table
from cpmgee.questions.checks.proportional_odds import read_cuts
from cpmgee.questions.ordering import of_text
from cpmgee.questions.predictions import at_rows as predictions


def table(fit: SingleFit, by: Any, cuts: Any, bins: int, alpha: float) -> Table:
    """Return the share of rows above each cut, as observed and as fitted, in each group."""
    options.check_count("bins", bins, 1)
    critical = fit.covariance.critical_value(alpha)
    name, column = _read_by(fit, by)
    known, sample = column.notna().to_numpy(), fit.sample
    if sample.stratum is not None:  # Every stratum is cut at the same outcomes.
        sample = replace(sample, stratum=None).with_all_levels()
    at, ends = fit.distributions(fit.own_rows()), fit.outcome.ends(sample.levels)[1]
    if not known.any():
        raise InputError(f"by is missing in every row of the fit, so {name!r} makes no groups.")
    if tidying.is_text(column):
        column = column.cat.set_categories(of_text(fit, column))
    group, labels = grouped(column[known], bins)
    rows = fit.design.rows[known]
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    weights = weights / np.bincount(group, weights)[group]
    cells, cell = np.unique(sample.clusters.index[rows] * len(labels) + group, return_inverse=True)

    def squares(values: Array) -> Array:
        """Sum, within each group, the squares of the clusters' totals."""
        return np.bincount(cells % len(labels), np.bincount(cell, values) ** 2)

    found = {}
    for cut in read_cuts(fit, sample, cuts, least=1)[:, 0]:
        above = sample.rows.lower[rows] > cut
        fitted = 1 - at.cdf(at.locate(np.full(len(at), ends[cut]))[0])[known]
        observed = np.bincount(group, weights * above).clip(0, 1)
        variance = squares(weights * (above - observed[group]))
        # The number of independent rows that the group is worth; with no spread, its clusters.
        size = observed * (1 - observed) / np.maximum(variance, 1e-300)
        size = np.where(
            variance > 1e-20, np.minimum(size, np.bincount(group)), 1 / squares(weights)
        )
        found[cut] = Table({"rows": np.bincount(group), "observed": observed}, labels).assign(
            **wilson(observed, size, critical),
            fitted=np.bincount(group, weights * fitted),
        )
    if not found:
        raise InputError("The detection limits leave no cut at which every row's side is known.")
    keys = fit.outcome.labels(sample.levels)[list(found)]
    joined = Table(pd.concat(found.values(), keys=list(keys), names=["cut", name]))
    joined.footnotes = fit.footnotes
    return joined


def _read_by(fit: SingleFit, by: Any) -> tuple[str, pd.Series]:
    """Return a name, and a value for each row used, in the caller's order."""
    design = fit.design
    if by is None and design.time_name is None:
        return "Linear predictor", pd.Series(predictions.linear_predictor(fit, fit.own_rows()))
    by = design.time_name if by is None else by
    name = by if isinstance(by, str) else str(getattr(by, "name", None) or "Group")
    return name, design.column(by, "by")


def grouped(column: pd.Series, bins: int) -> tuple[Array, pd.Index]:
    """Return each row's group and the groups' labels: the values if few, else the bins' means.

    The least value, such as the time of the first visit, is a bin of its own if many rows have it.
    """
    group, values = pd.factorize(column, sort=True)
    if tidying.is_categorical(column) or len(values) <= bins:
        return group, pd.Index(np.asarray(values) if tidying.is_categorical(column) else values)
    counts = np.bincount(group)
    place = (np.cumsum(counts) - counts / 2) * bins // len(group)
    place[0] -= counts[0] >= len(group) / (2 * bins)
    group = np.unique(place, return_inverse=True)[1][group]
    return group, pd.Index(column.groupby(group).mean())


def wilson(share: Array, size: Array, critical: float) -> dict[str, Array]:
    """Return Wilson's interval for a share of this many independent rows."""
    spread = critical**2 / size
    margin = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    lower, upper = ((share + spread / 2 + side * margin) / (1 + spread) for side in (-1, 1))
    return {"ci_lower": lower.clip(0, share), "ci_upper": upper.clip(share, 1)}
