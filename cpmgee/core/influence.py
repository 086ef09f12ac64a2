"""Each cluster's influence on the estimates, without a clusters-by-levels matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, allows_underflow, apply_columns, blocks
from cpmgee.core.arrowhead import Arrowhead, recurrence
from cpmgee.core.interpolation import selector
from cpmgee.core.likelihood import Point
from cpmgee.core.sample import Sample


@dataclass(frozen=True)
class Influence:
    """An estimator to first order: its Jacobian, and each cluster's part of its equations.

    Attributes
    ----------
    sample : Sample
    jacobian : Arrowhead
    lower_score, upper_score : (n,)
        g: what each row adds to the equations of its two intercepts.
    slope_scores : (N, p)
        The clusters' sums of phi.
    """

    sample: Sample
    jacobian: Arrowhead
    lower_score: Array
    upper_score: Array
    slope_scores: Array

    @classmethod
    def at(cls, sample: Sample, point: Point, jacobian: Arrowhead, scores: Array) -> Influence:
        """Linearise an estimator whose intercept equations are the likelihood's."""
        return cls(sample, jacobian, point.terms.lower_score, point.terms.upper_score, scores)

    @cached_property
    def intercept_scores(self) -> sparse.csr_matrix:
        """The clusters' sums of g, as a sparse (N, J - 1) matrix."""
        starts = self.sample.clusters.starts
        return self.sample.rows.score_matrix(self.lower_score, self.upper_score, starts)

    @cached_property
    def on_slopes(self) -> Array:
        """Each cluster's influence a_i on the slopes, (N, p)."""
        adjusted = self.slope_scores - apply_columns(self.intercept_scores, self.jacobian.dual)
        return adjusted @ np.linalg.inv(self.jacobian.slope_block).T

    @allows_underflow
    def direct_variances(self) -> Array:
        """Return the sum over clusters of the squares of inv(T) g, (J - 1,), in linear time.

        inv(T) is semiseparable, so a cluster's value at intercept j is
        ``delta[j] * (A[j] + C[j])``: A carries its rows at or under level j forward, and C
        its higher rows backward. Only ratios are formed, as the generators overflow.
        """
        rows, block = self.sample.rows, self.jacobian.intercept_block
        count = rows.n_levels
        # Padded by one at each end, so that a row at level k has intercepts k and k + 1.
        delta = np.pad(block.inverse_diagonal(), 1, mode="edge")
        forward = np.pad(-block.multipliers, 1)
        backward = forward * delta[1:] / delta[:-1]
        log_products = np.append(0.0, np.cumsum(np.log(np.maximum(np.abs(forward), 1e-100))))
        signs = np.append(1.0, np.cumprod(np.where(forward < 0, -1.0, 1.0)))

        level, cluster = rows.level, self.sample.clusters.index
        order = np.argsort(cluster * count + level, kind="stable")
        level, lower, upper = level[order], self.lower_score[order], self.upper_score[order]
        together = cluster[1:] == cluster[:-1]
        here, there = level[:-1], level[1:]

        def product(start: Array, stop: Array, wanted: Array) -> Array:
            logs = np.where(wanted, log_products[stop] - log_products[start], -np.inf)
            return np.exp(logs) * signs[start] * signs[stop]

        enter_forward = upper + forward[level] * lower
        enter_backward = lower + backward[level] * upper
        ahead = recurrence(enter_forward, product(here + 1, there + 1, together))
        decay = product(here, there, together) * delta[there] / delta[here]
        behind = recurrence(enter_backward[::-1], decay[::-1])[::-1]

        gained = np.bincount(level, enter_forward * (2 * ahead - enter_forward), count)
        squares = recurrence(gained[:-1], forward[1:-1] ** 2)
        gained = np.bincount(level, enter_backward * (2 * behind - enter_backward), count)
        squares += recurrence(gained[:0:-1], backward[-2:0:-1] ** 2)[::-1]
        # delta * A * C is constant between a cluster's successive rows.
        cross = product(here + 1, there, together & (there > here))
        cross *= delta[there] * ahead[:-1] * behind[1:]
        cross = np.cumsum(np.bincount(here, cross, count) - np.bincount(there, cross, count))
        squares *= delta[1:-1]
        variances = delta[1:-1] * (squares + 2 * cross[:-1])

        # An intercept in a wide gap between the rows has so little information that the
        # rounding in that running sum swamps it. Those few are solved for directly.
        swamped = np.flatnonzero(squares < 1e-9 * np.abs(cross).max())
        for run in blocks(len(swamped), count):
            units = selector(swamped[run], count - 1).toarray().T
            variances[swamped[run]] = ((self.intercept_scores @ block.solve(units)) ** 2).sum(
                axis=0
            )
        return variances
