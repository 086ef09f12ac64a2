"""The covariance of two fits to the same clusters, whose parameters stand one after another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Covariance, Errors, Sandwich
from cpmgee.covariances.small_sample import RescaledSandwich


@dataclass(frozen=True)
class Stacked(Covariance):
    """A sandwich in which each cluster's influence is the sum of its influences on the two fits.

    The intercepts are the first fit's, a seam, and the second's, as if it were further strata.

    Attributes
    ----------
    first, second : Sandwich
    n_clusters : int
        Those of the first fit come first.
    places : int array
        Where each cluster of the second stands among them all.
    starts : (S + 1,) int
        The first fit's first level of each stratum, and then its J.
    """

    first: Sandwich
    second: Sandwich
    n_clusters: int
    places: Array
    starts: Array
    df: float | None = None

    def quadratic_form(self, at_intercepts: Array, at_slopes: Array) -> Array:
        unmoved = np.zeros((self.n_clusters, at_slopes.shape[1]))
        return self.with_sampling(at_intercepts, at_slopes, unmoved)

    def with_sampling(self, at_intercepts: Array, at_slopes: Array, by_cluster: Array) -> Array:
        levels, (clusters, width) = self.starts[-1], self.first.on_slopes.shape
        first = self.first.influences(at_intercepts[: levels - 1], at_slopes[:width])
        second = self.second.influences(at_intercepts[levels:], at_slopes[width:])
        moves = by_cluster.copy()
        moves[:clusters] += np.vstack(list(first))
        moves[self.places] += np.vstack(list(second))
        return moves.T @ moves

    @cached_property
    def slopes(self) -> Array:
        count = self.first.on_slopes.shape[1] + self.second.on_slopes.shape[1]
        length = self.starts[-1] + self.second.influence.intercept_scores.shape[1]
        return self.quadratic_form(np.zeros((length, count)), np.eye(count))

    @property
    def intercepts(self) -> tuple[Array, Array]:
        raise NotImplementedError("No quantity of two fits depends on one intercept alone.")

    def errors(self, se: Array, directions: Callable[[], Array]) -> Errors:
        """Take the larger of the fits' corrections, and the fewer of their degrees of freedom."""
        if not isinstance(self.first, RescaledSandwich):
            return Errors(se, self.df)
        factor, df = np.ones(len(se)), np.full(len(se), self.n_clusters - 1.0)
        for part, own in zip((self.first, self.second), self.split(directions()), strict=True):
            used = np.flatnonzero(own.any(axis=1))
            if len(used):
                found = part.errors(np.ones(len(used)), own[used].copy)
                factor[used] = np.maximum(factor[used], found.se)
                df[used] = np.minimum(df[used], found.df)
        return Errors(se * factor, df)

    def split(self, directions: Array) -> list[Array]:
        """Return each fit's own part of some directions."""
        widths = self.first.on_slopes.shape[1], self.second.on_slopes.shape[1]
        shifts, slopes = np.hsplit(directions, [directions.shape[1] - sum(widths)])
        parts = np.hsplit(shifts, [len(self.starts) - 1]), np.hsplit(slopes, widths[:1])
        return [np.hstack(own) for own in zip(*parts, strict=True)]
