"""The effects of one fit or of several, as a journal's table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cpmgee.design.covariates import Covariates
from cpmgee.exceptions import InputError
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.text import heading, interval, level_words, p_value
from cpmgee.questions.slopes import effects
from cpmgee.questions.slopes.changes import Change, shared_out
from cpmgee.questions.slopes.effects import Effect
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.tables.labels import Labels


def table(
    fits: Mapping[Any, Fitted], changes: Any, at: Any, labels: Labels, digits: int, alpha: float
) -> JournalTable:
    """Return the fits' effects side by side. A single fit named None gets no heading."""
    found, notes = {}, ["The effect of a numeric covariate is per unit, unless a change is given."]
    topics: dict[str, str] = {}
    shares = shared_out(fits, changes), shared_out(fits, at)
    for (name, fit), own, scene in zip(fits.items(), *shares, strict=True):
        rows = effects.of_model(fit.covariates, own, scene)
        topics |= {labels.effect(row)[0]: row.topic for row in rows}
        found[name] = _written(fit, rows, labels, digits, alpha)
        notes += _notes(fit, rows, labels)
    keys = list(dict.fromkeys(key for cells in found.values() for key in cells))
    firsts = sorted(topics, key=lambda one: "\u00d7" in one)
    order = list(dict.fromkeys([*(topics[one] for one in firsts), *topics]))
    keys.sort(key=lambda key: (order.index(topics[key[0]]), order.index(key[0])))
    totals = {name: counts(fit) for name, fit in fits.items()}
    keys += [(what, "") for what in dict.fromkeys(k for own in totals.values() for k in own)]
    columns = {}
    for name, fit in fits.items():
        cells = found[name] | {(what, ""): (count, "") for what, count in totals[name].items()}
        titles = f"{heading(effects.effect_scale(fit).name)} ({level_words(alpha)})", "P"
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


def _written(
    fit: Fitted, rows: list[Effect], labels: Labels, digits: int, alpha: float
) -> dict[tuple[str, str], tuple[str, str]]:
    """Return each row's effect and p-value as text, by its heading and its category."""
    cells: dict[tuple[str, str], tuple[str, str]] = {}
    for effect, (_, row) in zip(rows, effects.estimates(fit, rows, alpha).iterrows(), strict=True):
        title, category, reference = _listed(fit.covariates, effect, labels)
        if (title, category) in cells or (reference and reference == category):
            raise InputError(f"Two rows of the table would both be {title!r}. Change a label.")
        if reference:
            cells[title, reference] = "Reference", ""
        if effect.design.ndim == 2:
            text = f"Joint test, {len(effect.design)} df"
        elif np.isnan(effect.design).any():
            text = f"No single {effects.effect_scale(fit).words}"
        else:
            text = (
                "Not estimable"
                if fit.is_separated(effect.design[None])[0]
                else interval(row, digits)
            )
        cells[title, category] = text, p_value(row["pvalue"])
    return cells


def _listed(covariates: Covariates, effect: Effect, labels: Labels) -> tuple[str, str, str]:
    """Return an effect's heading, its category, and any reference that is listed before it."""
    if isinstance(change := effect.of, SlopeName):
        return *labels.slope(change), labels.reference(change)
    title, words = labels.effect(effect)
    if not (isinstance(change, Change) and change.usual):
        return title, words, ""
    name, indicator = change.variable, covariates.is_indicator(change.variable)
    if covariates.is_discrete(name) or (indicator and labels.names_value(name, 1)):
        return title, labels.value(name, change.ends[1]), labels.value(name, change.ends[0])
    return title, words if change.step is None and not indicator else "", ""


def _notes(fit: Fitted, rows: list[Effect], labels: Labels) -> Iterator[str]:
    scale, outcome = effects.effect_scale(fit), labels.name(fit.outcome.name)
    side = f"{'under' if scale.sign < 0 else 'over'} {abs(scale.sign)}"
    yield f"{heading(scale.name)}s {side} mean higher values of {outcome}."
    if scale.sign and any(
        isinstance(one.of, SlopeName) and len(one.of.factors) > 1 for one in rows
    ):
        yield f"The row of an interaction (\u00d7) is a ratio of {scale.words}s."
    if fit.covariates.scale_variables:
        yield f"{effects.spread_note(fit)} The rows headed Spread are ratios of spreads."
    if strata := fit.covariates.strata:
        yield f"Stratified by {labels.name(strata.name)}."
    if not all(one.converged for one in fit.members):
        yield "The fit did not converge, so its results are not reliable."
