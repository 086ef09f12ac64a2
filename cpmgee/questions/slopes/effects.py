"""A model's effects on the link's own scale: odds ratios and their kin.

Every table and figure of effects is a list of `Effect`, with their `estimates`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.exceptions import quoted, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.formats.text import short
from cpmgee.inference.estimates import AS_IS, LOG, Estimates
from cpmgee.questions.slopes.changes import Change, read_changes, shared_out
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.questions.slopes.wald import joint_tests


class EffectScale(NamedTuple):
    """How a link's slopes are reported: as ``exp(sign * slope)``, or as they are if sign is 0."""

    name: str
    sign: int

    @property
    def words(self) -> str:
        """The name, within a sentence."""
        return self.name.replace("_", " ")


EFFECT_SCALES = {
    "logit": EffectScale("odds_ratio", 1),
    "cloglog": EffectScale("hazard_ratio", -1),
    "loglog": EffectScale("reverse_hazard_ratio", 1),
    "probit": EffectScale("latent_shift", 0),
    "cauchit": EffectScale("latent_shift", 0),
}


class Effect(NamedTuple):
    """One row of a table or figure of effects.

    Attributes
    ----------
    of : Change, SlopeName, or list of str
        A change in a covariate; a unit of a slope; or the variables of an interaction that has too
        many slopes to show, and is tested as a whole.
    design : (p,), or (m, p) for a test
        On the solver's scale, the change in the covariates of eta, and then the values of those of
        the spread. It has a NaN if the spread changes too. For a ratio of spreads, it is the change
        in the covariates of the spread.
    topic : str
        The variable or term under which it is listed.
    """

    of: Any
    design: Array
    topic: str

    @property
    def is_spread(self) -> bool:
        """Whether it is a ratio of spreads."""
        return isinstance(self.of, SlopeName) and self.of.is_scale

    @property
    def name(self) -> str:
        """Its name in a table of numbers."""
        if not isinstance(change := self.of, Change):
            return change.name if isinstance(change, SlopeName) else " \u00d7 ".join(change)
        start, end = map(short, change.ends)
        words = f"{end} vs {start}" if change.step is None else f"per {short(change.step)}"
        if change.scene:
            words += " at " + ", ".join(f"{k}={short(one)}" for k, one in change.scene.items())
        return f"{change.variable} ({words})"


def effect_scale(fit: Fitted) -> EffectScale:
    """Return the scale of a fit's effects."""
    return EFFECT_SCALES[fit.link.name]


def of_changes(covariates: Covariates, changes: Mapping[str, Any], at: Any) -> list[Effect]:
    """Return the effects of these changes, or with none, of a unit of each slope of eta."""
    found = [Effect(one, one.row, one.variable) for one in read_changes(covariates, changes, at)]
    return found or _of_slopes(covariates)[: covariates.n_location]


def of_model(covariates: Covariates, changes: Mapping[str, Any], at: Any) -> list[Effect]:
    """Return the effects that sum a model up, in the formula's order with interactions last."""
    curved = {name for name in covariates.variables if _is_curved(covariates, name)}
    formula, factors, slopes = covariates.formula, covariates.term_factors, _of_slopes(covariates)
    order = [name for name in formula.named if name in factors]
    found: dict[str, list[Effect]] = {}

    def of_variable(name: str) -> list[Effect]:
        scene = {other: _origin(covariates, other) for other in covariates.partners(name)}
        return of_changes(covariates, {name: changes.get(name)}, scene | at)

    for term in sorted(order, key=lambda one: (formula.is_scale(one), len(factors[one]) > 1)):
        codes, names, own = factors[term], covariates.term_variables[term], covariates.terms[term]
        alone = len(codes) == len(names) == 1 and not formula.is_scale(term)
        if alone and (names[0] in {*changes, *curved} or covariates.variable_of(codes[0])):
            found[names[0]] = of_variable(names[0])
        elif curved.intersection(names) and not formula.is_scale(term):
            topic = " \u00d7 ".join(names)
            earlier = [one.design for one in found.get(topic, [])]
            found[topic] = [Effect(names, np.vstack([*earlier, covariates.transform[own]]), topic)]
        else:
            found[term] = [slopes[one] for one in own]
    found |= {name: of_variable(name) for name in changes if name not in found}
    return [effect for own in found.values() for effect in own]


