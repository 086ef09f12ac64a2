"""Effects on the link's own scale: odds ratios and their kin."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.design.columns import widen
from cpmgee.design.covariates import Covariates
from cpmgee.design.expression import expression
from cpmgee.exceptions import InputError, quoted
from cpmgee.fit import Fit
from cpmgee.results import shortfall
from cpmgee.results.rendering import Table, short


class EffectScale(NamedTuple):
    """How a link's slopes are reported: as ``exp(sign * slope)``, or as they are if sign is 0."""

    name: str
    sign: int


EFFECT_SCALES = {
    "logit": EffectScale("odds_ratio", 1),
    "cloglog": EffectScale("hazard_ratio", -1),
    "loglog": EffectScale("reverse_hazard_ratio", 1),
    "probit": EffectScale("latent_shift", 0),
    "cauchit": EffectScale("latent_shift", 0),
}


def effect_table(fit: Fit, changes: Mapping[str, Any], at: Any, alpha: float) -> Table:
    """Return the effects of these changes, or of every slope, with their linear ``variance``."""
    if at and not changes:
        raise InputError("at= sets the scene for a change. Name one too, such as trt=(0, 1).")
    covariates = fit.design.covariates
    labels, rows = covariates.slope_names, fit.transform
    if changes:
        listed = [(name, one) for name, given in changes.items() for one in _each_change(given)]
        found = [_change(covariates, name, one, at or {}) for name, one in listed]
        labels, rows = [label for label, _ in found], np.array([row for _, row in found])
        shortfall.warn_of_intervals(fit, "effect", slope_directions(rows))
    scale = EFFECT_SCALES[fit.estimate.spec.link_name]
    errors = fit.errors(rows) if changes else fit.slope_errors
    slopes = (scale.sign or 1) * (rows @ fit.estimate.slopes)
    table = Table(errors.interval(slopes, alpha), labels).drop(columns="se")
    if scale.sign:
        with np.errstate(over="ignore"):
            table.iloc[:, :3] = np.exp(table.iloc[:, :3].to_numpy())
    table.insert(3, "pvalue", errors.p_values(slopes))
    return table.rename(columns={"estimate": scale.name}).assign(variance=errors.se**2)


def side_by_side(fits: Mapping[str, Fit], changes: Any, at: Any, alpha: float) -> Table:
    """Join the fits' effects, with each one's variances over those of the first."""
    tables = {name: effect_table(fit, changes, at, alpha) for name, fit in fits.items()}
    first = next(iter(fits))
    link, reference = fits[first].estimate.spec.link, tables[first]["variance"]
    for name, table in tables.items():
        comparable = fits[name].estimate.spec.link is link
        table["variance_ratio"] = table["variance"] / reference if comparable else np.nan
    shown = {name: table.drop(columns=["pvalue", "variance"]) for name, table in tables.items()}
    return Table(pd.concat(shown, axis=1, sort=False))


def _each_change(given: Any) -> list[Any]:
    """Read a list of changes, or one. A list of two plain values is one pair."""
    several = isinstance(given, list) and (len(given) != 2 or any(np.ndim(item) for item in given))
    return given if several else [given]


def _change(covariates: Covariates, name: str, change: Any, at: Any) -> tuple[str, Array]:
    """Return the label of a change in one covariate, and the change in the design."""
    covariates.check_name(name)
    terms = [[expression(code) for code in term] for term in covariates.formula.terms]
    factors = [one for term in terms if any(name in one.values for one in term) for one in term]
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
    if len(grid) != 2 or not rows.complete.all():
        raise InputError(
            f"The change in {name!r} needs one value, not missing, for each covariate in at=."
        )
    is_step = not np.ndim(change) and all(one.bare for one in factors if name in one.values)
    words = f"per {short(change)}" if is_step else f"{short(ends[1])} vs {short(ends[0])}"
    others = {other for one in factors for other in one.values} - {name}
    scene = [f"{one}={short(grid[one].iloc[0])}" for one in covariates.variables if one in others]
    words += f" at {', '.join(scene)}" if scene else ""
    return f"{name} ({words})", rows.exog[1] - rows.exog[0]
