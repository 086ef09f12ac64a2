"""The record of a fit with random effects, of which every result and saved file is a function."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee import limits, options
from cpmgee.arrays import Array
from cpmgee.core.links import LINKS
from cpmgee.core.sample import Sample
from cpmgee.covariances.mixed import MixedCovariance, no_clear_maximum
from cpmgee.design.covariates import DesignRows
from cpmgee.design.effects import EffectDesign
from cpmgee.design.record import Design
from cpmgee.exceptions import InputError, NoSolutionError, check_choice
from cpmgee.fits.single import SingleFit
from cpmgee.inference.mixtures import Population
from cpmgee.mixed import identification
from cpmgee.mixed.likelihood import Integrated
from cpmgee.mixed.maximum import Maximum, maximize
from cpmgee.mixed.panels import Layout
from cpmgee.mixed.quadrature import MOST_NODES, Rule, rule_for

_RATIOS = {
    "logit": "Slopes and their odds ratios",
    "cloglog": "Slopes and their hazard ratios",
    "loglog": "Slopes and their reverse hazard ratios",
}


@dataclass(frozen=True)
class MixedSpecification:
    """The options of `cpmm` that are not in the design.

    ``groups`` and ``censored`` are the columns in which new rows give their cluster and their flag.
    """

    link_name: str
    cov_type: str
    nodes: int | None
    maxiter: int
    groups: str
    censored: str | None

    def __post_init__(self) -> None:
        options.check_count("maxiter", self.maxiter, 1)
        if self.nodes is not None:
            options.check_count("nodes", self.nodes, 3)
            if self.nodes > MOST_NODES:
                raise InputError(f"nodes can be at most {MOST_NODES}; it is {self.nodes:,}.")


@dataclass
class MixedFit(SingleFit):
    """A model with normal random effects, fitted by maximum likelihood. It is a `Member`.

    Attributes
    ----------
    design : Design
    rows : Sample
        Less any level between detection limits that has no mass.
    effects : EffectDesign
    spec : MixedSpecification
    maximum : Maximum
    """

    design: Design
    rows: Sample
    effects: EffectDesign
    spec: MixedSpecification
    maximum: Maximum

    def __post_init__(self) -> None:
        self.covariates, self.outcome = self.design.covariates, self.design.outcome
        self.link, self.parameters = LINKS[self.spec.link_name], self.maximum.parameters
        self.slopes, self.root = self.parameters.slopes, self.parameters.root
        self.separation_direction = self.maximum.separation_direction
        self.converged = self.maximum.converged and self.separation_direction is None
        self.n_steps, self.compares_clusters = self.maximum.n_steps, self.spec.cov_type == "robust"

    @classmethod
    def solve(
        cls, design: Design, sample: Sample, effects: EffectDesign, spec: MixedSpecification
    ) -> MixedFit:
        """Fit, or say why the data have no maximum."""
        effect_exog = effects.exog(sample.exog)
        identification.check(sample, effect_exog, effects.names)
        if spec.nodes:
            cells = len(sample.rank) * spec.nodes ** len(effect_exog)
            limits.QUADRATURE_CELLS.check(cells, f"nodes={spec.nodes}", "Use fewer nodes.")
        try:
            link = LINKS[spec.link_name]
            sample, found = maximize(sample, link, effect_exog, spec.nodes, spec.maxiter)
        except np.linalg.LinAlgError as error:
            raise no_clear_maximum() from error
        if found.has_run_off:
            raise NoSolutionError(
                "The random effects' variance grows without end: given its effects, the formula "
                "orders each cluster's outcomes perfectly. Look for an outcome that was copied or "
                "computed from other rows of its cluster, or use cpmgee."
            )
        if np.isnan(found.covariance).any():
            raise no_clear_maximum()
        return cls(design, sample, effects, spec, found)

    @property
    def sample(self) -> Sample:
        return self.rows

    @property
    def intercepts(self) -> Array:
        return self.parameters.intercepts

    @property
    def footnotes(self) -> tuple[str, ...]:
        slopes = _RATIOS.get(self.link.name, "Slopes")
        return (
            f"{slopes} are within a cluster: they compare rows with the same random effects. "
            "Means, quantiles and probabilities, and comparisons of those, are the population's.",
        )

    @cached_property
    def covariance(self) -> MixedCovariance:
        df = identification.degrees_of_freedom(self.sample)
        if self.compares_clusters:
            return MixedCovariance.robust(self.likelihood, self.sample, df)
        whole = self.maximum.covariance
        return MixedCovariance.model_based(self.likelihood, whole, len(self.slopes), df)

    @cached_property
    def layout(self) -> Layout:
        """The fitted rows in panels."""
        sample = self.sample
        return Layout.of(sample.rows, sample.clusters, self.effects.exog(sample.exog))

    @property
    def rule(self) -> Rule:
        """The nodes with which the fit ended."""
        return rule_for(self.maximum.nodes, len(self.root))

    @cached_property
    def effects_noise(self) -> Array:
        """The covariance, (q, q), with which a typical cluster's own rows measure its effects."""
        likelihood, z = self.likelihood(), self.layout.effect_exog
        information = (z * np.fmax(likelihood.end_info[:, 0].sum(axis=0), 0.0)) @ z.T
        return np.linalg.pinv(information / self.layout.n_clusters)

    def criterion(self, penalty: float) -> float:
        """Return minus twice the log-likelihood, plus a penalty for each parameter."""
        return float(-2 * self.maximum.loglike + penalty * len(self.parameters.vector))

    def likelihood(self) -> Integrated:
        """Integrate again at the estimates. The result is large, and so is not kept."""
        with np.errstate(all="ignore"):
            return Integrated.at(self.layout, self.link, self.rule, self.parameters, None)

    def distributions(self, rows: DesignRows) -> Population:
        model = self.link, self.covariance, self.support, self.intercepts
        eta, effect_exog = rows.exog @ self.slopes + rows.offset, self.effects.exog(rows.exog).T
        return Population(*model, rows.exog, eta, root=self.root, effect_exog=effect_exog)


def read_cov_type(name: Any) -> str:
    """Return the name of a covariance. "naive" is what `cpmgee` calls the model's own."""
    if name in ("small_sample", "bias_reduced", "jackknife", "repolr"):
        raise InputError(
            f'cov_type="{name}" is for cpmgee. cpmm has "model" and "robust", and its t intervals '
            "already allow for few clusters."
        )
    return check_choice("cov_type", "model" if name == "naive" else name, ("model", "robust"))
