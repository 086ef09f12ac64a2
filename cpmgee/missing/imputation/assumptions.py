"""What is assumed of each patient after leaving, as a shift of the latent outcomes drawn at random.

The rules are those of Carpenter, Roger and Kenward (2013). The arms share their slopes on the
earlier visits, so each rule changes only the mean of the draws. See the method page.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.sample import padded
from cpmgee.design import columns as tidying
from cpmgee.design.frame import Frame
from cpmgee.exceptions import InputError, check_choice, quoted, warn
from cpmgee.formats.text import short
from cpmgee.missing.imputation.draws import Imputation
from cpmgee.missing.imputation.trial import Trial, patient_column

AT_RANDOM, JUMP, COPY, INCREMENTS = RULES = (
    "missing_at_random",
    "jump_to_reference",
    "copy_reference",
    "copy_increments",
)
#: Two visits' transformations are compared at this many outcomes, less those in either's tails.
_CUTS, _TAIL = 200, 0.05


@dataclass(frozen=True)
class Assumptions:
    """The rules and deltas of N patients at T visits.

    Attributes
    ----------
    rule : (N,) int
        Each patient's place in `RULES`.
    to_reference : (N, p)
        What the reference would add to each patient's row of the design.
    delta : (N, T)
        In latent standard deviations.
    words : tuple of str
        The assumptions in the order in which they were made.
    """

    rule: Array
    to_reference: Array
    delta: Array
    words: tuple[str, ...] = ()

    @classmethod
    def at_random(cls, trial: Trial) -> Assumptions:
        """Return the assumption that those who left went on as those like them who stayed."""
        exog = trial.covariates.exog
        return cls(np.zeros(len(exog), dtype=int), np.zeros(exog.shape), np.zeros(trial.rank.shape))

    def with_rule(self, trial: Trial, name: str, reference: Any, chosen: Chosen) -> Assumptions:
        """Give the chosen patients a rule, in place of the one that they had."""
        name = check_choice("rule", name, RULES)
        words, moves = name.replace("_", " "), np.zeros(self.to_reference.shape)
        if name != AT_RANDOM:
            moves = _reference_design(trial, reference) - trial.covariates.exog
            for at in np.flatnonzero(trial.left[chosen.mask].any(axis=0)).tolist():
                trial.check_covered(
                    at, (trial.covariates.exog + moves)[chosen.mask & trial.left[:, at]]
                )
            settings = ", ".join(f"{key} = {short(value)}" for key, value in reference.items())
            words = f"{words} ({settings})"
        elif reference is not None:
            raise InputError(f'"{AT_RANDOM}" has no reference. Leave reference= out.')
        return replace(
            self,
            rule=np.where(chosen.mask, RULES.index(name), self.rule),
            to_reference=np.where(chosen.mask[:, None], moves, self.to_reference),
            words=(*self.words, f"{words} for {chosen.words}"),
        )

    def with_delta(self, trial: Trial, delta: Any, chosen: Chosen) -> Assumptions:
        """Add a delta to any that the chosen patients had."""
        by_visit = _read_delta(delta, trial.planned.visits)
        sizes = by_visit if np.ptp(by_visit) else by_visit[:1]
        words = f"a delta of {', '.join(map(short, sizes))} latent SDs for {chosen.words}"
        total = self.delta + np.outer(chosen.mask, by_visit)
        return replace(self, delta=total, words=(*self.words, words))

    def shifts(self, trial: Trial, imputation: Imputation, error_sd: float) -> Array:
        """Return what the assumptions add to one imputation's latent outcomes, (N, T)."""
        after, total = ~trial.planned.present, imputation.total_effects
        spread = error_sd * np.linalg.norm(total, axis=1)
        direct = self.to_reference @ imputation.slopes.T
        gap = direct @ total.T  # The reference's latent mean, less the patient's own.
        shift = self.delta * spread
        for rule in np.unique(self.rule):
            who = self.rule == rule
            if RULES[rule] == JUMP:
                shift[who] += gap[who]
            elif RULES[rule] == COPY:
                shift[who] += (direct * after)[who] @ total.T
            elif RULES[rule] == INCREMENTS:
                last = trial.planned.present[who].sum(axis=1) - 1
                kept = np.where(last >= 0, gap[np.flatnonzero(who), last], 0.0)
                shift[who] += gap[who] - kept[:, None] * _units(trial, imputation, spread)[last]
        return shift * after


