"""Tables of effects as numbers: of one fit, and of several side by side."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.design.covariates import Covariates
from cpmgee.design.likeness import unlike_terms
from cpmgee.exceptions import quoted, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.formats.text import level_words
from cpmgee.questions.slopes import effects
from cpmgee.questions.slopes.changes import shared_out
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.questions.slopes.yardsticks import Yardsticks


def odds_ratios(
    fit: Fitted, changes: Mapping[str, Any], at: Any, alpha: float, shared: Any = None
) -> Table:
    """Return the effects of these changes, or of a unit of each slope, with their variances."""
    covariates, where = fit.covariates, ""
    if changes or at:
        found = effects.of_changes(fit.centred, changes, at, shared or Yardsticks([fit]))
        table = effects.estimates(fit.centred, found, alpha)
    else:  # The fit has warned already of any slope that few clusters inform.
        found, where = (
            effects.of_slopes(covariates)[: covariates.n_location],
            effects.at_origin(covariates),
        )
        table = effects.estimates(fit, found, alpha, check=False)
        table["pvalue"] = effects.estimates(fit.centred, found, alpha, check=False)["pvalue"]
        table.footnotes = tuple(slope_notes(fit))
    if any(one.shift for one in found):
        table.footnotes += (
            f"The effect of {covariates.offset_name!r} includes that of the offset.",
        )
    if covariates.scale_variables:
        table.footnotes = (note := effects.spread_note(fit, where), *table.footnotes)
        if any(np.isnan(one.design).any() for one in found):
            warn(f"{note} Its rows are NaN: compare its values with marginal().")
    table.footnotes += (
        f"{effects.direction(fit, fit.outcome.name)} The limits are {level_words(alpha)}s.",
        *fit.footnotes,
    )
    return table.rename(columns={"estimate": effects.effect_scale(fit).name})


def slope_notes(fit: Fitted) -> Iterator[str]:
    """Say which slopes are not the plain effect of a variable."""
    covariates, words = fit.covariates, effects.effect_scale(fit).words
    terms = [name for name in covariates.terms if not covariates.formula.is_scale(name)]
    if basis := [name for name in terms if name in covariates.curved_terms]:
        yield (
            f"The rows of {quoted(basis, 12)} are a curve's coefficients, and mean nothing as "
            f"{words}s. Name the variable to get the effect of a change in it, or see table()."
        )
    slopes = [
        one for one in SlopeName.of(covariates) if one.term in terms and one.term not in basis
    ]
    if partial := [one.term for one in slopes if _is_conditional(covariates, one)]:
        yield (
            f"The rows of {quoted(dict.fromkeys(partial), 12)} depend on how the formula is coded, "
            "or on where another variable is 0. table() says what each effect compares."
        )


def side_by_side(fits: Mapping[str, Fitted], changes: Any, at: Any, alpha: float) -> Table:
    """Join the fits' effects, like beside like, with each one's variances over the first's."""
    tables, first, shared = {}, next(iter(fits)), Yardsticks(fits.values())
    shares = zip(fits.items(), shared_out(fits, changes), shared_out(fits, at), strict=True)
    for (name, fit), own, scene in shares:
        if changes and not own:
            scale = effects.effect_scale(fit).name
            table = Table(
                columns=[scale, "ci_lower", "ci_upper", "pvalue", "variance"], dtype=float
            )
        else:
            table = odds_ratios(fit, own, scene, alpha, shared)
        tables[name] = table = table if changes else table.rename(_told_apart(fits, name))
        ratio = table["variance"] / tables[first]["variance"].reindex(table.index)
        alike = fit.link is fits[first].link and fit.footnotes == fits[first].footnotes
        table["variance_ratio"] = ratio if alike else np.nan
    joined = Table(
        pd.concat(tables, axis=1, sort=False).drop(columns=["pvalue", "variance"], level=1)
    )
    notes = attributed({name: one.footnotes for name, one in tables.items() if len(one)})
    joined.footnotes = (
        *notes,
        f"A variance ratio is a slope's variance over that in {str(first)!r}, so under 1 means "
        "more precise.",
    )
    return joined


def attributed(notes: Mapping[Any, Sequence[str]], general: Collection[str] = ()) -> Iterator[str]:
    """Yield each fit's notes once, naming the fits before one that is true of only some.

    A ``general`` note is of the table's rows, whichever fit has them.
    """
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        names = [str(name) for name, own in notes.items() if note in own]
        yield note if len(names) == len(notes) or note in general else f"{', '.join(names)}: {note}"


def _told_apart(fits: Mapping[str, Fitted], name: str) -> dict[str, str]:
    """Rename the slopes of one fit whose names mean something else in another."""
    own, found = fits[name].covariates, {}
    slopes = {k: {one.name: one for one in SlopeName.of(fit.covariates)} for k, fit in fits.items()}
    unlike = {k: unlike_terms(fit.covariates, own) for k, fit in fits.items() if k != name}
    for slope in slopes[name].values():
        having = [key for key in fits if slope.name in slopes[key]]
        every = [_conditions(fits[key].covariates, slopes[key][slope.name]) for key in having]
        words = sorted(_conditions(own, slope) - every[0].intersection(*every))
        if any(slope.term in unlike.get(key, ()) for key in having):
            alike = next(key for key in having if slope.term not in unlike.get(key, ()))
            words.append(f"as {alike} defines it")
        if words:
            found[slope.name] = f"{slope.name} ({'; '.join(words)})"
    return found


def _is_conditional(covariates: Covariates, slope: SlopeName) -> bool:
    starts = ("at ", "among ", "beside ")
    return len(slope.factors) > 1 or any(
        one.startswith(starts) for one in _conditions(covariates, slope)
    )


def _conditions(covariates: Covariates, slope: SlopeName) -> set[str]:
    """Return, in words, what a slope's meaning rests on besides its name."""
    term, names = covariates.term_factors[slope.term], covariates.term_variables[slope.term]
    found = set() if slope.reference is None else {f"vs {slope.reference}"}
    for factor in slope.factors:
        if factor.category is not None and slope.reference is None and factor.variable:
            if f"[T.{factor.category}]" in slope.name:
                found.add(f"{factor.variable} vs {covariates.reference(factor.variable)}")
            elif len(term) == 1:
                found.add(f"among {quoted(covariates.observed_values(factor.variable), 8)}")
    for name, other in covariates.term_factors.items():
        if covariates.formula.is_scale(name):
            found.add(f"where {name} is 0")
        elif set(term) < set(other):
            for code in set(other) - set(term):
                variable = covariates.variable_of(code)
                coded = variable and covariates.is_discrete(variable)
                found.add(
                    f"at {variable}={covariates.reference(str(variable))}"
                    if coded
                    else f"at {code}=0"
                )
        elif name != slope.term and set(names) == set(covariates.term_variables[name]):
            found.add(f"beside {name}")
    return found
