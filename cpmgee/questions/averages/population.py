"""The study's own rows as a population, with some covariates set to chosen values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.covariates import DesignRows
from cpmgee.exceptions import InputError, check_choice, quoted, warn
from cpmgee.fits.protocol import Member
from cpmgee.inference.average import Weights

#: One variable is taken to follow from another once this many clusters have borne that out.
_CONFIRMATIONS = 50


class Population:
    """The distinct rows of a fit, but for the variables to be set, with their weights.

    Attributes
    ----------
    columns : dict of pandas.Series
        The other variables at the r distinct rows.
    weights : Weights
    """

    def __init__(self, fit: Member, over: str, to_set: Sequence[str] = ()) -> None:
        self._fit, sample, covariates = fit, fit.sample, fit.covariates
        rows = np.flatnonzero(sample.observed)
        cluster = sample.clusters.index[rows]
        weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
        if check_choice("over", over, ("clusters", "rows")) == "clusters":
            # The first weight is the cluster's sampling weight, before any dropout.
            unit = np.unique(sample.clusters.innermost.index[rows], return_inverse=True)[1]
            sizes = np.bincount(unit)
            weights = (weights[np.cumsum(sizes) - sizes] / sizes)[unit]
        every = {
            k: tidying.take(one, covariates.order[rows]) for k, one in covariates.variables.items()
        }
        others = {name: column for name, column in every.items() if name not in to_set}
        _warn_of_followers({k: every[k] for k in to_set if k in every}, others, cluster)
        offset = np.zeros(len(rows)) if sample.offset is None else sample.offset[rows]
        kind = _kinds([offset, *others.values()])
        first = np.unique(kind, return_index=True)[1]
        self.columns = {name: tidying.take(column, first) for name, column in others.items()}
        self._offset = offset[first] + covariates.offset_centre
        weights = weights / weights.sum()
        by_cluster = sparse.csr_matrix((weights, (cluster, kind)))
        self.weights = Weights(np.bincount(kind, weights), by_cluster)

    def __len__(self) -> int:
        return len(self._offset)

    def at(self, settings: pd.DataFrame) -> DesignRows:
        """Return the design of all r rows under the first setting, then under the next."""
        each = np.repeat(np.arange(len(settings)), len(self))
        changed = {name: tidying.take(settings[name], each) for name in settings}
        return self.with_columns(changed, len(settings))

    def with_columns(self, changed: Mapping[str, Any], copies: int) -> DesignRows:
        """Return the design of several copies of the rows, in which some columns are changed."""
        covariates, again = self._fit.covariates, np.tile(np.arange(len(self)), copies)
        columns = {k: tidying.take(one, again) for k, one in self.columns.items()} | dict(changed)
        offset = None
        if covariates.offset_name and covariates.offset_name not in changed:
            offset = self._offset[again]
        rows = covariates.design_rows(pd.DataFrame(columns, pd.RangeIndex(len(again))), offset)
        if not rows.complete.all():
            raise InputError(
                f"With {quoted(changed)} set to these values, a term of the formula is missing or "
                "undefined for some rows. Choose values at which it is defined."
            )
        return rows


def _kinds(columns: Sequence[Any]) -> Array:
    """Number the distinct rows of some columns."""
    kind = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        codes, values = pd.factorize(column)
        kind = pd.factorize(kind * (len(values) + 1) + codes)[0]
    return kind


def _warn_of_followers(
    to_set: Mapping[str, pd.Series], others: Mapping[str, pd.Series], cluster: Array
) -> None:
    """Warn of a variable, such as a square made beforehand, that should change with those set."""
    if not (to_set and others):
        return
    setting = _kinds(list(to_set.values()))
    if _kinds([setting, cluster]).max() - setting.max() < _CONFIRMATIONS:
        return
    followers = [
        name
        for name, column in others.items()
        if _kinds([setting, column]).max() == setting.max() and column.nunique() > 1
    ]
    if followers:
        warn(
            f"In the data, {quoted(followers)} follows from {quoted(to_set)}, but here it keeps "
            "each row's own value, which makes rows that cannot exist. Compute it within the "
            "formula, as in I(week**2) or I(week > 0), and fit again."
        )
