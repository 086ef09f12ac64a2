"""The share of patients in each state over time: dead, or alive in a band of the outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError
from cpmgee.fits.deaths import JoinedFit
from cpmgee.questions.averages.cells import Cells
from cpmgee.questions.averages.layout import Layout
from cpmgee.questions.averages.population import Whom
from cpmgee.questions.averages.study import Study
from cpmgee.questions.checks.proportional_odds import read_cuts
from cpmgee.questions.ordering import evenly
from cpmgee.questions.predictions.targets import Target

#: The number of times at which a curve is drawn.
_TIMES = 60


class States(NamedTuple):
    """The ``shares`` (times, arms, bands + 1), from the best band to the dead.

    The layout's variable is the arm, and its ``by`` the time. The ``cuts`` rise.
    """

    layout: Layout
    cuts: Array
    shares: Array
    whom: Whom


def states(fit: JoinedFit, variable: str | None, cuts: Any, at: Mapping[str, Any] | None) -> States:
    """Average the states' probabilities over the study's patients, in each arm at each time."""
    clock, values = fit.covariates.clock.name, cuts_of(fit, cuts)
    at = {clock: _times(fit), **(at or {})}
    layout = Layout.of(fit, variable, clock, at, Target("cdf"))
    target, found = Target("cdf", np.r_[-np.inf, values, np.inf], death=fit.side), []
    for member in fit.members:
        population = Study(member).population(None, list(layout.settings))
        cells = Cells(member, [population], layout.settings, target)
        averages = map(cells.average, range(len(layout.settings)))
        found.append([target.of(member, one).estimate for one in averages])
    cdf = np.mean(found, axis=0).reshape(len(layout.by[0]), len(layout.values), -1)
    dead = 1 - cdf[..., -1:] if fit.side > 0 else cdf[..., :1]
    shares = np.concatenate([np.diff(cdf)[..., :: fit.side], dead], axis=-1)
    return States(layout, values, shares, population.whom)


def cuts_of(fit: JoinedFit, cuts: Any) -> Array:
    """Return the outcomes that a list or a count of cuts stands for, in order."""
    first = fit.members[0]
    sample = replace(first.sample, stratum=None).with_all_levels()
    chosen = read_cuts(first.living, sample, cuts, least=1)[:, 0]
    if not len(chosen):
        raise InputError("The detection limits leave no cut at which every row's side is known.")
    ends = first.outcome.ends(sample.levels)[1]
    return np.unique(fit.outcome.encode(cuts)) if np.ndim(cuts) else ends[chosen]


def _times(fit: JoinedFit) -> Any:
    """Return the visits, or a fine grid over them, as far as every stratum was followed."""
    covariates = fit.covariates
    clock, last = covariates.clock, covariates.last_follow_up.min()
    first = clock.visits.first_rows
    visits = tidying.take(clock.column, first[clock.times[first] <= last])
    own = clock.name == clock.visits.name or not len(clock.visits.planned)
    if covariates.is_discrete(clock.name) or len(visits) < 2 or not own:
        return np.asarray(visits)
    return evenly(visits.min(), visits.max(), _TIMES)
