"""What some clusters' rows say of their effects, in the detail that a forecast needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array
from cpmgee.core.links import Link
from cpmgee.mixed.panels import Layout, Panel
from cpmgee.mixed.posterior import Parameters, Posterior, each_posterior
from cpmgee.mixed.quadrature import Rule, trapezoid

#: The fewest and the most nodes for each effect, for one effect and for two.
_NODES = {1: (81, 2001), 2: (31, 101)}


@dataclass(frozen=True)
class Histories:
    """The posteriors of N clusters, over K nodes each.

    Attributes
    ----------
    layout : Layout
    link : Link
    parameters : Parameters
    rule : Rule
    """

    layout: Layout
    link: Link
    parameters: Parameters
    rule: Rule

    @classmethod
    def of(cls, layout: Layout, link: Link, at: Parameters, widest: float) -> Histories:
        """Take nodes so close that they follow F where the effects' SD is the ``widest``."""
        fewest, most = _NODES[layout.n_effects]
        reach = 12.0 if link.concave else 30.0
        span = 6 * np.arcsinh(reach / 3) * widest / (10 * link.grid_step)
        count = int(np.clip(span, fewest if link.concave else 2 * fewest, most))
        return cls(layout, link, at, trapezoid(count, reach, layout.n_effects))

    @property
    def u(self) -> Array:
        """The nodes, (N, q, K)."""
        return self._posteriors[0]

    @property
    def weights(self) -> Array:
        """Their weights, (N, K)."""
        return self._posteriors[1]

    def covariance_with_scores(self, cluster: Array, values: Array) -> sparse.csr_matrix:
        """Return how the posterior means of (m, K) values move with the parameters, (m, size).

        Each of the m is a function of the nodes of one ``cluster``.
        """
        weights, (count, width) = self.weights[cluster], values.shape
        centred = weights * (values - (weights * values).sum(axis=1, keepdims=True))
        columns = (self._places[cluster, None] * width + np.arange(width)).ravel()
        parts = centred.ravel(), columns, np.arange(0, centred.size + 1, width)
        return sparse.csr_matrix(parts, (count, self.weights.size)) @ self._scores

    @cached_property
    def _posteriors(self) -> tuple[Array, Array]:
        count, effects = self.layout.n_clusters, self.layout.n_effects
        u, weights = np.empty((count, effects, len(self.rule))), np.empty((count, len(self.rule)))
        for panel, run, posterior in self._each():
            own = panel.members[run]
            u[own], weights[own] = posterior.u.transpose(2, 0, 1), posterior.weights.T
        return u, weights

    @cached_property
    def _scores(self) -> sparse.csr_matrix:
        """The scores at every node, (N K, size), with the clusters as the panels have them."""
        parts = [self.layout.score_matrix(at, run, one.scores()) for at, run, one in self._each()]
        return sparse.vstack(parts, format="csr")

    @cached_property
    def _places(self) -> Array:
        """Where each cluster comes in that order."""
        return np.argsort(np.concatenate([panel.members for panel in self.layout.panels]))

    def _each(self) -> Iterator[tuple[Panel, slice, Posterior]]:
        return each_posterior(self.layout, self.link, self.rule, self.parameters)