@dataclass(frozen=True)
class Chosen:
    """Some of the N patients, and the words for them."""

    mask: Array
    words: str

    @classmethod
    def read(cls, trial: Trial, where: Any, caller: Mapping[str, Any]) -> Chosen:
        """Read the ``where`` of `ImputedVisits.assuming`."""
        patients = trial.planned.patients
        if where is None:
            return cls(np.ones(len(patients), dtype=bool), "all who left")
        if isinstance(where, str):
            picked, words = _evaluated(trial, where, caller), f"those who left with {where}"
        else:
            picked, words = where(patients.copy()) if callable(where) else where, ""
            if not (isinstance(picked, pd.Series) and picked.index.isin(patients.index).all()):
                raise InputError(
                    "where must be a condition such as \"arm == 'drug'\", or booleans indexed by "
                    "the patients' ids, as visits.patients is."
                )
            picked = Frame(patients, "patients").argument(picked, "where")
        column = tidying.tidy(picked, "where") if np.ndim(picked) == 1 else None
        if column is None or column.dtype.kind != "b":
            raise InputError(f"where must be true or false of each patient, and {where!r} is not.")
        mask = column.to_numpy(dtype=bool, na_value=False)
        if not mask.any():
            raise InputError(
                "where picks no patient. Check its spelling against the values in visits.patients."
            )
        if not (count := trial.left[mask].any(axis=1).sum()):
            warn("None of the patients that where picks has left, so no imputed value changes.")
        return cls(mask, words or f"{count:,} chosen patients who left")


def _evaluated(trial: Trial, where: str, caller: Mapping[str, Any]) -> Any:
    """Evaluate a condition on the table of patients, as `pandas.DataFrame.query` would."""
    planned = trial.planned
    try:
        table = planned.patients.reset_index(drop=True)
        return table.eval(where, engine="python", local_dict=dict(caller), global_dict={})
    except (NameError, SyntaxError, TypeError, ValueError) as error:
        if isinstance(error, NameError) and str(error).startswith("name '"):
            patient_column(str(error).split("'")[1], Frame(planned.data), planned)
        raise InputError(f"where={where!r} cannot be evaluated: {error}.") from error


def _reference_design(trial: Trial, reference: Any) -> Array:
    """Return the (N, p) design with every patient given the reference's values."""
    if not (isinstance(reference, Mapping) and reference):
        raise InputError(
            'This rule needs the arm to refer to, as in reference={"arm": "placebo"}; it is '
            f"{reference!r}."
        )
    covariates, columns = trial.covariates, dict(trial.covariates.variables)
    for name, value in reference.items():
        covariates.check_name(name)
        known = covariates.observed_values(name)
        (place,) = tidying.find_labels(known, [value if np.ndim(value) == 0 else str(value)])
        if place < 0:
            raise InputError(
                f"No patient has {name} = {value!r}, so it cannot be the reference. The values "
                f"are {quoted(known, 10)}."
            )
        example = np.argmax((columns[name] == known[place]).to_numpy())
        columns[name] = tidying.take(columns[name], np.full(len(columns[name]), example))
    return covariates.design_rows(pd.DataFrame(columns)).exog


def _read_delta(delta: Any, visits: pd.Index) -> Array:
    """Return the delta at each visit, from one number, a list or a dict."""
    given = delta
    if isinstance(delta, Mapping | pd.Series):
        delta = dict(delta)
        places = tidying.find_labels(visits, delta)
        if (places < 0).any():
            raise InputError(
                f"delta names {quoted(delta)}, but the visits are {quoted(visits, 12)}."
            )
        by_place = dict(zip(places, delta.values(), strict=True))
        delta = [by_place.get(at, 0.0) for at in range(len(visits))]
    values = np.asarray(delta)
    numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
    if not numeric or values.shape not in ((), visits.shape):
        raise InputError(
            f"delta must be a number, a list of one for each of the {len(visits)} visits, or a "
            f"dict by visit; it is {given!r}."
        )
    return np.broadcast_to(values.astype(float), visits.shape)


def _units(trial: Trial, imputation: Imputation, spread: Array) -> Array:
    """Return how long a latent unit of one visit (row) is at another (column), (T, T).

    It is the ratio of their transformations' slopes, over the outcomes that are common at both. If
    they have too few of those, one visit's standard deviation is taken to be the other's.
    """
    seen = trial.planned.seen
    ranks = np.sort(trial.rank[seen])
    cuts = ranks[np.linspace(0, len(ranks) - 1, _CUTS).astype(int)]
    heights, common = np.zeros((2, len(spread), _CUTS))
    for at, model in enumerate(imputation.models):
        own = np.sort(trial.rank[seen[:, at], at])
        under = np.searchsorted(own, cuts, "right") / len(own)
        height = padded(model.intercepts)[np.searchsorted(model.levels.last, 2 * cuts, "right")]
        common[at] = np.isfinite(height) & (under > _TAIL) & (under < 1 - _TAIL)
        heights[at] = np.where(common[at], height, 0.0)
    # The variance of each row's transformation, over the outcomes that it shares with each column.
    counts = np.maximum(common @ common.T, 1)
    variance = heights**2 @ common.T / counts - (heights @ common.T / counts) ** 2
    enough = variance > np.maximum(np.diag(variance)[:, None] / 10, 1e-9)
    enough &= enough.T
    squares = np.divide(variance.T, variance, out=np.outer(1 / spread, spread) ** 2, where=enough)
    return np.sqrt(squares)
