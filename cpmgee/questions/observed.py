"""The raw data behind a fitted quantity: who was seen at each setting, and what they showed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.levels import ABOVE, BELOW
from cpmgee.core.ties import count_at_or_below
from cpmgee.design import columns as tidying
from cpmgee.design.roster import Roster
from cpmgee.exceptions import InputError
from cpmgee.fits.deaths import JoinedFit
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.protocol import Fitted, Member
from cpmgee.questions.averages.layout import Layout
from cpmgee.questions.predictions.targets import Target

#: A value of a measurement takes in at most about this share of its range on either side.
_REACH = 0.1
#: What stands for an outcome that is far beyond its limit.
_FAR = 1e300


class Match(NamedTuple):
    """Each row's place among some values, or -1; and how far from one it may lie, if at all."""

    places: Array
    reach: Any = None


@dataclass(frozen=True)
class Observed:
    """The m rows whose outcomes were seen, and not imputed.

    Attributes
    ----------
    fit : Fitted
    columns : dict of pandas.Series
    roster : Roster
    rows : (m,) int
        Their places on it.
    values, status : (m,)
        The outcomes or their limits, and the side on which they are censored.
    weights : (m,) or None
    """

    fit: Fitted
    columns: dict[Any, pd.Series]
    roster: Roster
    rows: Array
    values: Array
    status: Array
    weights: Array | None

    @classmethod
    def of(cls, fit: Fitted) -> Observed:
        """Take the rows of a fit, but for any whose outcomes were imputed."""
        first, rows = fit.members[0], np.flatnonzero(~_is_imputed(fit))
        roster = first.roster
        return cls(
            fit,
            {name: tidying.take(column, rows) for name, column in roster.columns.items()},
            roster,
            rows,
            _outcomes(first)[rows],
            first.sample.status[first.sample.observed][rows],
            None if roster.weights is None else roster.weights[rows],
        )

    def match(self, name: str, values: Any) -> Match:
        """Sort the rows by a covariate: by its value, or if that is a measurement by the nearest.

        A row that is far from all the values has none.
        """
        column, values = self.columns[name], pd.Series(values)
        exact = tidying.places_among(values, column)
        if self.fit.covariates.is_discrete(name) or column.nunique() <= tidying.MOST_CODES:
            return Match(exact)
        own, wanted = tidying.floats(column), tidying.floats(values)
        order = np.argsort(wanted)
        gaps = np.diff(wanted[order])
        reach = float((gaps / 2).min(initial=float(f"{_REACH * np.ptp(own):.1g}")))
        nearest = order[np.searchsorted(wanted[order][1:] - gaps / 2, own)]
        places = np.where(np.abs(own - wanted[nearest]) <= reach, nearest, -1)
        return Match(places, pd.Timedelta(days=reach) if column.dtype.kind in "mM" else reach)

    def sorted_by(self, axes: Sequence[pd.Index]) -> tuple[Array, dict[str, Any]]:
        """Return each row's place among the combinations of some covariates' values, or -1.

        With it comes the reach of each that has one. An axis that names no covariate is skipped.
        """
        cell, reaches = np.zeros(len(self.values), np.intp), {}
        for axis in axes:
            if axis.name and axis.name in self.columns:
                places, reaches[axis.name] = self.match(axis.name, axis)
                cell = np.where((cell < 0) | (places < 0), -1, cell * len(axis) + places)
        return cell, {name: one for name, one in reaches.items() if one is not None}

    def cells(self, layout: Layout) -> tuple[Array, dict[str, Any]]:
        """Do that for a layout's subgroups and settings."""
        held = [pd.Index([value], name=name) for name, value in layout.held.items()]
        cell, reaches = self.sorted_by([*held, *layout.by, layout.values])
        size = len(layout.settings)
        for one in layout.within[::-1]:
            cell = np.where(cell < 0, -1, cell + size * one.find(self.columns[one.name]))
            size *= len(one.labels)
        return cell, reaches

    def counts(self, cell: Array, size: int) -> Array:
        """Do as `Roster.counts` for these rows."""
        every = np.full(len(self.roster.patient), -1)
        every[self.rows] = cell
        return self.roster.counts(every, size)

    def quantity(self, rows: Array, target: Target) -> Array:
        """Return the raw quantity of some rows at each q or y; NaN where limits hide it."""
        if not len(rows):
            return np.full(len(target.values), np.nan)
        values, status = self.values[rows], self.status[rows]
        weights = np.ones(len(rows)) if self.weights is None else self.weights[rows]
        # The least and the most that each outcome can be. What both give is known.
        low = np.select(
            [status == BELOW, status == ABOVE], [-_FAR, np.nextafter(values, _FAR)], values
        )
        high = np.select(
            [status == ABOVE, status == BELOW], [_FAR, np.nextafter(values, -_FAR)], values
        )
        least, most = (_raw(one, weights / weights.sum(), target) for one in (low, high))
        return np.where(np.isclose(least, most, 1e-9, 1e-12 * target.is_probability), least, np.nan)


def imputed_visits(fit: Fitted) -> Array | None:
    """Return the `PooledFit.imputed` marks, if the fit is one to imputed visits."""
    living = fit.living if isinstance(fit, JoinedFit) else fit
    return living.imputed if isinstance(living, PooledFit) else None


def _is_imputed(fit: Fitted) -> Array:
    """Mark the imputed outcomes. With no record of them, take those that differ between fits."""
    if (known := imputed_visits(fit)) is not None:
        return known
    every = list(map(_outcomes, fit.members))
    if len({len(one) for one in every}) > 1:
        raise InputError("The pooled fits have different rows, so it is unknown which were seen.")
    return (np.array(every) != every[0]).any(axis=0)


def _outcomes(fit: Member) -> Array:
    return fit.outcome.values[fit.sample.rank[fit.sample.observed]]


def _raw(values: Array, weights: Array, target: Target) -> Array:
    """Return a quantity of the distribution that puts these weights on these values."""
    if target.which == "mean":
        return np.atleast_1d(weights @ values)
    order = np.argsort(values)
    values, cdf = values[order], np.append(0.0, np.cumsum(weights[order]))
    if target.which == "quantile":  # Where the CDF rests at q, it is halfway to the next value.
        first, last = (
            values[(np.searchsorted(cdf, target.values + slack) - 1).clip(0, len(values) - 1)]
            for slack in (-1e-12, 1e-12)
        )
        return first if target.discrete else first / 2 + last / 2
    if target.scale:
        levels = target.scale.living
        tops = np.where(levels.hidden, np.nextafter(levels.high, -np.inf), levels.high)
        return np.diff(cdf[np.searchsorted(values, tops, "right")], prepend=0.0)[target.values]
    under = cdf[count_at_or_below(values, target.values)]
    return under if target.which == "cdf" else 1 - under
