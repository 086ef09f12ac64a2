"""Nonparametric maximum likelihood: the fit under independence, and every other's start."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core import equations, likelihood, maximum
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.core.influence import Influence
from cpmgee.core.likelihood import Point
from cpmgee.core.sample import Sample
from cpmgee.estimators.base import Estimate, Estimator, Specification
from cpmgee.exceptions import NoSolutionError


class MaximumLikelihood(Estimator):
    """The likelihood equations, which take a cluster's rows to be independent."""

    name, label = "likelihood", "max. likelihood"
    uses_correlation = False

    @classmethod
    def solve(cls, spec: Specification, sample: Sample, guide: maximum.Guide | None) -> Estimate:
        """Maximise the likelihood. It needs no start, but a guide saves steps."""
        found = maximum.maximize(sample.rows, spec.link, spec.control, guide=guide)
        influence = None
        if found.jacobian and spec.control.for_errors:
            influence = _influence(sample, found.point, found.jacobian)
        solved = found.point, influence, found.converged, found.steps
        return Estimate(
            spec, sample, cls(), *solved, separation_direction=found.separation_direction
        )

    @classmethod
    def failure(cls, sample: Sample) -> NoSolutionError:
        """Name the usual causes of a singular information."""
        return NoSolutionError(
            "The likelihood is flat in some direction, so these data do not determine the model. "
            "Look for terms that vary only among censored rows, or for an offset far out of scale."
        )

    def linearise(self, spec: Specification, sample: Sample, alpha: Any, point: Point) -> Influence:
        """Use the observed information."""
        return _influence(sample, point, likelihood.information(sample.rows, point.terms)[0])

    def cluster_shares(self, estimate: Estimate) -> Iterator[tuple[slice, Array]]:
        """Split the observed information by cluster."""
        sample, jacobian = estimate.sample, estimate.influence.jacobian
        slope_equations = equations.WeightedResiduals(sample, sample.exog)
        return equations.cluster_shares(sample, slope_equations, estimate.point, jacobian)


def _influence(sample: Sample, point: Point, information: Arrowhead) -> Influence:
    parts = likelihood.scores(sample.rows, point.terms)
    scores = np.hstack([sample.clusters.sum(exog * score[:, None]) for exog, score in parts])
    return Influence.at(sample, point, information, scores)
