"""A study's rows, laid out as every patient at every planned visit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.core import ties
from cpmgee.design import columns as tidying
from cpmgee.design import plausibility
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.design.grouping import read_times
from cpmgee.exceptions import InputError, quoted

NOT_PLANNED = "Give time= the planned visit, not the date on which it happened."


@dataclass(frozen=True)
class PlannedVisits:
    """N patients at T planned visits.

    Attributes
    ----------
    data : pandas.DataFrame
        N x T rows, by patient and then by visit. Where the outcome is missing, a column is filled
        if it is constant within every patient, or within every visit.
    patients : pandas.DataFrame
        N rows, indexed by the ids, with the columns that are constant within every patient.
    visits : pandas.Index
        The T visits, in order, under the name of their column.
    outcome : str
        The outcome's column.
    whole : dict
        The types of the columns of whole numbers or booleans, which the missed visits may change.
    """

    data: pd.DataFrame
    patients: pd.DataFrame
    visits: pd.Index
    outcome: str
    whole: dict[str, np.dtype]

    @cached_property
    def seen(self) -> Array:
        """Whether each patient has an outcome at each visit, (N, T)."""
        return self.data[self.outcome].notna().to_numpy().reshape(-1, len(self.visits))

    @cached_property
    def present(self) -> Array:
        """Whether each patient has an outcome at each visit or at a later one, (N, T)."""
        return np.logical_or.accumulate(self.seen[:, ::-1], axis=1)[:, ::-1]

    @classmethod
    def of(
        cls, formula: Formula, frame: Frame, groups: Any, time: Any, visits: Sequence[Any] | None
    ) -> PlannedVisits:
        """Lay out the rows. One with an id, but no time and no outcome, only enrols its patient."""
        outcome = expression(formula.outcome).bare
        if outcome is None:
            raise InputError(
                "The left side must be the outcome's column, whose gaps mark missed visits; it is "
                f"{formula.outcome!r}."
            )
        ids = _id_columns(frame, groups, time)
        table = {name: frame.column(name) for name in [*frame.names, *ids, time, outcome]}
        has_outcome = table[outcome].notna()
        for name in (*ids, time):
            if count := (table[name].isna() & has_outcome).sum():
                raise InputError(
                    f"{name!r} is missing in {count:,} rows that have an outcome, which cannot be "
                    "placed. Fill or drop them."
                )
        if not has_outcome.any():
            raise InputError(f"The outcome {outcome!r} is missing in every row.")
        known = np.flatnonzero(np.all([table[name].notna() for name in ids], axis=0))
        table = {name: tidying.take(column, known) for name, column in table.items()}
        patient, labels = _number_patients({name: table[name] for name in ids})
        timed = np.flatnonzero(table[time].notna())
        visit, schedule = _number_visits(tidying.take(table[time], timed), visits)

        cell = patient[timed] * len(schedule) + visit
        if (repeated := pd.Series(cell).duplicated()).any():
            row = repeated.argmax()
            raise InputError(
                f"Cluster {labels[patient[timed[row]]]} has two rows at time "
                f"{schedule[visit[row]]}. Keep one."
            )
        source = np.full(len(labels) * len(schedule), -1)
        source[cell] = timed
        own_patient, own_visit = np.divmod(np.arange(len(source)), len(schedule))
        missed = pd.isna(table[outcome].array.take(source, allow_fill=True))
        data, patients = {}, {}
        for name, column in table.items():
            rows, lacking = (
                source.copy(),
                missed & ((source < 0) | column.isna().to_numpy()[source]),
            )
            by_patient = _first_if_constant(column, patient, len(labels))
            if by_patient is not None and name not in (time, outcome):
                patients[name] = _at(column, by_patient)
            # A value that no patient has twice may belong to its visit, as a date does.
            repeats = by_patient is not None and column.count() > (by_patient >= 0).sum()
            if by_patient is not None and (repeats or name in ids) and name != outcome:
                rows[lacking] = by_patient[own_patient[lacking]]
            elif name != outcome:
                by_visit = _first_if_constant(tidying.take(column, timed), visit, len(schedule))
                if by_visit is not None and column.count() > (by_visit >= 0).sum():
                    rows[lacking] = np.append(timed, -1)[by_visit[own_visit[lacking]]]
            data[name] = _at(column, rows)
        data[time] = pd.Series(schedule.take(own_visit))
        whole = {
            name: np.dtype(column.dtype.type)
            for name, column in table.items()
            if column.dtype.kind in "iub"
        }
        by_id = pd.DataFrame(patients).set_axis(labels)
        return cls(pd.DataFrame(data), by_id, schedule.rename(time), outcome, whole)


def _id_columns(frame: Frame, groups: Any, time: Any) -> list[str]:
    """Return the columns that together name a patient, from "id", "site:id" or a list of those."""
    levels = list(groups) if isinstance(groups, list | tuple) else [groups]
    if not (levels and all(isinstance(one, str) for one in [*levels, time])):
        raise TypeError(
            "groups and time must be column names, since rows are added for missed visits."
        )
    parts = ([level] if level in frame else level.split(":") for level in levels)
    return list(dict.fromkeys(name.strip() for part in parts for name in part))


def _number_patients(ids: dict[str, pd.Series]) -> tuple[Array, pd.Index]:
    """Return each row's patient, from 0 in the order of the ids, and the patients' ids."""
    patient = np.zeros(1, dtype=np.intp)
    for column in ids.values():
        plausibility.check_ids(column)
        codes, values = pd.factorize(column, sort=True)
        patient = pd.factorize(patient * len(values) + codes, sort=True)[0]
    first = np.unique(patient, return_index=True)[1]
    labels = pd.DataFrame({name: _at(column, first) for name, column in ids.items()})
    return patient, labels.set_index(list(ids)).index


def _number_visits(times: pd.Series, visits: Sequence[Any] | None) -> tuple[Array, pd.Index]:
    """Return each row's visit, from 0 in the order of time, and the planned visits."""
    if visits is None:
        visit = ties.rank(read_times(times))[1]
        schedule = pd.Index(_at(times, np.unique(visit, return_index=True)[1]))
    elif tidying.is_categorical(times):
        # Text has no order of its own, so that of the list is kept with it.
        given = pd.Index(visits).unique()
        dtype = pd.CategoricalDtype(given, ordered=True) if tidying.is_text(times) else times.dtype
        if (unknown := given[~given.isin(dtype.categories)]).size:
            raise InputError(f"visits has {quoted(unknown)}, which time's categories lack.")
        planned = pd.Series(given, dtype=dtype)
        schedule = pd.Index(planned).take(np.argsort(read_times(planned)))
        visit = tidying.find_labels(schedule, times.cat.categories)[times.cat.codes]
    else:
        planned = tidying.tidy(list(visits), "visits")
        rank = ties.rank(read_times(pd.concat([planned, times], ignore_index=True)))[1]
        ranks, first = np.unique(rank[: len(planned)], return_index=True)
        schedule = pd.Index(planned).take(first)
        visit = pd.Index(ranks).get_indexer(rank[len(planned) :])
    limits.PLANNED_VISITS.check(len(schedule), "The table of visits", NOT_PLANNED)
    if (visit < 0).any():
        raise InputError(
            f"These times are not among the planned visits: {quoted(times[visit < 0].unique())}."
        )
    return visit, schedule


def _first_if_constant(column: pd.Series, group: Array, count: int) -> Array | None:
    """Return each group's first row with a value, or -1; but None if any group has two values."""
    codes = pd.factorize(column)[0]
    rows = np.flatnonzero(codes >= 0)
    groups, places = np.unique(group[rows], return_index=True)
    first = np.full(count, -1)
    first[groups] = rows[places]
    return first if np.array_equal(codes[rows], codes[first[group[rows]]]) else None


def _at(column: pd.Series, rows: Array) -> pd.Series:
    """Return some rows of a tidy column, missing at -1. Text stays text, for a fit to check."""
    values = pd.Series(column.array.take(rows, allow_fill=True))
    if column.dtype.kind in "iub" and values.hasnans and isinstance(column.dtype, np.dtype):
        # Floats would round large whole numbers.
        exact = column.dtype.kind == "b" or column.abs().max() >= 2**53
        return (
            pd.Series(pd.array(column.to_numpy()).take(rows, allow_fill=True)) if exact else values
        )
    if tidying.is_text(column):
        return values.astype(object)
    return tidying.take(values, np.arange(len(values)))
