"""Working independence: K is the identity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpmgee.core.clusters import Clusters
from cpmgee.core.precision import Component, Pairs
from cpmgee.cov_struct.base import CovStruct


@dataclass(frozen=True)
class Independence(CovStruct):
    """No working correlation: maximum likelihood, with errors that allow for clustering."""

    name = "independence"
    correlated = False
    suits_repolr = True

    def pairs(self, clusters: Clusters) -> Pairs:
        """List the diagonal alone."""
        rows = np.arange(len(clusters.time) + 1)
        return Pairs(clusters, rows[:-1], rows, lambda alpha: np.ones(len(rows) - 1))

    def components(self, clusters: Clusters) -> list[Component]:
        """Return the identity as the only component."""
        return [Component.identity(clusters, lambda alpha: 1.0)]
