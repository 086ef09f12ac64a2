"""The weighted-scores estimator: a GEE that ties rows together through their score residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpmgee.arrays import BLOCK, Array, allows_underflow
from cpmgee.core import threads
from cpmgee.core.equations import WeightedResiduals
from cpmgee.core.interpolation import rows_of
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
    ) -> tuple[Any, Callable[[Any], tuple[Scores, Array]]]:
        """Keep the residuals' own alpha."""

        def build(alpha: Any) -> tuple[Scores, Array]:
            multipliers, information = _working_model(model, spec.cov_struct, alpha)
            return cls(multipliers), information

        return alpha, build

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


@allows_underflow
def _working_model(model: ResidualModel, structure: CovStruct, alpha: Any) -> tuple[Array, Array]:
    """Return the multipliers w (n, p), and the slopes' information (p, p) if K were true.

    "Weighted scores" on the method page derives both.
    """
    exog, to_rows, (covariances, matrix) = model.sample.exog, model.nodes.weights, model.basis
    units, sd = structure.units(model.sample.clusters), model.sd[:, None]
    # A structure with an entry for each pair of visits must see all the visits at once.
    size = len(exog) if structure.visit_limit else 2 * BLOCK // max(len(matrix), exog.shape[1])
    pieces = units.split(size)
    inverses = [(piece.span, structure.inverse(piece.clusters, alpha)) for piece in pieces]

    def moments(place: int) -> tuple[Array, Array]:
        rows, inverse = inverses[place]
        own = rows_of(to_rows, rows) @ covariances
        own /= sd[rows]
        scaled, solved = sd[rows] * exog[rows], inverse(own)
        return own.T @ (solved - own), solved.T @ scaled

    border = np.zeros((len(matrix), exog.shape[1]))
    for extra, edge in threads.each(moments, range(len(pieces))):
        matrix += extra
        border += edge
    scale = 1.0 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))[:, None]
    projection = scale * np.linalg.lstsq(matrix * scale * scale.T, scale * border, rcond=1e-12)[0]
    at_nodes, multipliers = covariances @ projection, np.empty_like(exog)

    def fill(place: int) -> Array:
        rows, inverse = inverses[place]
        explained = rows_of(to_rows, rows) @ at_nodes
        left = sd[rows] * exog[rows] - explained / sd[rows]
        multipliers[rows] = exog[rows] + (inverse(left) - left) / sd[rows]
        return exog[rows].T @ (sd[rows] ** 2 * multipliers[rows] - explained)

    return multipliers, np.sum(list(threads.each(fill, range(len(pieces)))), axis=0)
