"""The effects of one fit or of several, as a journal's table."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from cpmgee.design.covariates import Covariates
from cpmgee.exceptions import InputError
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.text import heading, interval, level_words, p_value, roughly, short
from cpmgee.questions.observed import imputed_visits
from cpmgee.questions.slopes import effects
from cpmgee.questions.slopes.changes import Change, shared_out
from cpmgee.questions.slopes.effects import Effect
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.questions.slopes.odds_ratios import attributed, slope_notes
from cpmgee.questions.slopes.overview import Overview
from cpmgee.questions.slopes.yardsticks import Yardsticks
from cpmgee.tables.labels import Labels

PER_UNIT = "The effect of a numeric covariate is per unit, unless a change is given."
_SPREADS = "The rows headed Spread are ratios of spreads."
_SEPARATED = "An effect is not estimable if it orders some outcomes perfectly."


def table(
    fits: Mapping[Any, Fitted], changes: Any, at: Any, labels: Labels, digits: int, alpha: float,
    only: bool = False,
) -> JournalTable:  # fmt: skip
    """Return the fits' effects side by side, or ``only`` those of the variables in ``changes``.

    A single fit named None gets no heading.
    """
    found, notes, topics, shared = {}, {}, dict[str, str](), Yardsticks(fits.values())
    shares = shared_out(fits, changes), shared_out(fits, at)
    for (name, fit), own, scene in zip(fits.items(), *shares, strict=True):
        overview = Overview(fit.centred, own, scene, shared)
        rows = [one for one in overview.effects if one.topic in changes or not only]
        topics |= {named(row, labels)[0]: row.topic for row in rows}
        found[name] = _written(fit.centred, rows, labels, digits, alpha)
        notes[name] = [PER_UNIT] if any(_is_per_unit(fit, row, labels) for row in rows) else []
        notes[name] += footnotes(fit, overview, rows, labels)
        if any(effect == "Not estimable" for effect, _ in found[name].values()):
            notes[name].append(_SEPARATED)
    keys = list(dict.fromkeys(key for cells in found.values() for key in cells))
    firsts = sorted(topics, key=lambda one: "\u00d7" in one)
    order = list(dict.fromkeys([*(topics[one] for one in firsts), *topics]))
    keys.sort(key=lambda key: (order.index(topics[key[0]]), order.index(key[0])))
    totals = {name: labelled_counts(fit, labels) for name, fit in fits.items()}
    for what in dict.fromkeys(what for own in totals.values() for what in own):
        if what in topics:
            raise _clash(what)
        keys.append((what, ""))
    columns = {}
    for name, fit in fits.items():
        cells = found[name] | {(what, ""): (count, "") for what, count in totals[name].items()}
        titles = f"{heading(effects.effect_scale(fit).name)} ({level_words(alpha)})", "P"
        for place, title in enumerate(titles):
            column = [cells.get(key, ("", ""))[place] for key in keys]
            columns[title if name is None else (name, title)] = column
    general = [PER_UNIT, _SPREADS, _SEPARATED, *map(_interaction_note, fits.values())]
    return JournalTable.of(keys, columns, list(attributed(notes, general)))


def counts(fit: Fitted) -> dict[str, str]:
    """Return the numbers of rows and clusters, and of any imputations and imputed visits."""
    sizes = np.array([(len(one.design.rows), len(one.design.group_labels)) for one in fit.members])
    spans = (" to ".join(f"{one:,}" for one in sorted({min(own), max(own)})) for own in sizes.T)
    found = dict(zip(("Observations", "Clusters"), spans, strict=True))
    clusters = fit.members[0].sample.clusters
    inner = zip(clusters.names[1:], clusters.levels[1:], strict=True)
    found |= {f"Units of {name}": f"{len(units):,}" for name, units in inner}
    if (imputed := imputed_visits(fit)) is not None:
        found["Outcomes imputed"] = f"{imputed.sum():,} of {len(imputed):,}"
    return found | ({"Imputations": str(len(sizes))} if len(sizes) > 1 else {})


def labelled_counts(fit: Fitted, labels: Labels) -> dict[str, str]:
    """Return `counts` under the user's labels, as in ``{"Clusters": "Patients"}``."""
    levels = fit.members[0].sample.clusters.names[1:]
    usual = {f"Units of {name}": f"Units of {labels.name(name)}" for name in levels}
    found = {}
    for what, count in counts(fit).items():
        label = usual.get(what, what) if labels.name(what) == what else labels.name(what)
        if label in found:
            raise _clash(label)
        found[label] = count
    return found


def totals(fit: Fitted, labels: Labels) -> str:
    """Return those as a footnote."""
    return "; ".join(f"{k}: {count}" for k, count in labelled_counts(fit, labels).items()) + "."


