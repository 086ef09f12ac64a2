"""Estimators whose slope equations are solved beside the likelihood's intercept equations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core import equations
from cpmgee.core.equations import SlopeEquations
from cpmgee.core.influence import Influence
from cpmgee.core.likelihood import Point
from cpmgee.core.sample import Sample
from cpmgee.estimators.base import Estimate, Estimator, Specification
from cpmgee.estimators.residuals import ResidualModel
from cpmgee.exceptions import NoSolutionError


class ProjectedEstimator(Estimator):
    """An estimator that chooses alpha and its slope equations once, at the independence fit.

    The intercepts are projected out of those equations. See "One engine" on the method page.
    """

    @classmethod
    @abstractmethod
    def tune(
        cls, spec: Specification, model: ResidualModel, alpha: Any
    ) -> tuple[Any, Callable[[Any], tuple[ProjectedEstimator, Array]]]:
        """Return the alpha to use, and the function that builds the estimator for any alpha.

        That also gives the slopes' expected information. The ``alpha`` given is the user's if that
        is fixed, and otherwise the residuals' own.
        """

    @abstractmethod
    def equations(self, spec: Specification, sample: Sample, alpha: Any) -> SlopeEquations:
        """Return the slope equations."""

    @classmethod
    def solve(cls, spec: Specification, sample: Sample, start: Point) -> Estimate:
        """Solve; an estimated alpha that leads nowhere is weakened, since any alpha is valid."""
        structure, link, origin = spec.cov_struct, spec.link, (start.intercepts, start.slopes)
        units, held = structure.units(sample.clusters), [start]
        fixed = structure.fixed_alpha(units)
        del start  # On a large sample it is worth making again, in the rare case of a second try.
        for share in (1.0, 0.5, 0.25) if fixed is None else (1.0,):
            held = held or [Point.at(sample.rows, link, *origin)]
            model = ResidualModel(sample, link, held[0])
            residuals = model.residuals(units)
            resid_corr = structure.residual_correlation(residuals)
            first = structure.estimate(residuals, resid_corr) if fixed is None else fixed
            first, build = cls.tune(spec, model, first)
            estimator, information = build(alpha := structure.weaken(first, share))
            del model, residuals, build
            slope_equations = estimator.equations(spec, sample, alpha)
            try:
                found, scores = equations.solve(
                    sample, link, slope_equations, held.pop(), spec.control, information
                )
            except np.linalg.LinAlgError:
                continue
            influence = None
            if found.jacobian and scores is not None:
                influence = Influence.at(sample, found.point, found.jacobian, scores)
            solved = found.point, influence, found.converged, found.steps
            return Estimate(spec, sample, estimator, *solved, alpha, resid_corr, share < 1)
        raise np.linalg.LinAlgError("the slope equations have no root near the independence fit")

    @classmethod
    def failure(cls, sample: Sample) -> NoSolutionError:
        """Suggest what else to try."""
        other = "" if "link" in cls.supports else 'method="scores", '
        return NoSolutionError(
            f"The {cls.name} equations have no solution near the independence fit with this "
            f"working correlation. Try {other}a smaller fixed alpha, fewer terms, or "
            "Independence()."
        )

    def linearise(self, spec: Specification, sample: Sample, alpha: Any, point: Point) -> Influence:
        """Use the observed Jacobian."""
        slope_equations = self.equations(spec, sample, alpha)
        _, jacobian, scores = equations.differentiate(sample, spec.link, slope_equations, point)
        return Influence.at(sample, point, jacobian, scores)

    def cluster_shares(self, estimate: Estimate) -> Iterator[tuple[slice, Array]]:
        """Split the observed Jacobian by cluster."""
        sample, jacobian = estimate.sample, estimate.influence.jacobian
        slope_equations = self.equations(estimate.spec, sample, estimate.alpha)
        return equations.cluster_shares(sample, slope_equations, estimate.point, jacobian)
