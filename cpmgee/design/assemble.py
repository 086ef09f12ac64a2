"""Evaluate the formula once, choose the rows, and put outcome, covariates and clusters together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array, take
from cpmgee.core.levels import MEASURED, MISSED, Levels
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import CovStruct
from cpmgee.design import columns as tidying
from cpmgee.design import grouping, plausibility
from cpmgee.design.covariates import Covariates
from cpmgee.design.evaluation import Factor, Scope, evaluate
from cpmgee.design.expression import NEIGHBOURS, expression
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.design.grouping import Grouping
from cpmgee.design.matrix import MatrixBuilder
from cpmgee.design.outcome import Outcome, read_status
from cpmgee.design.record import Design
from cpmgee.design.scaling import Scaling
from cpmgee.design.selection import Selection, read_counts
from cpmgee.design.strata import Strata
from cpmgee.design.terms import Terms
from cpmgee.exceptions import InputError, SizeLimitError, quoted

#: The options that have a value for each row.
_ROLES = ("groups", "time", "weights", "freq_weights", "offset", "censored", "strata")
#: What the role of each inner level of the clusters starts with.
_INNER = "groups: "
#: Up to this many rows, it costs little to repeat them before the design's size is known.
_FEW_COPIES = 100_000


@dataclass(frozen=True)
class DataOptions:
    """The options of `cpmgee` that say how to read the data, as the user gave them."""

    groups: Any = None
    time: Any = None
    weights: Any = None
    freq_weights: Any = None
    offset: Any = None
    censored: Any = None
    strata: Any = None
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
        if self.bins is not None and self.strata is not None:
            raise InputError(
                "bins would pool the outcomes of strata that each have their own scale. Leave it "
                "out: the scores method needs none."
            )
        if self.censored is not None and (self.bins is not None or self.decimals is not None):
            raise InputError(
                "bins and decimals could move a value across a detection limit. Leave them out: "
                "the scores method needs neither."
            )


def assemble(
    formula: Formula, frame: Frame, caller: Any, given: DataOptions, structure: CovStruct
) -> tuple[Design, Sample]:
    """Build the design and the sample. ``caller`` holds the names visible to the formula."""
    named = {role: value for role in _ROLES if isinstance(value := getattr(given, role), str)}
    ids = grouping.read_groups(frame, given.groups)
    scope, extras, source = _read(formula, frame, caller, given, ids)
    selection = Selection(scope.size, given.missing)
    response, factors = _evaluate(formula, scope, extras, named, selection, structure.correlated)
    rows, observed = (np.flatnonzero(selection.mask(flag)) for flag in (False, True))
    seen, strata, stratum, also = ~selection.missed[rows], None, None, {}
    if "strata" in extras:
        called = _strata_name(given.strata, scope)
        strata, stratum = Strata.of(called, extras["strata"], rows, seen)
        also = {called: extras["strata"]}
    n_unseen = _count_unseen(extras, observed)
    extras = {role: tidying.take(column, rows) for role, column in extras.items()}
    outer, *inner = ids or ["groups"]
    within = {name: extras[_INNER + name] for name in inner}
    groups = Grouping.of(
        extras["groups"], within, extras["time"], structure, extras.get("copy"), outer
    )
    order = groups.order

    status = np.full(len(rows), MISSED, dtype=np.int8)
    status[seen] = read_status(extras["censored"][seen]) if "censored" in extras else MEASURED
    name, rank = formula.label(formula.outcome), np.zeros(len(rows), dtype=np.intp)
    outcome, rank[seen] = Outcome.read(
        _response(response, observed), name, given.bins, given.decimals
    )
    if len(levels := Levels.of(rank, status, stratum)) < 2:
        merged = len(outcome.values) > 1 or given.bins or given.decimals is not None
        cause = "rounding, binning or censoring has left" if merged else "it has"
        raise InputError(
            f"The outcome {name!r} is constant in the rows used: {cause} the one level "
            f"{outcome.labels(levels)[0]}. A model needs at least two."
        )

    if strata:
        strata.check_levels(levels, name)
    if formula.scale_terms and np.diff(levels.starts).max() < 3:
        raise InputError(
            f"The outcome {name!r} has only two levels, from which a change in spread cannot be "
            "told from a shift. Leave out scale=."
        )

    builder = MatrixBuilder(formula, factors, rows)
    matrix = builder.build(factors, rows)
    try:
        scaling = _scaling(
            builder, matrix if seen.all() else matrix[seen], strata, take(stratum, seen)
        )
    except InputError as error:
        if cell := builder.empty_cell(factors, observed):
            raise InputError(
                f"An interaction has an empty cell: no row used has {cell}. Merge categories, or "
                f"remove the interaction. ({str(error).split('. ')[0]}.)"
            ) from None
        raise
    in_order = (np.diff(order) > 0).all()
    exog = scaling.apply(matrix if in_order else matrix[order])
    del matrix
    offset = weights = offset_name = None
    offset_centre, mean_weight = 0.0, 1.0
    if "offset" in extras:
        offset = tidying.numbers(extras["offset"], "offset")[order]
        offset_name, offset_centre = named.get("offset", "offset"), float(np.median(offset))
        offset = offset - offset_centre
        if "offset" not in named and "offset" in scope.columns:
            offset_name = "(offset)"  # A covariate has the usual name.
    if "weights" in extras:
        weights = tidying.numbers(extras["weights"], "weights")[order]
        mean_weight = float(weights.sum() / seen.sum())
        weights = weights / mean_weight
    covariates = Covariates(
        Terms.of(builder, factors, rows, also), order, builder.column_names, builder.term_slices,
        scaling, exog, offset_name, offset_centre, strata,
    )  # fmt: skip
    location, scale = np.hsplit(exog, [covariates.n_location])
    sample = Sample(
        location, offset, weights, rank[order], status[order], levels, groups.clusters,
        scale if scale.size else None, take(stratum, order),
    )  # fmt: skip
    _check_plausible(response, observed[status[seen] == MEASURED], covariates, extras)
    plausibility.check_sides(outcome.values[rank], status)
    place, index = order, frame.index
    if not in_order:
        place = np.empty(len(rows), dtype=np.intp)
        place[order] = np.arange(len(rows))
    if len(observed) < len(source) or given.subset is not None or given.freq_weights is not None:
        place, source = place[seen], source[observed]
        index = index[source]
    time_name = None if given.time is None else named.get("time", "time")
    design = Design(
        outcome, covariates, index, place, groups.labels,
        groups.visits, mean_weight, sum(selection.dropped.values()),
        [*selection.notes(), *groups.notes, *_notes(builder, scaling, outcome, given)], time_name,
        tidying.take(extras["time"], np.flatnonzero(seen)) if time_name else None,
        (frame.snapshot(), source), _named_options(named, given), n_unseen, groups.inner_ids,
    )  # fmt: skip
    return design, sample


def _count_unseen(extras: Mapping[str, pd.Series], observed: Array) -> int:
    """Count the innermost clusters that have none of these rows."""
    if len(observed) == len(extras["groups"]):
        return 0
    ids = [one for role, one in extras.items() if role.startswith(("groups", "copy"))]
    codes = pd.DataFrame({at: pd.factorize(one)[0] for at, one in enumerate(ids)})
    known = codes[(codes >= 0).all(axis=1)]
    return len(known.drop_duplicates()) - len(codes.iloc[observed].drop_duplicates())


def _named_options(named: Mapping[str, str], given: DataOptions) -> dict[str, Any]:
    """Return the options that pooled fits must share, and that the arrays do not show."""
    return {role: named[role] for role in ("groups", "weights") if role in named} | {
        "bins": given.bins,
        "freq_weights": given.freq_weights is not None,
    }


def _strata_name(given: Any, scope: Scope) -> str:
    """Return the name under which new rows give their stratum."""
    if isinstance(given, str):
        return given
    name = getattr(given, "name", None)
    return name if isinstance(name, str) and name not in scope.columns else "strata"


def _scaling(
    builder: MatrixBuilder, matrix: Array, strata: Strata | None, stratum: Array | None
) -> Scaling:
    """Scale the design. The strata absorb any term that reads nothing but their own variable."""
    formula, names = builder.formula, builder.column_names
    absorbable = [
        name
        for name, codes in formula.named.items()
        if strata and not formula.is_scale(name) and _reads_only(codes, strata.name)
    ]
    width = sum(not formula.is_scale(name) for name in names)
    return Scaling.of_model(matrix, names, builder.term_slices, width, stratum, absorbable)


def _reads_only(codes: tuple[str, ...], name: str) -> bool:
    parts = [expression(code) for code in codes]
    return all(name in (part.bare, *part.categorical) for part in parts)


def _read(
    formula: Formula,
    frame: Frame,
    caller: Mapping[str, Any],
    given: DataOptions,
    ids: Mapping[str, pd.Series],
) -> tuple[Scope, dict[str, pd.Series], Array]:
    """Return the formula's scope and the per-row options, after ``subset`` and any counts.

    The last result says which row of the frame each of their rows is.
    """
    columns, names = formula.resolve(frame, caller)
    arguments = {role: getattr(given, role) for role in _ROLES if role != "groups"}
    extras = {_INNER + name if place else "groups": ids[name] for place, name in enumerate(ids)}
    extras |= {
        role: frame.argument(one, role) for role, one in arguments.items() if one is not None
    }
    scope, source = Scope(columns, len(frame), names), np.flatnonzero(frame.subset(given.subset))
    copies = None
    if "freq_weights" in extras:
        for code in (formula.outcome, *formula.factors):
            if expression(code).functions & NEIGHBOURS:
                raise InputError(
                    f"{code!r} reads neighbouring rows, which freq_weights would repeat. Compute "
                    "it as a column beforehand."
                )
        counts = read_counts(extras, source)
        if counts.sum() > _FEW_COPIES:
            _check_size(formula, scope.take(source), counts)
        copies = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        source = np.repeat(source, counts)
    if copies is not None or len(source) < len(frame):
        scope = scope.take(source)
        extras = {role: tidying.take(column, source) for role, column in extras.items()}
    if (index := frame.index[source]).is_unique and index.nlevels == 1:
        scope = replace(scope, index=index)
    if copies is not None and "groups" in extras:
        extras["copy"] = pd.Series(copies)
    extras.setdefault("groups", pd.Series(source if copies is None else np.arange(len(source))))
    if "time" not in extras:
        extras["time"] = grouping.positions(
            [one for role, one in extras.items() if role.startswith(("groups", "copy"))]
        )
    return scope, extras, source


def _check_size(formula: Formula, scope: Scope, counts: Array) -> None:
    """Refuse a design that would be too large once these rows are repeated, before they are."""
    try:
        response = evaluate(formula.outcome, scope, learn_from=counts > 0)
        factors = {code: evaluate(code, scope, learn_from=counts > 0) for code in formula.factors}
        lacking = np.any([counts == 0, *(one.missing for one in (response, *factors.values()))], 0)
        terms = MatrixBuilder(formula, factors, np.flatnonzero(~lacking)).term_slices
    except SizeLimitError:
        raise
    except InputError:  # The fit itself will say what is wrong, and in how many rows.
        return
    widths = {name: span.stop - span.start for name, span in terms.items()}
    limits.check_design(widths, int(counts[~lacking].sum()))


def _evaluate(
    formula: Formula,
    scope: Scope,
    extras: Mapping[str, pd.Series],
    named: Mapping[str, str],
    selection: Selection,
    keep_missed: bool,
) -> tuple[Factor, dict[str, Factor]]:
    """Evaluate the outcome and each factor on all the rows, and drop those that lack anything."""
    if "weights" in extras:
        selection.set_aside_missed(extras["weights"], keep_missed)
    for role in [role for role in extras if role != "censored"]:
        label = f"{named[role]!r} ({role})" if role in named else role
        selection.drop(label, np.asarray(extras[role].array.isna()))

    def run(code: str, outcome: bool = False) -> Factor:
        part, mask = expression(code), selection.mask(outcome)
        for name in part.values if not (outcome and part.bare) and part.expects_numbers else ():
            if name in scope.columns and tidying.is_text(scope.columns[name]):
                tidying.refuse_numeric_text(scope.columns[name][mask], name)
        return evaluate(code, scope, learn_from=mask)

    response, label = run(formula.outcome, True), formula.label(formula.outcome)
    if (flags := extras.get("censored")) is not None:
        wanted = np.flatnonzero(selection.mask(True))
        read_status(tidying.take(flags, np.intersect1d(wanted, np.flatnonzero(flags.notna()))))
        plausibility.check_flags(tidying.take(flags, wanted), ~response.missing[wanted])
        flag = f"{named['censored']!r} (censored)" if "censored" in named else "censored"
        selection.drop(flag, flags.isna().to_numpy(), outcome=True)
    selection.drop_for(response, label, outcome=True)
    factors = {}
    for code in sorted(formula.factors, key=lambda code: bool(expression(code).functions)):
        factors[code] = run(code)
        selection.drop_for(factors[code], formula.label(code))
    selection.warn_of_losses(~response.missing, scope.columns)

    # Knots and centres come from the rows that are kept, which are known only now.
    while True:
        selection.drop_unobserved_clusters(extras["groups"])
        learners = [one for one in (response, *factors.values()) if one.memory.transforms]
        masks = [(one, selection.mask(one is response)) for one in learners]
        if not (stale := [(one, mask) for one, mask in masks if np.any(one.learnt_from != mask)]):
            return response, {code: factors[code] for code in formula.factors}
        for factor, mask in stale:
            factor.relearn(mask)
            selection.drop_for(factor, factor.part.code, outcome=factor is response)


def _response(response: Factor, rows: Array) -> pd.Series:
    """Return the outcome's column at these rows."""
    column, _ = response.value, response.needs()  # That refuses a table from outside the data.
    if np.ndim(column) == 2:
        column = tidying.tidy(column, f"The outcome {response.part.code!r}")
    column = tidying.take(column, rows)
    return pd.Series(pd.Categorical(column, response.coding.levels)) if response.coding else column


