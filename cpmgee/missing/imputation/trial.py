"""From a study's table to the checked arrays that an imputation needs, and back to a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.levels import MEASURED, MISSED, Levels
from cpmgee.design import columns as tidying
from cpmgee.design import plausibility
from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.design.grouping import read_times
from cpmgee.design.outcome import Outcome, read_status
from cpmgee.exceptions import Caution, CPMGEEWarning, InputError, quoted, warn
from cpmgee.formats.text import short
from cpmgee.missing.imputation.models import Visit
from cpmgee.missing.planned import NOT_PLANNED, PlannedVisits
from cpmgee.model import CPMGEE

#: The column that marks the imputed rows.
MARK = "imputed"
#: The patients that a visit's model needs: in all, and for each slope.
_LEAST_PATIENTS, _PATIENTS_A_SLOPE = 10, 3
#: More imputed values than this for each one seen get a warning.
_MOST_IMPUTED = 4


@dataclass(frozen=True)
class Trial:
    """N patients at T planned visits, with their baseline covariates.

    Attributes
    ----------
    formula : str
    planned : PlannedVisits
    options : dict
        The ``groups``, ``time`` and ``censored`` that carry over to a fit.
    baseline : CPMGEE
        A model with a row for each patient. It is never fitted, and only holds their design.
    outcome : Outcome
    rank, status : (N, T) int
        As in `Sample`.
    imputed : (N, T) bool
        The missed visits, less those past ``until``.
    until : str or None
    """

    formula: str
    planned: PlannedVisits
    options: dict[str, Any]
    baseline: CPMGEE
    outcome: Outcome
    rank: Array
    status: Array
    imputed: Array
    until: str | None

    @classmethod
    def read(
        cls,
        text: str,
        data: Any,
        options: dict[str, Any],
        until: str | None,
        visits: Sequence[Any] | None,
        caller: Mapping[str, Any],
    ) -> Trial:
        """Check the arguments of `impute_visits`."""
        formula, frame, censored = Formula.parse(text), Frame(data), options["censored"]
        if MARK in frame:
            raise InputError(
                f"data already has a column {MARK!r}, which is to mark rows. Rename it."
            )
        for role, name in {"censored": censored, "until": until}.items():
            if not (name is None or isinstance(name, str)):
                raise TypeError(f"{role} must be a column's name, since rows are added.")
        planned = PlannedVisits.of(formula, frame, options["groups"], options["time"], visits)
        if len(planned.patients) < _LEAST_PATIENTS:
            raise InputError(
                f"groups makes {len(planned.patients)} patients, and a visit's model needs at "
                f"least {_LEAST_PATIENTS}."
            )
        if censored is not None:
            _check_flags(frame.column(censored, "censored"), frame.column(planned.outcome))
        variables = _baseline_variables(formula, frame, planned, caller)
        patient = np.repeat(np.arange(len(planned.patients)), len(planned.visits))
        filled = {name: planned.patients[name].iloc[patient] for name in variables}
        filled = {name: column.reset_index(drop=True) for name, column in filled.items()}
        planned = replace(planned, data=planned.data.assign(**filled))

        imputed = ~planned.seen
        if until is not None:
            imputed &= _up_to(until, frame, planned)
        # The design does not depend on the outcome, for which any two values stand in.
        rows = planned.patients[variables].reset_index(drop=True)
        rows[planned.outcome] = np.arange(len(rows)) % 2
        baseline = CPMGEE.from_formula(text, None, rows, missing="raise", eval_env=caller)
        return cls(text, planned, options, baseline, *_outcomes(planned, censored), imputed, until)

    @property
    def covariates(self) -> Covariates:
        """The design of the patients' baseline covariates."""
        return self.baseline._design.covariates

    @cached_property
    def left(self) -> Array:
        """The imputed visits that follow a patient's last outcome, (N, T)."""
        return self.imputed & ~self.planned.present

    def label(self, at: int) -> str:
        """Name a visit in a message."""
        return f"{self.planned.visits.name} {short(self.planned.visits[at])}"

    def visits(self, lags: int | None) -> Iterator[Visit]:
        """Yield what each visit's model may use, or say why it cannot be fitted."""
        varying = list[int]()
        for at, seen in enumerate(self.planned.seen.T):
            patients = np.flatnonzero(seen)
            if not len(patients):
                raise InputError(
                    f"No patient was seen at {self.label(at)}, so nothing says what its outcomes "
                    "are like. Leave that visit out."
                )
            rank, status = self.rank[patients, at], self.status[patients, at]
            earlier = np.array(varying if lags is None else varying[-lags:], dtype=int)
            visit = Visit(
                self.label(at), patients, rank, status, Levels.of(rank, status), self._basis(at),
                earlier,
            )  # fmt: skip
            self._check_size(visit, at)
            self.check_covered(
                at, self.covariates.exog[(self.planned.present | self.imputed)[:, at]]
            )
            if len(visit.levels) > 1:
                varying.append(at)
            yield visit

    def cautions(self) -> Iterator[Caution]:
        """Warn if there is nothing to impute, or little to impute from."""
        if not self.imputed.any():
            yield Caution("No visit was missed, so nothing is imputed.", CPMGEEWarning)
        seen, imputed = self.planned.seen.sum(axis=0), self.imputed.sum(axis=0)
        if thin := np.flatnonzero(imputed > _MOST_IMPUTED * seen).tolist():
            counts = (f"{imputed[at]:,} from {seen[at]:,} at {self.label(at)}" for at in thin)
            yield Caution(
                f"Most values are imputed from a few: {', '.join(counts)}. The results there rest "
                "on the model far more than on data. Leave out a visit that was not planned for "
                "everyone.",
                CPMGEEWarning,
            )

    def check_covered(self, at: int, exog: Array) -> None:
        """Refuse rows of the design that are unlike every patient seen at a visit."""
        basis = self._basis(at)
        away = exog - self.covariates.exog[self.planned.seen[:, at]].mean(axis=0)
        away -= away @ basis @ basis.T
        if np.abs(away).max(initial=0.0) > 1e-6:
            names = self.covariates.slope_names
            direction = self.covariates.scaling.transform @ away[np.abs(away).sum(axis=1).argmax()]
            sizes = np.abs(direction) * self.baseline.exog.std(axis=0)
            involved = [name for name, size in zip(names, sizes, strict=True) if size > 1e-6]
            raise InputError(
                f"The patients seen at {self.label(at)} say nothing about the slope of "
                f"{quoted(involved)}, which those who missed it need: a category has no one left. "
                "Merge it with another, remove the term, or leave that visit out."
            )

    def completed(self, donors: Array) -> pd.DataFrame:
        """Return the long table in which each cell has the outcome of its (N, T) donor patient."""
        data, count = self.planned.data, len(self.planned.visits)
        source = (donors * count + np.arange(count)).ravel()
        kept = np.flatnonzero(self.planned.seen | self.imputed)
        table = data.take(kept).reset_index(drop=True)
        for name in filter(None, [self.planned.outcome, self.options["censored"]]):
            column = data[name].take(source[kept]).reset_index(drop=True)
            table[name] = column.astype(self.planned.whole.get(name, column.dtype))
        table[MARK] = self.imputed.ravel()[kept]
        return table

    def _basis(self, at: int) -> Array:
        """Return the (p, r) directions in which the covariates vary among those seen at a visit."""
        exog = self.covariates.exog[self.planned.seen[:, at]]
        exog = exog - exog.mean(axis=0)
        values, vectors = np.linalg.eigh(exog.T @ exog / len(exog))
        return vectors[:, values > 1e-10]

    def _check_size(self, visit: Visit, at: int) -> None:
        needed = max(_LEAST_PATIENTS, _PATIENTS_A_SLOPE * visit.n_slopes)
        if len(visit.patients) >= needed:
            return
        seen, count = self.planned.seen, len(visit.patients)
        if seen.sum() < self.planned.present.sum() / 2:
            raise InputError(
                f"The times in {self.planned.visits.name!r} do not look like planned visits: there "
                f"are {seen.shape[1]}, of which a patient has {seen.sum(axis=1).mean():.1f} on "
                f"average, and {self.label(at)} has only {count} of the patients. {NOT_PLANNED}"
            )
        advice = "Leave that visit out or, if it was not planned, move its rows to one that was."
        if count >= max(_LEAST_PATIENTS, self.planned.present[:, at].sum() / 2):
            advice = "Use fewer terms or fewer earlier visits, as with lags=1, or leave it out."
        raise InputError(
            f"Too few patients were seen at {self.label(at)}: {count}, where a model with "
            f"{visit.n_slopes} slopes needs {needed}. {advice}"
        )


