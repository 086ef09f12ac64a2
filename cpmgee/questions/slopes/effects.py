"""Effects on the link's own scale: odds ratios and their kin."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array, largest
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.design.columns import widen
from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.formats.text import heading, short
from cpmgee.inference.estimates import AS_IS, LOG, Estimates


class EffectScale(NamedTuple):
    """How a link's slopes are reported: as ``exp(sign * slope)``, or as they are if sign is 0."""

    name: str
    sign: int

    @property
    def words(self) -> str:
        """The name, for a heading."""
        return heading(self.name)


EFFECT_SCALES = {
    "logit": EffectScale("odds_ratio", 1),
    "cloglog": EffectScale("hazard_ratio", -1),
    "loglog": EffectScale("reverse_hazard_ratio", 1),
    "probit": EffectScale("latent_shift", 0),
    "cauchit": EffectScale("latent_shift", 0),
}


@dataclass(frozen=True)
class Change:
    """A change in one covariate.

    Attributes
    ----------
    variable : str
    ends : pair
        The values from which and to which it changes.
    step : optional
        Their difference, if the effect is the same wherever the change starts.
    scene : dict
        The values of the covariates that it interacts with.
    row : (p,)
        On the solver's scale, the change in the covariates of eta, and then the values of those of
        the spread. It is NaN if the spread changes too.
    """

    variable: str
    ends: Sequence[Any]
    step: Any
    scene: dict[str, Any]
    row: Array

    @property
    def label(self) -> str:
        """Its name in the table of `effect_table`."""
        start, end = map(short, self.ends)
        words = f"{end} vs {start}" if self.step is None else f"per {short(self.step)}"
        scene = ", ".join(f"{name}={short(value)}" for name, value in self.scene.items())
        return f"{self.variable} ({words}{f' at {scene}' * bool(scene)})"


def effect_scale(fit: Fitted) -> EffectScale:
    """Return the scale of a fit's effects."""
    return EFFECT_SCALES[fit.link.name]


def requested(changes: Any, named: Mapping[str, Any]) -> dict[str, Any]:
    """Join the two ways to give changes. A bare name has None as its change."""
    if changes is not None and not isinstance(changes, Mapping):
        names = [changes] if isinstance(changes, str) or not np.iterable(changes) else list(changes)
        if not all(isinstance(name, str) for name in names):
            raise InputError(
                'changes must be a name, a list of names or a dict such as {"age": 10}; it is '
                f"{changes!r}."
            )
        changes = dict.fromkeys(names)
    return {**(changes or {}), **named}


def unless_covariates(
    fits: Iterable[Fitted], named: dict[str, Any], **options: Any
) -> dict[str, Any]:
    """Return the options given, but move to ``named`` a change in a covariate of such a name."""
    known = {name for fit in fits for name in fit.covariates.variables}
    given = {name: value for name, value in options.items() if value is not None}
    named |= {k: one for k, one in given.items() if k in known and not isinstance(one, Mapping)}
    return {name: value for name, value in given.items() if name not in named}


def read_changes(covariates: Covariates, changes: Mapping[str, Any], at: Any) -> list[Change]:
    """Return every change, at every combination of the values in ``at`` that bear on it."""
    if at and not changes:
        raise InputError("at= sets the scene for a change. Name one too, such as trt=(0, 1).")
    found, at = list[Change](), at or {}
    lists = [list(value) if np.ndim(value) else [value] for value in at.values()]
    if not all(lists):
        raise InputError("A list in at= is empty.")
    scenes = [dict(zip(at, values, strict=True)) for values in product(*lists)]
    for name, given in changes.items():
        covariates.check_name(name)
        if covariates.is_strata(name):
            raise InputError(
                f"Each stratum of {name!r} has its own transformation, so there is no odds ratio "
                "between them. Compare their means, quantiles or probabilities with marginal()."
            )
        for one in _usual_changes(covariates, name) if given is None else _each_change(given):
            every = [_change(covariates, name, one, scene) for scene in scenes]
            found += {(*one.ends, *one.scene.values()): one for one in every}.values()
    return found


def slope_rows(covariates: Covariates) -> Array:
    """Return a `Change.row` for a unit of each slope of eta, where sigma is 1."""
    rows = covariates.scaling.transform.copy()
    for term, read in covariates.term_variables.items():
        rows[covariates.terms[term]] *= np.nan if {*read} & {*covariates.scale_variables} else 1.0
    return rows[: covariates.n_location]


def estimates(fit: Fitted, rows: Array, alpha: float, check: bool = True) -> Table:
    """Return the effects of some `Change.row`, (m, p), with their linear ``variance``.

    ``check`` asks for a warning if few clusters inform them.
    """
    known, scale = np.isfinite(rows.sum(axis=1)), effect_scale(fit)
    rows = np.where(known[:, None], rows, 1.0)
    gradient = fit.covariates.location(rows)
    effect = gradient @ fit.slopes
    if (spread := fit.covariates.spread(rows, fit.slopes)) is not None:
        effect = effect / spread
        gradient = gradient / spread[:, None] - effect[:, None] * (rows - gradient)
    if fit.few_clusters and check:
        fit.few_clusters.warn_of_intervals("effect", slope_directions(gradient[known]))
    found = Estimates((scale.sign or 1) * effect, fit.estimates(gradient).errors)
    table = Table(found.columns(alpha, LOG if scale.sign else AS_IS)).drop(columns="se")
    table["variance"] = found.errors.se**2
    table.loc[~known] = np.nan
    return table


