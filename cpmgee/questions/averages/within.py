"""Subgroups of patients: the values of a variable, or bands of a number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.roster import Roster
from cpmgee.exceptions import InputError, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.text import exact
from cpmgee.questions.ordering import in_order


@dataclass(frozen=True)
class Subgrouping:
    """One way to sort patients into subgroups.

    Attributes
    ----------
    labels : pandas.Index
        The subgroups, under the variable's name.
    cuts : (k,) or None
        For a number that is cut into k + 1 bands, the top of each band but the last.
    """

    labels: pd.Index
    cuts: Array | None = None

    @classmethod
    def of(cls, fit: Fitted, name: str, cuts: Any) -> Subgrouping:
        """Sort by the values of a covariate, or by the bands that some cuts make of it."""
        if name not in fit.covariates.variables:
            raise InputError(
                f"{name!r} is not a covariate of this model, which so knows nothing of how its "
                "subgroups differ. Add it to the formula, with its interaction with the arm; or "
                'cut a covariate into bands, as in within={"age": [50, 60]}.'
            )
        column = fit.covariates.variables[name]
        if cuts is not None:
            return cls.of_bands(name, column, cuts)
        if not fit.covariates.is_discrete(name):
            check_few(name, column)
        return cls(pd.Index(in_order(fit, name), name=name))

    @classmethod
    def of_bands(cls, name: str, column: pd.Series, cuts: Any) -> Subgrouping:
        """Cut a column of numbers. A value at a cut belongs to the band under it."""
        if column.dtype.kind not in "iuf":
            raise InputError(f"{name!r} is not a number, so it cannot be cut. Give its name alone.")
        tops = np.ravel(tidying.widen(cuts))
        if not (tops.dtype.kind in "iuf" and len(tops) and np.isfinite(tops).all()):
            raise InputError(f"The cuts of {name!r} must be numbers; they are {cuts!r}.")
        ends = exact((tops := np.unique(tops).astype(float)).tolist())
        between = [f"> {low} to {high}" for low, high in pairwise(ends)]
        return cls(pd.Index([f"\u2264 {ends[0]}", *between, f"> {ends[-1]}"], name=name), tops)

    @property
    def name(self) -> str:
        """The variable's."""
        return str(self.labels.name)

    def find(self, column: pd.Series) -> Array:
        """Return the subgroup of each of some values; -1 if it is missing or has none."""
        if self.cuts is None:
            return tidying.places_among(self.labels, column)
        values = tidying.floats(column, f"Column {self.name!r}")
        return np.where(np.isnan(values), -1, np.searchsorted(self.cuts, values))

    def warn_if_it_changes(self, roster: Roster) -> None:
        """Warn if some patients of a study with visits move between the subgroups."""
        if roster.visits and roster.varies(pd.Series(self.find(roster.columns[self.name]))):
            warn(
                f"{self.name!r} changes between a patient's visits, so these are subgroups of "
                "visits, and a treatment may have moved patients between them. For subgroups of "
                "patients, use its value at the first visit."
            )


def read_subgroups(given: Any, argument: str) -> dict[str, Any]:
    """Return each variable that is named, with its cuts, or None if it has none."""
    found: dict[str, Any] = {}
    parts = given if isinstance(given, list | tuple | pd.Index | np.ndarray) else [given]
    for part in [] if given is None else parts:
        if not isinstance(part, str | Mapping):
            raise InputError(
                f'{argument} takes names, and cuts for a number, as in ["sex", {{"age": [60]}}]; '
                f"it is {given!r}."
            )
        for name, cuts in ({part: None} if isinstance(part, str) else part).items():
            if name in found:
                raise InputError(f"{argument} names {name!r} twice.")
            found[str(name)] = cuts
    return found


def check_few(name: str, column: pd.Series) -> None:
    """Refuse to make a subgroup of each value of a measurement."""
    if (count := column.nunique()) > tidying.MOST_CODES:
        raise InputError(
            f"{name!r} has {count:,} values, which are too many for subgroups. Cut it into bands: "
            f"{{{name!r}: [...]}}."
        )
