"""Fitted shares beside Kaplan and Meier's estimate, and beside the raw shares among the living."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.core.levels import ABOVE
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError
from cpmgee.fits.deaths import JoinedFit, JoinedMember
from cpmgee.formats.table import Table
from cpmgee.formats.text import short
from cpmgee.questions.averages.population import Population
from cpmgee.questions.averages.study import Study
from cpmgee.questions.checks.calibration import grouped, wilson
from cpmgee.questions.deaths.states import cuts_of
from cpmgee.questions.ordering import in_order
from cpmgee.questions.predictions.levels import DEAD_LABEL
from cpmgee.questions.predictions.targets import Target

_NOTE = (
    "Each group is its own patients, observed and fitted. The observed share dead is Kaplan and "
    "Meier's. The others are their share alive, times the raw share of the visits about that time."
)


def table(fit: JoinedFit, by: str | None, cuts: Any, bins: int, alpha: float) -> Table:
    """Return the shares dead, and alive on the better side of each cut, by group and time."""
    options.check_count("bins", bins, 1)
    if len(fit.members) > 1:
        raise InputError(
            "A pooled fit has no raw shares, since some of its outcomes are imputed. Check the "
            "joining of a fit to the visits attended, or of one of pooled.results."
        )
    (member,), values = fit.members, cuts_of(fit, cuts)
    clock, critical = member.enrolment.clock, member.covariance.critical_value(alpha)
    window, times = _windows(member, bins)
    sign = "\u2264" if fit.side > 0 else ">"
    names = [f"alive, {sign} {short(one)}" for one in fit.outcome.decode(values)]
    population, groups = Study(member).population(None, [clock.name]), _groups(member, by)
    fitted = _fitted(member, population, times, values)
    found = {}
    for label in groups:
        own, theirs = (
            np.ones(size, bool) if by is None else np.asarray(columns[by] == label)
            for columns, size in (
                (member.roster.columns, len(member.roster.patient)),
                (population.columns, len(population)),
            )
        )
        weights = population.weights.of_rows * theirs
        expected = fitted @ weights / weights.sum()
        for place, time in enumerate(clock.read(times)):
            observed = _observed(member, own, window == place, time, values, critical)
            found[label, place] = observed.assign(fitted=expected[place])
    index = [label for label in (by, "state", clock.name) if label]
    stacked = pd.concat(found.values(), ignore_index=True)
    shape = len(groups), len(times), len(values) + 1
    stacked = stacked.iloc[np.arange(len(stacked)).reshape(shape).transpose(0, 2, 1).ravel()]
    levels: list[Any] = [groups, [DEAD_LABEL, *names], np.asarray(times)][by is None :]
    codes = np.indices(list(map(len, levels))).reshape(len(levels), -1)
    result = Table(stacked.set_axis(pd.MultiIndex(levels, codes, names=index)))
    result.footnotes = (_NOTE,)
    return result


def kaplan_meier(end: Array, died: Array, weights: Array, time: float) -> tuple[float, Array]:
    """Return the share alive just after a time, and each patient's influence on it."""
    ends, rank = np.unique(end, return_inverse=True)
    counted = died & (end <= time + 1e-12 * abs(time))
    deaths = np.bincount(rank, weights * counted, len(ends))
    at_risk = np.cumsum(np.bincount(rank, weights)[::-1])[::-1]
    left = np.maximum(at_risk - deaths, 1e-300)
    alive = float(np.prod(left / at_risk))
    expected = np.cumsum(deaths / at_risk / left)
    return alive, -alive * weights * (counted / left[rank] - expected[rank])


def _groups(fit: JoinedMember, by: str | None) -> list[Any]:
    if by is None:
        return [None]
    fit.covariates.check_name(by)
    column = fit.roster.columns[by]
    few = fit.covariates.is_discrete(by) or column.nunique() <= 12
    if not few or fit.enrolment.visits.varies(column[: len(fit.enrolment.patient)]):
        raise InputError(
            f"by must put the patients into a few groups, as the arm does, and {by!r} does not."
        )
    return in_order(fit, by)


def _windows(fit: JoinedMember, bins: int) -> tuple[Array, pd.Series]:
    """Return each visit's window of time, and those windows' times as the formula has them."""
    clock = fit.enrolment.clock
    if fit.covariates.is_discrete(clock.name) or len(clock.visits.times) <= bins:
        window = clock.visits.visit
        times = tidying.take(clock.column, np.unique(window, return_index=True)[1])
    else:
        window, means = grouped(clock.column, bins)
        times = pd.Series(means)
    followed = clock.read(times) <= fit.covariates.last_follow_up.min()
    return np.where(followed, np.cumsum(followed) - 1, -1)[window], times[followed]


def _fitted(fit: JoinedMember, population: Population, times: pd.Series, cuts: Array) -> Array:
    """Return each state's probability, (times, states, r), at the population's rows."""
    better, worse = ("cdf", "exceedance")[:: fit.side]
    targets = [Target(worse, np.array([fit.side * np.inf]), death=fit.side)]
    targets += [Target(better, np.array([cut]), death=fit.side) for cut in cuts]
    settings = pd.DataFrame({fit.enrolment.clock.name: times})
    each = (population.at(settings.iloc[[place]]) for place in range(len(times)))
    return np.array([[one.at(fit, rows).estimate for one in targets] for rows in each])


def _observed(
    fit: JoinedMember, own: Array, window: Array, time: float, cuts: Array, critical: float
) -> pd.DataFrame:
    """Return the states' shares in a group, which is some of the roster's rows, at one time."""
    enrolment, study, sample = fit.enrolment, fit.study, fit.sample
    patients = np.unique(enrolment.on_roster[own])
    weights = np.ones(len(patients)) if enrolment.weights is None else enrolment.weights[patients]
    alive, moves = kaplan_meier(study.end[patients], study.died[patients], weights, time)
    size = enrolment.cluster.max() + 1
    moves = np.bincount(enrolment.cluster[patients], moves, size)
    rows = np.flatnonzero(own[: len(window)] & window)
    shares = enrolment.row_weights[rows] / enrolment.row_weights[rows].sum()
    y = fit.outcome.values[sample.rank[rows]]
    found = [(1 - alive, moves @ moves)]
    for cut in cuts:
        under = (y < cut) | ((y == cut) & (sample.status[rows] != ABOVE))
        share = shares @ (better := under == (fit.side > 0)) if len(rows) else np.nan
        both = share * moves + alive * np.bincount(
            sample.clusters.index[rows], shares * (better - share), size
        )
        found.append((alive * share, both @ both))
    observed, variance = np.array(found).T
    observed = observed.clip(0, 1)
    # The number of independent patients that a share is worth; with no spread, all of them.
    worth = np.where(
        variance > 1e-20, observed * (1 - observed) / np.maximum(variance, 1e-300), len(patients)
    )
    counts = {"at_risk": (study.end[patients] >= time).sum(), "visits": len(rows)}
    return pd.DataFrame(counts | {"observed": observed} | wilson(observed, worth, critical))
