"""Effects on the link's own scale: odds ratios and their kin.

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
from cpmgee.exceptions import quoted
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.formats.text import heading, short
from cpmgee.inference.estimates import AS_IS, LOG, Estimates
from cpmgee.questions.slopes.changes import Change, read_changes
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.questions.slopes.wald import joint_tests
from cpmgee.questions.slopes.yardsticks import Yardsticks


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
    scene : dict
        The values of the other covariates on which it depends, as far as its name states them.
    shift : float
        What it adds to the offset.
    medians : list of str
        The covariates of the scene that are at their medians.
    """

    of: Any
    design: Array
    topic: str
    scene: Mapping[str, Any] = {}
    shift: float = 0.0
    medians: Sequence[str] = ()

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
        if self.scene:
            words += " at " + ", ".join(f"{k}={short(one)}" for k, one in self.scene.items())
        return f"{change.variable} ({words})"


def effect_scale(fit: Fitted) -> EffectScale:
    """Return the scale of a fit's effects."""
    return EFFECT_SCALES[fit.link.name]


def of_changes(
    fit: Fitted, changes: Mapping[str, Any], at: Any, shared: Yardsticks
) -> list[Effect]:
    """Return the effects of these changes."""
    found = read_changes(fit, changes, at, shared)
    return [
        Effect(
            one,
            one.row,
            one.variable,
            one.scene,
            one.shift,
            shared.medians(fit.covariates, one.scene),
        )
        for one in found
    ]


def of_slopes(covariates: Covariates) -> list[Effect]:
    """Return a unit of each slope, where sigma is 1."""
    found = []
    for slope, row in zip(SlopeName.of(covariates), covariates.transform, strict=True):
        if set(covariates.term_variables[slope.term]) & set(covariates.scale_variables):
            row = row if slope.is_scale else row * np.nan
        found.append(
            Effect(slope, row, slope.term, shift=float(slope.name == covariates.offset_name))
        )
    return found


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
    values = gradient @ fit.slopes + [one.shift for one in effects]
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


def direction(fit: Fitted, outcome: str) -> str:
    """Say which way a fit's effects point."""
    scale = effect_scale(fit)
    side = f"{'under' if scale.sign < 0 else 'over'} {abs(scale.sign)}"
    return f"{heading(scale.name)}s {side} mean higher values of {outcome}."


def at_origin(covariates: Covariates) -> str:
    """Say where a scale term has sigma 1."""
    codes = dict.fromkeys(code for term in covariates.formula.scale_terms for code in term)
    return f"where {quoted(map(covariates.formula.label, codes))} is 0 or at its reference"


def spread_note(fit: Fitted, where: str = "") -> str:
    """Say what a scale term means for a table of effects, which are taken ``where`` it says."""
    words, names = effect_scale(fit).words, quoted(fit.covariates.scale_variables)
    note = f"There is no single {words} for {names}, which changes the spread."
    return f"The {words}s are those {where}. {note}" if where else note