def _check_plausible(
    response: Factor, measured: Array, covariates: Covariates, extras: Mapping[str, pd.Series]
) -> None:
    """Warn of columns, in the rows used, that look like a mistake."""
    for role in (role for role in extras if role.startswith("groups")):
        plausibility.check_ids(extras[role])
    for role in sorted(extras.keys() & {"time", "offset"}):
        plausibility.check_values(extras[role], role)
    parts = [expression(code) for code in covariates.formula.factors]
    for name in (name for name in response.part.values if name in response.scope.columns):
        column = tidying.take(response.scope.columns[name], measured)
        plausibility.check_values(column, f"Column {name!r}")
    for name, column in covariates.variables.items():
        readers = [part for part in parts if name in part.values]
        if any(part.expects_numbers for part in readers):
            plausibility.check_values(column, f"Column {name!r}")
            plausibility.check_categories(column, f"Column {name!r}")
        elif any(part.matches_labels for part in readers):
            plausibility.check_labels(column, f"Column {name!r}", "value")


def _notes(
    builder: MatrixBuilder, scaling: Scaling, outcome: Outcome, given: DataOptions
) -> list[str]:
    """Return what the summary should say about the design and the outcome."""
    absorbed = np.delete(np.array(builder.column_names, dtype=object), scaling.kept).tolist()
    absorbed += [name for name, span in builder.term_slices.items() if span.start == span.stop]
    notes = {
        f"Absorbed by the intercepts, as a constant: {quoted(absorbed)}.": absorbed,
        f"Dates and durations enter in days: {quoted(builder.in_days)}.": builder.in_days,
        "The outcomes were replaced by the medians of their bins.": given.bins,
        f"The outcomes were rounded to steps of {outcome.rounding:g}.": outcome.rounding,
        "Rows and clusters are counted as often as freq_weights says.": given.freq_weights
        is not None,
    }
    return [note for note, applies in notes.items() if applies]
