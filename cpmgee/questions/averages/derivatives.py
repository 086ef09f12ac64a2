"""Average marginal effects: how a quantity changes with each covariate, over the study's rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.design import columns as tidying
from cpmgee.design.covariates import Covariates, DesignRows
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.fits.protocol import Fitted, Member
from cpmgee.formats.text import short
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.gradient import Gradient
from cpmgee.questions.averages.cells import Linearised, pooled
from cpmgee.questions.averages.population import Population
from cpmgee.questions.predictions.targets import Target

#: The step of a numerical derivative, in standard deviations of the covariate.
_STEP = 1e-6


class _Effect(NamedTuple):
    """A change in a variable between two ``ends``, or its derivative if there are none."""

    name: str
    variable: str
    ends: tuple[Any, Any] | None


def marginal_effects(
    fit: Fitted, target: Target, over: str, dummy: bool
) -> tuple[list[str], Estimates, str]:
    """Return the effect of every variable."""
    if target.which == "quantile":
        raise InputError(
            "A fitted quantile moves in steps, so it has no derivative. Compare it between chosen "
            'values: marginal("age", at={"age": [50, 60]}, which="median").pairwise().'
        )
    if len(target.values) > 1:
        raise InputError("get_margeff takes one y, not a list.")
    if not (wanted := list(_effects(fit.covariates, dummy, target.which == "linear"))):
        raise InputError("The model has no covariates.")
    found = pooled(
        [_of_member(one, wanted, target, over) for one in fit.members], "marginal effect"
    )
    notes = [f"its change, averaged over the study's {over}."]
    if changes := [
        f"{one.name}: {' to '.join(map(short, one.ends))}" for one in wanted if one.ends
    ]:
        notes.append(f"These are changes between two values ({'; '.join(changes)}).")
    if len(changes) < len(wanted):
        notes.append(f"{'The others' if changes else 'These'} are derivatives, per unit.")
    return [one.name for one in wanted], found, " ".join(notes)


def _effects(covariates: Covariates, dummy: bool, linear: bool) -> Iterator[_Effect]:
    read = [one for own in covariates.term_variables.values() for one in own]
    for name in dict.fromkeys([*read, *filter(covariates.is_strata, covariates.variables)]):
        if linear and covariates.is_strata(name):
            continue  # Each stratum has a latent scale of its own.
        if covariates.is_discrete(name):
            start = covariates.reference(name)
            others = (one for one in covariates.observed_values(name) if one != start)
            yield from (_Effect(f"{name}[T.{one}]", name, (start, one)) for one in others)
        else:
            yield _Effect(name, name, (0, 1) if dummy and covariates.is_indicator(name) else None)


def _of_member(fit: Member, wanted: list[_Effect], target: Target, over: str) -> Linearised:
    """Each effect is a weighted sum of the quantity at two copies of the rows."""
    population = Population(fit, over)
    weights, estimates, parts, stepped = population.weights, [], [], []
    for effect in wanted:
        rows, step = _two_copies(fit.covariates, population, effect)
        if target.which == "linear":
            values, gradient = fit.covariates.location(rows.exog) @ fit.slopes + rows.offset, None
        else:
            quantity = target.at(fit, rows)
            target.warn_undetermined(np.sum(values := quantity.estimate, keepdims=True))
            gradient = quantity.gradient() if np.isfinite(values).all() else None
        gradient = gradient or Gradient.of_slopes(
            fit.covariates.location(rows.exog), fit.support.starts
        )
        change = np.diff(values.reshape(2, -1), axis=0)[0] / step
        if effect.ends is None and not _is_smooth(fit.covariates, effect.variable, rows):
            change = change * np.nan
            stepped.append(effect.name)
        estimates.append(weights.of_rows @ change)
        signed = np.append(-weights.of_rows, weights.of_rows) / step
        parts.append(gradient.total(signed, weights.influence(np.nan_to_num(change))))
    if stepped:
        warn(
            f"{quoted(stepped)} enters the formula through a step, so it has no derivative, and "
            "its row is NaN. Compare chosen values of it with marginal()."
        )
    return Linearised(fit, np.array(estimates), Gradient.stack(parts), target.which)


def _two_copies(
    covariates: Covariates, population: Population, effect: _Effect
) -> tuple[DesignRows, float]:
    """Return the rows before and after a change, and the size of that change."""
    column = population.columns[effect.variable]
    if effect.ends:
        ends = covariates.grid({effect.variable: list(effect.ends)})[effect.variable]
        both = tidying.take(ends, np.repeat([0, 1], len(column)))
        return population.with_columns({effect.variable: both}, 2), 1.0
    day = pd.Timedelta(days=1) if column.dtype.kind in "mM" else 1.0
    start = column.min()
    values = (column - start) / day if column.dtype.kind in "mM" else column.astype(float)
    step = max(_STEP * values.std(), 1e-9 * values.abs().max(), 1e-4 * (day != 1.0))
    # A spline may not be defined beyond the data.
    before = (values - step / 2).clip(values.min(), values.max() - step)
    both = pd.concat([before, (before + step).clip(upper=values.max())], ignore_index=True)
    if column.dtype.kind in "mM":
        both = (start + both * day).clip(start, column.max())
    return population.with_columns({effect.variable: both}, 2), step


def _is_smooth(covariates: Covariates, variable: str, rows: DesignRows) -> bool:
    """Say whether every term of a variable moved with a tiny change in it, and none jumped."""
    before, after = np.split(rows.exog, 2)
    inverse = np.linalg.inv(covariates.scaling.transform)
    moved = np.abs((after - before) @ inverse).max(axis=0) / np.linalg.norm(inverse, axis=0)
    terms = [
        at for name, at in covariates.terms.items() if variable in covariates.term_variables[name]
    ]
    return all(1e-12 < moved[slopes].max() < 0.1 for slopes in terms)
