"""The rows that a population average can be over, with their patients, weights and times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.design import columns as tidying
from cpmgee.design.record import Design
from cpmgee.design.schedule import Visits

#: The offset's key among the columns, which no covariate can have.
OFFSET = None


@dataclass(frozen=True)
class Roster:
    """A study's m rows, in order of patient. The patients are the innermost clusters.

    Attributes
    ----------
    columns : dict of pandas.Series
        The variables, and any offset that is not one of them.
    cluster, patient : (m,) int
        Each row's place among the ``n_clusters`` that the errors compare, and its patient, from 0.
    n_clusters : int
    weights : (m,) or None
    visits : Visits or None
    level : str or None
        The name of the innermost clusters, if they are nested.
    unseen : int
        The patients who are left out for having no complete row.
    clock : str or None
        If the dead count too, the variable that gives the time, without which nothing is defined.
    """

    columns: dict[Any, pd.Series]
    cluster: Array
    patient: Array
    n_clusters: int
    weights: Array | None
    visits: Visits | None
    level: str | None
    unseen: int
    clock: str | None = None

    @classmethod
    def of(cls, design: Design, sample: Sample) -> Roster:
        """Return a fit's rows that have an outcome."""
        covariates, clusters = design.covariates, sample.clusters
        rows = np.flatnonzero(sample.observed)
        columns: dict[Any, pd.Series] = {
            k: tidying.take(one, covariates.order[rows]) for k, one in covariates.variables.items()
        }
        if sample.offset is not None and covariates.offset_name not in columns:
            columns[OFFSET] = pd.Series(sample.offset[rows] + covariates.offset_centre)
        return cls(
            columns,
            clusters.index[rows],
            np.cumsum(np.diff(clusters.innermost.index[rows], prepend=-1) > 0) - 1,
            len(clusters),
            None if sample.weights is None else sample.weights[rows],
            Visits.of(design, sample),
            clusters.names[-1] if clusters.names else None,
            design.n_unseen,
        )

    def counts(self, cell: Array, size: int) -> Array:
        """Count who is in each of some cells, given each row's or -1: patients, or else rows."""
        unit = self.patient if self.visits else np.arange(len(cell))
        return np.bincount(np.unique((unit * size + cell)[cell >= 0]) % size, minlength=size)

    def varies(self, column: pd.Series) -> bool:
        """Say whether a column at these rows changes within any patient."""
        return not tidying.is_function_of(column, [self.patient])
