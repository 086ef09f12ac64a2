"""The table of a pooled fit, from the tables of its members. A single fit's stays as it is."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.exceptions import InputError, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.inference import rubin
from cpmgee.inference.deaths import is_dead
from cpmgee.inference.distribution import QuantityEstimates
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.quantities import log_interval, logit_interval


def quantities(
    fit: Fitted, which: str, answers: list[QuantityEstimates], alpha: float
) -> QuantityEstimates:
    """Pool estimates on their own scale, and give their intervals the form of a single fit's."""
    if len(answers) == 1:
        return answers[0]
    tables = [one.columns for one in answers]
    each = [
        Estimates(one["estimate"], Errors(one["se"], one.get("df", member.covariance.df)))
        for member, one in zip(fit.members, tables, strict=True)
    ]
    estimate, errors = (pooled := rubin.pool(each)).values, pooled.errors
    if which in ("cdf", "exceedance"):
        columns = _on_link_scale(fit, which == "exceedance", estimate, errors, alpha)
    elif which == "level":
        columns = logit_interval(estimate, errors, alpha)
    elif which == "quantile":
        columns = _from_limits(fit, tables, each, pooled, alpha)
    elif which == "mean" and "df" in tables[0] and _outcome_range(fit)[0] >= 0:
        columns = log_interval(estimate, errors, alpha)
    else:
        columns = errors.interval(estimate, alpha)
    at_least = np.min([one.at_least for one in answers], axis=0)
    return QuantityEstimates(columns, at_least, np.max([one.at_most for one in answers], axis=0))


def probabilities(fit: Fitted, tables: Iterable[Table]) -> Table:
    """Average the probabilities of the levels, each of which is 0 in a fit that lacks it."""
    total, outcome = None, fit.outcome
    for table in tables:
        if total is None or table.columns.equals(total.columns):
            total = table if total is None else total + table
            continue
        if any(one.support.hidden.any() for one in fit.members):
            raise InputError(
                "The fits have different levels, and detection limits hide some of them, so the "
                "levels cannot be matched. Use predict_cdf."
            )
        levels = total.columns.append(table.columns).unique()
        places = np.argsort(outcome.encode(np.asarray(levels)))
        advice = "Predict for fewer rows, or use predict_cdf at the outcomes that matter."
        limits.PROBABILITY_CELLS.check(len(table) * len(levels), 'which="prob"', advice)
        total, table = (
            one.reindex(columns=levels[places], fill_value=0.0) for one in (total, table)
        )
        total = total + table
    return table if len(fit.members) == 1 else Table(pd.DataFrame(total) / len(fit.members))


def _outcome_range(fit: Fitted) -> tuple[float, float]:
    supports = [one.support for one in fit.members]
    return min(one.low.min() for one in supports), max(one.high.max() for one in supports)


def _on_link_scale(
    fit: Fitted, exceedance: bool, estimate: Array, errors: Errors, alpha: float
) -> dict[str, Array]:
    link = fit.link
    z = link.ppf(np.clip(1 - estimate if exceedance else estimate, 1e-300, 1 - 1e-16))
    margin = errors.critical_value(alpha) * errors.se / (link.pdf(z) + 1e-300)
    ends = np.sort([(link.sf if exceedance else link.cdf)(z + at) for at in (-margin, margin)], 0)
    return errors.columns(estimate, errors.se, *np.where(errors.se == 0, estimate, ends))


def _from_limits(
    fit: Fitted,
    tables: list[dict[str, Array]],
    each: list[Estimates],
    pooled: Estimates,
    alpha: float,
) -> dict[str, Array]:
    """Pool each side of the quantiles' intervals on its own, so that they stay lopsided.

    An interval that reaches the dead has no error to pool, and spans those of all the imputations.
    """
    estimate, errors, limits_ = pooled.values, pooled.errors, []
    dead = is_dead(np.array([(one["ci_lower"], one["ci_upper"]) for one in tables])).any(
        axis=(0, 1)
    )
    if (np.isnan(errors.se) & ~np.isnan(estimate) & ~dead).any():
        warn(
            "In some imputation a quantile's interval reaches past a detection limit, so the "
            "pooled quantile has no interval. Pool probabilities instead."
        )
    for side, end in ((-1, "ci_lower"), (1, "ci_upper")):
        halves = []
        for table, one in zip(tables, each, strict=True):
            se = np.abs(table[end] - one.values) / one.errors.critical_value(alpha)
            halves.append(Estimates(one.values, Errors(se, None).without(np.isnan(one.errors.se))))
        reach = errors.critical_value(alpha) * rubin.pool(halves).errors.se
        farthest = side * np.max([side * table[end] for table in tables], axis=0)
        limit = np.clip(estimate + side * reach, *_outcome_range(fit))
        limits_.append(np.where(dead, farthest, limit))
    return errors.columns(estimate, errors.se, *limits_)
