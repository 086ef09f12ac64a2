"""Run the chosen estimator on checked arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core import equations, likelihood
from cpmgee.core.correlation import CORRELATIONS, MAX_ALPHA
from cpmgee.core.equations import SlopeEquations, WeightedResiduals
from cpmgee.core.influence import Influence
from cpmgee.core.likelihood import Control, Point, Solution
from cpmgee.core.links import LINKS, Link
from cpmgee.core.sample import Sample
from cpmgee.estimators import iterated, onestep
from cpmgee.estimators.scores import ResidualModel
from cpmgee.exceptions import NoSolutionError


@dataclass(frozen=True)
class Estimator:
    """What to fit. ``alpha`` is None unless fixed; for AR1 it is at the median gap."""

    link: str = "logit"
    method: str = "onestep"
    correlation: str = "independence"
    alpha: float | None = None
    alpha_updates: int | None = None
    control: Control = field(default_factory=Control)


@dataclass(frozen=True)
class Estimate:
    """A fit on the solver's scale, with all that is needed to linearise it again.

    Attributes
    ----------
    estimator : Estimator
    sample : Sample
    intercepts : (J - 1,)
    slopes : (p,)
    converged : bool
    steps : list of float
        The size of each step, from the start of the independence fit.
    equations : {"likelihood", "onestep", "scores", "iterated"}
        The equations that were solved. They are the likelihood's under independence, and
        whenever there is nothing for a working correlation to do.
    tuning : dict of arrays
        What those equations hold fixed: ``knots`` and ``projection``, or ``multipliers``.
    alpha : float or matrix
        The working correlation used.
    resid_corr : float or None
        The residual correlation at the independence fit, if that is not this fit.
    escape : (p,) or None
        Under separation, the direction in which the slopes run off.
    reduced : bool
        Whether the estimated alpha had to be made smaller to reach a solution.
    """

    estimator: Estimator
    sample: Sample
    intercepts: Array
    slopes: Array
    converged: bool
    steps: list[float]
    equations: str = "likelihood"
    tuning: dict[str, Array] = field(default_factory=dict)
    alpha: Any = 0.0
    resid_corr: float | None = None
    escape: Array | None = None
    reduced: bool = False

    @property
    def link(self) -> Link:
        """The link."""
        return LINKS[self.estimator.link]

    @cached_property
    def point(self) -> Point:
        """The likelihood at the estimates."""
        return Point.at(self.sample.rows, self.link, self.intercepts, self.slopes)

    @cached_property
    def influence(self) -> Influence:
        """The linearisation of the estimator."""
        sample, terms = self.sample, self.point.terms
        if self.equations == "iterated":
            return self.repolr.influence(self.alpha)
        if self.equations == "likelihood":
            return _likelihood_influence(
                sample, self.point, likelihood.information(sample.rows, terms)[0]
            )
        _, jacobian, scores = equations.differentiate(
            sample, self.link, self.slope_equations(), self.point
        )
        return Influence(sample, jacobian, terms.lower_score, terms.upper_score, scores)

    @cached_property
    def repolr(self) -> iterated.Repolr:
        """The repolr equations at the estimates."""
        structure = CORRELATIONS[_scalar_structure(self.estimator)](self.sample.clusters)
        return iterated.Repolr(self.sample, structure, self.point)

    @cached_property
    def residual_correlation(self) -> float:
        """The residual correlation: of neighbours under AR1, and otherwise of all pairs."""
        if self.resid_corr is not None:
            return self.resid_corr
        model = ResidualModel(self.sample, self.link, self.point)
        return model.correlation(_scalar_structure(self.estimator))

    def slope_equations(self) -> SlopeEquations:
        """Return the slope equations of any but the iterated estimator."""
        if self.equations == "onestep":
            projection = onestep.Projection(self.tuning["knots"], self.tuning["projection"])
            return onestep.OneStepEquations(
                self.sample, self.estimator.correlation, self.alpha, projection
            )
        return WeightedResiduals(self.sample, self.tuning.get("multipliers", self.sample.exog))

    def cluster_shares(self) -> Iterator[tuple[slice, Array]]:
        """Yield runs of clusters with their shares of the slopes' Jacobian H."""
        if self.equations == "iterated":
            return self.repolr.cluster_shares(self.alpha)
        jacobian = self.influence.jacobian
        return equations.cluster_shares(self.sample, self.slope_equations(), self.point, jacobian)

    def model_information(self) -> Array:
        """Return the slopes' information, (p, p), if the working correlation were true."""
        name = self.estimator.correlation
        if self.equations == "onestep":
            return onestep.model_information(self.sample, name, self.alpha, self.point)
        if self.equations == "scores":
            return ResidualModel(self.sample, self.link, self.point).multipliers(name, self.alpha)[
                1
            ]
        return self.influence.jacobian.slope_block

    def _knowing(self, point: Point, influence: Influence) -> Estimate:
        """Fill the caches with what the solver has already computed."""
        vars(self).update(point=point, influence=influence)
        return self


