"""Whom an average is over: the distinct rows of some patients, each with its weight."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpmgee.arrays import Array, first_of_each
from cpmgee.design import columns as tidying
from cpmgee.design.columns import kinds
from cpmgee.design.covariates import Covariates, DesignRows
from cpmgee.design.roster import OFFSET
from cpmgee.exceptions import InputError, quoted
from cpmgee.fits.protocol import Member
from cpmgee.inference.average import Weights


class Whom(NamedTuple):
    """A population, as a footnote states it.

    Attributes
    ----------
    over : {"clusters", "rows"}
        What counts once.
    size : int
        How many of those there are.
    level : str or None
        The name of the innermost clusters, if they are nested.
    weighted : bool
    uneven : bool
        Whether some clusters count more than others for having more rows.
    time : str or None
        The name of the time, if the rows are visits.
    planned : list
        The times at which every cluster is taken, whether it came or not; else empty.
    carried : list of str
        The covariates that a missed visit takes from the last one attended.
    unseen : int
        The clusters that are left out for having no complete row.
    of_study : bool
        Whether they are the study's own, and not those of another table.
    """

    over: str
    size: int
    level: str | None
    weighted: bool
    uneven: bool = False
    time: str | None = None
    planned: Sequence[Any] = ()
    carried: Sequence[str] = ()
    unseen: int = 0
    of_study: bool = True


@dataclass(frozen=True)
class Population:
    """Some patients' covariates, ready to have the other variables set.

    Attributes
    ----------
    covariates : Covariates
    columns : dict of pandas.Series
        The variables that are not set, and any offset, at the population's r distinct rows.
    weights : Weights
    whom : Whom
    unit, kind : (m,) int
        For each row before the like ones were merged: what counts once, and its place among the r.
    """

    covariates: Covariates
    columns: dict[Any, pd.Series]
    weights: Weights
    whom: Whom
    unit: Array
    kind: Array

    @classmethod
    def of(
        cls, fit: Member, columns: Mapping[Any, pd.Series], weights: Array, whom: Whom,
        unit: Array, clusters: tuple[Array, int] | None = None,
    ) -> Population:  # fmt: skip
        """Merge the like rows among m. They are fixed, or come from the study's ``clusters``.

        Those are each row's cluster, and the number that the study has.
        """
        kind = kinds([np.zeros(len(weights), int), *columns.values()])
        first, weights = first_of_each(kind), weights / weights.sum()
        by_cluster = None
        if clusters:
            by_cluster = sparse.csr_matrix(
                (weights, (clusters[0], kind)), (clusters[1], len(first))
            )
        distinct = {name: tidying.take(column, first) for name, column in columns.items()}
        shares = Weights(np.bincount(kind, weights), by_cluster)
        return cls(fit.covariates, distinct, shares, whom, unit, kind)

    def subgroup(self, chosen: Array) -> Population:
        """Return the part that has some of the r rows, which are marked by booleans."""
        rows, own = np.flatnonzero(chosen), chosen[self.kind]
        shares, by_cluster = self.weights.of_rows[rows], self.weights.by_cluster
        by_cluster = None if by_cluster is None else by_cluster[:, rows] / shares.sum()
        return Population(
            self.covariates,
            {name: tidying.take(column, rows) for name, column in self.columns.items()},
            Weights(shares / shares.sum(), by_cluster),
            self.whom._replace(size=len(np.unique(self.unit[own]))),
            self.unit[own],
            np.searchsorted(rows, self.kind[own]),
        )

    def __len__(self) -> int:
        return len(self.weights.of_rows)

    def at(self, settings: pd.DataFrame) -> DesignRows:
        """Return the design of all r rows under the first setting, then under the next."""
        each = np.repeat(np.arange(len(settings)), len(self))
        changed = {name: tidying.take(settings[name], each) for name in settings}
        return self.with_columns(changed, len(settings))

    def with_columns(self, changed: Mapping[str, Any], copies: int) -> DesignRows:
        """Return the design of several copies of the rows, in which some columns are changed."""
        covariates, again = self.covariates, np.tile(np.arange(len(self)), copies)
        columns = {k: tidying.take(one, again) for k, one in self.columns.items()} | dict(changed)
        offset = columns.pop(OFFSET, None)
        offset = None if offset is None or covariates.offset_name in changed else offset.to_numpy()
        rows = covariates.design_rows(pd.DataFrame(columns, pd.RangeIndex(len(again))), offset)
        if not rows.complete.all():
            raise InputError(
                f"With {quoted(changed)} set to these values, a term of the formula is missing or "
                "undefined for some rows. Choose values at which it is defined."
            )
        return rows
