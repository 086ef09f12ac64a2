"""The patients of a table of deaths, matched to the visits of a fit to the living."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.design import columns as tidying
from cpmgee.design.clock import Clock
from cpmgee.design.follow_up import FollowUp
from cpmgee.design.record import Design
from cpmgee.design.roster import OFFSET, Roster
from cpmgee.exceptions import InputError, quoted

_SAME_UNITS = "Give both in the same units."
#: Follow-up is in other units if it is this many times as long as the visits span; and if, among
#: this many patients who outlast that span, it has this rank correlation with the last visit.
_LONGER, _OUTLASTING, _IN_STEP = 2, 20, 0.7


@dataclass(frozen=True)
class Enrolment:
    """A study's P patients, of whom U have visits in a fit with this design and sample."""

    study: FollowUp
    design: Design
    sample: Sample

    @cached_property
    def seen(self) -> Array:
        """The patient that each of the fit's innermost clusters is, (U,)."""
        return self.study.patients_of(self.design, self.sample)

    @cached_property
    def unseen(self) -> Array:
        """The other patients."""
        return np.setdiff1d(np.arange(len(self.study.end)), self.seen, assume_unique=True)

    @cached_property
    def cluster(self) -> Array:
        """Each patient's cluster, (P,). Those of the fit keep their numbers."""
        order, found = np.append(self.seen, self.unseen), np.empty(len(self.study.end), np.intp)
        found[order] = pd.factorize(tidying.take(next(iter(self.study.ids.values())), order))[0]
        return found

    @cached_property
    def visits(self) -> Roster:
        """The fit's own m rows."""
        return Roster.of(self.design, self.sample)

    @cached_property
    def patient(self) -> Array:
        """The patient of each of them, (m,)."""
        return self.seen[self.visits.patient]

    @cached_property
    def clock(self) -> Clock:
        """Their times."""
        return Clock.of(self.design, self.visits)

    @property
    def row_weights(self) -> Array:
        """Their weights, which are 1 if the fit has none."""
        return np.ones(len(self.patient)) if self.sample.weights is None else self.sample.weights

    @cached_property
    def weights(self) -> Array | None:
        """Each patient's weight, (P,): that of the first visit, or with none, that in the table."""
        if self.sample.weights is None:
            return None
        found = np.full(len(self.study.end), np.nan)
        if (column := self.study.columns.get(self.design.options.get("weights", ""))) is not None:
            found[:] = tidying.floats(column) / self.design.mean_weight
        found[self.seen] = self.sample.weights[self.sample.clusters.innermost.starts[:-1]]
        if not (found > 0).all():
            raise InputError(
                f"Patient {self.study.label(int(np.argmin(found > 0)))} has no visit, and so no "
                "weight. Give the fit and the table of deaths one column of weights, by its name, "
                "with a positive one for every patient."
            )
        return found

    @cached_property
    def roster(self) -> Roster:
        """The fit's rows with the variables of survival, and one for each patient who has none.

        That one is at the first visit. In a study with no deaths, the rows are the fit's alone.
        """
        own, clock, study = self.visits, self.clock, self.study
        columns = dict(self._columns)
        added, at_entry = self._added
        columns |= {
            k: pd.concat([columns[k], one], ignore_index=True) for k, one in at_entry.items()
        }
        patient = self.on_roster
        columns |= {
            k: tidying.take(study.columns[k], patient) for k in study.variables if k not in columns
        }
        if not study.died.any():
            return replace(own, columns=columns)
        number = np.append(own.patient, len(self.seen) + np.arange(len(added)))
        visit = np.append(clock.visits.visit, np.zeros(len(added), np.intp))
        return replace(
            own,
            columns=columns,
            cluster=self.cluster[patient],
            patient=number,
            n_clusters=self.cluster.max() + 1,
            weights=None
            if self.weights is None
            else np.append(self.row_weights, self.weights[added]),
            visits=replace(clock.visits, rows=np.arange(len(visit)), patient=number, visit=visit),
            unseen=len(self.unseen) - len(added),
            clock=clock.name,
        )

    @property
    def on_roster(self) -> Array:
        """The patient of each of the roster's rows."""
        return np.append(self.patient, self._added[0])

    def check(self) -> None:
        """Refuse a table whose times or covariates do not agree with the visits."""
        study, times, patient = self.study, self.clock.times, self.patient
        last = times[self.sample.clusters.innermost.starts[1:] - 1]
        if _in_other_units(study.end[self.seen], last):
            raise InputError(
                f"The time units do not match: the visits go up to {times.max():g}, but follow-up "
                f"ends between {study.end.min():g} and {study.end.max():g}. {_SAME_UNITS}"
            )
        late = study.died[patient] & (times - study.end[patient] > 1e-9 * np.abs(times).max())
        if late.any():
            row = late.argmax()
            raise InputError(
                f"{late.sum():,} visits come after death: patient {study.label(patient[row])} died "
                f"at {study.end[patient[row]]:g}, and has one at {times[row]:g}. {_SAME_UNITS} If "
                "the visits were imputed, pass until= to impute_visits()."
            )
        for name, column in self._columns.items():
            if name in study.variables:
                theirs = np.asarray(tidying.take(study.columns[name], patient))
                if (unlike := np.asarray(column) != theirs).any():
                    raise InputError(
                        f"Both models use {name!r}, but for patient "
                        f"{study.label(patient[unlike.argmax()])} its value in the table of deaths "
                        "is not that at every visit. Make them agree, or give them two names."
                    )

    @property
    def _columns(self) -> dict[Any, pd.Series]:
        return self.visits.columns | {self.clock.name: self.clock.column}

    @cached_property
    def _added(self) -> tuple[Array, dict[Any, pd.Series]]:
        """Return the patients with no visit whose covariates are known, and those covariates."""
        if not (len(self.unseen) and self.study.died.any()):
            return self.unseen[:0], {}
        visits, found, lacking = self.clock.visits, {}, []
        for key, column in self._columns.items():
            name = self.design.covariates.offset_name if key is OFFSET else key
            if name == self.clock.name or visits.tells_time(column):
                found[key] = tidying.take(column, np.full(len(self.unseen), visits.visit.argmin()))
            elif name in self.study.columns:
                found[key] = _like(column, tidying.take(self.study.columns[name], self.unseen))
            else:
                lacking.append(name)
        if lacking:
            raise InputError(
                f"{len(self.unseen):,} patients have no visit in the fit, such as "
                f"{self.study.label(self.unseen[0])}. They count in every average, so the table of "
                f"deaths needs their {quoted(lacking)}. If the fit was of a subset of the "
                "patients, give that subset here too."
            )
        known = np.flatnonzero(np.all([one.notna() for one in found.values()], axis=0))
        return self.unseen[known], {key: tidying.take(one, known) for key, one in found.items()}


def _like(column: pd.Series, values: pd.Series) -> pd.Series:
    """Give values a column's categories, if it has any. One that it lacks becomes missing."""
    if not tidying.is_categorical(column):
        return values
    codes = tidying.used_categories(column).categories.get_indexer(np.asarray(values))
    places = column.cat.categories.get_indexer(np.asarray(values))
    return pd.Series(pd.Categorical.from_codes(np.where(codes < 0, -1, places), dtype=column.dtype))


def _in_other_units(end: Array, last: Array) -> bool:
    """Say whether patients' ends of follow-up are on another scale than their last visits."""
    span = last.max()
    if end.max() < span * (1 - 1e-9):
        return True
    if not np.median(end) > _LONGER * span > 0 or (outlasting := end > span).sum() < _OUTLASTING:
        return False
    ranks = pd.DataFrame({"end": end, "last": last})[outlasting].rank()
    return bool(ranks.corr().iloc[0, 1] > _IN_STEP)
