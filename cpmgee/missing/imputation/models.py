"""One visit's model of the outcome, given the baseline covariates and the earlier visits.

At visit t the latent outcome is ``L_t = x'slopes + sum(carry[s] * L_s for s < t) + error``, and the
outcome is the level whose two intercepts enclose it. See "Missed visits" on the method page.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cpmgee import estimators
from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.core.levels import OPEN_END, Levels
from cpmgee.core.maximum import Guide
from cpmgee.core.newton import Control
from cpmgee.core.sample import Sample, padded
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.exceptions import NoSolutionError

#: A solution's own noise is far larger than this tolerance.
_CONTROL = Control(maxiter=50, tol=1e-4, for_errors=False)
#: The weight, in patients, of the mirror image that keeps separated slopes finite.
_MIRROR_WEIGHT = 0.25


@dataclass(frozen=True)
class VisitModel:
    """The fitted model of one visit.

    Attributes
    ----------
    levels : Levels
    intercepts : (J - 1,)
    slopes : (p,)
        Those of the baseline covariates.
    carry : (T,)
        Those of the other visits' latent outcomes, which are 0 from this visit on.
    penalised : bool
        Whether a term separated the outcomes, so that its slope had to be held back.
    """

    levels: Levels
    intercepts: Array
    slopes: Array
    carry: Array
    penalised: bool = False

    def level_of(self, latent: Array) -> Array:
        """Return the level that holds each latent outcome."""
        return np.searchsorted(self.intercepts, latent)


@dataclass(frozen=True)
class Visit:
    """The n patients seen at one visit, and what its model may use.

    Attributes
    ----------
    label : str
        The visit as messages name it.
    patients, rank, status : (n,) int
        Who they are among all the patients, and their outcomes as in `Sample`.
    levels : Levels
    basis : (p, r)
        The directions in which their baseline covariates vary.
    earlier : (k,) int
        The visits whose latent outcomes predict this one's.
    penalised : bool
        Whether a term is known to separate the outcomes.
    guide : Guide or None
        The solution with equal weights, from which the others start.
    """

    label: str
    patients: Array
    rank: Array
    status: Array
    levels: Levels
    basis: Array
    earlier: Array
    penalised: bool = False
    guide: Guide | None = None

    @property
    def n_slopes(self) -> int:
        """The number of slopes in its model."""
        return self.basis.shape[1] + len(self.earlier)

    def fit(self, link: str, exog: Array, latent: Array, weights: Array) -> VisitModel:
        """Fit, given all N patients' (N, p) covariates, (N, T) latent outcomes and weights."""
        return self.fit_and_remember(link, exog, latent, weights)[0]

    def fit_and_remember(
        self, link: str, exog: Array, latent: Array, weights: Array
    ) -> tuple[VisitModel, Visit]:
        """Do the same, and also return this visit with that solution as its start."""
        carry = np.zeros(latent.shape[1])
        if len(self.levels) == 1:  # Everyone had the same outcome, as a change has at baseline.
            return VisitModel(self.levels, np.empty(0), np.zeros(exog.shape[1]), carry), self
        design = np.hstack(
            [exog[self.patients] @ self.basis, latent[self.patients][:, self.earlier]]
        )
        centre = design.mean(axis=0)
        estimate, penalised = self._solve(link, design - centre, weights[self.patients])
        point = estimate.point
        # Maximum likelihood understates the errors' variance by a share of (slopes + 1) / n, and
        # random weights do so again. The errors' scale is fixed, so all else shrinks instead.
        shrink = 1 - (self.n_slopes + 1) / len(design)
        slopes, carry[self.earlier] = np.split(shrink * point.slopes, [self.basis.shape[1]])
        intercepts = shrink * (point.intercepts + centre @ point.slopes)
        model = VisitModel(
            estimate.sample.levels, intercepts, self.basis @ slopes, carry, penalised
        )
        guide = Guide.of(estimate.sample.rows, estimate.spec.link, point.intercepts, point.slopes)
        return model, replace(self, penalised=penalised, guide=guide)

    def ranges(self, model: VisitModel) -> tuple[Array, Array]:
        """Return the two intercepts between which each patient's latent outcome lies."""
        lower, upper = model.levels.bounds(self.rank, self.status, None)
        ends = padded(model.intercepts)
        return ends[lower], ends[upper]

    def donors(self, levels: Levels) -> Array:
        """Return, for each level, a patient whose value and censoring flag stand for it."""
        positions, first = np.unique(2 * self.rank + self.status, return_index=True)
        wanted = np.where(levels.last == OPEN_END, levels.first, levels.last)
        return self.patients[first[np.searchsorted(positions, wanted)]]

    def _solve(self, link: str, design: Array, weights: Array) -> tuple[Estimate, bool]:
        """Maximise the likelihood, and say whether that took a penalty.

        The penalty is a faint copy of the patients with every covariate reversed, which no slope
        can order as well as the patients themselves.
        """
        spec, weights = Specification(link, "scores", control=_CONTROL), weights / weights.mean()
        if not self.penalised:
            with suppress(NoSolutionError):
                sample = self._sample(design, weights, copies=1)
                if (estimate := estimators.solve(spec, sample, self.guide)).converged:
                    return estimate, False
        faint = np.full(len(design), _MIRROR_WEIGHT / len(design))
        with suppress(NoSolutionError):
            sample = self._sample(np.vstack([design, -design]), np.append(weights, faint), copies=2)
            if (estimate := estimators.solve(spec, sample)).converged:
                return estimate, True
        raise NoSolutionError(
            f"The model of {self.label} has no solution: its {len(design):,} patients do not tell "
            "apart the covariates and the earlier visits. Use fewer terms, or fewer of those "
            "visits with lags=."
        )

    def _sample(self, design: Array, weights: Array, copies: int) -> Sample:
        rank, status = np.tile(self.rank, copies), np.tile(self.status, copies)
        alone = Clusters(np.arange(len(rank) + 1), np.zeros(len(rank)))
        return Sample(np.asfortranarray(design), None, weights, rank, status, self.levels, alone)
