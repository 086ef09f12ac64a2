"""The same model, with sigma 1 at other values of the spread's covariates.

Sigma is 1 where those are 0, which is arbitrary. Moving that origin by c divides every intercept
and slope by exp(c'tau). Wald tests, refits and corrections all change with such a curved map, so
they are made with sigma 1 at the covariates' mean, which no origin or reference level affects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.likelihood import Point
from cpmgee.core.sample import Sample
from cpmgee.estimators.base import Estimate


def spread_centre(sample: Sample) -> Array:
    """Return the mean of the spread's covariates, (q,).

    It is empty if there are none, or if an offset fixes the latent units and so gives 0 a meaning.
    """
    if sample.scale_exog is None or sample.offset is not None:
        return np.zeros(0)
    return np.average(sample.scale_exog, 0, sample.weights)


def moved(values: Array, centre: Array) -> Array:
    """Return rows of intercepts and slopes, which end with tau, for sigma 1 at ``centre``."""
    if not len(centre):
        return values
    scaled, tau = np.split(values, [-len(centre)], axis=-1)
    return np.concatenate([scaled * np.exp(-tau @ centre)[..., None], tau], axis=-1)


def recentred(estimate: Estimate, centre: Array) -> Estimate:
    """Return the same estimate with sigma 1 at ``centre``."""
    if not len(centre) or (scale := estimate.sample.scale_exog) is None:
        return estimate
    sample, point = replace(estimate.sample, scale_exog=scale - centre), estimate.point
    both = moved(np.append(point.intercepts, point.slopes), centre)
    with np.errstate(all="ignore"):
        point = Point.at(sample.rows, estimate.spec.link, *np.split(both, [len(point.intercepts)]))
    corrected, saved = estimate.corrected_slopes, estimate.saved_transformation
    if saved:
        unit = np.exp(estimate.slopes[-len(centre) :] @ centre)
        saved = replace(saved, intercepts=saved.intercepts / unit)
    return replace(
        estimate, sample=sample, point=point, known_influence=None, saved_transformation=saved,
        corrected_slopes=None if corrected is None else moved(corrected, centre),
    )  # fmt: skip
