"""Which rows belong together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, seams


@dataclass(frozen=True)
class Clusters:
    """N clusters over n rows that are sorted by cluster, and by time within a cluster.

    Attributes
    ----------
    starts : (N + 1,) int
        Cluster i holds the rows from ``starts[i]`` up to ``starts[i + 1]``.
    time : (n,) float
    unit : float
        The median gap between successive times, in which `gaps` are measured.
    least_gap : float
        In that unit, what a shorter gap counts as in `gaps`.
    nesting : (n,) int or None
        If the clusters have L levels, the outermost at which each row starts a new unit, from 0;
        or L if it starts none. The rows are then sorted by unit, and by time within the innermost.
    names : tuple of str
        Those levels' names.
    """

    starts: Array
    time: Array
    unit: float = 1.0
    least_gap: float = 0.0
    nesting: Array | None = None
    names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Array:
        """The rows in each cluster, (N,)."""
        return np.diff(self.starts)

    @property
    def levels(self) -> list[Clusters]:
        """The units of each level, from these clusters inward."""
        return [self, *self._inner]

    @property
    def innermost(self) -> Clusters:
        """The units of the last level, such as the patients within sites."""
        return self.levels[-1]

    @cached_property
    def _inner(self) -> list[Clusters]:
        if self.nesting is None:
            return []
        firsts = (np.flatnonzero(self.nesting <= level) for level in range(1, len(self.names)))
        starts = (np.append(one, len(self.time)) for one in firsts)
        return [Clusters(one, self.time, self.unit, self.least_gap) for one in starts]

    @cached_property
    def index(self) -> Array:
        """Each row's cluster, (n,)."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def gaps(self) -> Array:
        """The gap from each row to the next, (n - 1,); infinite between clusters."""
        gaps = np.maximum(np.diff(self.time) / self.unit, self.least_gap)
        gaps[seams(self.starts)] = np.inf
        return gaps

    def count_gaps_under(self, gap: float) -> int:
        """Count the true gaps within clusters that are under this many units, rounding aside."""
        short = np.diff(self.time) < gap * self.unit * (1 - 1e-9)
        return int((short & np.isfinite(self.gaps)).sum())

    @cached_property
    def membership(self) -> sparse.csr_matrix:
        """The (N, n) indicator of the clusters' rows."""
        rows = len(self.time)
        return sparse.csr_matrix((np.ones(rows), np.arange(rows), self.starts), (len(self), rows))

    def sum(self, values: Array) -> Array:
        """Sum (n,) or (n, k) values within clusters."""
        if values.ndim == 2 and not values.flags.f_contiguous:
            return self.membership @ values
        return np.add.reduceat(values.T, self.starts[:-1], axis=-1).T

    def spread(self, values: Array) -> Array:
        """Give each row its cluster's value, of (N,) or (N, k)."""
        return np.repeat(values.T, self.sizes, axis=-1).T

    def take(self, chosen: Array) -> tuple[Clusters, Array]:
        """Return the chosen clusters, repeats included, and the rows that make them."""
        sizes = self.sizes[chosen]
        starts = np.concatenate([[0], np.cumsum(sizes)])
        rows = np.arange(starts[-1]) + np.repeat(self.starts[chosen] - starts[:-1], sizes)
        return self._of_rows(starts, rows), rows

    def split(self, rows: int) -> list[Block]:
        """Cut into runs of whole clusters with about ``rows`` rows each."""
        found = []
        for run, span in runs(self.starts, rows):
            starts = self.starts[run.start : run.stop + 1] - span.start
            found.append(Block(self._of_rows(starts, span), run, span))
        return found

    def _of_rows(self, starts: Array, rows: slice | Array) -> Clusters:
        nesting = None if self.nesting is None else self.nesting[rows]
        return replace(self, starts=starts, time=self.time[rows], nesting=nesting)


@dataclass(frozen=True)
class Block:
    """A run of whole clusters, with its place among all the clusters and all the rows.

    Attributes
    ----------
    clusters : Clusters
    run : slice
        Which clusters they are.
    span : slice
        Which rows they hold.
    """

    clusters: Clusters
    run: slice
    span: slice


def runs(starts: Array, size: int) -> list[tuple[slice, slice]]:
    """Cut segments with these starts into runs of about ``size`` elements.

    Each run is given as its slice of the segments and its slice of the elements.
    """
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], max(size, 1)))
    cuts = np.unique(np.append(cuts, len(starts) - 1))
    return [
        (slice(first, last), slice(starts[first], starts[last])) for first, last in pairwise(cuts)
    ]
