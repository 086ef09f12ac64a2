"""The checked arrays that the estimators work on."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks, centred_within, largest, take
from cpmgee.core import threads
from cpmgee.core.clusters import Clusters
from cpmgee.core.levels import MISSED, Levels
from cpmgee.core.links import Link, RowTerms
from cpmgee.core.scale import ScaledTerms, scaled_terms

#: Fewer intercepts than this stay in the processor's cache, in whatever order they are read.
CACHED_LEVELS = 150_000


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
    starts : (S + 1,) int
        As in `Levels`.
    scale_exog : (n, q) float, column-major, or None
        The covariates of log sigma: orthogonal and of variance 1, but not centred. Their q
        coefficients follow the p of ``exog`` among the slopes.
    fixed_spread : (n,) float or None
        Sigma, if it is known.
    """

    exog: Array
    offset: Array | None
    weights: Array | None
    lower: Array
    upper: Array
    starts: Array
    scale_exog: Array | None = None
    fixed_spread: Array | None = None

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: slice | Array) -> Rows:
        names = "exog", "offset", "weights", "lower", "upper", "scale_exog", "fixed_spread"
        return replace(self, **{name: take(getattr(self, name), rows) for name in names})

    @property
    def n_levels(self) -> int:
        """J, over all strata."""
        return int(self.starts[-1])

    @property
    def n_slopes(self) -> int:
        """The number of slopes, those of the scale included."""
        return self.exog.shape[1] + (0 if self.scale_exog is None else self.scale_exog.shape[1])

    @property
    def level(self) -> Array:
        """Each row's level; for a censored row, the one next to its limit."""
        return np.where(self.lower == 0, self.upper - 1, self.lower)

    @property
    def has_many_levels(self) -> bool:
        """Whether it pays to put the rows in `level_order`, and so read the intercepts in turn."""
        return self.n_levels >= CACHED_LEVELS

    def level_order(self) -> Array:
        """Return the stable order that sorts the rows by level, found by counting."""
        pattern = np.ones(len(self), bool), (self.level, np.arange(len(self)))
        by_level = sparse.csr_matrix(pattern, (self.n_levels, len(self)))
        return by_level.sorted_indices().indices.astype(np.intp)

    def predictor(self, slopes: Array) -> Array:
        """Return the linear predictor eta, (n,)."""
        eta = self.exog @ slopes[: self.exog.shape[1]]
        return eta if self.offset is None else eta + self.offset

    def spread(self, slopes: Array) -> Array | None:
        """Return sigma, (n,), or None if it is 1 for every row."""
        if self.scale_exog is None:
            return self.fixed_spread
        return np.exp(self.scale_exog @ slopes[self.exog.shape[1] :])

    def largest_move(self, step: Array) -> float:
        """Return the most that a step in the slopes changes any row's eta or log sigma."""
        location, scale = np.split(step, [self.exog.shape[1]])
        moved = largest(self.exog @ location)
        return moved if self.scale_exog is None else max(moved, largest(self.scale_exog @ scale))

    def terms(self, link: Link, intercepts: Array, eta: Array, spread: Array | None) -> RowTerms:
        """Differentiate each row's weighted log-likelihood."""
        ends, kind = padded(intercepts), RowTerms if spread is None else ScaledTerms

        def of_block(block: slice) -> RowTerms:
            given = ends.take(self.lower[block]), ends.take(self.upper[block]), eta[block]
            if spread is None:
                return link.terms(*given)
            return scaled_terms(link, *given, spread[block])

        parts = list(blocks(len(self), 4))
        if len(parts) == 1 and self.weights is None:
            return of_block(parts[0])
        values = [np.empty(len(self)) for _ in fields(kind)]

        def fill(block: slice) -> None:
            for target, source in zip(values, vars(of_block(block)).values(), strict=True):
                target[block] = source if self.weights is None else source * self.weights[block]

        threads.run(fill, parts)
        return kind(*values)

    def scatter(self, at_lower: Array, at_upper: Array, times: Array | None = None) -> Array:
        """Add up what the rows put at their two intercepts, each perhaps times its own factor."""
        total = np.zeros(self.n_levels + 1)
        for run in blocks(len(self), 4):  # A row's two intercepts are neighbours in memory.
            for end, values in ((self.lower, at_lower), (self.upper, at_upper)):
                np.add.at(
                    total, end[run], values[run] if times is None else values[run] * times[run]
                )
        return total[1:-1]

    def score_matrix(self, at_lower: Array, at_upper: Array, starts: Array) -> sparse.csr_matrix:
        """Do as `scatter` for each run of rows with these starts, as a sparse (runs, J - 1)."""
        values = np.column_stack([at_lower, at_upper]).ravel()
        columns = np.stack(self.intercept_indices(), 1, dtype=np.int32, casting="same_kind").ravel()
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
    exog, offset, weights, scale_exog
        As in `Rows`.
    rank : (n,) int
        The rank of each row's value, or limit, among the distinct values and limits.
    status : (n,) int
        One of the constants in :mod:`cpmgee.core.levels`.
    levels : Levels
    clusters : Clusters
    stratum : (n,) int or None
    """

    exog: Array
    offset: Array | None
    weights: Array | None
    rank: Array
    status: Array
    levels: Levels
    clusters: Clusters
    scale_exog: Array | None = None
    stratum: Array | None = None

    @cached_property
    def rows(self) -> Rows:
        """The rows as the likelihood sees them."""
        ends, starts = self.levels.bounds(self.rank, self.status, self.stratum), self.levels.starts
        return Rows(self.exog, self.offset, self.weights, *ends, starts, self.scale_exog)

    @property
    def n_slopes(self) -> int:
        """The number of slopes, those of the scale included."""
        return self.rows.n_slopes

    @cached_property
    def observed(self) -> Array:
        """Whether each row has an outcome, measured or censored."""
        return self.status != MISSED

    @property
    def stratum_or_zero(self) -> Array:
        """Each row's stratum as a 64-bit number, which is 0 in a model that has no strata."""
        return np.zeros(len(self.rank), np.int64) + (0 if self.stratum is None else self.stratum)

    @cached_property
    def may_lose_levels(self) -> bool:
        """Whether a level lies between two detection limits, where a fit may give it no mass."""
        if not self.status.any():
            return False
        levels = self.with_all_levels().levels
        return bool((levels.hidden & levels.interior).any())

    def within_strata(self, values: Array) -> Array:
        """Return (n, k) values less their mean over the observed rows of each stratum."""
        if self.stratum is None:
            return values - self.observed @ values / self.observed.sum()
        return centred_within(values, self.stratum, self.observed)

    def resample(self, chosen: Array) -> Sample:
        """Return the chosen clusters as a sample of their own, with their own levels."""
        clusters, index = self.clusters.take(chosen)
        names = "exog", "offset", "weights", "rank", "status", "scale_exog", "stratum"
        parts = {name: take(getattr(self, name), index) for name in names}
        return replace(self, clusters=clusters, **parts).with_all_levels()

    def with_all_levels(self) -> Sample:
        """Return the sample with any removed levels back."""
        return replace(self, levels=Levels.of(self.rank, self.status, self.stratum))

    def without_levels(self, dropped: Array) -> Sample:
        """Return the sample with the marked levels removed."""
        return replace(self, levels=self.levels.without(dropped))


def padded(intercepts: Array) -> Array:
    """Return the intercepts with -inf before them and +inf after."""
    return np.concatenate([[-np.inf], intercepts, [np.inf]])
