"""Strata: groups of rows that each have their own transformation of the outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.core.levels import Levels
from cpmgee.design import columns as tidying
from cpmgee.design import plausibility
from cpmgee.exceptions import InputError, quoted, warn


@dataclass(frozen=True)
class Strata:
    """The variable that names each row's stratum, and its S values in order."""

    name: str
    labels: pd.Index

    @classmethod
    def of(cls, name: str, given: pd.Series, rows: Array, seen: Array) -> tuple[Strata, Array]:
        """Return the strata and codes of the rows kept, of which ``seen`` have an outcome."""
        column = tidying.take(given, rows)
        plausibility.check_labels(column, "strata", "stratum")
        codes, labels = tidying.sorted_codes(column)
        advice = "Merge strata. A continuous variable belongs in the formula, and an id in groups=."
        limits.STRATA.check(len(labels), "The fit", advice)
        if not (counts := np.bincount(codes, seen)).all():
            raise InputError(
                f"The strata {quoted(labels[counts == 0])} are empty: every row of theirs has "
                "weight 0. Remove those rows, or merge the strata."
            )
        every = given.dropna().unique() if len(rows) < len(given) else []
        if empty := [one for one in every if one not in labels]:
            warn(
                f"The strata {quoted(empty)} are empty once incomplete rows are dropped, so the "
                "fit says nothing about them."
            )
        return cls(name, labels.rename(name)), codes

    def check_levels(self, levels: Levels, outcome: str) -> None:
        """Refuse a stratum with a single level."""
        if (constant := np.diff(levels.starts) < 2).any():
            raise InputError(
                f"The outcome {outcome!r} is constant in the strata "
                f"{quoted(self.labels[constant])} of {self.name!r}, which need two levels each. "
                "Merge them with others, or leave their rows out."
            )

    def find(self, column: pd.Series) -> Array:
        """Return the strata of new rows; -1 where the value is missing."""
        codes, labels = pd.factorize(column)
        if ((places := tidying.find_labels(self.labels, labels)) < 0).any():
            raise InputError(
                f"The fit has not seen the strata {quoted(np.asarray(labels)[places < 0])} of "
                f"{self.name!r}, so it has no transformation for them. It knows "
                f"{quoted(self.labels, 10)}."
            )
        return np.append(places, -1)[codes]
