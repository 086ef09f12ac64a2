"""Another table of patients as the population of an average."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.frame import Frame
from cpmgee.design.grouping import read_groups
from cpmgee.design.roster import OFFSET
from cpmgee.exceptions import InputError, check_choice, warn
from cpmgee.fits.protocol import Member
from cpmgee.questions.averages.population import Population, Whom
from cpmgee.questions.averages.study import Study


@dataclass(frozen=True)
class OtherPatients:
    """The m rows of the caller's table, copied.

    Attributes
    ----------
    count : int
    columns : dict of pandas.Series
        The variables that are not set, and any offset. The time is left out if there is a schedule.
    patient : (m,) int or None
        The innermost clusters, from 0, if the table has the fit's ids.
    weights : (m,) or None
    """

    count: int
    columns: dict[Any, pd.Series]
    patient: Array | None
    weights: Array | None

    @classmethod
    def read(cls, fit: Member, table: Any, weights: Any, to_set: Sequence[str]) -> OtherPatients:
        """Take from a table what an average needs, and refuse it if any of that is missing."""
        frame, study, columns = Frame(table, "population"), Study(fit), {}
        if not len(frame):
            raise InputError("population has no rows.")
        planned = study.timed if _takes_schedule(study, to_set) else []
        for key in study.roster.columns:
            name = fit.covariates.offset_name if key is OFFSET else key
            if name not in to_set and key not in planned:
                column = frame.column(name, "a covariate that at= and by= do not set")
                columns[key] = _complete(column, repr(name))
        if OFFSET in columns:
            columns[OFFSET] = pd.Series(tidying.floats(columns[OFFSET], "The offset"))
        if weights is not None:
            column = _complete(frame.argument(weights, "population_weights"), "weight")
            weights = tidying.numbers(column, "population_weights").astype(float)
            if weights.min() < 0 or not weights.any():
                raise InputError("population_weights must be positive or 0, and not all 0.")
        return cls(len(frame), columns, _patients(fit, frame), weights)

    def population(self, study: Study, over: str | None, to_set: Sequence[str]) -> Population:
        """Count the rows, or the patients among them, as fixed."""
        visits, count = study.roster.visits, self.count
        patient = np.arange(count) if self.patient is None else self.patient
        if over is None:
            over = "clusters" if visits and patient.max() + 1 < count else "rows"
        elif (
            check_choice("over", over, ("clusters", "rows")) == "clusters" and self.patient is None
        ):
            raise InputError('over="clusters" needs the fit\'s column of ids in population.')
        unit = patient if (over := over.lower()) == "clusters" else np.arange(count)
        weights = np.ones(count) if self.weights is None else self.weights
        rows, weights = np.flatnonzero(weights), weights / np.bincount(unit)[unit]
        size, planned, timed = len(np.unique(unit[rows])), [], {}
        if visits and _takes_schedule(study, to_set):
            planned, advice = list(visits.times[visits.planned]), "Set the time with at=."
            limits.GRID_ROWS.check(len(rows) * len(planned), "The planned visits", advice)
            at_time = visits.first_rows[visits.planned]
            rows, at_time = np.repeat(rows, len(planned)), np.tile(at_time, len(rows))
            timed = {k: tidying.take(study.roster.columns[k], at_time) for k in study.timed}
        elif unset := [name for name in study.timed if name in self.columns]:
            warn(
                f"{unset[0]!r} is not set, so this average is over its values in population. "
                f"Choose its value with at={{{unset[0]!r}: ...}}."
            )
        study.warn_of_impossible_rows(to_set)
        whom = Whom(
            over, size, study.roster.level, self.weights is not None, planned=planned,
            time=visits.name if visits and planned else None, of_study=False,
        )  # fmt: skip
        columns = {name: tidying.take(one, rows) for name, one in self.columns.items()} | timed
        return Population.of(study.fit, columns, weights[rows], whom, unit[rows])


def _takes_schedule(study: Study, to_set: Sequence[str]) -> bool:
    """Say whether the patients are to be taken at the study's planned visits."""
    visits = study.roster.visits
    return bool(visits and len(visits.planned) and study.timed and not study.sets_time(to_set))


def _complete(column: pd.Series, what: str) -> pd.Series:
    if count := column.isna().sum():
        raise InputError(
            f"An average needs complete rows, and {count:,} of the {len(column):,} in population "
            f"have no {what}. Drop or fill them."
        )
    return tidying.take(column, np.arange(len(column)))


def _patients(fit: Member, frame: Frame) -> Array | None:
    """Return each row's innermost cluster, if the table has the columns that the fit named."""
    names = fit.design.group_names(fit.sample.clusters)
    found = (name in frame or all(k.strip() in frame for k in name.split(":")) for name in names)
    if not (names and all(found)):
        return None
    return tidying.kinds([_complete(one, "id") for one in read_groups(frame, names).values()])
