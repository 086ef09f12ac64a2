"""Whom an average is over: which units, with which weights, at which times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.columns import kinds
from cpmgee.design.covariates import DesignRows
from cpmgee.design.roster import OFFSET
from cpmgee.design.schedule import Visits
from cpmgee.exceptions import InputError, check_choice, quoted, warn
from cpmgee.fits.protocol import Member
from cpmgee.inference.average import Weights
from cpmgee.questions.averages.followers import followers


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
    """

    over: str
    size: int
    level: str | None
    weighted: bool
    uneven: bool
    time: str | None
    planned: list[Any]
    carried: list[str]
    unseen: int


class Population:
    """A fit's own clusters or rows, ready to have some variables set.

    By default, visits count by patient, and other rows each count. ``irregular`` says what counts
    if the visits have no schedule.

    Attributes
    ----------
    columns : dict of pandas.Series
        The other variables at the population's r distinct rows.
    weights : Weights
    whom : Whom
    """

    def __init__(
        self, fit: Member, over: str | None, to_set: Sequence[str], irregular: str = "clusters"
    ) -> None:
        self._fit, roster = fit, fit.roster
        self._data, self._cluster = roster.columns, roster.cluster
        unit, visits = roster.patient, roster.visits
        if over is None:
            over = "rows" if visits is None else "clusters" if len(visits.planned) else irregular
        over = check_choice("over", over, ("clusters", "rows"))
        kept = {name: column for name, column in self._data.items() if name not in to_set}
        timed = [k for k, one in self._data.items() if visits and visits.tells_time(one)]
        if roster.clock and visits:
            _check_times(roster.clock, visits, over, set(to_set), timed)
        weights = np.ones(len(unit)) if roster.weights is None else roster.weights
        source, planned, carried = np.arange(len(unit)), [], []
        if over == "clusters":
            weights = _once_each(unit, visits.visit if visits else 0 * unit, weights)
        if visits and {*timed, visits.name} & set(to_set):
            self._warn_of_drift(visits, [name for name in kept if name not in timed])
        elif visits and over == "clusters":
            if timed and len(visits.planned):
                source, at_time, weights = _on_schedule(visits, weights)
                planned = list(visits.times[visits.planned])
                if (visits.visit[source] != visits.visit[at_time]).any():
                    carried = [k for k in kept if k not in timed and _varies(kept[k], unit)]
                kept = {k: tidying.take(kept[k], at_time if k in timed else source) for k in kept}
            if len(visits.attended) < (unit[-1] + 1) * len(visits.times):
                self._warn_of_attendance(visits, timed, to_set, bool(planned))
        self.warn_of_followers(to_set)

        kind = kinds([0 * source, *kept.values()])
        first = np.unique(kind, return_index=True)[1]
        self.columns = {name: tidying.take(column, first) for name, column in kept.items()}
        self._offset, weights = self.columns.pop(OFFSET, None), weights / weights.sum()
        by_cluster = sparse.csr_matrix(
            (weights, (self._cluster[source], kind)), (roster.n_clusters, len(first))
        )
        self.weights = Weights(np.bincount(kind, weights), by_cluster)
        self.whom = Whom(
            over,
            len(unit) if over == "rows" else unit[-1] + 1,
            roster.level,
            roster.weights is not None,
            over == "rows" and roster.weights is None and bool(np.ptp(np.bincount(unit))),
            visits.name if visits else None,
            planned,
            self._names(carried),
            roster.unseen,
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
        covariates, again = self._fit.covariates, np.tile(np.arange(len(self)), copies)
        columns = {k: tidying.take(one, again) for k, one in self.columns.items()} | dict(changed)
        offset = None
        if self._offset is not None and covariates.offset_name not in changed:
            offset = self._offset.to_numpy()[again]
        rows = covariates.design_rows(pd.DataFrame(columns, pd.RangeIndex(len(again))), offset)
        if not rows.complete.all():
            raise InputError(
                f"With {quoted(changed)} set to these values, a term of the formula is missing or "
                "undefined for some rows. Choose values at which it is defined."
            )
        return rows

    def warn_of_followers(self, names: Sequence[str]) -> None:
        """Warn of a variable, such as a square made beforehand, that should change with these."""
        changed = {k: one for k, one in self._data.items() if self._names([k])[0] in names}
        kept = {name: column for name, column in self._data.items() if name not in changed}
        if found := followers(changed, kept, self._cluster):
            remedy = (
                "Compute it within the formula, as in I(week**2) or I(week > 0), and fit again."
            )
            if found == [OFFSET]:
                remedy = "It is the offset: give both together in the rows of a predict_ method."
            warn(
                f"In the data, {quoted(self._names(found))} follows from "
                f"{quoted(self._names(changed))}, but here it keeps each row's own value, which "
                f"makes rows that cannot exist. {remedy}"
            )

    def _warn_of_drift(self, visits: Visits, names: list[Any]) -> None:
        if found := [name for name in names if visits.drifts(self._data[name])]:
            warn(
                f"{quoted(self._names(found))} drifts with {visits.name!r}, but here it keeps the "
                "values that it had at all the visits, which makes patients who cannot exist. Use "
                "its value at the first visit in the formula, or hold it with at=."
            )

    def _warn_of_attendance(
        self, visits: Visits, timed: list[Any], to_set: Any, on_schedule: bool
    ) -> None:
        """Warn of variables whose average depends on which visits the patients attended."""
        found = [
            k for k, one in self._data.items() if k not in [*timed, *to_set] and visits.drifts(one)
        ]
        if found := self._names(found if on_schedule else timed + found):
            cause = "is unknown at missed visits" if len(visits.planned) else "has no schedule"
            warn(
                f"{found[0]!r} changes over time and {cause}, so this average is over the values "
                "at the visits attended, and depends on who stayed. Choose its value with "
                f"at={{{found[0]!r}: ...}}."
            )

    def _names(self, keys: Any) -> list[str]:
        return [str(self._fit.covariates.offset_name) if key is OFFSET else key for key in keys]


def _check_times(clock: str, visits: Visits, over: str, to_set: set[str], timed: list[Any]) -> None:
    """Refuse to take the dead at the times of visits, which only the living attend."""
    if over == "rows":
        raise InputError(
            'The dead have no rows, so over="rows" would stand for the living. Leave it out, and '
            "each patient counts once."
        )
    if clock in timed and clock not in to_set and (to_set & set(timed) or not len(visits.planned)):
        raise InputError(
            f"Who is dead depends on the time, so say when: by={clock!r} with "
            f"at={{{clock!r}: [...]}}, or one value in at=."
        )


def _once_each(unit: Array, visit: Array, weights: Array) -> Array:
    """Give each unit the weight of its first visit, shared equally among its visits.

    That is its sampling weight, before any dropout. Rows at one time keep their relative weights.
    """
    keys, cell = np.unique(unit * (visit.max() + 1) + visit, return_inverse=True)
    totals, attended = np.bincount(cell, weights), np.bincount(keys // (visit.max() + 1))
    first = (totals / np.bincount(cell))[np.cumsum(attended) - attended]
    return (first / attended)[unit] * weights / totals[cell]


def _on_schedule(visits: Visits, weights: Array) -> tuple[Array, Array, Array]:
    """Give every patient every planned visit, from the weights of `_once_each`.

    Returns for each new row the row that gives its covariates, which is of the last visit attended
    by then; the row that gives its time; and its weight.
    """
    count, cells, planned = len(visits.times), visits.attended, visits.planned
    attended = np.bincount(cells // count)
    advice = 'Set the time with at=, or pass over="rows".'
    limits.GRID_ROWS.check(len(attended) * len(planned), "The planned visits", advice)
    wanted = np.arange(len(attended))[:, None] * count + planned
    donor = np.searchsorted(cells, wanted, "right") - 1
    donor = np.maximum(donor, (np.cumsum(attended) - attended)[:, None]).ravel()
    cell = np.searchsorted(cells, visits.patient * count + visits.visit)
    members = sparse.csr_matrix((weights, (cell, np.arange(len(cell)))))[donor].tocoo()
    at_time = np.unique(visits.visit, return_index=True)[1][planned[members.row % len(planned)]]
    return members.col, at_time, members.data * attended[members.row // len(planned)]


def _varies(column: pd.Series, unit: Array) -> bool:
    return kinds([unit, column]).max() > unit[-1]
