"""What a scale term adds to each row's likelihood. "Scale" on the method page has the algebra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.links import Link, RowTerms


@dataclass(frozen=True)
class ScaledTerms(RowTerms):
    """Derivatives of log P, where P = F((upper - eta) / sigma) - F((lower - eta) / sigma).

    Attributes
    ----------
    scale_score
        u: the derivative in log sigma.
    upper_cross, lower_cross, scale_info
        The information between log sigma and each of the row's intercepts, and about log sigma.
    """

    scale_score: Array
    upper_cross: Array
    lower_cross: Array
    scale_info: Array


def scaled_terms(link: Link, lower: Array, upper: Array, eta: Array, spread: Array) -> ScaledTerms:
    """Differentiate log P for rows with these intercepts, linear predictors and sigmas."""
    shrink = 1 / spread
    unit = link.terms(lower * shrink, upper * shrink, eta * shrink)
    low, high = (lower - eta) * shrink, (upper - eta) * shrink
    # An infinite end has no score and no information, so it may stand at the other end.
    high = np.where(high < np.inf, high, np.where(low > -np.inf, low, 0.0))
    low = np.where(low > -np.inf, low, high)
    gap = np.where(unit.coupling > 0, upper * shrink - lower * shrink, 0.0)
    pull = unit.coupling * gap
    upper_cross = unit.upper_score - high * unit.upper_info - pull
    lower_cross = unit.lower_score - low * unit.lower_info + pull
    squared = shrink * shrink
    return ScaledTerms(
        unit.log_prob,
        unit.upper_score * shrink,
        unit.lower_score * shrink,
        unit.upper_info * squared,
        unit.lower_info * squared,
        unit.coupling * squared,
        low * unit.residual - (high - low) * unit.upper_score,
        upper_cross * shrink,
        lower_cross * shrink,
        -(low * lower_cross + high * upper_cross),
    )
