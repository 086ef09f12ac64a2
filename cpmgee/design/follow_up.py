"""Each patient's follow-up: who died, and when each was last seen, matched to their visits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.design import columns as tidying
from cpmgee.design.columns import kinds
from cpmgee.design.evaluation import Scope, evaluate
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.design.grouping import read_groups
from cpmgee.design.record import Design
from cpmgee.exceptions import InputError, quoted


@dataclass(frozen=True)
class FollowUp:
    """The P patients of a study, among them any who have no visit.

    Attributes
    ----------
    ids : dict of pandas.Series
        Their ids at each level of the clusters, outermost first.
    columns : dict of pandas.Series
        The variables of the model of survival; and those of the living, where the table has them.
    variables : list of str
        The covariates of survival, with its ``strata``.
    strata : str or None
    end : (P,) float
        The time of death or of last contact.
    died : (P,) bool
    """

    ids: dict[str, pd.Series]
    columns: dict[str, pd.Series]
    variables: list[str]
    strata: str | None
    end: Array
    died: Array

    @cached_property
    def stratum(self) -> tuple[Array, pd.Index]:
        """Each patient's stratum of survival, and the strata's labels."""
        if self.strata is None:
            return np.zeros(len(self.end), np.intp), pd.Index([None])
        return tidying.sorted_codes(self.columns[self.strata])

    @cached_property
    def has_deaths(self) -> Array:
        """Whether anyone died in each stratum. Only those that have deaths are fitted."""
        return np.bincount(self.stratum[0], self.died) > 0

    def patients_of(self, design: Design, sample: Sample) -> Array:
        """Return the patient that each of a fit's innermost clusters is."""
        first = sample.clusters.innermost.starts[:-1]
        own = [design.group_labels[sample.clusters.index[first]], *design.inner_ids.values()]
        ours, theirs = _keys(self.ids.values()), _keys(own)
        if (found := ours.get_indexer(theirs)).min() < 0:
            lacking, held = (
                quoted(one[0] if len(one) == 1 else one for one in keys[:3])
                for keys in (theirs[found < 0], ours)
            )
            raise InputError(
                f"The ids do not match: the table of deaths lacks {(found < 0).sum():,} of the "
                f"fit's {len(found):,} patients, such as {lacking}, and has ids such as {held}. "
                "Give every patient, dead or not, with ids of the same type."
            )
        return found

    def label(self, patient: int) -> str:
        """Name a patient for a message."""
        return ":".join(str(one.iloc[patient]) for one in self.ids.values())


def read_follow_up(
    formula: Formula, frame: Frame, event: Any, groups: Any, strata: Any, design: Design,
    caller: Mapping[str, Any],
) -> FollowUp:  # fmt: skip
    """Read a table with a row for each patient, or one that is constant within patients.

    ``design`` is that of the fit to the living.
    """
    if not (strata is None or isinstance(strata, str)):
        raise InputError("strata must name a column of the table of deaths.")
    ids, (columns, names) = read_groups(frame, groups), formula.resolve(frame, caller)
    end = evaluate(formula.outcome, Scope(columns, len(frame), names)).value
    if not isinstance(end, pd.Series) or end.dtype.kind == "M":
        raise InputError(
            f"{formula.outcome!r} must be one column with the time from entry to death or last "
            "contact, and not dates. Give the fit its time= from entry too."
        )
    columns |= {strata: frame.column(strata, "strata")} if strata else {}
    given = {**ids, **columns, formula.outcome: end, "event": frame.argument(event, "event")}
    for name, column in given.items():
        if column.hasnans:
            raise InputError(
                f"{name!r} is missing in {column.isna().sum():,} rows of the table of deaths. "
                "Leaving those patients out would bias the share dead: fill them in."
            )
    patient = kinds(list(ids.values()))
    first = np.unique(patient, return_index=True)[1]
    for name, column in given.items():
        codes = pd.factorize(column)[0]
        if (changes := codes != codes[first][patient]).any():
            who = ":".join(str(one.iloc[changes.argmax()]) for one in ids.values())
            raise InputError(
                f"{name!r} changes within patient {who}. The model of survival has one row a "
                "patient: give the final time and event, and each covariate's value at entry."
            )
    covariates = design.covariates
    living = [*covariates.variables, covariates.offset_name, design.options.get("weights")]
    optional = {name: frame.column(name) for name in living if name and name in frame}
    if design.time_name in frame:  # A patient with no outcome has the covariates of the first row.
        order = np.argsort(
            pd.factorize(frame.column(design.time_name), sort=True)[0], kind="stable"
        )
        first = order[np.unique(patient[order], return_index=True)[1]]
    read = [name for code in formula.factors for name in expression(code).values]
    return FollowUp(
        {name: tidying.take(one, first) for name, one in ids.items()},
        {name: tidying.take(one, first) for name, one in (optional | columns).items()},
        [name for name in dict.fromkeys([*read, strata]) if name in columns],
        strata,
        tidying.numbers(tidying.take(end, first), f"The time {formula.outcome!r}").astype(float),
        _read_event(tidying.take(given["event"], first)),
    )


def _keys(levels: Iterable[Any]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([np.asarray(one) for one in levels])


def _read_event(column: pd.Series) -> Array:
    advice = 'Give True or 1 for a death and False or 0 otherwise, as in data["status"] == 2.'
    numbers = tidying.numbers(column, "event", advice)
    if not np.isin(numbers, (0, 1)).all():
        raise InputError(f"event holds {quoted(np.unique(numbers))}. {advice}")
    return numbers.astype(bool)
