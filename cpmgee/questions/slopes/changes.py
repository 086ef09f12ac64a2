"""The changes in covariates that a user asks about, and the rows of the design that they make."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array, largest
from cpmgee.design.columns import widen
from cpmgee.design.covariates import Covariates
from cpmgee.exceptions import InputError, quoted
from cpmgee.fits.protocol import Fitted
from cpmgee.questions.slopes.yardsticks import Yardsticks, is_straight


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
        As `Effect.design`.
    usual : bool
        Whether it is the change that the variable's bare name stands for.
    shift : float
        What it adds to the offset, if the variable is that too.
    span : str
        What its ends are, such as "upper vs lower quartile", if they were taken from the data.
    """

    variable: str
    ends: Sequence[Any]
    step: Any
    scene: dict[str, Any]
    row: Array
    usual: bool
    shift: float
    span: str = ""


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


def read_scenes(at: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return every combination of the values in ``at``."""
    lists = [list(value) if np.ndim(value) else [value] for value in at.values()]
    if not all(lists):
        raise InputError("A list in at= is empty.")
    return [dict(zip(at, values, strict=True)) for values in product(*lists)]


def read_changes(
    fit: Fitted, changes: Mapping[str, Any], at: Any, yardsticks: Yardsticks
) -> list[Change]:
    """Return every change, at every combination of the values in ``at`` that bear on it."""
    if at and not changes:
        raise InputError("at= sets the scene for a change. Name one too, such as trt=(0, 1).")
    found, covariates = list[Change](), fit.covariates
    for name, given in changes.items():
        covariates.check_name(name)
        if covariates.is_strata(name):
            raise InputError(
                f"Each stratum of {name!r} has its own transformation, so there is no odds ratio "
                "between them. Compare their means, quantiles or probabilities with marginal()."
            )
        usual = {k: yardsticks.typical(covariates, k) for k in [name, *covariates.partners(name)]}
        scenes = read_scenes(usual | dict(at or {}))
        span = yardsticks.span(covariates, name)[1] if given is None else ""
        for one in yardsticks.changes(fit, name) if given is None else _each_change(given):
            every = [_change(covariates, name, one, scene, given is None) for scene in scenes]
            distinct = {(*one.ends, *one.scene.values()): one for one in every}
            found += [replace(one, span=span) for one in distinct.values()]
    return found


def shared_out(fits: Mapping[str, Fitted], given: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    """Give each fit the entries that name its covariates, and refuse a name that none has."""
    every = [fit.covariates for fit in fits.values()]
    known = [[*one.variables, *filter(None, [one.offset_name])] for one in every]
    for name in given or {}:
        every[0].check_name(name, dict.fromkeys(one for names in known for one in names))
    return [{k: value for k, value in (given or {}).items() if k in names} for names in known]


def _each_change(given: Any) -> list[Any]:
    """Read a list of changes, or one. A list of two plain values is one pair."""
    several = isinstance(given, list) and (len(given) != 2 or any(np.ndim(item) for item in given))
    return given if several else [given]


def _change(covariates: Covariates, name: str, change: Any, at: Any, usual: bool) -> Change:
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
        start = covariates.grid({name: at[name]})[name].iloc[0]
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
    row[width:] = np.nan if largest(row[width:]) > 1e-12 else rows.exog[0, width:]
    step = change if is_straight(covariates, name) and not np.ndim(change) else None
    shift = float(rows.offset[1] - rows.offset[0])
    scene = {one: grid[one].iloc[0] for one in covariates.partners(name)}
    return Change(name, ends if step is None else [0, step], step, scene, row, usual, shift)
