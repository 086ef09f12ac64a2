"""What every estimator declares and computes, and the record that it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.core.influence import Influence
from cpmgee.core.levels import Levels
from cpmgee.core.likelihood import Point
from cpmgee.core.links import LINKS, Link
from cpmgee.core.maximum import Guide
from cpmgee.core.newton import Control
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import CovStruct, Independence, Nested
from cpmgee.cov_struct.base import Product, Residuals
from cpmgee.estimators import transformation
from cpmgee.estimators.residuals import ResidualModel
from cpmgee.estimators.transformation import Transformation
from cpmgee.exceptions import Caution, InputError, NoSolutionError


@dataclass(frozen=True)
class Specification:
    """What to fit: the options of `cpmgee` that bear on the estimates, but not on the data.

    ``weight_intercepts`` is no option: it is False only for a fit that was saved in format 1.
    """

    link_name: str = "logit"
    method: str = "onestep"
    cov_struct: CovStruct = field(default_factory=Independence)
    alpha_updates: int | None = None
    control: Control = field(default_factory=Control)
    weight_intercepts: bool = True

    def __post_init__(self) -> None:
        if self.alpha_updates is not None:
            options.check_count("alpha_updates", self.alpha_updates, 1)
        options.check_count("maxiter", self.control.maxiter, 1)
        options.check_fraction("tol", self.control.tol)

    @property
    def link(self) -> Link:
        """The link's functions."""
        return LINKS[self.link_name]

    def without_errors(self) -> Specification:
        """Return the same for a fit whose standard errors will not be asked for."""
        return replace(self, control=replace(self.control, for_errors=False))


@dataclass(frozen=True)
class Estimator(ABC):
    """A set of estimating equations.

    The class says what it supports. An instance's fields are the arrays that its equations hold
    fixed, and a saved fit holds them under those names.

    Attributes
    ----------
    name : str
    label : str
        What the summary shows as the method.
    supports : tuple of str
        The features, of those that `cpmgee.estimators.features` names, with which it is defined.
    uses_correlation, weights_intercepts : bool
        Whether the working correlation enters its equations, and those of its intercepts too.
    under_dropout : str
        What to use in its place if dropout depends on the outcome, if anything.
    fallback : str
        What to try if it does not converge.
    """

    name: ClassVar[str]
    label: ClassVar[str]
    supports: ClassVar[tuple[str, ...]] = ()
    uses_correlation: ClassVar[bool] = True
    weights_intercepts: ClassVar[bool] = False
    under_dropout: ClassVar[str] = ""
    fallback: ClassVar[str] = "another link"

    @classmethod
    @abstractmethod
    def failure(cls, sample: Sample) -> NoSolutionError:
        """Return the error to show when the equations cannot be solved."""

    @abstractmethod
    def linearise(self, spec: Specification, sample: Sample, alpha: Any, point: Point) -> Influence:
        """Return the Jacobian and the scores at a solution, such as one that was saved."""

    @abstractmethod
    def cluster_shares(self, estimate: Estimate) -> Iterator[tuple[slice, Array]]:
        """Yield runs of clusters with their shares H_i of the slopes' Jacobian, (run, p, p)."""

    def intercept_sample(self, estimate: Estimate) -> Sample | None:
        """Return the rows, weighted by inv(K) 1, from which to solve for the intercepts again.

        None means that the solution's own intercepts are the ones to report.
        """
        sample, own = estimate.sample, self.weights_intercepts and estimate.corrected_slopes is None
        if own or not self.uses_correlation:
            return None
        inverse = estimate.spec.cov_struct.inverse(estimate.units, estimate.alpha)
        row_sums = inverse(np.ones((len(sample.rank), 1)))[:, 0]
        return transformation.reweighted(sample, estimate.units, row_sums)

    def model_information(self, estimate: Estimate) -> Array | None:
        """Return the slopes' information, (p, p), if the working correlation and sigma were true.

        None means that the Jacobian is already the information of all the parameters.
        """
        return None

    def cautions(self, estimate: Estimate) -> Iterator[Caution]:
        """Yield what the summary should say about this estimator's solution."""
        yield from ()


