"""Sums over all the levels of many distributions, such as their means, in linear time.

F((intercept - eta) / sigma) is smooth in each of the three. So many rows share a few nodes in eta
and sigma, and many levels share a few nodes in the intercept. Each half of the levels is summed
from its own tail, whose error is then relative, so that a far outlier costs no digits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cpmgee.arrays import Array, blocks, runs_of
from cpmgee.core.interpolation import Nodes, grid_nodes
from cpmgee.core.links import Link

#: A stratum's levels are summed exactly if it has fewer than this many, or this many nodes.
_MANY_LEVELS, _MANY_NODES = 2000, 12
#: A tail that falls faster than the logistic needs a finer grid for the same relative error.
_FINER = {"probit": 2, "cloglog": 6, "loglog": 6}


class _Half(NamedTuple):
    """The lower or ``upper`` half of a stratum's intercepts, and the nodes that stand for them.

    ``weights`` interpolates from the nodes to the intercepts. It is None if they are the same.
    """

    cuts: slice
    upper: bool
    nodes: Array
    weights: Any = None

    def rises(self, values: Array) -> Array:
        """Return how much (J,) values of the levels rise at each intercept."""
        return np.diff(values[self.cuts.start : self.cuts.stop + 1])

    def onto_nodes(self, values: Array) -> Array:
        """Carry the terms of a sum over the intercepts to the nodes."""
        return values if self.weights is None else self.weights.T @ values

    def from_nodes(self, values: Array) -> Array:
        """Carry a function from the nodes, along the last axis, to the intercepts."""
        return values if self.weights is None else (self.weights @ values.T).T


@dataclass(frozen=True)
class LevelSums:
    """The distributions at k nodes, with J levels whose strata begin at ``starts``.

    Every ``values`` is (J,), and rises within each stratum.
    """

    link: Link
    intercepts: Array
    starts: Array
    nodes: Nodes
    _halves: dict[int, list[_Half]] = field(default_factory=dict, repr=False)

    def means(self, values: Array) -> Array:
        """Return each node's mean of the values, less that of its stratum's middle level, (k,)."""
        means = np.zeros(len(self.nodes.eta))
        for half, tables in self._tables():
            rises = half.onto_nodes(half.rises(values))
            for run, z in tables:
                means[run] += self.link.sf(z) @ rises if half.upper else -self.link.cdf(z) @ rises
        return means

    def slopes(self, values: Array, of_scale: bool) -> Array:
        """Return the means' derivatives in eta and, if asked, in log sigma, (2, k)."""
        found = np.zeros((2, len(self.nodes.eta)))
        for half, tables in self._tables():
            rises = half.onto_nodes(half.rises(values))
            for run, z in tables:
                found[0, run] += (density := self.link.pdf(z)) @ rises / self.nodes.spread[run]
                if of_scale:
                    found[1, run] += (density * z) @ rises
        return found

    def gradients(self, values: Array, chosen: Array) -> Array:
        """Return some means' gradients in the intercepts, as columns. Their places are in order."""
        found = np.zeros((len(chosen), len(self.intercepts)))
        for half, tables in self._tables(chosen):
            rises = half.rises(values)
            for run, z in tables:
                density = self.link.pdf(z) / self.nodes.spread[chosen[run], None]
                found[run, half.cuts] = half.from_nodes(density) * -rises
        return found.T

    def total_gradient(self, values: Array, shares: Array) -> Array:
        """Return the sum of all k of those, with these weights."""
        found, shares = np.zeros(len(self.intercepts)), shares / self.nodes.spread
        for half, tables in self._tables():
            density = np.sum([shares[run] @ self.link.pdf(z) for run, z in tables], axis=0)
            found[half.cuts] = half.from_nodes(density) * -half.rises(values)
        return found

    def masses(self, shares: Array, exact: bool = False) -> Array:
        """Return the probability of every level, (..., J), under (..., k) mixtures of the nodes.

        With ``exact``, the intercepts share no grid.
        """
        cdf = np.zeros((*shares.shape[:-1], self.starts[-1]))
        for half, tables in self._tables(exact=exact):
            mixed = sum(shares[..., run] @ self.link.cdf(z) for run, z in tables)
            cdf[..., half.cuts] = half.from_nodes(np.asarray(mixed))
        for stratum, own in runs_of(self.nodes.stratum):
            cdf[..., self.starts[stratum + 1] - 1] = shares[..., own].sum(axis=-1)
        masses = np.diff(cdf, prepend=0.0)
        masses[..., self.starts[:-1]] = cdf[..., self.starts[:-1]]
        return np.maximum(masses, 0.0)

    def _tables(
        self, chosen: Array | None = None, exact: bool = False
    ) -> Iterator[tuple[_Half, Iterator[tuple[slice, Array]]]]:
        """Yield each half of the strata of some nodes, or of all, with runs of nodes and z."""
        chosen = np.arange(len(self.nodes.eta)) if chosen is None else chosen
        for stratum, own in runs_of(self.nodes.stratum[chosen]):
            for half in self._exact(stratum) if exact else self._gridded(stratum):
                yield half, self._z(half, chosen, own)

    def _z(self, half: _Half, chosen: Array, own: slice) -> Iterator[tuple[slice, Array]]:
        for block in blocks(own.stop - own.start, len(half.nodes)):
            run = slice(own.start + block.start, own.start + block.stop)
            eta, spread = self.nodes.eta[chosen[run], None], self.nodes.spread[chosen[run], None]
            yield run, (half.nodes - eta) / spread

    def _exact(self, stratum: int) -> list[_Half]:
        start, stop = self.starts[stratum : stratum + 2]
        middle = (start + stop) // 2
        parts = slice(start, middle), slice(middle, stop - 1)
        return [_Half(own, own is parts[1], self.intercepts[own]) for own in parts]

    def _gridded(self, stratum: int) -> list[_Half]:
        """Return a stratum's halves, each on a grid if that saves work."""
        if stratum not in self._halves:
            halves, spread = self._exact(stratum), self.nodes.spread[self.nodes.stratum == stratum]
            if len(spread) >= _MANY_NODES and np.diff(self.starts)[stratum] >= _MANY_LEVELS:
                step = self.link.grid_step * spread.min() / _FINER.get(self.link.name, 1)
                for place, half in enumerate(halves):
                    nodes, weights = grid_nodes(half.nodes, step)
                    if 2 * len(nodes) < len(half.nodes):
                        halves[place] = half._replace(nodes=nodes, weights=weights)
            self._halves[stratum] = halves
        return self._halves[stratum]
