"""The record of a design: the user's labels and units around a sample."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.design import columns as tidying
from cpmgee.design.covariates import Covariates
from cpmgee.design.frame import Frame
from cpmgee.design.outcome import Outcome
from cpmgee.exceptions import InputError, quoted


@dataclass(frozen=True)
class Design:
    """The labels and scales around a sample.

    Attributes
    ----------
    outcome : Outcome
    covariates : Covariates
    index : pandas.Index
        The labels of the rows with an outcome, in the caller's order.
    rows : (nobs,) int
        Where each of those stands in the sample.
    group_labels : pandas.Index
    visits : pandas.Index or None
    mean_weight : float
        What the weights were divided by.
    n_dropped : int
        Rows lost to missing values.
    notes : list of str
        What the summary should say about the data.
    time_name : str or None
    times : pandas.Series or None
        The times of the rows with an outcome, if the caller gave any.
    source : (Frame, (nobs,) int) or None
        The caller's whole table, and where those rows stand in it. It is never saved.
    options : dict
        The columns named as ``groups`` and ``weights``, ``bins``, and whether there were
        ``freq_weights``, as far as those are known.
    n_unseen : int
        The innermost clusters that were left out for having no complete row.
    inner_ids : dict of pandas.Series
        For each nested level but the outermost, the id of every innermost cluster, if it is known.
    """

    outcome: Outcome
    covariates: Covariates
    index: pd.Index
    rows: Array
    group_labels: pd.Index
    visits: pd.Index | None
    mean_weight: float
    n_dropped: int
    notes: list[str]
    time_name: str | None = None
    times: pd.Series | None = None
    source: tuple[Frame, Array] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    n_unseen: int = 0
    inner_ids: dict[str, pd.Series] = field(default_factory=dict)

    def group_names(self, clusters: Clusters) -> list[str]:
        """Return the name of each level of its clusters, outermost first, if those are known."""
        return list(clusters.names or filter(None, [self.options.get("groups")]))

    def column(self, given: Any, role: str) -> pd.Series:
        """Return a column of the data, or an array along it, at the rows with an outcome."""
        variables = self.covariates.variables
        if isinstance(given, str) and given in variables:
            return tidying.take(variables[given], self.covariates.order[self.rows])
        if isinstance(given, str) and given == self.time_name and self.times is not None:
            return self.times
        if self.source and (
            isinstance(given, str) or np.shape(given)[:1] == (len(self.source[0]),)
        ):
            return tidying.take(self.source[0].argument(given, role), self.source[1])
        if isinstance(given, str):
            known = quoted(filter(None, dict.fromkeys([self.time_name, *variables])), 12)
            raise InputError(
                f"A loaded fit holds only the columns that it used ({known or 'none'}), and "
                f"{given!r} is not one. Pass the column itself as {role}."
            )
        column = Frame(pd.DataFrame(index=self.index), "the fit").argument(given, role)
        return tidying.take(column, np.arange(len(column)))
