"""Which rows enter a fit, and why the others do not."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.evaluation import Factor
from cpmgee.design.expression import NEIGHBOURS
from cpmgee.exceptions import InputError, check_choice, warn

#: A column that costs most of the rows is worth a warning, unless they are no more than this.
_FEW_ROWS = 10


class Selection:
    """The rows still in the fit.

    A row of weight zero is a missed visit. Under a working correlation it stays, without
    an outcome; otherwise it goes at once.

    Attributes
    ----------
    kept, missed : (n,) bool
    dropped : dict of int
        The rows lost to missing values, by what they lack.
    """

    def __init__(self, size: int, missing: str) -> None:
        self.kept, self.missed = np.ones(size, dtype=bool), np.zeros(size, dtype=bool)
        self.dropped: dict[str, int] = {}
        self._lost: dict[str, Array] = {}
        self._missing = check_choice("missing", missing, ("drop", "raise"))

    def mask(self, observed: bool = False) -> Array:
        """Mark the rows kept, or those of them that are no missed visit. Refuse if none is."""
        mask = self.kept & ~(self.missed & observed)
        if not mask.any():
            causes = [f"{count:,} lack {label}" for label, count in self.dropped.items()]
            if self.missed.any():
                causes.append(f"{self.missed.sum():,} have weight 0")
            raise InputError(
                f"No rows are left to fit: {', '.join(causes) or 'the data or subset is empty'}."
            )
        return mask

    def set_aside_missed(self, column: pd.Series, keep: bool) -> None:
        """Mark the rows of weight zero, and let them go unless told to keep them."""
        rows = np.flatnonzero(column.notna())
        weights = tidying.numbers(tidying.take(column, rows), "weights")
        if (weights < 0).any():
            raise InputError(
                f"weights must not be negative, but {(weights < 0).sum():,} are; the least is "
                f"{weights.min():g}."
            )
        self.missed[rows[weights == 0]] = True
        self.kept &= keep | ~self.missed

    def drop(self, label: str, missing: Array, outcome: bool = False) -> int:
        """Drop the rows that lack something, and count them. A missed visit needs no outcome."""
        missing = missing & self.kept & ~(self.missed & outcome)
        if not (count := int(missing.sum())):
            return 0
        if self._missing == "raise":
            raise InputError(
                f"{label} is missing in {count:,} of {len(missing):,} rows. Fill them, or pass "
                'missing="drop".'
            )
        if (missing & self.missed).any():
            raise InputError(
                f"{label} is missing in {(missing & self.missed).sum():,} rows of weight 0. A "
                "working correlation needs the covariates of missed visits, or dropout weights "
                "give biased slopes. Fill them, use Independence(), or remove those rows if they "
                "are not missed visits."
            )
        self.dropped[label] = self.dropped.get(label, 0) + count
        self.kept &= ~missing
        if not outcome:
            self._lost[label] = missing | self._lost.get(label, False)
        return count

    def drop_for(self, factor: Factor, label: str, outcome: bool = False) -> None:
        """Drop the rows in which a factor is missing, under the name of the column to blame."""
        if not (missing := factor.missing).any():
            return
        columns = factor.scope.columns
        for name in (name for name in factor.part.values if name in columns):
            self.drop(repr(name), missing & columns[name].isna().to_numpy(), outcome)
        count = self.drop(repr(label), missing, outcome)
        if not factor.part.bare:  # What a term makes of complete data is no blank in a column.
            self._lost.pop(repr(label), None)
        if count and not factor.part.functions & NEIGHBOURS:  # A first visit has no lag, of course.
            warn(
                f"{label!r} is not defined (NaN) in {count:,} rows whose data are complete; they "
                "are dropped."
            )

    def warn_of_losses(self, has_outcome: Array, columns: Mapping[str, pd.Series]) -> None:
        """Warn of a column whose blanks cost most rows that have an outcome, or seem to mean no."""
        usable = (has_outcome & np.any([self.kept, *self._lost.values()], axis=0)).sum()
        covariates = {repr(name): column for name, column in columns.items()}
        for label, lost in self._lost.items():
            count = (lost & has_outcome).sum()
            cost = f"{label} is missing in {count:,} of the {usable:,} rows that have an outcome"
            if count and label in covariates and covariates[label].nunique() == 1:
                warn(
                    f"{cost}, and has one value in the others. Those rows are dropped, which "
                    "leaves its terms constant. If a blank means no, say so with fillna()."
                )
            elif count > max(usable / 2, _FEW_ROWS):
                warn(
                    f"{cost}. They are dropped, so the fit describes only the others. If a blank "
                    "means no or none, fill it in; otherwise impute it, or drop those rows first."
                )

    def drop_unobserved_clusters(self, groups: pd.Series) -> None:
        """Drop the clusters in which every row is a missed visit."""
        if (self.kept & self.missed).any():
            self.kept &= groups.isin(groups[self.kept & ~self.missed]).to_numpy()

    def notes(self) -> list[str]:
        """Return what the summary should say."""
        notes = []
        if self.dropped:
            causes = ", ".join(f"{count:,} in {label}" for label, count in self.dropped.items())
            notes.append(f"Rows dropped for missing values: {causes}.")
        if count := self.missed.sum():
            notes.append(f"{count:,} rows of weight 0 are not counted among the rows used.")
        return notes


def read_counts(extras: Mapping[str, pd.Series], rows: Array) -> Array:
    """Return how often ``freq_weights`` repeats each of these rows.

    A row whose count is missing stays once, to be dropped as incomplete.
    """
    counts = tidying.floats(tidying.take(extras["freq_weights"], rows), "freq_weights")
    known = counts[~np.isnan(counts)]
    if (odd := known[(known < 0) | (known != np.rint(known)) | np.isinf(known)]).size:
        raise InputError(
            f"freq_weights are counts, so they must be whole and not negative; one is {odd[0]:g}. "
            "Pass sampling or inverse-probability weights as weights=."
        )
    if "groups" in extras:
        by_cluster = pd.Series(counts).groupby(tidying.take(extras["groups"], rows), observed=True)
        if (varies := by_cluster.max() > by_cluster.min()).any():
            raise InputError(
                "With groups, freq_weights count identical clusters, so they must be the same in "
                f"every row of a cluster, and they vary in cluster {varies.idxmax()}. If they "
                "count rows within a cluster, repeat those: data.loc[data.index.repeat(counts)]."
            )
    advice = "Pass the counts as weights=, whose estimates are the same but whose errors are not."
    limits.EXPANDED_ROWS.check(int(known.sum()), "freq_weights", advice)
    return np.nan_to_num(counts, nan=1).astype(int)