def estimate(sample: Sample, estimator: Estimator) -> Estimate:
    """Fit, dropping any level between detection limits that turns out to have no mass."""
    while True:
        try:
            with np.errstate(all="ignore"):  # Trial steps may overflow; the solvers reject those.
                fit = _estimate(sample, estimator)
        except np.linalg.LinAlgError as error:
            raise _failure(sample, estimator) from error
        crossed = np.pad(np.diff(fit.intercepts) <= 0, 1) & sample.levels.hidden
        if not crossed.any():
            return fit
        sample = sample.without_levels(crossed)


def _estimate(sample: Sample, estimator: Estimator) -> Estimate:
    link, name = LINKS[estimator.link], estimator.correlation
    first = likelihood.maximize(sample.rows, link, estimator.control)
    start = first.point
    fit = Estimate(
        estimator, sample, start.intercepts, start.slopes, first.converged, first.steps,
        escape=first.escape,
    )  # fmt: skip
    has_work = start.slopes.size > 0 or estimator.method == "iterated"
    if not (
        name != "independence"
        and has_work
        and first.converged
        and sample.clusters.sizes.max() > 1
        and (np.diff(start.intercepts) > 0).all()
    ):
        return fit._knowing(start, _likelihood_influence(sample, start, first.jacobian))
    del first

    residuals = ResidualModel(sample, link, start)
    resid_corr = residuals.correlation(_scalar_structure(estimator))
    fit = replace(fit, equations=estimator.method, resid_corr=resid_corr)
    if estimator.method == "iterated":
        return _iterate(fit, start)

    alpha: Any = float(np.clip(np.nan_to_num(resid_corr), 0.0, MAX_ALPHA))
    if estimator.method == "onestep":
        del residuals
        tuning = onestep.Tuning(sample, name, start)
        alpha = tuning.best_alpha(alpha) if estimator.alpha is None else alpha
    elif name == "unstructured":
        alpha = residuals.correlation(name)
    alpha = alpha if estimator.alpha is None else estimator.alpha

    # Any working correlation is valid, so an estimated one that leads nowhere is weakened.
    for share in (1.0, 0.5, 0.25) if estimator.alpha is None else (1.0,):
        used = share * alpha + ((1 - share) * np.eye(len(alpha)) if np.ndim(alpha) else 0.0)
        if estimator.method == "onestep":
            projection = tuning.projection(used)
            held = {"knots": projection.knots, "projection": projection.values}
        else:
            held = {"multipliers": residuals.multipliers(name, used)[0]}
        trial = replace(fit, tuning=held, alpha=used, reduced=share < 1)
        try:
            solution, scores = equations.solve(
                sample, link, trial.slope_equations(), start, estimator.control
            )
        except np.linalg.LinAlgError:
            continue
        return _finish(trial, solution, scores)
    raise np.linalg.LinAlgError("the slope equations have no root near the independence fit")


def _finish(fit: Estimate, solution: Solution, scores: Array) -> Estimate:
    point = solution.point
    influence = Influence(
        fit.sample, solution.jacobian, point.terms.lower_score, point.terms.upper_score, scores
    )
    return _moved(fit, point, solution.converged, solution.steps)._knowing(point, influence)


def _iterate(fit: Estimate, start: Point) -> Estimate:
    estimator = fit.estimator
    repolr, alpha, converged, steps = iterated.solve(
        fit.sample, estimator.correlation, estimator.alpha, estimator.alpha_updates, start,
        estimator.control,
    )  # fmt: skip
    fit = _moved(replace(fit, alpha=alpha), repolr.point, converged, steps)
    return fit._knowing(repolr.point, repolr.influence(alpha))


def _moved(fit: Estimate, point: Point, converged: bool, steps: list[float]) -> Estimate:
    return replace(
        fit,
        intercepts=point.intercepts,
        slopes=point.slopes,
        converged=converged,
        steps=fit.steps + steps,
    )


def _likelihood_influence(sample: Sample, point: Point, information: Any) -> Influence:
    terms = point.terms
    scores = sample.clusters.sum(sample.exog * terms.residual[:, None])
    return Influence(sample, information, terms.lower_score, terms.upper_score, scores)


def _scalar_structure(estimator: Estimator) -> str:
    return "ar1" if estimator.correlation == "ar1" else "exchangeable"


def _failure(sample: Sample, estimator: Estimator) -> NoSolutionError:
    if estimator.correlation == "independence":
        return NoSolutionError(
            "The likelihood is flat in some direction, so these data do not determine the model. "
            "Look for terms that vary only among censored rows, or for an offset far out of scale."
        )
    if estimator.method == "iterated":
        return iterated.no_solution(sample)
    other = 'method="scores", ' if estimator.method == "onestep" else ""
    return NoSolutionError(
        f"The {estimator.method} equations have no solution near the independence fit with this "
        f"working correlation. Try {other}a smaller fixed alpha, fewer terms, or Independence()."
    )
