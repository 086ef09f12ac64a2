"""The checked arrays that the estimators work on."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks, take_rows
from cpmgee.core.clusters import Clusters
from cpmgee.core.levels import MISSED, Levels
from cpmgee.core.links import Link, RowTerms


@dataclass(frozen=True)
class Rows:
    """All that the likelihood needs of n rows.

    Attributes
    ----------
    exog : (n, p) float, column-major
        Centred, with orthogonal columns of mean square 1.
    offset, weights : (n,) float or None
        The offset is centred, and the weights average 1.
    lower, upper : (n,) int
        Each row's two intercepts, as indices into `padded` intercepts.
    n_levels : int
    """

    exog: Array
    offset: Array | None
    weights: Array | None
    lower: Array
    upper: Array
    n_levels: int

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: slice | Array) -> Rows:
        return Rows(
            self.exog[rows] if isinstance(rows, slice) else take_rows(self.exog, rows),
            None if self.offset is None else self.offset[rows],
            None if self.weights is None else self.weights[rows],
            self.lower[rows],
            self.upper[rows],
            self.n_levels,
        )

    @property
    def level(self) -> Array:
        """Each row's level; for a censored row, the one next to its limit."""
        return np.where(self.lower == 0, self.upper - 1, self.lower)

    def predictor(self, slopes: Array) -> Array:
        """Return the linear predictor eta, (n,)."""
        eta = self.exog @ slopes
        return eta if self.offset is None else eta + self.offset

    def terms(self, link: Link, intercepts: Array, eta: Array) -> RowTerms:
        """Differentiate each row's weighted log-likelihood."""
        ends = padded(intercepts)
        values = [np.empty(len(self)) for _ in fields(RowTerms)]
        for block in blocks(len(self), 8):
            terms = link.terms(ends[self.lower[block]], ends[self.upper[block]], eta[block])
            for target, source in zip(values, vars(terms).values(), strict=True):
                target[block] = source if self.weights is None else source * self.weights[block]
        return RowTerms(*values)

    def scatter(self, at_lower: Array, at_upper: Array) -> Array:
        """Add up, for each intercept, what the rows put at their two intercepts."""
        total = np.zeros(self.n_levels + 1)
        np.add.at(total, self.lower, at_lower)
        np.add.at(total, self.upper, at_upper)
        return total[1:-1]

    def score_matrix(self, at_lower: Array, at_upper: Array, starts: Array) -> sparse.csr_matrix:
        """Do as `scatter` for each run of rows with these starts, as a sparse (runs, J - 1)."""
        values = np.column_stack([at_lower, at_upper]).ravel()
        columns = np.column_stack(self.intercept_indices()).ravel()
        return sparse.csr_matrix(
            (values, columns, 2 * starts), (len(starts) - 1, self.n_levels - 1)
        )

    def intercept_indices(self) -> tuple[Array, Array]:
        """Index the rows' ends in the finite intercepts; an infinite end, of weight 0, gets any."""
        return np.maximum(self.lower - 1, 0), np.minimum(self.upper - 1, self.n_levels - 2)


@dataclass(frozen=True)
class Sample:
    """Clustered rows, sorted by cluster and time.

    Attributes
    ----------
    exog, offset, weights
        As in `Rows`.
    rank : (n,) int
        The rank of each row's value, or limit, among the distinct values and limits.
    status : (n,) int
        One of the constants in :mod:`cpmgee.core.levels`.
    levels : Levels
    clusters : Clusters
    """

    exog: Array
    offset: Array | None
    weights: Array | None
    rank: Array
    status: Array
    levels: Levels
    clusters: Clusters

    @cached_property
    def rows(self) -> Rows:
        """The rows as the likelihood sees them."""
        lower, upper = self.levels.bounds(self.rank, self.status)
        return Rows(self.exog, self.offset, self.weights, lower, upper, len(self.levels))

    @cached_property
    def observed(self) -> Array:
        """Whether each row has an outcome, measured or censored."""
        return self.status != MISSED

    @cached_property
    def may_lose_levels(self) -> bool:
        """Whether a level lies between two detection limits, where a fit may give it no mass."""
        return bool(self.status.any() and Levels.of(self.rank, self.status).hidden[1:-1].any())

    def resample(self, chosen: Array) -> Sample:
        """Return the chosen clusters as a sample of their own, with their own levels."""
        clusters, index = self.clusters.take(chosen)
        rows, rank, status = self.rows[index], self.rank[index], self.status[index]
        levels = Levels.of(rank, status)
        return Sample(rows.exog, rows.offset, rows.weights, rank, status, levels, clusters)

    def with_all_levels(self) -> Sample:
        """Return the sample with any removed levels back."""
        return replace(self, levels=Levels.of(self.rank, self.status))

    def without_levels(self, dropped: Array) -> Sample:
        """Return the sample with the marked levels removed."""
        return replace(self, levels=self.levels.without(dropped))


def padded(intercepts: Array) -> Array:
    """Return the intercepts with -inf before them and +inf after."""
    return np.concatenate([[-np.inf], intercepts, [np.inf]])