def _clash(title: str) -> InputError:
    return InputError(f"Two rows of the table would both be {title!r}. Change a label.")


def _is_per_unit(fit: Fitted, effect: Effect, labels: Labels) -> bool:
    """Say whether a row is of one unit of a covariate, and does not say so."""
    if isinstance(effect.of, SlopeName):
        return not effect.of.factors or any(one.category is None for one in effect.of.factors)
    return isinstance(effect.of, Change) and not listed(fit.covariates, effect, labels)[1]


def _written(
    fit: Fitted, rows: list[Effect], labels: Labels, digits: int, alpha: float
) -> dict[tuple[str, str], tuple[str, str]]:
    """Return each row's effect and p-value as text, by its heading and its category."""
    cells: dict[tuple[str, str], tuple[str, str]] = {}
    for effect, (_, row) in zip(rows, effects.estimates(fit, rows, alpha).iterrows(), strict=True):
        title, category, reference = listed(fit.covariates, effect, labels)
        if (title, category) in cells or (reference and reference == category):
            raise _clash(title)
        if reference:
            cells[title, reference] = "Reference", ""
        if effect.design.ndim == 2:
            text = f"Joint test, {len(effect.design)} df"
        elif np.isnan(effect.design).any():
            text = f"No single {effects.effect_scale(fit).words}"
        elif fit.is_separated(effect.design[None])[0]:
            text = "Not estimable"
        else:
            text = interval(row, digits, effect.is_spread or bool(effects.effect_scale(fit).sign))
        cells[title, category] = text, p_value(row["pvalue"])
    return cells


def named(effect: Effect, labels: Labels) -> tuple[str, str]:
    """Do as `Labels.effect`, but call a quartile or a median so, and give its value roughly."""
    title, words = labels.effect(effect._replace(scene={}))
    if isinstance(change := effect.of, Change) and change.span:
        gap = change.ends[1] - change.ends[0]
        start, end = (
            labels.value(change.variable, one)
            if labels.names_value(change.variable, one)
            else roughly(one, 2, gap)
            for one in change.ends
        )
        words = f"{change.span} ({end} vs {start})"
    if effect.scene:
        title += f", at {_settings(effect.scene, effect.medians, labels)}"
    return title, words


def _settings(scene: Mapping[str, Any], medians: Collection[str], labels: Labels) -> str:
    """Say which value each variable has. A median that is no round number is named."""
    parts = []
    for name, value in scene.items():
        if name in medians and roughly(value, 3) != short(value):
            parts.append(f"median {labels.name(name)} ({roughly(value, 3)})")
        else:
            parts.append(labels.settings({name: value}))
    return ", ".join(parts)


def listed(covariates: Covariates, effect: Effect, labels: Labels) -> tuple[str, str, str]:
    """Return an effect's heading, its category, and any reference that is listed before it."""
    title, words = named(effect, labels)
    if isinstance(change := effect.of, SlopeName):
        return title, labels.slope(change)[1], labels.reference(change)
    if not (isinstance(change, Change) and change.usual):
        return title, words, ""
    name, indicator = change.variable, covariates.is_indicator(change.variable)
    if covariates.is_discrete(name) or (indicator and labels.names_value(name, 1)):
        return title, labels.value(name, change.ends[1]), labels.value(name, change.ends[0])
    return title, words if change.step is None and not indicator else "", ""


def footnotes(fit: Fitted, overview: Overview, rows: list[Effect], labels: Labels) -> Iterator[str]:
    """Say how to read some of an overview's rows."""
    scale, covariates = effects.effect_scale(fit), fit.covariates
    yield effects.direction(fit, labels.name(fit.outcome.name))
    products = (isinstance(one.of, SlopeName) and len(one.of.factors) > 1 for one in rows)
    if overview.by_slope:
        yield from slope_notes(fit)
    elif scale.sign and any(products):
        yield _interaction_note(fit)
    if any(one.shift for one in rows):
        yield f"The effect of {labels.name(covariates.offset_name)} includes that of the offset."
    if covariates.scale_variables:
        where = (
            f"at {_settings(overview.spread, overview.medians, labels)}" if overview.spread else ""
        )
        yield effects.spread_note(fit, "at the mean spread" if overview.by_slope else where)
    if any(one.is_spread for one in rows):
        yield _SPREADS
    if covariates.strata:
        yield f"Stratified by {labels.name(covariates.strata.name)}."
    yield from fit.footnotes
    if not all(one.converged for one in fit.members):
        yield "The fit did not converge, so its results are not reliable."


def _interaction_note(fit: Fitted) -> str:
    return f"The row of an interaction (\u00d7) is a ratio of {effects.effect_scale(fit).words}s."