def _baseline_variables(
    formula: Formula, frame: Frame, planned: PlannedVisits, caller: Mapping[str, Any]
) -> list[str]:
    """Return the columns that the right side reads, if each patient has one value of each."""
    read = {name for code in formula.factors for name in expression(code).values}
    variables = [name for name in formula.resolve(frame, caller)[0] if name in read]
    for name in variables:
        if name in (planned.visits.name, planned.outcome):
            raise InputError(
                f"Leave {name!r} out of the right side, which is for baseline covariates. Each "
                "visit has a model of its own, which already has the earlier outcomes."
            )
        column = patient_column(name, frame, planned)
        if column.hasnans:
            raise InputError(
                f"The covariate {name!r} is missing for {column.isna().sum():,} of the patients: "
                f"{quoted(column.index[column.isna()])}. Only outcomes are imputed. In a "
                "randomised trial, fill in its overall mean or a category for 'unknown'."
            )
    return variables


def patient_column(name: str, frame: Frame, planned: PlannedVisits) -> pd.Series:
    """Return each patient's value of a column, or refuse one that changes."""
    if name in planned.patients:
        return planned.patients[name]
    if name not in frame:
        raise frame.unknown(name)
    patient = np.arange(len(planned.data)) // len(planned.visits)
    values = Frame(planned.data).column(name).groupby(patient).nunique()
    raise InputError(
        f"{name!r} changes between the visits of patient "
        f"{planned.patients.index[values.argmax()]}, so it is not known at a missed visit. Give "
        "each patient one value, such as that at baseline."
    )