class Method(Estimator):
    """An estimator that ``method=`` can name. It starts from the independence fit."""

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse options that mean nothing to this estimator, or a sample too large for it."""
        if spec.alpha_updates is not None:
            raise InputError(
                'alpha_updates belongs to method="iterated"; the other methods estimate alpha once.'
            )

    @classmethod
    def has_work(cls, sample: Sample) -> bool:
        """Say whether a working correlation could move this estimator off the independence fit."""
        return sample.exog.shape[1] > 0

    @classmethod
    @abstractmethod
    def solve(cls, spec: Specification, sample: Sample, start: Point) -> Estimate:
        """Solve from the independence fit. Raises `numpy.linalg.LinAlgError` on failure."""


@dataclass(frozen=True)
class Estimate:
    """A solution of the estimating equations, on the solver's scale.

    Attributes
    ----------
    spec : Specification
    sample : Sample
    estimator : Estimator
        The equations that were solved. They are the likelihood's under independence, and
        whenever there is nothing for a working correlation to do.
    point : Point
        The solution, with the likelihood there. Its intercepts serve the slope equations; the
        ones to report are those of `transformation`.
    known_influence : Influence or None
        The `influence`, if the solver has worked it out.
    converged : bool
    steps : list of float
        The size of each step, from the start of the independence fit.
    alpha : float or array
        The working correlation's parameter, or 0 if it was not applied.
    resid_corr : float or None
        The residual correlation at the independence fit, if that is not this fit.
    weakened : bool
        Whether the estimated alpha had to be made smaller to reach a solution.
    separation_direction : (p,) or None
        Under separation, the direction in which the slopes run off.
    saved_transformation : Transformation or None
        The reported intercepts, if they were read from a file.
    corrected_slopes : (p,) or None
        Slopes to report in place of the solution's, whose errors they keep.
    """

    spec: Specification
    sample: Sample
    estimator: Estimator
    point: Point
    known_influence: Influence | None
    converged: bool
    steps: list[float]
    alpha: Any = 0.0
    resid_corr: float | None = None
    weakened: bool = False
    separation_direction: Array | None = None
    saved_transformation: Transformation | None = None
    corrected_slopes: Array | None = None

    @property
    def slopes(self) -> Array:
        """The slopes to report, (p,)."""
        return self.point.slopes if self.corrected_slopes is None else self.corrected_slopes

    @cached_property
    def influence(self) -> Influence:
        """The linearisation of the equations at their solution."""
        if self.known_influence:
            return self.known_influence
        with np.errstate(all="ignore"):
            return self.estimator.linearise(self.spec, self.sample, self.alpha, self.point)

    @cached_property
    def eta(self) -> Array:
        """The rows' linear predictors at those slopes, (n,)."""
        return self.sample.rows.predictor(self.slopes)

    @cached_property
    def spread(self) -> Array | None:
        """Their sigmas, (n,), if the model has a scale term."""
        return self.sample.rows.spread(self.slopes)

    @property
    def units(self) -> Clusters:
        """The clusters whose rows the working correlation ties together."""
        return self.spec.cov_struct.units(self.sample.clusters)

    @cached_property
    def transformation(self) -> Transformation:
        """The intercepts behind every prediction. They are solved for on first use."""
        if self.saved_transformation:
            return self.saved_transformation
        if self._intercept_sample is None:
            return Transformation(self.sample.levels, self.point.intercepts)
        link, control, own = self.spec.link, self.spec.control, self.point.intercepts
        guide = Guide.of(self.sample.rows, link, own, np.zeros(0))
        return transformation.solve(
            self._intercept_sample, link, self.eta, self.spread, own, guide, control
        )

    @property
    def levels(self) -> Levels:
        """The levels of `transformation`, which only limits can make differ from the sample's."""
        return self.transformation.levels if self.sample.may_lose_levels else self.sample.levels

    @cached_property
    def reported_sample(self) -> Sample:
        """The sample, with those levels."""
        same = self.levels is self.sample.levels
        return self.sample if same else replace(self.sample, levels=self.levels)

    @cached_property
    def reported_influence(self) -> Influence:
        """The linearisation of the slopes together with the intercepts of `transformation`."""
        if self._intercept_sample is None:
            return self.influence
        sample, found = self._intercept_sample, self.transformation
        return transformation.linearise(sample, self.spec.link, found, self.slopes, self.influence)

    @cached_property
    def _intercept_sample(self) -> Sample | None:
        weighted = self.estimator.intercept_sample(self) if self.spec.weight_intercepts else None
        return weighted if self.corrected_slopes is None else weighted or self.sample

    @cached_property
    def residual_correlation(self) -> float:
        """The residual correlation at the independence fit, computed now if it was not needed."""
        if self.resid_corr is not None:
            return self.resid_corr
        return self.spec.cov_struct.residual_correlation(self._residuals(self.units))

    def likely_truth(self) -> Product:
        """Return the function that multiplies (n, k) values by the residuals' correlation."""
        structure, clusters = self.spec.cov_struct, self.sample.clusters
        alpha = self.alpha if self.estimator.uses_correlation else None
        if clusters.nesting is not None and (alpha is None or self.units is not clusters):
            structure, alpha = Nested(), Nested().estimate(self._residuals(clusters), np.nan)
        return structure.likely_truth(clusters, alpha, self.residual_correlation)

    def _residuals(self, units: Clusters) -> Residuals:
        return ResidualModel(self.sample, self.spec.link, self.point).residuals(units)
