"""The effects of one fit or of several, as a journal's table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.exceptions import InputError
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.text import interval, level_words, p_value, short
from cpmgee.inference.estimates import LOG
from cpmgee.questions.slopes import effects, wald
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.tables.labels import Labels


class _Row(NamedTuple):
    """A row: a reference if ``design`` is None, an effect if it is (p,), a joint test if (m, p)."""

    heading: str
    category: str
    design: Any
    is_scale: bool = False


def table(
    fits: Mapping[Any, Fitted], changes: Any, at: Any, labels: Labels, digits: int, alpha: float
) -> JournalTable:
    """Return the fits' effects side by side. A single fit named None gets no heading."""
    found, notes = {}, ["The effect of a numeric covariate is per unit, unless a change is given."]
    topics: dict[str, str] = {}
    shares = effects.shared_out(fits, changes), effects.shared_out(fits, at)
    for (name, fit), own, scene in zip(fits.items(), *shares, strict=True):
        by_topic = _rows(fit.covariates, own, scene, labels)
        rows = [row for own_rows in by_topic.values() for row in own_rows]
        topics |= {row.heading: topic for topic, own_rows in by_topic.items() for row in own_rows}
        found[name] = _written(fit, rows, digits, alpha)
        notes += _notes(fit, rows, labels)
    keys = list(dict.fromkeys(key for cells in found.values() for key in cells))
    firsts = sorted(topics, key=lambda heading: "\u00d7" in heading)
    order = list(dict.fromkeys([*(topics[heading] for heading in firsts), *topics]))
    keys.sort(key=lambda key: (order.index(topics[key[0]]), order.index(key[0])))
    totals = {name: counts(fit) for name, fit in fits.items()}
    keys += [(what, "") for what in dict.fromkeys(k for own in totals.values() for k in own)]
    columns = {}
    for name, fit in fits.items():
        cells = found[name] | {(what, ""): (count, "") for what, count in totals[name].items()}
        titles = f"{effects.effect_scale(fit).words} ({level_words(alpha)})", "P"
        for place, title in enumerate(titles):
            column = [cells.get(key, ("", ""))[place] for key in keys]
            columns[title if name is None else (name, title)] = column
    return JournalTable.of(keys, columns, notes)


def counts(fit: Fitted) -> dict[str, str]:
    """Return the numbers of rows and clusters, and of any imputations."""
    sizes = np.array([(len(one.design.rows), len(one.design.group_labels)) for one in fit.members])
    spans = (" to ".join(f"{one:,}" for one in sorted({min(own), max(own)})) for own in sizes.T)
    found = dict(zip(("Observations", "Clusters"), spans, strict=True))
    clusters = fit.members[0].sample.clusters
    inner = zip(clusters.names[1:], clusters.levels[1:], strict=True)
    found |= {f"Units of {name}": f"{len(units):,}" for name, units in inner}
    return found | ({"Imputations": str(len(sizes))} if len(sizes) > 1 else {})


def change_words(change: effects.Change, labels: Labels) -> tuple[str, str]:
    """Return the heading of a change, with its scene, and the change itself."""
    heading, scene = labels.name(change.variable), labels.settings(change.scene)
    start, end = (labels.value(change.variable, one) for one in change.ends)
    words = f"{end} vs {start}" if change.step is None else f"per {short(change.step)}"
    return f"{heading}, at {scene}" if scene else heading, words


def _rows(covariates: Covariates, changes: Any, at: Any, labels: Labels) -> dict[str, list[_Row]]:
    """Return the rows of each variable or term, in the formula's order with interactions last."""
    curved = {name for name in covariates.variables if _is_curved(covariates, name)}
    slopes, transform = SlopeName.of(covariates), covariates.scaling.transform
    units, formula = effects.slope_rows(covariates), covariates.formula
    factors, found = covariates.term_factors, dict[str, list[_Row]]()
    order = [name for name in formula.named if name in factors]
    for term in sorted(order, key=lambda one: (formula.is_scale(one), len(factors[one]) > 1)):
        codes, names, own = factors[term], covariates.term_variables[term], covariates.terms[term]
        alone = len(codes) == len(names) == 1
        if formula.is_scale(term):
            found[term] = _slope_rows([slopes[one] for one in own], transform[own], labels)
        elif alone and (names[0] in {*changes, *curved} or covariates.variable_of(codes[0])):
            name = names[0]
            found[name] = list(_variable_rows(covariates, name, changes.get(name), at, labels))
        elif curved.intersection(names):
            heading = " \u00d7 ".join(map(labels.name, names))
            earlier = [row.design for row in found.get(heading, [])]
            found[heading] = [_Row(heading, "", np.vstack([*earlier, transform[own]]))]
        else:
            found[term] = _slope_rows([slopes[one] for one in own], units[own], labels)
    for name in [name for name in changes if name not in found]:
        found[name] = list(_variable_rows(covariates, name, changes[name], at, labels))
    return found