def _check_flags(flags: pd.Series, outcomes: pd.Series) -> None:
    read_status(flags.dropna())
    plausibility.check_flags(flags, outcomes.notna().to_numpy())
    if count := (flags.isna() & outcomes.notna()).sum():
        raise InputError(
            f"censored is blank in {count:,} rows that have an outcome. Fill in their flags, or "
            "blank those outcomes too."
        )


def _outcomes(planned: PlannedVisits, censored: str | None) -> tuple[Outcome, Array, Array]:
    """Return the outcome, with each cell's rank and status."""
    seen = Frame(planned.data[planned.seen.ravel()])
    column = seen.column(planned.outcome)
    rank, status = np.zeros(planned.seen.shape, dtype=np.intp), np.full(planned.seen.shape, MISSED)
    outcome, rank[planned.seen] = Outcome.read(column, planned.outcome, None, None)
    status[planned.seen] = MEASURED if censored is None else read_status(seen.column(censored))
    if len(Levels.of(rank[planned.seen], status[planned.seen])) < 2:
        raise InputError(f"The outcome {outcome.name!r} is constant. A model needs two levels.")
    plausibility.check_values(column[status[planned.seen] == MEASURED], f"Column {outcome.name!r}")
    plausibility.check_sides(outcome.values[rank], status)
    return outcome, rank, status


def _up_to(until: str, frame: Frame, planned: PlannedVisits) -> Array:
    """Mark the (N, T) visits that are not past each patient's end. A blank is no end."""
    ends = tidying.tidy(patient_column(until, frame, planned), until)
    visits, known = pd.Series(planned.visits), ends.notna().to_numpy()
    before = np.ones(planned.seen.shape, dtype=bool)
    if not known.any():
        return before
    ends = tidying.take(ends, np.flatnonzero(known))
    if tidying.is_categorical(visits) and visits.cat.categories.dtype.kind not in "iufmM":
        times, last = np.arange(len(visits)), tidying.find_labels(visits, ends)
        alike = bool((last >= 0).all())
    else:
        both = [tidying.tidy(np.asarray(one), until) for one in (visits, ends)]
        kinds = {one.dtype.kind if one.dtype.kind in "mM" else "number" for one in both}
        alike = len(kinds) == 1
        times, last = (tidying.numbers(one, f"{until!r} (until)") for one in both)
    if not alike:
        raise InputError(
            f"until must be in the units of time, whose visits are {quoted(visits)}; but {until!r} "
            f"holds {quoted(ends.unique())}."
        )
    before[known] = times <= last[:, None] + 1e-9 * np.ptp(read_times(visits))
    if count := (planned.seen & ~before).sum():
        warn(
            f"{count:,} outcomes were seen at visits past {until!r}, and are kept. Check that it "
            f"is in the units of {planned.visits.name!r}."
        )
    return before
