"""Differences, ratios and odds ratios of a quantity between two covariate settings."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.design.covariates import DesignRows
from cpmgee.exceptions import InputError, check_choice, warn
from cpmgee.fits.protocol import Fitted, Member
from cpmgee.formats.table import Table
from cpmgee.inference import rubin
from cpmgee.inference.discrete import of_levels
from cpmgee.inference.distribution import blank_errors
from cpmgee.inference.estimates import AS_IS, LOG, LOGIT, Estimates, Scale
from cpmgee.inference.quantities import Mean, Quantile, Quantity
from cpmgee.questions.predictions.targets import Target, read_rows

#: For each kind of contrast, the scale on which it is a difference.
_SCALES = {"difference": AS_IS, "ratio": LOG, "odds_ratio": LOGIT}


def contrast(fit: Fitted, a: Any, b: Any, target: Target, kind: str, alpha: float) -> Table:
    """Return the table of ``a - b``, or of their ratio or odds ratio where that exists."""
    options.check_fraction("alpha", alpha)
    scale = _SCALES[check_choice("kind", kind, _SCALES)]
    if scale is LOGIT and not target.is_probability:
        raise InputError('kind="odds_ratio" compares probabilities, such as which="cdf".')
    refuse_labels(fit, target)
    found, columns, known = list[Estimates](), None, np.empty(0)
    both = zip(*(fit.each(read_rows(fit, side)) for side in (a, b)), strict=True)
    for (member, own_a), (_, own_b) in both:
        sides = [own_a, own_b] if target.average else _matched(own_a, own_b)
        if not (target.average or len(sides[0].exog)):
            found.append(Estimates(known, blank_errors(0, member.covariance)))
            continue
        first, second = (target.at(member, side) for side in sides)
        total = first.estimate + second.estimate
        known = known + total if found else total
        found.append(_compared(member, first, second, scale, check=not found))
        if isinstance(first, Quantile) and isinstance(second, Quantile) and target.discrete:
            columns = of_levels(first, second, scale is LOG, alpha)
    columns = columns or rubin.pool(found).columns(alpha, AS_IS if scale is AS_IS else LOG)
    warn_of_gaps(target, known, columns)
    return target.table(fit, sides[0], columns)


def refuse_labels(fit: Fitted, target: Target) -> None:
    """Refuse to subtract or divide quantiles that are categories."""
    if target.discrete and fit.outcome.categories is not None:
        raise InputError(
            "The quantiles of a categorical outcome are labels, with no difference or "
            'ratio. Compare probabilities: which="cdf" or "exceedance".'
        )


def warn_of_gaps(target: Target, known: Array, columns: Any) -> None:
    """Explain each NaN among some contrasts. ``known`` is NaN where limits hide a quantity."""
    estimate = np.asarray(columns["estimate"])
    dying = target.death and target.which == "quantile"
    if dying and np.isnan(np.asarray(columns["ci_upper"])).any():
        warn(
            "A quantile, or a limit of its interval, has no value: it falls among the dead, or "
            "beyond a detection limit, or is not positive in a ratio. So its comparison is NaN, or "
            "has no interval. Compare win odds, probabilities, or a quantile farther from the dead."
        )
    if dying:
        return
    target.warn_undetermined(known)
    if (np.isnan(estimate) & ~np.isnan(known)).any():
        warn(
            "A ratio needs both quantities to be positive, and an odds ratio needs them under 1 "
            "too. Where one is not, it is NaN. Use a difference."
        )
    if target.which != "linear" and (np.isnan(columns["ci_upper"]) & ~np.isnan(estimate)).any():
        warn(
            "A quantile's interval has no width, or reaches past a detection limit, so its "
            "contrast has no standard error. Pass discrete=True, or compare probabilities."
        )


def _compared(
    fit: Member, first: Quantity, second: Quantity, scale: Scale, check: bool
) -> Estimates:
    """Return the differences on a scale such as the log. ``check`` warns of few clusters."""
    (a, by_a), (b, by_b) = scale.carried(first.estimate), scale.carried(second.estimate)
    if np.isnan(a - b).all():
        return Estimates(a - b, blank_errors(len(a), fit.covariance))
    gradient = first.gradient() * by_a + second.gradient() * -by_b
    if check:
        pointing = gradient
        if isinstance(first, Quantile) and isinstance(second, Quantile):
            pointing = first.cdf_gradient() + second.cdf_gradient() * np.full(len(a), -1.0)
        if fit.few_clusters:
            fit.few_clusters.warn_of_quantities(
                "contrast", lambda: pointing, isinstance(first, Mean)
            )
    errors = gradient.errors(fit.covariance, long_tailed=isinstance(first, Mean))
    return Estimates(a - b, errors.without(np.isnan(a - b)))


def _matched(first: DesignRows, second: DesignRows) -> list[DesignRows]:
    """Pair two sets of rows, repeating a single one, and keep the pairs that are complete."""
    sizes = len(first.index), len(second.index)
    if sizes[0] != sizes[1] and 1 not in sizes:
        raise InputError(
            f"a has {sizes[0]:,} rows and b has {sizes[1]:,}. Give the same number, or one row "
            "for either."
        )
    complete, sides = first.complete & second.complete, []
    index = first.index if sizes[0] == len(complete) else second.index
    for side in (first, second):
        rows = np.broadcast_to(np.cumsum(side.complete) - 1, complete.shape)[complete]
        sides.append(side.picked(index, complete, rows))
    return sides
