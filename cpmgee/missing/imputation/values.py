"""The imputed values beside those seen: their counts, their spread, and their room at the ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.levels import MEASURED, Levels
from cpmgee.core.links import ERROR_VARIANCES
from cpmgee.exceptions import Caution, CPMGEEWarning
from cpmgee.formats.table import Table
from cpmgee.missing.imputation.assumptions import Assumptions
from cpmgee.missing.imputation.draws import Imputation, Sampler
from cpmgee.missing.imputation.trial import Trial

#: Imputed values press against an end if it takes more than this share of them, this many times
#: its share of those seen, and at least this many patients an imputation.
_PRESSING_SHARE, _PRESSING_RATIO, _PRESSING_PATIENTS = 0.05, 3, 2
#: An end that is tied, and holds more than this share of those seen, is the scale's own end.
_CEILING = 0.02


@dataclass(frozen=True)
class Values:
    """The outcomes of M imputations of N patients at T visits.

    Attributes
    ----------
    trial : Trial
    donors : (M, N, T) int
        The patient whose outcome at that visit each cell has. At a visit attended, its own.
    """

    trial: Trial
    donors: Array

    @classmethod
    def of(
        cls, trial: Trial, sampler: Sampler, draws: Sequence[Imputation], assumed: Assumptions
    ) -> Values:
        """Shift the latent outcomes as assumed, and find the levels that hold them."""
        donors = np.empty((len(draws), *trial.rank.shape), dtype=np.int32)
        donors[:] = np.arange(len(trial.rank))[:, None]
        error_sd = ERROR_VARIANCES[sampler.link_name] ** 0.5
        for own, draw in zip(donors, draws, strict=True):
            latent = draw.latent + assumed.shifts(trial, draw, error_sd)
            for at, (visit, model) in enumerate(zip(sampler.visits, draw.models, strict=True)):
                cells = trial.imputed[:, at]
                own[cells, at] = visit.donors(model.levels)[model.level_of(latent[cells, at])]
        return cls(trial, donors)

    def numbers(self, at: int, patients: Array) -> Array:
        """Return some patients' outcomes at a visit, (M, n), with limits and labels as numbers."""
        return self.trial.outcome.values[self.trial.rank[self.donors[:, patients, at], at]]

    def median(self, at: int, patients: Array) -> Any:
        """Return the middle one of those outcomes: a number, a label, or text such as "< 0.5"."""
        donors, outcome = self.donors[:, patients, at].ravel(), self.trial.outcome
        rank, status = self.trial.rank[donors, at], self.trial.status[donors, at]
        middle = np.argsort(2 * rank + status)[[len(donors) // 2]]
        label = outcome.labels(Levels.of(rank[middle], status[middle]))[0]
        return label if outcome.categories is None else str(label)

    def any_censored(self, at: int, patients: Array) -> bool:
        """Say whether any of those outcomes lies beyond a detection limit."""
        return bool((self.trial.status[self.donors[:, patients, at], at] != MEASURED).any())

    def table(self) -> Table:
        """Count each visit's outcomes by their kind, with the imputed ones' shares at the ends."""
        trial = self.trial
        counts = {
            "observed": trial.planned.seen.sum(axis=0),
            "gaps": (trial.imputed & ~trial.left).sum(axis=0),
            "after_leaving": trial.left.sum(axis=0),
        }
        if (past := ~(trial.planned.seen | trial.imputed)).any():
            counts["past_until"] = past.sum(axis=0)
        shares = self._ends.pivot(index="at", columns="end", values="imputed")
        ends = {f"at_{end}": shares[end].to_numpy().round(3) for end in ("smallest", "largest")}
        return Table(counts | ends, trial.planned.visits)

    def cautions(self, before: Values | None = None) -> Iterator[Caution]:
        """Warn of imputed values that would have gone beyond those seen, if they could.

        A pile that was warned of ``before`` an assumption changed must have doubled.
        """
        pressed = self._piles()
        if before is not None:
            known = before._piles()["imputed"].reindex(pressed.index, fill_value=0.0)
            pressed = pressed[pressed["imputed"] >= 2 * known]
        for end, own in pressed.groupby("end"):
            worst = own.loc[own["imputed"].idxmax()]
            others = f", and {len(own)} visits have such a pile" if len(own) > 1 else ""
            yield Caution(
                f"The imputed values press against the {end} one seen: {worst['imputed']:.0%} of "
                f"them take it at {self.trial.label(worst['at'])}{others}. None can go beyond it, "
                "so means and quantiles in that tail are too mild. Medians, probabilities and the "
                "probabilistic index suffer less.",
                CPMGEEWarning,
            )

    def _piles(self) -> pd.DataFrame:
        """Return the rows of `_ends` against which the imputed values press."""
        ends = self._ends
        least = np.maximum(_PRESSING_SHARE, _PRESSING_RATIO * ends["seen"])
        many = ends["imputed"] * ends["count"] >= _PRESSING_PATIENTS
        return ends[ends["open"] & many & (ends["imputed"] > least)]

    @cached_property
    def _ends(self) -> pd.DataFrame:
        """A row for each end of each visit: its shares of the seen and the imputed values.

        It is ``open`` unless it is a detection limit, or so tied as to be the end of the scale.
        """
        trial, rows = self.trial, []
        for at, (seen, cells) in enumerate(zip(trial.planned.seen.T, trial.imputed.T, strict=True)):
            position = 2 * trial.rank[:, at] + trial.status[:, at]
            observed, imputed = position[seen], position[self.donors[:, cells, at]]
            for end, extreme in (("smallest", observed.min()), ("largest", observed.max())):
                tied = (observed == extreme).sum()
                is_open = extreme % 2 == 0 and tied <= max(1, _CEILING * len(observed))
                share = (imputed == extreme).mean() if cells.any() else np.nan
                rows.append((at, end, tied / len(observed), share, cells.sum(), is_open))
        return pd.DataFrame(rows, columns=["at", "end", "seen", "imputed", "count", "open"])
