"""Residuals within clusters. Unlike the population's, they do not lean under dropout at random."""

from __future__ import annotations

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.sample import padded
from cpmgee.fits.mixed import MixedFit
from cpmgee.mixed.posterior import each_posterior
from cpmgee.questions.checks.residuals import share_below


def within_clusters(fit: MixedFit, edges: Array) -> tuple[Array, Array]:
    """Return the caller's rows' probability-scale residuals, and their `share_below` each edge.

    Both are taken at the cluster's own effects, and averaged over the posterior of those.
    """
    layout, ends = fit.layout, padded(fit.intercepts)
    eta, loadings = layout.rows.predictor(fit.slopes), fit.root.T @ layout.effect_exog
    residuals, below = np.empty(len(eta)), np.zeros(len(edges))
    with np.errstate(all="ignore"):
        for panel, run, posterior in each_posterior(layout, fit.link, fit.rule, fit.parameters):
            own = np.einsum("amc,akc->kmc", panel.of(loadings)[..., run], posterior.u)
            own += panel.of(eta)[:, run]
            low, high = (
                fit.link.cdf(ends[panel.of(end)[:, run]] - own)
                for end in (layout.rows.lower, layout.rows.upper)
            )
            weights = posterior.weights[:, None] * (panel.of(layout.source)[:, run] >= 0)
            panel.of(residuals)[:, run] = (weights * (low + high - 1)).sum(axis=0)
            below += share_below(low, high, edges, weights) * weights.sum()
    return layout.in_sample_order(residuals)[fit.design.rows], below / len(fit.design.rows)
