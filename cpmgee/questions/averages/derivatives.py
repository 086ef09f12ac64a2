"""Average marginal effects: how a quantity changes with each covariate, over the study's rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.covariates import Covariates, DesignRows
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.fits.protocol import Fitted, Member
from cpmgee.formats.text import short
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.gradient import Gradient
from cpmgee.questions.averages.cells import Linearised, pooled
from cpmgee.questions.averages.layout import crossed
from cpmgee.questions.averages.population import Population, Whom
from cpmgee.questions.averages.study import Study
from cpmgee.questions.predictions.targets import Target

#: The step of a numerical derivative, in standard deviations of the covariate.
_STEP = 1e-6
#: A step serves if one this many times as long agrees with it. It is shortened at most this often.
_FINER, _REFINEMENTS = 30, 5


class _Effect(NamedTuple):
    """A change in a variable between two ``ends``, or its derivative if there are none."""

    name: str
    variable: str
    ends: tuple[Any, Any] | None


def marginal_effects(
    fit: Fitted, target: Target, over: str | None, dummy: bool
) -> tuple[pd.Index, Estimates, Whom, str]:
    """Return the effects' names, the effects, whom they are over, and what they are.

    With several outcomes or levels, each variable has a row for each.
    """
    if target.which == "quantile":
        raise InputError(
            "A fitted quantile moves in steps, so it has no derivative. Compare it between chosen "
            'values: marginal("age", at={"age": [50, 60]}, which="median").pairwise().'
        )
    if not (wanted := list(_effects(fit.covariates, dummy, target.which == "linear"))):
        raise InputError("The model has no covariates.")
    studies = list(map(Study, fit.members))
    populations = [one.population(over, (), irregular="rows") for one in studies]
    for name in dict.fromkeys(one.variable for one in wanted):
        studies[0].warn_of_followers([name])
    both = zip(fit.members, populations, strict=True)
    found = pooled([_of_member(one, wanted, target, own) for one, own in both], "marginal effect")
    notes = []
    if changes := [
        f"{one.name}: {' to '.join(map(short, one.ends))}" for one in wanted if one.ends
    ]:
        notes.append(f"These are changes between two values ({'; '.join(changes)}).")
    if len(changes) < len(wanted):
        notes.append(f"{'The others' if changes else 'These'} are derivatives, per unit.")
    names = [pd.Index([one.name for one in wanted])]
    if target.column:
        names.append(pd.Index(np.asarray(target.shown(fit.outcome)), name=target.column))
    return crossed(names), found, populations[0].whom, " ".join(notes)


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


def _of_member(
    fit: Member, wanted: list[_Effect], target: Target, population: Population
) -> Linearised:
    """Each effect is a weighted sum of the quantity at two copies of the rows."""
    weights, estimates, parts, stepped = population.weights, [], [], []
    for effect in wanted:
        rows, step = _two_copies(fit.covariates, population, effect)
        if np.isnan(step).any():
            stepped.append(effect.name)
        signed = np.outer([-1, 1], weights.of_rows / np.nan_to_num(step, nan=1.0)).ravel()
        for place in range(len(target.values)):
            values, gradient = _at_rows(fit, rows, target.at_one(place))
            change = np.diff(values.reshape(2, -1), axis=0)[0] / step
            estimates.append(weights.of_rows @ change)
            parts.append(gradient.total(signed, weights.influence(np.nan_to_num(change))))
    if stepped:
        warn(
            f"{quoted(stepped)} enters the formula through a step, or with an infinite slope as a "
            "square root has at 0. So it has no derivative, and its row is NaN. Compare chosen "
            "values of it with marginal()."
        )
    return Linearised(fit, np.array(estimates), Gradient.stack(parts), target.which)


def _at_rows(fit: Member, rows: DesignRows, target: Target) -> tuple[Array, Gradient]:
    """Return the quantity at each row, and its gradient. If limits hide it, any gradient serves."""
    location = fit.covariates.location(rows.exog)
    values = location @ fit.slopes + rows.offset
    if target.which != "linear":
        quantity = target.at(fit, rows)
        target.warn_undetermined(np.sum(values := quantity.estimate, keepdims=True))
        if np.isfinite(values).all():
            return values, quantity.gradient()
    return values, Gradient.of_slopes(location, fit.support.starts)


def _two_copies(
    covariates: Covariates, population: Population, effect: _Effect
) -> tuple[DesignRows, Array]:
    """Return the rows before and after a change, and its size in each; NaN if it has none."""
    size = len(population)
    if effect.ends:
        ends = covariates.grid({effect.variable: list(effect.ends)})[effect.variable]
        both = tidying.take(ends, np.repeat([0, 1], size))
        return population.with_columns({effect.variable: both}, 2), np.ones(size)
    shrink = np.ones(size)
    for _ in range(_REFINEMENTS):  # Where a term bends sharply, the step must be smaller.
        rows, step = _nudged(population, effect.variable, shrink, 1)
        wide, stride = _nudged(population, effect.variable, shrink, _FINER)
        fine, coarse = _differences(rows) / step[:, None], _differences(wide) / stride[:, None]
        lengths = np.linalg.norm(fine, axis=1)
        bent = np.linalg.norm(fine - coarse, axis=1) > 1e-3 * (lengths + np.median(lengths))
        if not bent.any():
            return rows, step if _moves(covariates, effect.variable, rows) else step * np.nan
        shrink[bent] /= _FINER
    return rows, step * np.nan


def _nudged(
    population: Population, name: str, shrink: Array, stretch: float
) -> tuple[DesignRows, Array]:
    """Return the rows just under and just over their own values, and the steps between."""
    column, day = population.columns[name], pd.Timedelta(days=1)
    timed = column.dtype.kind in "mM"
    values = ((column - column.min()) / day if timed else column).to_numpy(float)
    least = 1e-4 if timed else 1e-9 * np.abs(values)
    step = stretch * np.maximum(_STEP * values.std() * shrink, least)
    # A spline may not be defined beyond the data.
    before = np.maximum(np.minimum(values - step / 2, values.max() - step), values.min())
    both = pd.Series(np.append(before, np.minimum(before + step, values.max())))
    if timed:
        both = (column.min() + both * day).clip(column.min(), column.max())
    return population.with_columns({name: both}, 2), step


def _differences(rows: DesignRows) -> Array:
    before, after = np.split(rows.exog, 2)
    return after - before


def _moves(covariates: Covariates, variable: str, rows: DesignRows) -> bool:
    """Say whether every term of a variable moved with a tiny change in it, and none jumped."""
    inverse = np.linalg.inv(covariates.transform)
    moved = np.abs(_differences(rows) @ inverse).max(axis=0) / np.linalg.norm(inverse, axis=0)
    terms = [
        at for name, at in covariates.terms.items() if variable in covariates.term_variables[name]
    ]
    return all(1e-12 < moved[slopes].max() < 0.1 for slopes in terms)
