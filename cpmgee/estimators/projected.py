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
from cpmgee.estimators.base import Estimate, Method, Specification
from cpmgee.estimators.residuals import ResidualModel
from cpmgee.exceptions import NoSolutionError


class ProjectedEstimator(Method):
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
        is_fixed = spec.cov_struct.fixed_alpha(spec.cov_struct.units(sample.clusters)) is not None
        for share in (1.0,) if is_fixed else (1.0, 0.5, 0.25):
            estimator, information, alpha, resid_corr = cls._tuned(spec, sample, start, share)
            slope_equations = estimator.equations(spec, sample, alpha)
            try:
                found, scores = equations.solve(
                    sample, spec.link, slope_equations, start, spec.control, information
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
    def _tuned(
        cls, spec: Specification, sample: Sample, start: Point, share: float
    ) -> tuple[ProjectedEstimator, Array, Any, float]:
        """Return the estimator at a share of alpha, its information, that alpha and resid_corr."""
        structure, model = spec.cov_struct, ResidualModel(sample, spec.link, start)
        residuals = model.residuals(structure.units(sample.clusters))
        resid_corr = structure.residual_correlation(residuals)
        if (alpha := structure.fixed_alpha(residuals.clusters)) is None:
            alpha = structure.estimate(residuals, resid_corr)
        alpha, build = cls.tune(spec, model, alpha)
        alpha = structure.weaken(alpha, share)
        return *build(alpha), alpha, resid_corr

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
