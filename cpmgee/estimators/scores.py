"""The weighted-scores estimator: a GEE that ties rows together through their score residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpmgee.arrays import Array, apply_columns, blocks
from cpmgee.core.equations import WeightedResiduals
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import CovStruct
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.estimators.projected import ProjectedEstimator
from cpmgee.estimators.residuals import ResidualModel


@dataclass(frozen=True)
class Scores(ProjectedEstimator):
    """Slope equations that weight each row's score residual by its ``multipliers`` w, (n, p)."""

    name = label = "scores"
    supports = ("link", "weights", "censored", "cov_struct", "scale", "strata", "nested")
    multipliers: Array

    @classmethod
    def tune(
        cls, spec: Specification, model: ResidualModel, alpha: Any
    ) -> tuple[Any, Callable[[Any], Scores]]:
        """Keep the residuals' own alpha."""
        return alpha, lambda alpha: cls(_working_model(model, spec.cov_struct, alpha)[0])

    def equations(self, spec: Specification, sample: Sample, alpha: Any) -> WeightedResiduals:
        """Return phi = w psi.

        The rows' scale scores sum to 0 only at the likelihood's own solution. So their covariates
        are centred, or the fit would depend on an origin that only an offset gives any meaning.
        """
        if sample.scale_exog is None or sample.offset is not None:
            return WeightedResiduals(sample, self.multipliers)
        centre = np.average(sample.scale_exog, 0, sample.weights)
        return WeightedResiduals(sample, self.multipliers, centre)

    def model_information(self, estimate: Estimate) -> Array:
        """Evaluate the working model at the estimates."""
        model = ResidualModel(estimate.sample, estimate.spec.link, estimate.point)
        return _working_model(model, estimate.spec.cov_struct, estimate.alpha)[1]


def _working_model(model: ResidualModel, structure: CovStruct, alpha: Any) -> tuple[Array, Array]:
    """Return the multipliers w (n, p), and the slopes' information (p, p) if K were true.

    "Weighted scores" on the method page derives both.
    """
    inverse = structure.inverse(structure.units(model.sample.clusters), alpha)
    exog, sd, to_rows = model.sample.exog, model.sd[:, None], model.nodes.weights
    covariances, matrix = model.basis

    def excess(values: Array) -> Array:
        """Return E values / sigma, where E = inv(K) - I."""
        return (inverse(values) - values) / sd

    for block in blocks(len(matrix), len(exog), 2**22):
        at_nodes = to_rows.T @ excess(to_rows @ covariances[:, block] / sd)
        matrix[:, block] += covariances.T @ at_nodes
    border = covariances.T @ apply_columns(to_rows.T, exog + excess(sd * exog))
    scale = 1.0 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))[:, None]
    projection = scale * np.linalg.lstsq(matrix * scale * scale.T, scale * border, rcond=1e-12)[0]

    multipliers, information = np.empty_like(exog), np.empty((exog.shape[1],) * 2)
    for block in blocks(exog.shape[1], len(exog), 2**21):
        explained = apply_columns(to_rows, covariances @ projection[:, block])
        multipliers[:, block] = exog[:, block] + excess(sd * exog[:, block] - explained / sd)
        information[:, block] = exog.T @ (sd**2 * multipliers[:, block] - explained)
    return multipliers, information
