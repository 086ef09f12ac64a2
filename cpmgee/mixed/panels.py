"""Clusters laid side by side in rectangles, so that a sum within clusters is one over an axis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks
from cpmgee.core.clusters import Clusters
from cpmgee.core.sample import Rows

#: A panel has about this many rows, so that its arrays stay in the processor's cache.
_PANEL_ROWS = 2**14
#: Clusters of unlike sizes share a panel if that takes at most this share of blanks, or this many.
_BLANK_SHARE, _FEW_BLANKS = 0.15, 300


@dataclass(frozen=True)
class Panel:
    """Some c clusters of up to m rows each. The shorter ones are filled out with blank rows.

    Attributes
    ----------
    span : slice
        Its m c rows among those of the `Layout`: every cluster's first, then every second.
    members : (c,) int
        Which clusters they are.
    """

    span: slice
    members: Array

    def of(self, values: Array) -> Array:
        """View its part of (..., rows) values as (..., m, c)."""
        own = values[..., self.span]
        return own.reshape(*own.shape[:-1], -1, len(self.members))


@dataclass(frozen=True)
class Layout:
    """The rows of N clusters in panels.

    Attributes
    ----------
    rows : Rows
        A blank row runs from the lowest level to the highest, so its probability is 1.
    effect_exog : (q, rows)
        z: the covariates of the random effects, the first of which is 1.
    source : (rows,) int
        Where each row stands in the sample; -1 for a blank.
    panels : list of Panel
    n_clusters : int
    """

    rows: Rows
    effect_exog: Array
    source: Array
    panels: list[Panel]
    n_clusters: int

    @classmethod
    def of(cls, rows: Rows, clusters: Clusters, effect_exog: Array) -> Layout:
        """Lay out rows that are sorted by cluster, with their (q, n) covariates z."""
        panels, sources, start = [], [], 0
        for members in _alike(clusters.sizes):
            sizes = clusters.sizes[members]
            place = np.arange(max(sizes.max(), 1))[:, None]
            sources.append(np.where(place < sizes, clusters.starts[members] + place, -1).ravel())
            panels.append(Panel(slice(start, start + len(sources[-1])), members))
            start += len(sources[-1])
        source = np.concatenate(sources)
        laid, blank = rows[source], source < 0
        lower = np.where(blank, 0, laid.lower).astype(np.intp)
        upper = np.where(blank, rows.n_levels, laid.upper).astype(np.intp)
        laid = replace(laid, lower=lower, upper=upper)
        return cls(laid, effect_exog.take(source, axis=1), source, panels, len(clusters))

    @property
    def n_effects(self) -> int:
        """The number of effects, q."""
        return len(self.effect_exog)

    def in_sample_order(self, values: Array) -> Array:
        """Return a value of each row as the sample has them, without the blanks."""
        found = np.empty(self.source.max() + 2)
        found[self.source] = values
        return found[:-1]

    def score_matrix(self, panel: Panel, run: slice, scores: Array) -> sparse.csr_matrix:
        """Return `Posterior.scores` of a run of a panel's clusters as (c K, all the parameters)."""
        lower, upper = (
            one.reshape(-1, len(panel.members))[:, run]
            for one in self.rows[panel.span].intercept_indices()
        )
        size, count = len(lower), self.rows.n_levels - 1
        by_eta = -(scores[:size] + scores[size : 2 * size])
        by_slopes = np.einsum("mkc,pmc->pkc", by_eta, panel.of(self.rows.exog.T)[..., run])
        values = np.concatenate([scores[: 2 * size], by_slopes, scores[2 * size :]]).T
        others = count + np.arange(values.shape[2] - 2 * size)
        columns = np.hstack([lower.T, upper.T, np.tile(others, (len(values), 1))])
        columns = np.broadcast_to(columns[:, None], values.shape)
        starts = np.arange(0, values.size + 1, values.shape[2])
        shape = len(starts) - 1, count + len(others)
        return sparse.csr_matrix((values.ravel(), columns.ravel(), starts), shape)


def _alike(sizes: Array) -> Iterator[Array]:
    """Yield groups of clusters of about one size, the largest first."""
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        rows = np.cumsum(sizes[order])
        blanks = sizes[order[0]] * np.arange(1, len(order) + 1) - rows
        fits = blanks <= np.maximum(_BLANK_SHARE * rows, _FEW_BLANKS)
        count = len(order) if fits.all() else int(fits.argmin())
        yield from (order[run] for run in blocks(count, sizes[order[0]], _PANEL_ROWS))
        order = order[count:]
