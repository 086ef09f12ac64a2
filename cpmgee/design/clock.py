"""How the time of a row is read, so that it can be set against the times of death."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.record import Design
from cpmgee.design.roster import Roster
from cpmgee.design.schedule import Visits
from cpmgee.exceptions import InputError, quoted


@dataclass(frozen=True)
class Clock:
    """The variable from which new rows' times are read.

    It is the fit's time, unless the formula has another in its place, such as the visit's name.

    Attributes
    ----------
    name : str
    column : pandas.Series
        Its values at the fit's m rows, in the sample's order.
    times : (m,) float
        Those rows' times, with durations in days.
    visits : Visits
    """

    name: str
    column: pd.Series
    times: Array
    visits: Visits

    @classmethod
    def of(cls, design: Design, roster: Roster) -> Clock:
        """Find it for a fit that has no missed visits among its rows."""
        if design.time_name is None or design.times is None:
            raise InputError("Fit with time=, so that each visit can be set against the deaths.")
        given = tidying.take(design.times, np.argsort(design.rows))
        if tidying.is_categorical(given) and given.cat.categories.dtype.kind in "iufm":
            given = pd.Series(np.asarray(given))
        if given.dtype.kind not in "iufm":
            raise InputError(
                f"The fit's time, {design.time_name!r}, is not a number or a duration, so it "
                "cannot be set against the times of death. Fit with the time since entry."
            )
        visit, distinct = tidying.sorted_codes(given)
        visits = Visits(design.time_name, np.arange(len(given)), roster.patient, visit, distinct)
        names = [
            name
            for name, column in roster.columns.items()
            if name and visits.tells_time(column) and column.nunique() == len(distinct)
        ]
        name = names[0] if names and design.time_name not in roster.columns else design.time_name
        return cls(name, roster.columns.get(name, given), tidying.floats(given), visits)

    def read(self, column: pd.Series) -> Array:
        """Return the times of some values of it; NaN where one is missing."""
        if self.name == self.visits.name:
            return tidying.floats(column, f"The time {self.name!r}")
        first = np.unique(self.visits.visit, return_index=True)[1]
        known, times = self.column.iloc[first], self.times[first]
        if known.dtype.kind in "iufm":
            own = tidying.floats(known)
            slope = (times[-1] - times[0]) / (own[-1] - own[0])
            if np.allclose(times[0] + slope * (own - own[0]), times, 0, 1e-9 * np.ptp(times)):
                return times[0] + slope * (tidying.floats(column, self.name) - own[0])
        codes, labels = pd.factorize(column)
        if ((places := tidying.find_labels(known, labels)) < 0).any():
            raise InputError(
                f"No visit has {self.name!r} at {quoted(np.asarray(labels)[places < 0])}, so its "
                f"{self.visits.name!r} is not known. Use a visit's value, or write the formula in "
                f"terms of {self.visits.name!r}."
            )
        return np.append(times[places], np.nan)[codes]