def _slope_rows(slopes: list[SlopeName], designs: Array, labels: Labels) -> list[_Row]:
    """Return a term's rows, after that of any reference."""
    every = zip(slopes, designs, strict=True)
    rows = [_Row(*labels.slope(one), design, one.is_scale) for one, design in every]
    reference = labels.reference(slopes[0])
    return [_Row(rows[0].heading, reference, None)] * bool(reference) + rows


def _is_curved(covariates: Covariates, name: str) -> bool:
    """Say whether a numeric variable has several columns of its own, as in a spline."""
    own = [
        slopes
        for term, slopes in covariates.terms.items()
        if covariates.term_variables[term] == [name] and not covariates.formula.is_scale(term)
    ]
    binned = any(
        expression(code).functions & {"C", "cut", "qcut"} for code in covariates.factors_of(name)
    )
    return sum(map(len, own)) > 1 and not (binned or covariates.is_discrete(name))


def _variable_rows(
    covariates: Covariates, name: str, given: Any, at: Any, labels: Labels
) -> Iterator[_Row]:
    """Yield a variable's effects, where its own slopes would put them if that is a real place."""
    scene = {other: _origin(covariates, other) for other in covariates.partners(name)}
    found = effects.read_changes(covariates, {name: given}, scene | at)
    indicator = covariates.is_indicator(name)
    listed = given is None and (
        covariates.is_discrete(name) or (indicator and labels.names_value(name, 1))
    )
    by_scene: dict[str, list[_Row]] = {}
    for change in found:
        heading, words = change_words(change, labels)
        start, end = (labels.value(name, one) for one in change.ends)
        rows = by_scene.setdefault(heading, [_Row(heading, start, None)] * listed)
        per_unit = given is None and (change.step is not None or indicator)
        rows.append(_Row(heading, end if listed else "" if per_unit else words, change.row))
    for rows in by_scene.values():
        yield from rows


def _origin(covariates: Covariates, name: str) -> Any:
    """Return a variable's reference level; or 0, if that is within its range; or its median."""
    if covariates.is_discrete(name):
        return covariates.reference(name)
    column = covariates.variables[name]
    spans_zero = column.dtype.kind in "iuf" and column.min() <= 0 <= column.max()
    return 0 if spans_zero else covariates.typical(name)


def _written(
    fit: Fitted, rows: list[_Row], digits: int, alpha: float
) -> dict[tuple[str, str], tuple[str, str]]:
    """Return each row's effect and p-value as text."""
    single = [row.design for row in rows if np.ndim(row.design) == 1 and not row.is_scale]
    found = effects.estimates(fit, np.array(single), alpha).iterrows() if single else iter(())
    cells: dict[tuple[str, str], tuple[str, str]] = {}
    for heading, category, design, is_scale in rows:
        if (heading, category) in cells:
            raise InputError(f"Two rows of the table would both be {heading!r}. Change a label.")
        if design is None:
            cells[heading, category] = "Reference", ""
        elif is_scale:
            row = pd.DataFrame(fit.estimates(design[None]).columns(alpha, LOG)).iloc[0]
            cells[heading, category] = interval(row, digits), p_value(row["pvalue"])
        elif np.isnan(design).any():
            next(found)
            cells[heading, category] = f"No single {effects.effect_scale(fit).words.lower()}", ""
        elif design.ndim == 1:
            _, row = next(found)
            infinite = np.isnan(row["ci_lower"]) and fit.is_separated(design[None])[0]
            text = "Not estimable" if infinite else interval(row, digits)
            cells[heading, category] = text, p_value(row["pvalue"])
        else:
            test = wald.joint_tests(fit, [(heading, design, np.zeros(len(design)))])
            cells[heading, category] = (
                f"Joint test, {len(design)} df",
                p_value(test["pvalue"].iloc[0]),
            )
    return cells


def _notes(fit: Fitted, rows: list[_Row], labels: Labels) -> Iterator[str]:
    scale, outcome = effects.effect_scale(fit), labels.name(fit.outcome.name)
    side = f"{'under' if scale.sign < 0 else 'over'} {abs(scale.sign)}"
    yield f"{scale.words}s {side} mean higher values of {outcome}."
    if scale.sign and any("\u00d7" in row.heading and np.ndim(row.design) == 1 for row in rows):
        yield f"The row of an interaction (\u00d7) is a ratio of {scale.words.lower()}s."
    if fit.covariates.scale_variables:
        yield f"{effects.spread_note(fit, False)} The rows headed Spread are ratios of spreads."
    if strata := fit.covariates.strata:
        yield f"Stratified by {labels.name(strata.name)}."
    if not all(one.converged for one in fit.members):
        yield "The fit did not converge, so its results are not reliable."
