"""Differences and ratios of a quantity between two covariate settings."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.design.covariates import DesignRows
from cpmgee.exceptions import InputError, check_choice, warn
from cpmgee.fits.gee import Fit
from cpmgee.formats.table import Table
from cpmgee.inference import contrasts
from cpmgee.inference.distribution import blank_columns
from cpmgee.inference.gradient import Gradient
from cpmgee.inference.quantities import Quantile, Quantity
from cpmgee.questions.predictions import pooling
from cpmgee.questions.predictions.targets import Target, read_rows, warn_if_short


def contrast(fit: Fit, a: Any, b: Any, target: Target, kind: str, alpha: float) -> Table:
    """Return the table of ``a - b`` or ``a / b``."""
    options.check_fraction("alpha", alpha)
    ratio = check_choice("kind", kind, ("difference", "ratio")) == "ratio"
    refuse_labels(fit, target)
    tables: list[dict[str, Array]] = []
    both = zip(*(fit.each(read_rows(fit, side)) for side in (a, b)), strict=True)
    for (member, own_a), (_, own_b) in both:
        sides = [own_a, own_b] if target.average else _matched(own_a, own_b)
        columns = blank_columns(0, member.covariance) | {"pvalue": np.empty(0)}
        if target.average or len(sides[0].exog):
            first, second = (target.at(member, side) for side in sides)
            columns = contrasts.compare(first, second, ratio, alpha)
            if not tables and np.isfinite(columns["estimate"]).any():
                gradient = partial(_gradient, first, second, ratio)
                warn_if_short(member, "contrast", gradient, target.which == "mean")
            target.warn_undetermined(known := first.estimate + second.estimate)
            warn_of_gaps(known, columns["estimate"], columns["ci_upper"])
        tables.append(columns)
    columns = pooling.contrasts(fit, tables, ratio, alpha)
    return target.table(
        fit, sides[0], dict(sorted(columns.items(), key=lambda one: one[0] == "df"))
    )


def refuse_labels(fit: Fit, target: Target) -> None:
    """Refuse to subtract or divide quantiles that are categories."""
    if target.discrete and fit.design.outcome.categories is not None:
        raise InputError(
            "The quantiles of a categorical outcome are labels, with no difference or "
            'ratio. Compare probabilities: which="cdf" or "exceedance".'
        )


def warn_of_gaps(known: Array, estimate: Array, limit: Array) -> None:
    """Explain a contrast of quantities that are ``known`` whose estimate or limit is NaN."""
    if (np.isnan(estimate) & ~np.isnan(known)).any():
        warn(
            "A ratio needs both quantities to be positive; where one is not, it is NaN. "
            "Use a difference."
        )
    if (np.isnan(limit) & ~np.isnan(estimate)).any():
        warn(
            "A quantile's interval has no width, or reaches past a detection limit, so its "
            "contrast has no standard error. Pass discrete=True, or compare probabilities."
        )


def _gradient(first: Quantity, second: Quantity, ratio: bool) -> Gradient:
    """Return a gradient that points as the contrast's does; for quantiles, their CDFs' serves."""
    if isinstance(first, Quantile) and isinstance(second, Quantile):
        return first.cdf_gradient() + second.cdf_gradient() * np.full(len(first.q), -1.0)
    return contrasts.gradient(first, second, ratio)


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
