"""The serial working correlation: a part that persists, a part that fades, and measurement error.

Its alpha is (a, b, phi), and K = a 11' + b A + (1 - a - b) I, where A is the AR1 matrix with
correlation phi at the median gap. "Serial" on the method page derives the inverse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.arrowhead import Tridiagonal
from cpmgee.core.clusters import Clusters
from cpmgee.core.precision import serial_product
from cpmgee.cov_struct.base import MAX_ALPHA, CovStruct, Product, Residuals, capped, search
from cpmgee.exceptions import Caution

#: On large data alpha comes from about this many rows, in pieces of at most `_PIECE`.
SUBSET_ROWS, _PIECE = 25_000, 500
#: The search is over a + b, b's share of that, and the log of the rate -log(phi).
_SHARES, _SLOWEST, _FASTEST, _GONE = [(0.0, MAX_ALPHA), (0.0, 1.0)], 1e-4, 30.0, 3.0
_STARTS = list(product((0.2, 0.7), (0.5,), np.log([0.02, 0.15, 0.7, 3.0])))


@dataclass(frozen=True)
class Serial(CovStruct):
    """Correlation ``persistent + fading * decay ** gap`` between rows a gap apart in time.

    This suits visits over time, at any spacing; two rows may even share a time. What is left,
    ``1 - persistent - fading``, is measurement error, and is at least 0.05. It needs
    ``method="scores"``.

    On a result, ``dep_params`` is a Series of ``persistent``, ``fading``, ``error`` and ``decay``,
    the last per unit of time (a day, for dates).
    """

    name = "serial"
    uses_gaps = True

    def inverse(self, clusters: Clusters, alpha: Array) -> Product:
        """Solve one tridiagonal system, and correct for the persistent part."""
        return _Factorised(clusters, *alpha).solve

    def estimate(self, residuals: Residuals, resid_corr: float) -> Array:
        """Maximise the residuals' Gaussian likelihood, with their variance profiled out.

        Moments of pairs would be biased by dropout, and the likelihood is much less so.
        """
        clusters, values = _tuning_rows(residuals)
        if clusters.sizes.max() == 1 or not values.any():
            return np.zeros(3)

        def deviance(searched: Any) -> float:
            matrix = _Factorised(clusters, *_alpha(searched))
            return np.log(values @ matrix.solve(values[:, None])[:, 0]) + matrix.log_det / len(
                values
            )

        # A part that is gone by the shortest gap could not be told from measurement error.
        shortest = clusters.gaps[clusters.gaps > 1e-9].min(initial=1.0)
        bounds: Any = [*_SHARES, np.log([_SLOWEST, min(_GONE / shortest, _FASTEST)])]
        found = search(deviance, bounds, min(np.array(_STARTS), key=deviance))
        if _alpha(found.x)[1] < 1e-3:
            # With no fading part the rate has no gradient, so the search may have stopped anywhere.
            rates = np.linspace(bounds[2][0], bounds[2][1], 16)
            start = min(([max(found.x[0], 1e-3), 1e-3, rate] for rate in rates), key=deviance)
            found = min(found, search(deviance, bounds, start), key=lambda one: one.fun)
        return _alpha(found.x)

    def likely_truth(self, clusters: Clusters, alpha: Any, resid_corr: float) -> Product:
        """Use K itself, which was fitted to the residuals."""
        persistent, fading, phi = (capped(resid_corr), 0.0, 0.0) if alpha is None else alpha
        return lambda values: serial_product(clusters, persistent, fading, phi, values)

    def weaken(self, alpha: Array, share: float) -> Array:
        """Scale the two correlated parts."""
        return alpha * [share, share, 1.0]

    def reported(self, alpha: Any, clusters: Clusters, visits: Any = None) -> pd.Series:
        """Label the three parts, and carry the decay from the median gap to one unit of time."""
        persistent, fading, phi = np.broadcast_to(alpha, 3)
        parts = {"persistent": persistent, "fading": fading, "error": 1 - persistent - fading}
        return pd.Series({**parts, "decay": phi ** (1 / clusters.unit) if fading else 0.0})

    def facts(self, alpha: Any, clusters: Clusters) -> dict[str, str]:
        """Show the three parts, and the time in which the fading one halves."""
        parts = self.reported(alpha, clusters)
        facts = {f"Share {name}": f"{parts[name]:.3f}" for name in parts.index[:3]}
        if parts["fading"]:
            facts["Half-life of fading"] = f"{clusters.unit * np.log(0.5) / np.log(alpha[2]):.3g}"
        return facts

    def cautions(self, alpha: Array, clusters: Clusters) -> Iterator[Caution]:
        """Note a share of measurement error at the edge of its range."""
        error = 1 - alpha[:2].sum()
        if not 1 - MAX_ALPHA + 1e-9 < error < 1 - 1e-9:
            yield Caution(
                f"The share of measurement error is at its {'upper' if error > 0.5 else 'lower'} "
                f"bound, {error:.2f}. The estimates remain valid."
            )


class _Factorised:
    """K over all rows, held so that it can be solved with at any gaps, 0 included.

    Let U take from each row rho times the row before, which whitens AR1 noise. Then
    ``U (b A + c I) U'`` is tridiagonal, and Sherman and Morrison's formula adds ``a 11'``.
    """

    def __init__(self, clusters: Clusters, persistent: float, fading: float, phi: float) -> None:
        self._clusters, self._rho = clusters, np.where(np.isfinite(clusters.gaps), phi, 0.0)
        self._rho **= clusters.gaps
        error = 1 - persistent - fading
        diagonal = fading + error + (error - fading) * np.append(0.0, self._rho**2)
        self._whitened = Tridiagonal.factor(diagonal, -error * self._rho)
        self._ones = self._solve_within(np.ones((len(diagonal), 1)))
        inflation = 1 + persistent * clusters.sum(self._ones)
        self._shared = persistent / inflation
        self.log_det = np.log(self._whitened.pivots).sum() + np.log(inflation).sum()

    def solve(self, values: Array) -> Array:
        """Return inv(K) times (n, k) values."""
        solved = self._solve_within(values)
        totals = self._shared * self._clusters.sum(solved)
        solved -= self._ones * self._clusters.spread(totals)
        return solved

    def _solve_within(self, values: Array) -> Array:
        """Return inv(b A + c I) times (n, k) values."""
        work, rho = np.array(values, order="F"), self._rho[:, None]
        work[1:] -= rho * work[:-1]
        work = self._whitened.solve(work)
        work[:-1] -= rho * work[1:]
        return work


def _alpha(searched: Array) -> Array:
    """Return (a, b, phi) at a point of the search."""
    total, share, log_rate = searched
    return np.array([total * (1 - share), total * share, np.exp(-np.exp(log_rate))])


def _tuning_rows(residuals: Residuals) -> tuple[Clusters, Array]:
    """Return the observed rows, or on large data a subset that depends on their content alone."""
    clusters, values = residuals.clusters, residuals.values[residuals.observed]
    starts = np.append(0, np.cumsum(clusters.sum(residuals.observed.astype(int))))
    clusters = replace(clusters, starts=starts, time=clusters.time[residuals.observed])
    if (stride := len(values) // SUBSET_ROWS) < 2:
        return clusters, values
    place = np.arange(len(values)) - starts[clusters.index]
    pieces = replace(clusters, starts=np.append(np.flatnonzero(place % _PIECE == 0), len(values)))
    keys = pieces.sum(values**2 * (1 + 0.618 * (place % _PIECE))) + pieces.sum(values) ** 2
    chosen, rows = pieces.take(np.argsort(keys)[stride // 2 :: stride])
    return chosen, values[rows]
