"""The intercepts that a fit reports, which estimate the outcome's transformation.

The one-step and scores estimators weight their slope equations by inv(K). Were every row to count
the same in the intercepts, then under dropout the slopes would describe everyone and the
intercepts only those who stayed. So the intercepts are solved again at the final slopes, with the
rows weighted as in the intercept equation of a linear GEE. "The reported intercepts" on the method
page has the algebra.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core import likelihood, maximum, newton
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.core.clusters import Clusters
from cpmgee.core.influence import Influence
from cpmgee.core.levels import Levels
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.maximum import Guide
from cpmgee.core.newton import Control
from cpmgee.core.sample import Sample
from cpmgee.exceptions import NoSolutionError

#: The least weight of a row, as a share of the mean in its cluster.
_FLOOR = 0.01


@dataclass(frozen=True)
class Transformation:
    """J levels, and the intercept of each but the last, (J - 1,), on the solver's scale."""

    levels: Levels
    intercepts: Array


def reweighted(sample: Sample, clusters: Clusters, row_sums: Array) -> Sample | None:
    """Weight the rows by inv(K) 1, (n,); return None if that would change nothing.

    Any positive weights that depend on the design alone are valid, so the few that an
    unstructured K makes negative are raised.
    """
    weights = np.maximum(
        row_sums, _FLOOR * (clusters.sum(row_sums) / clusters.sizes)[clusters.index]
    )
    if np.ptp(weights[sample.observed]) <= 1e-12 * weights.max():
        return None
    if sample.weights is not None:
        weights *= sample.weights
    return replace(sample, weights=weights / weights[sample.observed].mean())


def solve(
    sample: Sample,
    link: Link,
    eta: Array,
    spread: Array | None,
    start: Array,
    guide: Guide | None,
    control: Control,
) -> Transformation:
    """Maximise the weighted likelihood over the intercepts, with eta and any sigma held fixed.

    A level between detection limits may gain or lose its mass under the new weights.
    """
    intercepts = None if sample.may_lose_levels else start
    sample = replace(sample, exog=sample.exog[:, :0], offset=eta, scale_exog=None)
    sample = sample.with_all_levels() if sample.may_lose_levels else sample
    control = Control(max(control.maxiter, Control.maxiter), control.tol, for_errors=False)
    while True:
        try:
            with np.errstate(all="ignore"):
                rows = replace(sample.rows, fixed_spread=spread)
                found = maximum.maximize(rows, link, control, intercepts, guide)
        except np.linalg.LinAlgError:
            break
        if (emptied := sample.levels.emptied(found.point.intercepts)).any():
            sample = sample.without_levels(emptied)
        elif found.converged:
            return Transformation(sample.levels, found.point.intercepts)
        else:
            break
    raise NoSolutionError(
        "The intercepts have no solution under this working correlation, so the fit gives slopes "
        "but no predictions. Try a smaller fixed alpha, another link, or Independence()."
    )


def linearise(
    sample: Sample, link: Link, found: Transformation, slopes: Array, of_slopes: Influence
) -> Influence:
    """Join the weighted intercepts' equations to the slopes', which do not depend on them."""
    sample = replace(sample, levels=found.levels)
    with np.errstate(all="ignore"):
        point = Point.at(sample.rows, link, found.intercepts, slopes)
        block = newton.settle_intercepts(sample.rows, link, point)[1]
    shift = block.solve(likelihood.border(sample.rows, point.terms))
    jacobian = Arrowhead(block, shift, np.broadcast_to(0.0, shift.shape), np.eye(len(slopes)))
    return Influence.at(sample, point, jacobian, of_slopes.on_slopes)
