"""What a design can tell about random effects, before anything is fitted."""

from __future__ import annotations

import numpy as np

from cpmgee.arrays import Array, centred_within
from cpmgee.core.sample import Sample
from cpmgee.exceptions import InputError
from cpmgee.mixed.start import moment_equations


def degrees_of_freedom(sample: Sample) -> int:
    """Return the clusters, less one for the intercepts and one for each slope between clusters."""
    within = centred_within(sample.exog, sample.clusters.index)
    between = np.linalg.eigvalsh(within.T @ within / len(within)) < 1e-10
    return len(sample.clusters) - 1 - int(between.sum())


def check(sample: Sample, effect_exog: Array, names: list[str]) -> None:
    """Refuse a sample from which the effects' covariance cannot be estimated."""
    clusters = sample.clusters
    together = clusters.index[1:] == clusters.index[:-1]
    if not together.any():
        raise InputError(
            "Every cluster has one row, so a cluster's effect cannot be told from a row's error. "
            "Is groups= right? For independent rows, use cpmgee."
        )
    if not ((np.diff(sample.rows.lower) != 0) | (np.diff(sample.rows.upper) != 0))[together].any():
        raise InputError(
            "The outcome is the same in all the rows of each cluster, so the variance between "
            "clusters is infinite. Keep one row a cluster, and use cpmgee."
        )
    if degrees_of_freedom(sample) < 1:
        raise InputError(
            f"The formula can give each of the {len(clusters)} clusters its own level, which "
            "leaves nothing for a random intercept. Remove terms that are constant within clusters."
        )
    if len(names) == 1:
        return
    if not (np.abs(np.diff(effect_exog[1]))[together] > 1e-7).any():
        raise InputError(
            f"{names[1]!r} is constant within clusters, so no cluster has a slope of its own. "
            "Leave out re_formula. To let it change the spread, use cpmgee with scale=."
        )
    values = np.linalg.eigvalsh(moment_equations(sample, effect_exog)[0])
    if values[0] < 1e-12 * values[-1]:
        raise InputError(
            f"The clusters have one row at each of only two values of {names[1]!r}, from which a "
            "random slope cannot be told from the error. Leave out re_formula."
        )