def estimates(fit: Fitted, effects: Sequence[Effect], alpha: float, check: bool = True) -> Table:
    """Return the effects' intervals and tests, with the ``variance`` on the link's scale.

    ``check`` asks for a warning if few clusters inform them.
    """
    covariates, scale = fit.covariates, effect_scale(fit)
    known = np.array(
        [one.design.ndim == 1 and not np.isnan(one.design).any() for one in effects], bool
    )
    spreads = np.array([one.is_spread for one in effects], bool)
    rows = np.ones((len(effects), len(fit.slopes)))
    rows[known] = np.reshape([one.design for one in compress(effects, known)], rows[known].shape)
    gradient = covariates.location(rows)
    values = gradient @ fit.slopes
    if (spread := covariates.spread(rows, fit.slopes)) is not None:
        gradient = (gradient - values[:, None] * (rows - gradient)) / spread[:, None]
        values = values / spread
    if fit.few_clusters and check:
        fit.few_clusters.warn_of_intervals("effect", slope_directions(gradient[known & ~spreads]))
    found = Estimates((scale.sign or 1) * values, fit.estimates(gradient).errors)
    table = Table(found.columns(alpha, LOG if scale.sign else AS_IS))
    if spreads.any():
        table[spreads] = pd.DataFrame(fit.estimates(rows).columns(alpha, LOG))
    table = table.drop(columns="se").assign(variance=found.errors.se**2)
    table.loc[~known] = np.nan
    for place, one in enumerate(effects):
        if one.design.ndim == 2:
            test = joint_tests(fit, [(one.name, one.design, np.zeros(len(one.design)))])
            table.loc[place, "pvalue"] = test["pvalue"].iloc[0]
    return table.set_axis([one.name for one in effects])


def effect_table(fit: Fitted, changes: Mapping[str, Any], at: Any, alpha: float) -> Table:
    """Return the `estimates` of `of_changes`, under the name of their scale."""
    centred = estimates(
        fit.centred, of_changes(fit.centred.covariates, changes, at), alpha, check=bool(changes)
    )
    table = centred
    if not changes and fit.centred is not fit:  # As in the table of slopes.
        table = estimates(fit, of_changes(fit.covariates, {}, None), alpha, check=False)
        table["pvalue"] = centred["pvalue"]
    if fit.covariates.scale_variables:
        table.footnotes = (spread_note(fit, "" if changes else at_origin(fit.covariates)),)
        if table["estimate"].hasnans:
            warn(f"{table.footnotes[0]} Its rows are NaN: compare its values with marginal().")
    return table.rename(columns={"estimate": effect_scale(fit).name})


def side_by_side(fits: Mapping[str, Fitted], changes: Any, at: Any, alpha: float) -> Table:
    """Join the fits' effects, with each one's variances over those of the first."""
    tables, first = {}, next(iter(fits))
    shares = zip(fits.items(), shared_out(fits, changes), shared_out(fits, at), strict=True)
    for (name, fit), own, scene in shares:
        lacks_all = bool(changes) and not own
        table = effect_table(fit, own, None if lacks_all else scene, alpha)
        tables[name] = table = table.iloc[:0] if lacks_all else table.copy()
        ratio = table["variance"] / tables[first]["variance"].reindex(table.index)
        table["variance_ratio"] = ratio if fit.link is fits[first].link else np.nan
    return Table(
        pd.concat(tables, axis=1, sort=False).drop(columns=["pvalue", "variance"], level=1)
    )


def at_origin(covariates: Covariates) -> str:
    """Say where a scale term has sigma 1."""
    codes = dict.fromkeys(code for term in covariates.formula.scale_terms for code in term)
    return f"where {quoted(map(covariates.formula.label, codes))} is 0 or at its reference"


def spread_note(fit: Fitted, where: str = "") -> str:
    """Say what a scale term means for a table of effects, which are taken ``where`` it says."""
    words, names = effect_scale(fit).words, quoted(fit.covariates.scale_variables)
    note = f"There is no single {words} for {names}, which changes the spread."
    return f"The {words}s are those {where}. {note}" if where else note


def _of_slopes(covariates: Covariates) -> list[Effect]:
    """Return a unit of each slope, where sigma is 1."""
    found = []
    for slope, row in zip(SlopeName.of(covariates), covariates.transform, strict=True):
        spreads = set(covariates.term_variables[slope.term]) & set(covariates.scale_variables)
        found.append(
            Effect(slope, row * np.nan if spreads and not slope.is_scale else row, slope.term)
        )
    return found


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


def _origin(covariates: Covariates, name: str) -> Any:
    """Return a variable's reference level; or 0, if that is within its range; or its median."""
    if covariates.is_discrete(name):
        return covariates.reference(name)
    column = covariates.variables[name]
    spans_zero = column.dtype.kind in "iuf" and column.min() <= 0 <= column.max()
    return 0 if spans_zero else covariates.typical(name)