def effect_table(fit: Fitted, changes: Mapping[str, Any], at: Any, alpha: float) -> Table:
    """Return the `estimates` of these changes, or of every slope, under their names."""
    covariates = fit.covariates
    found = read_changes(covariates, changes, at)
    rows = np.array([one.row for one in found]) if found else slope_rows(covariates)
    table = estimates(fit, rows, alpha, check=bool(found))
    table.index = pd.Index([one.label for one in found] or covariates.slope_names[: len(rows)])
    table = table.rename(columns={"estimate": effect_scale(fit).name})
    if covariates.scale_variables:
        table.footnotes = (spread_note(fit, at_origin=not found),)
        if np.isnan(rows).any():
            warn(f"{table.footnotes[0]} Its rows are NaN: compare its values with marginal().")
    return table


def spread_note(fit: Fitted, at_origin: bool) -> str:
    """Say what a scale term means for a table of effects."""
    words, names = effect_scale(fit).words.lower(), quoted(fit.covariates.scale_variables)
    where = f"The {words}s are those where {names} is 0 or at its reference. " * at_origin
    return f"{where}There is no single {words} for {names}, which changes the spread."


def shared_out(fits: Mapping[str, Fitted], given: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    """Give each fit the entries that name its covariates, and refuse a name that none has."""
    every = [fit.covariates for fit in fits.values()]
    known = [[*one.variables, *filter(None, [one.offset_name])] for one in every]
    for name in given or {}:
        every[0].check_name(name, dict.fromkeys(one for names in known for one in names))
    return [{k: value for k, value in (given or {}).items() if k in names} for names in known]


def side_by_side(fits: Mapping[str, Fitted], changes: Any, at: Any, alpha: float) -> Table:
    """Join the fits' effects, with each one's variances over those of the first."""
    tables = {}
    shares = zip(fits.items(), shared_out(fits, changes), shared_out(fits, at), strict=True)
    for (name, fit), own, scene in shares:
        lacks_all = bool(changes) and not own
        table = effect_table(fit, own, None if lacks_all else scene, alpha)
        tables[name] = table.iloc[:0] if lacks_all else table
    first = next(iter(fits))
    link, reference = fits[first].link, tables[first]["variance"]
    for name, table in tables.items():
        ratio = table["variance"] / reference.reindex(table.index)
        comparable = fits[name].link is link
        tables[name] = table.assign(variance_ratio=ratio if comparable else np.nan)
    shown = {name: table.drop(columns=["pvalue", "variance"]) for name, table in tables.items()}
    return Table(pd.concat(shown, axis=1, sort=False))


def _usual_changes(covariates: Covariates, name: str) -> list[Any]:
    """Return what a bare name stands for."""
    if covariates.is_discrete(name) or covariates.is_indicator(name):
        start = covariates.reference(name)
        return [(start, value) for value in covariates.observed_values(name) if value != start]
    if all(expression(code).bare for code in covariates.factors_of(name)):
        return [1]
    column = covariates.variables[name].dropna()
    ends = tuple(column.quantile([0.25, 0.75]))
    return [ends if ends[0] < ends[1] else (column.min(), column.max())]


def _each_change(given: Any) -> list[Any]:
    """Read a list of changes, or one. A list of two plain values is one pair."""
    several = isinstance(given, list) and (len(given) != 2 or any(np.ndim(item) for item in given))
    return given if several else [given]


def _change(covariates: Covariates, name: str, change: Any, at: Mapping[str, Any]) -> Change:
    if np.ndim(change):
        if len(ends := list(widen(change))) != 2:
            raise InputError(
                f"A change in {name!r} is a step or a pair (from, to); it is {change!r}."
            )
    elif covariates.is_discrete(name):
        known = quoted(covariates.observed_values(name))
        raise InputError(
            f"{name!r} is categorical, so give its change as a pair (from, to) of {known}."
        )
    else:
        start = at.get(name, covariates.typical(name))
        start = covariates.grid({name: start})[name].iloc[0]
        timed = isinstance(start, pd.Timestamp | pd.Timedelta) and isinstance(change, Real)
        change = pd.Timedelta(days=change) if timed else widen(change)
        ends = [start, start + change]
    grid = covariates.grid({**at, name: ends})
    rows = covariates.design_rows(grid)
    if not rows.complete.all():
        raise InputError(
            f"The change in {name!r} needs one value, not missing, for each covariate in at=."
        )
    row, width = rows.exog[1] - rows.exog[0], covariates.n_location
    row = (
        row * np.nan
        if largest(row[width:]) > 1e-12
        else np.append(row[:width], rows.exog[0, width:])
    )
    straight = all(expression(code).bare for code in covariates.factors_of(name))
    step = change if straight and not np.ndim(change) else None
    scene = {one: grid[one].iloc[0] for one in covariates.partners(name)}
    return Change(name, ends if step is None else [0, step], step, scene, row)
