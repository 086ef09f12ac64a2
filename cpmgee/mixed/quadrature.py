"""Rules for integrating over one random effect, or two."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.core.links import Link

#: The numbers of nodes for each effect that a fit tries in turn, for one effect and for two.
_COUNTS = {1: (7, 9, 13, 19, 27, 41, 61, 91, 141, 201), 2: (7, 9, 13, 19, 27, 41, 61, 91)}
#: The most that may be asked for.
MOST_NODES = 1001
#: Past both this distance and the last node on an axis, the corners of a grid are left out.
_CORNERS = 6.8
#: From this many nodes the rule is the `trapezoid`, out to this distance.
_MANY_NODES, _REACH = 27, 30.0


@dataclass(frozen=True)
class Rule:
    """K nodes for a function that is about as wide as the standard normal density.

    Attributes
    ----------
    nodes : (q, K)
    log_weights : (K,)
        The integral of f, over (2 pi) ** (q / 2), is about ``exp(log_weights) @ f(nodes)``.
    """

    nodes: Array
    log_weights: Array

    def __len__(self) -> int:
        return len(self.log_weights)


def node_counts(link: Link, effects: int) -> list[int]:
    """Return the numbers of nodes to try in turn. Few cannot see the cauchit's long tails."""
    return [count for count in _COUNTS[effects] if link.concave or count >= _MANY_NODES]


def rule_for(count: int, effects: int) -> Rule:
    """Return the rule with ``count`` nodes for each effect.

    It is Gauss-Hermite's, unless they are many. A posterior that needs so many is far from normal,
    with a long tail, a sharp edge or several modes, and there Gauss-Hermite's gains very slowly.
    """
    if count < _MANY_NODES:
        return _gauss_hermite(count, effects)
    return trapezoid(count, _REACH, effects)


def trapezoid(count: int, reach: float, effects: int) -> Rule:
    """Return nodes that are evenly spaced near 0, and thin out as they go on to ``reach``.

    It takes more nodes than Gauss-Hermite's, but suits sharp integrands and long tails.
    """
    even, step = np.linspace(-(end := np.arcsinh(reach / 3)), end, count, retstep=True)
    log_weights = np.log(3 * step * np.cosh(even) / np.sqrt(2 * np.pi))
    return _crossed(3 * np.sinh(even), log_weights, effects, 1.01 * reach)


@cache
def _gauss_hermite(count: int, effects: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(count)
    reach = max(_CORNERS, 1.01 * nodes.max())
    return _crossed(nodes, np.log(weights / weights.sum()) + nodes**2 / 2, effects, reach)


def _crossed(nodes: Array, log_weights: Array, effects: int, reach: float) -> Rule:
    """Use a rule for each effect, and keep the nodes within ``reach`` of 0."""
    places = np.indices([len(nodes)] * effects).reshape(effects, -1)
    places = places[:, np.linalg.norm(nodes[places], axis=0) <= reach]
    return Rule(nodes[places], log_weights[places].sum(axis=0))
