"""Whether a fit's rows are visits over time, and which of those visits were planned."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array, centred_within, distinct, first_of_each
from cpmgee.core import ties
from cpmgee.core.sample import Sample
from cpmgee.design import columns as tidying
from cpmgee.design.record import Design

#: A visit is planned if this share of the patients still followed came, and this share of them all.
_ATTENDANCE, _LEAST_SEEN = 0.4, 0.02
#: A study has a schedule if this share of its visits were planned.
_ON_SCHEDULE = 0.9
#: With more rows than this to a cluster at one time, they are its members, and not its visits.
_MOST_REPEATS = 2


@dataclass(frozen=True)
class Visits:
    """The m rows that have an outcome, as visits of U patients at K distinct times.

    The patients are the innermost clusters.

    Attributes
    ----------
    name : str
        The column that holds the time.
    rows : (m,) int
        The rows' places in the sample.
    patient, visit : (m,) int
        Each row's patient, from 0, and the rank of its time.
    times : pandas.Index
        The K times, in order.
    """

    name: str
    rows: Array
    patient: Array
    visit: Array
    times: pd.Index

    @classmethod
    def of(cls, design: Design, sample: Sample) -> Visits | None:
        """Return the visits, or None if the rows are not visits, as with patients in clinics.

        A fit that was given no time may have a covariate that serves: one that never repeats in
        a cluster, and has a value that most clusters share.
        """
        rows = np.flatnonzero(sample.observed)
        patient = np.cumsum(np.diff(sample.clusters.innermost.index[rows], prepend=-1) > 0) - 1
        if design.time_name is not None and design.times is not None:
            visit = ties.rank(sample.clusters.time[rows])[1]
            times = design.times.iloc[np.argsort(design.rows)[first_of_each(visit)]]
            found = cls(design.time_name, rows, patient, visit, pd.Index(np.asarray(times)))
            count = len(found.attended)
            return found if patient[-1] + 1 < count >= len(rows) / _MOST_REPEATS else None
        weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
        together = np.diff(patient) == 0
        if not together.any() or not np.allclose(weights[1:][together], weights[:-1][together]):
            return None
        candidates = []
        for name, column in design.covariates.variables.items():
            column = tidying.take(column, design.covariates.order[rows])
            visit, times = pd.factorize(column, sort=True)
            if visit.min() >= 0 and np.diff(visit)[together].all():
                found = cls(name, rows, patient, visit, pd.Index(np.asarray(times)))
                if len(found.attended) == len(rows) and 2 * np.bincount(visit).max() > patient[-1]:
                    candidates.append(found)
        return max(candidates, key=lambda one: len(one.times), default=None)

    @cached_property
    def attended(self) -> Array:
        """The distinct values of ``patient * K + visit``, in order."""
        return distinct(self.patient * len(self.times) + self.visit)

    @cached_property
    def planned(self) -> Array:
        """The ranks of the planned times. There are none if the study has no schedule."""
        count, patients = len(self.times), self.patient[-1] + 1
        patient, visit = np.divmod(self.attended, count)
        came = np.bincount(visit)
        last = visit[np.diff(patient, append=patients) > 0]
        followed = np.cumsum(np.bincount(last, minlength=count)[::-1])[::-1]
        usual = (came >= _ATTENDANCE * followed) & (came >= max(2, _LEAST_SEEN * patients))
        kept = came[usual].sum() >= _ON_SCHEDULE * len(visit)
        return np.flatnonzero(usual & (kept and usual.sum() <= limits.PLANNED_VISITS.most))

    @cached_property
    def first_rows(self) -> Array:
        """The first row at each of the K times."""
        return first_of_each(self.visit)

    def tells_time(self, column: pd.Series) -> bool:
        """Say whether a column at these rows changes with the time, and with nothing else."""
        if not tidying.is_function_of(column, [self.visit]):
            return False
        # Where few rows share a time, any column passes that test.
        steps = np.diff(pd.factorize(tidying.take(column, self.first_rows), sort=True)[0])
        return bool(steps.any()) and bool(
            len(self.planned) or (steps >= 0).all() or (steps <= 0).all()
        )

    def drifts(self, column: pd.Series) -> bool:
        """Say whether a column at these rows clearly rises or falls over each patient's visits."""
        if tidying.is_function_of(column, [self.patient]):
            return False
        ranks = np.column_stack([pd.factorize(column, sort=True)[0], self.visit]).astype(float)
        (own, shared), (_, timed) = (within := centred_within(ranks, self.patient)).T @ within
        explained = shared**2 / max(own * timed, 1e-300) if own > 1e-9 * len(ranks) else 0.0
        return bool(explained > 0.1 and explained * (len(ranks) - self.patient[-1]) > 25)
