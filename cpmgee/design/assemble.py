"""Choose the rows, and put the outcome, covariates and clusters together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.core.levels import MISSED, Levels
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import CovStruct
from cpmgee.design import columns as tidying
from cpmgee.design import grouping
from cpmgee.design.covariates import Covariates, required
from cpmgee.design.formula import Formula, expression
from cpmgee.design.frame import Frame
from cpmgee.design.grouping import Grouping
from cpmgee.design.matrix import MatrixBuilder, Variables, evaluate
from cpmgee.design.outcome import Outcome, read_status
from cpmgee.design.scaling import Scaling
from cpmgee.exceptions import InputError, check_choice, quoted, warn

#: The options that have a value for each row.
_ROLES = ("groups", "time", "weights", "offset", "censored")


@dataclass(frozen=True)
class Design:
    """The labels and scales around a sample.

    Attributes
    ----------
    outcome : Outcome
    covariates : Covariates
    index : pandas.Index
        The labels of the rows with an outcome, in the caller's order.
    rows : (nobs,) int
        Where each of those stands in the sample.
    group_labels : pandas.Index
    visits : pandas.Index or None
    mean_weight : float
        What the weights were divided by.
    n_dropped : int
        Rows lost to missing values.
    notes : list of str
        What the summary should say about the data.
    time_name : str or None
    times : pandas.Series or None
        The times of the rows with an outcome, if the caller gave any.
    source : (Frame, (nobs,) int) or None
        The caller's whole table, and where those rows stand in it. It is never saved.
    """

    outcome: Outcome
    covariates: Covariates
    index: pd.Index
    rows: Array
    group_labels: pd.Index
    visits: pd.Index | None
    mean_weight: float
    n_dropped: int
    notes: list[str]
    time_name: str | None = None
    times: pd.Series | None = None
    source: tuple[Frame, Array] | None = None

    def column(self, given: Any, role: str) -> pd.Series:
        """Return a column of the data, or an array along it, at the rows with an outcome."""
        variables = self.covariates.variables
        if isinstance(given, str) and given in variables:
            return tidying.settle(variables[given], self.covariates.order[self.rows])
        if isinstance(given, str) and given == self.time_name and self.times is not None:
            return self.times
        if self.source and (isinstance(given, str) or np.shape(given) != self.rows.shape):
            return tidying.settle(self.source[0].argument(given, role), self.source[1])
        if isinstance(given, str):
            known = quoted(filter(None, dict.fromkeys([self.time_name, *variables])), 12)
            raise InputError(
                f"A loaded fit holds only the columns that it used ({known or 'none'}), and "
                f"{given!r} is not one. Pass the column itself as {role}."
            )
        column = Frame(pd.DataFrame(index=self.index), "the fit").argument(given, role)
        return tidying.settle(column, np.arange(len(column)))


@dataclass(frozen=True)
class DataOptions:
    """The options of `cpmgee` that say how to read the data, as the user gave them."""

    groups: Any = None
    time: Any = None
    weights: Any = None
    offset: Any = None
    censored: Any = None
    subset: Any = None
    missing: str = "drop"
    bins: int | None = None
    decimals: int | None = None

    def __post_init__(self) -> None:
        if self.bins is not None:
            options.check_count("bins", self.bins, 2)
        if self.decimals is not None:
            options.check_count("decimals", self.decimals)
        if self.bins is not None and self.decimals is not None:
            raise InputError("Give bins or decimals, not both: each is a way to merge outcomes.")
        if self.censored is not None and (self.bins is not None or self.decimals is not None):
            raise InputError(
                "bins and decimals could move a value across a detection limit. Leave them out: "
                "the scores method needs neither."
            )


def assemble(
    formula: Formula, frame: Frame, caller: Any, given: DataOptions, structure: CovStruct
) -> tuple[Design, Sample]:
    """Build the design and the sample. ``caller`` holds the names visible to the formula."""
    bins, decimals = given.bins, given.decimals
    arguments = {role: value for role in _ROLES if (value := getattr(given, role)) is not None}
    columns, names = formula.resolve(frame, caller)
    extras = {role: frame.argument(value, role) for role, value in arguments.items()}
    named = {role: value for role, value in arguments.items() if isinstance(value, str)}
    selection = _Selection(frame.subset(given.subset), given.missing)
    extras.setdefault("groups", pd.Series(np.arange(len(frame))))
    if "time" not in extras:
        extras["time"] = grouping.positions(extras["groups"], selection.kept)
    if "weights" in extras:
        selection.set_aside_missed(extras["weights"], structure.correlated)
    for role, column in extras.items():
        label = f"{named[role]!r} ({role})" if role in named else role
        selection.drop(label, column.isna().to_numpy(), outcome=role == "censored")
    for name in required([formula.outcome], columns):
        selection.drop(repr(name), columns[name].isna().to_numpy(), outcome=True)
    for name in required(formula.factors, columns):
        selection.drop(repr(name), columns[name].isna().to_numpy())

    # Transformations can make missing values too, and then categories and knots are learnt again.
    while True:
        selection.drop_unobserved_clusters(extras["groups"])
        rows, observed = selection.rows(), selection.rows(observed=True)
        response = _response(formula, names, columns, observed)
        variables = _variables(formula, columns, rows)
        undefined = {formula.label(formula.outcome): observed[response.isna().to_numpy()]}
        for code in (code for factor in formula.factors for code in expression(factor).memorised):
            if not any(map(len, undefined.values())):
                value = pd.DataFrame(evaluate(code, names, variables))
                tidying.numbers(value.iloc[:, 0], f"The term {code!r}")
                undefined[code] = rows[value.isna().any(axis=1).to_numpy()]
        if not any(map(len, undefined.values())):
            builder = MatrixBuilder(formula, names, variables)
            matrix = builder.build(variables)
            undefined = {label: rows[mask] for label, mask in variables.undefined.items()}
        if not selection.drop_undefined(undefined):
            break

    extras = {role: tidying.settle(column, rows) for role, column in extras.items()}
    groups = Grouping.of(extras["groups"], extras["time"], structure)
    order, seen = groups.order, ~selection.missed[rows]
    outcome, observed_rank = Outcome.read(response, formula.label(formula.outcome), bins, decimals)
    rank, status = np.zeros(len(rows), dtype=np.intp), np.full(len(rows), MISSED, dtype=np.int8)
    rank[seen] = observed_rank
    status[seen] = read_status(extras["censored"][seen]) if "censored" in extras else 0
    levels = Levels.of(rank, status)
    if len(levels) < 2:
        merged = len(outcome.values) > 1 or bins or decimals is not None
        cause = "rounding, binning or censoring has left" if merged else "it has"
        raise InputError(
            f"The outcome {outcome.name!r} is constant in the rows used: {cause} the one level "
            f"{outcome.labels(levels)[0]}. A model needs at least two."
        )

    terms = list(builder.term_slices.values())
    scaling = Scaling.fit(matrix if seen.all() else matrix[seen], builder.column_names, terms)
    in_order = (np.diff(order) > 0).all()
    exog = scaling.apply(matrix if in_order else matrix[order])
    del matrix
    offset = weights = offset_name = None
    offset_centre, mean_weight = 0.0, 1.0
    if "offset" in extras:
        offset = tidying.numbers(extras["offset"], "offset")[order]
        offset_name = named.get("offset", "offset")
        offset_centre = float(np.median(offset))
        offset = offset - offset_centre
    if "weights" in extras:
        weights = tidying.numbers(extras["weights"], "weights")[order]
        mean_weight = float(weights.sum() / seen.sum())
        weights = weights / mean_weight

    sample = Sample(exog, offset, weights, rank[order], status[order], levels, groups.clusters)
    covariates = Covariates(
        formula, names, variables, order, builder.column_names, builder.term_slices, scaling, exog,
        offset_name, offset_centre,
    )  # fmt: skip
    vars(covariates)["builder"] = builder
    place = np.empty(len(rows), dtype=np.intp)
    place[order] = np.arange(len(rows))
    notes = [*selection.notes(), *_design_notes(builder, scaling)]
    if bins is not None:
        notes.append("The outcomes were replaced by the medians of their bins.")
    elif outcome.rounding:
        notes.append(f"The outcomes were rounded to steps of {outcome.rounding:g}.")
    time_name = named.get("time", "time") if "time" in arguments else None
    times = tidying.settle(extras["time"], np.flatnonzero(seen)) if time_name else None
    design = Design(
        outcome, covariates, frame.index[observed], place[seen], groups.labels, groups.visits,
        mean_weight, sum(selection.dropped.values()), notes, time_name, times,
        (frame.snapshot(), observed),
    )  # fmt: skip
    return design, sample


class _Selection:
    """The rows still in the fit, and why the others left.

    A row of weight zero is a missed visit. Under a working correlation it stays, without
    an outcome; otherwise it goes at once.
    """

    def __init__(self, kept: Array, missing: str) -> None:
        self.kept, self.missed = kept.copy(), np.zeros(len(kept), dtype=bool)
        self.dropped: dict[str, int] = {}
        self._missing = check_choice("missing", missing, ("drop", "raise"))

    def rows(self, observed: bool = False) -> Array:
        rows = np.flatnonzero(self.kept & ~self.missed if observed else self.kept)
        if not len(rows):
            causes = [f"{count:,} lack {label}" for label, count in self.dropped.items()]
            causes += [f"{self.missed.sum():,} have weight 0"] * bool(self.missed.any())
            raise InputError(
                f"No rows are left to fit: {', '.join(causes) or 'the data or subset is empty'}."
            )
        return rows

    def set_aside_missed(self, column: pd.Series, keep: bool) -> None:
        rows = np.flatnonzero(self.kept & column.notna().to_numpy())
        weights = tidying.numbers(tidying.settle(column, rows), "weights")
        if (weights < 0).any():
            raise InputError(
                f"weights must not be negative, but {(weights < 0).sum():,} are; the least is "
                f"{weights.min():g}."
            )
        self.missed[rows[weights == 0]] = True
        self.kept &= keep | ~self.missed

    def drop(self, label: str, missing: Array, outcome: bool = False) -> None:
        missing = missing & self.kept & ~(self.missed & outcome)
        if not (count := int(missing.sum())):
            return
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

    def drop_undefined(self, undefined: dict[str, Array]) -> bool:
        """Drop rows where a term came out missing, and say whether there were any."""
        before = self.kept.sum()
        for label, rows in undefined.items():
            if len(rows):
                self.drop(repr(label), np.bincount(rows, minlength=len(self.kept)) > 0)
                warn(
                    f"{label!r} is not defined (NaN) in {len(rows):,} rows whose data are "
                    "complete; they are dropped."
                )
        return bool(self.kept.sum() < before)

    def drop_unobserved_clusters(self, groups: pd.Series) -> None:
        if (self.kept & self.missed).any():
            self.kept &= groups.isin(groups[self.kept & ~self.missed]).to_numpy()

    def notes(self) -> list[str]:
        notes = []
        if self.dropped:
            causes = ", ".join(f"{count:,} in {label}" for label, count in self.dropped.items())
            notes.append(f"Rows dropped for missing values: {causes}.")
        if count := self.missed.sum():
            notes.append(f"{count:,} rows of weight 0 are not counted among the rows used.")
        return notes


def _response(
    formula: Formula, names: Mapping[str, Any], columns: Mapping[str, pd.Series], rows: Array
) -> pd.Series:
    part, label = expression(formula.outcome), f"The outcome {formula.label(formula.outcome)!r}"
    variables = Variables.of(columns, part.values, rows)
    if part.bare:
        return variables[part.bare]
    _check_text(formula.outcome, variables)
    column = tidying.tidy(evaluate(formula.outcome, names, variables), label)
    if len(column) != len(rows):
        raise InputError(f"{label} has {len(column):,} values for {len(rows):,} rows.")
    return tidying.settle(column, np.arange(len(rows)))


def _variables(formula: Formula, columns: Mapping[str, pd.Series], rows: Array) -> Variables:
    used = [name for code in formula.factors for name in expression(code).values]
    variables = Variables.of(columns, used, rows)
    for name, column in variables.items():
        if tidying.is_text(column):  # A saved fit must hold no text from the rows left out.
            variables[name] = pd.Series(tidying.used_categories(column), name=column.name)
    for code in formula.factors:
        _check_text(code, variables)
    return variables


def _check_text(code: str, variables: Variables) -> None:
    """Look over the text columns that some code uses, unless it treats them as text."""
    part = expression(code)
    signs = (".str", "astype", "to_numeric", "==", "isin", ".map")
    if "C" not in part.calls and not any(sign in code for sign in signs):
        for name in part.values:
            if name in variables and tidying.is_text(variables[name]):
                tidying.check_labels(variables[name], name)


def _design_notes(builder: MatrixBuilder, scaling: Scaling) -> list[str]:
    absorbed = np.delete(np.array(builder.column_names, dtype=object), scaling.kept).tolist()
    absorbed += [name for name, span in builder.term_slices.items() if span.start == span.stop]
    notes = [f"Absorbed by the intercepts, as a constant: {quoted(absorbed)}."] if absorbed else []
    if builder.in_days:
        notes.append(f"Dates and durations enter in days: {quoted(builder.in_days)}.")
    return notes
