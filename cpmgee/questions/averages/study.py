"""The study's own patients as a population: which units, with which weights, at which times."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.roster import OFFSET
from cpmgee.design.schedule import Visits
from cpmgee.exceptions import InputError, check_choice, quoted, warn
from cpmgee.fits.protocol import Member
from cpmgee.questions.averages.followers import followers
from cpmgee.questions.averages.population import Population, Whom


class Study:
    """A fit's own rows, from which a population is drawn up."""

    def __init__(self, fit: Member) -> None:
        self.fit, self.roster = fit, fit.roster
        self._data, self._visits = self.roster.columns, self.roster.visits

    def population(
        self, over: str | None, to_set: Sequence[str], irregular: str = "clusters"
    ) -> Population:
        """Return its clusters or its rows, without the variables that are to be set.

        By default, visits count by patient, and other rows each count. ``irregular`` says what
        counts if the visits have no schedule.
        """
        roster, unit, visits, timed = self.roster, self.roster.patient, self._visits, self.timed
        if over is None:
            over = "rows" if visits is None else "clusters" if len(visits.planned) else irregular
        over = check_choice("over", over, ("clusters", "rows"))
        kept = {name: column for name, column in self._data.items() if name not in to_set}
        if roster.clock and visits:
            _check_times(roster.clock, visits, over, set(to_set), timed)
        weights = np.ones(len(unit)) if roster.weights is None else roster.weights
        source, planned, carried = np.arange(len(unit)), [], []
        if over == "clusters":
            weights = _once_each(unit, visits.visit if visits else 0 * unit, weights)
        if visits and over == "clusters" and not self.sets_time(to_set):
            if timed and len(visits.planned):
                source, at_time, weights = _on_schedule(visits, weights)
                planned = list(visits.times[visits.planned])
                if (visits.visit[source] != visits.visit[at_time]).any():
                    carried = [k for k in kept if k not in timed and roster.varies(kept[k])]
                kept = {k: tidying.take(kept[k], at_time if k in timed else source) for k in kept}
            if len(visits.attended) < (unit[-1] + 1) * len(visits.times):
                self._warn_of_attendance(visits, to_set, bool(planned))
        self.warn_of_impossible_rows(to_set)
        whom = Whom(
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
        clusters = roster.cluster[source], roster.n_clusters
        counted = source if over == "rows" else unit[source]
        return Population.of(self.fit, kept, weights, whom, counted, clusters)

    @cached_property
    def timed(self) -> list[Any]:
        """The variables that change with the time, and with nothing else."""
        visits = self._visits
        return [name for name, one in self._data.items() if visits and visits.tells_time(one)]

    def sets_time(self, names: Sequence[str]) -> bool:
        """Say whether the rows are visits, and one of these variables gives their time."""
        return bool(self._visits and {*self.timed, self._visits.name} & set(names))

    def warn_of_impossible_rows(self, to_set: Sequence[str]) -> None:
        """Warn of variables that cannot keep their values when these are set."""
        if (visits := self._visits) and self.sets_time(to_set):
            kept = (name for name in self._data if name not in [*to_set, *self.timed])
            if found := [name for name in kept if visits.drifts(self._data[name])]:
                warn(
                    f"{quoted(self._names(found))} drifts with {visits.name!r}, but here it keeps "
                    "the values that it had at all the visits, which makes patients who cannot "
                    "exist. Use its value at the first visit in the formula, or hold it with at=."
                )
        self.warn_of_followers(to_set)

    def warn_of_followers(self, names: Sequence[str]) -> None:
        """Warn of a variable, such as a square made beforehand, that should change with these."""
        changed = {k: one for k, one in self._data.items() if self._names([k])[0] in names}
        kept = {name: column for name, column in self._data.items() if name not in changed}
        if found := followers(changed, kept, self.roster.cluster):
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

    def _warn_of_attendance(self, visits: Visits, to_set: Sequence[str], on_schedule: bool) -> None:
        """Warn of variables whose average depends on which visits the patients attended."""
        kept = (name for name in self._data if name not in [*self.timed, *to_set])
        found = [name for name in kept if visits.drifts(self._data[name])]
        if found := self._names(found if on_schedule else self.timed + found):
            cause = "is unknown at missed visits" if len(visits.planned) else "has no schedule"
            warn(
                f"{found[0]!r} changes over time and {cause}, so this average is over the values "
                "at the visits attended, and depends on who stayed. Choose its value with "
                f"at={{{found[0]!r}: ...}}."
            )

    def _names(self, keys: Any) -> list[str]:
        return [str(self.fit.covariates.offset_name) if key is OFFSET else key for key in keys]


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
    at_time = visits.first_rows[planned[members.row % len(planned)]]
    return members.col, at_time, members.data * attended[members.row // len(planned)]
