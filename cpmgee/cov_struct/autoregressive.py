"""The AR1 working correlation, whose inverse is tridiagonal at any spacing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array
from cpmgee.core.arrowhead import tridiagonal_product
from cpmgee.core.clusters import Clusters
from cpmgee.core.interpolation import selector
from cpmgee.core.precision import (
    Component,
    Pairs,
    consecutive_columns,
    markov_inverse,
    serial_product,
)
from cpmgee.cov_struct.base import OneParameter, Product, Residuals, capped
from cpmgee.exceptions import Caution, CPMGEEWarning

#: A gap under this many median gaps is short.
SHORT_GAP = 0.5


@dataclass(frozen=True)
class Autoregressive(OneParameter):
    """Correlation ``alpha ** gap`` between rows a gap apart in time. Also named ``AR1``.

    It has no measurement error, so two rows very close in time would get a correlation near 1
    and swamp the fit. Where alpha is estimated, a gap under half the median gap therefore counts
    as half the median. `Serial` needs no such rule.

    Parameters
    ----------
    alpha : float, optional
        The correlation at one unit of time (a day, for dates), in [0, 1), to hold fixed.
        By default it is estimated. With a fixed alpha every gap counts as it is.
    """

    name = "ar1"
    uses_gaps = distinct_times = True

    @property
    def least_gap(self) -> float:
        """Half the median gap, unless alpha is fixed."""
        return SHORT_GAP if self.alpha is None else 0.0

    def inverse(self, clusters: Clusters, alpha: float) -> Product:
        """Multiply by the tridiagonal inv(K)."""
        bands = _bands(clusters, alpha)
        return lambda values: tridiagonal_product(*bands, values.T).T

    def pairs(self, clusters: Clusters) -> Pairs:
        """List each row with itself and its two neighbours."""
        rows = np.arange(len(clusters.time))
        first = np.maximum(rows - 1, 0)
        columns, starts = consecutive_columns(first, np.minimum(rows + 2, len(rows)) - first)

        def entries(alpha: float) -> Array:
            values, (diagonal, off_diagonal) = np.zeros((len(rows), 3)), _bands(clusters, alpha)
            values[1:, 0], values[:, 1], values[:-1, 2] = off_diagonal, diagonal, off_diagonal
            return values.ravel()[1:-1]

        return Pairs(clusters, columns, starts, entries)

    def components(self, clusters: Clusters) -> list[Component]:
        """Return the rows, the differences between neighbours, and the two ends of each gap."""
        first = np.flatnonzero(np.isfinite(clusters.gaps))
        gaps, rows = clusters.gaps[first], len(clusters.time)
        columns, starts = consecutive_columns(first, np.full(len(first), 2))
        signs = np.tile([1.0, -1.0], len(first))
        differences = sparse.csr_matrix((signs, columns, starts), (len(first), rows))
        ends = selector(columns, rows)
        return [
            Component.identity(clusters, lambda alpha: 1.0),
            Component(differences, gaps, lambda alpha, gap: alpha**gap / (1 - alpha ** (2 * gap))),
            Component(ends, np.repeat(gaps, 2), lambda alpha, gap: 1 / (1 + alpha**gap) - 1),
        ]

    def residual_correlation(self, residuals: Residuals) -> float:
        """Match the mean of ``alpha ** gap`` to the mean product of neighbours' residuals."""
        from scipy import optimize  # It is slow to import.

        clusters, observed = residuals.clusters, residuals.observed
        values, together = residuals.values[observed], np.diff(clusters.index[observed]) == 0
        if not together.any():
            return np.nan
        product = float(np.clip((values[1:] * values[:-1])[together].mean(), -1, 1))
        if not 0 < product < 1:
            return product
        gaps = np.diff(clusters.time[observed])[together] / clusters.unit
        gaps, counts = np.unique(np.maximum(gaps, clusters.least_gap), return_counts=True)
        shares = counts / counts.sum()
        return optimize.brentq(lambda alpha: shares @ alpha**gaps - product, 0, 1, xtol=1e-14)

    def likely_truth(self, clusters: Clusters, alpha: float, resid_corr: float) -> Product:
        """Use AR1 at the residual correlation, which the one-step alpha may be far under."""
        return lambda values: serial_product(clusters, 0.0, 1.0, capped(resid_corr), values)

    def cautions(self, alpha: float, clusters: Clusters) -> Iterator[Caution]:
        """Count the short gaps, and warn of them if they counted as they are."""
        yield from super().cautions(alpha, clusters)
        if not (count := clusters.count_gaps_under(SHORT_GAP)):
            return
        total = len(clusters.time) - len(clusters)
        short = f"{count:,} of {total:,} gaps in time are under half the median gap of"
        if clusters.least_gap:
            yield Caution(f"{short} {clusters.unit:.3g}, and count as half of it.")
        elif self.alpha:
            yield Caution(
                f"{short} {clusters.unit:.3g}. A fixed alpha gives such rows a correlation near 1, "
                "so they can swamp the fit and make its intervals too narrow. Use Serial(), or let "
                "alpha be estimated.",
                CPMGEEWarning,
            )


def _bands(clusters: Clusters, alpha: float) -> tuple[Array, Array]:
    """Return the diagonal and off-diagonal of inv(K)."""
    return markov_inverse(clusters.gaps * (np.log(alpha) if alpha > 0 else -np.inf))
