"""Each cluster's effects given its rows: their mode, and their distribution over nodes near it.

The effects are ``root @ u`` for standard normal u, with ``root`` the lower triangular Lambda of
"Random effects" on the method page. Arrays end with the axes (m, c) of a panel, or with c alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpmgee.arrays import Array, blocks
from cpmgee.core.links import Link, RowTerms
from cpmgee.core.sample import padded
from cpmgee.mixed.panels import Layout, Panel
from cpmgee.mixed.quadrature import Rule

#: A mode is near enough once the step to it is under this many posterior standard deviations.
_NEAR = 0.03
_MOST_STEPS = 60
#: The rows times the nodes that are evaluated at once.
_CELLS = 2**15


@dataclass(frozen=True)
class Parameters:
    """The model's parameters as one vector: J - 1 intercepts, p slopes and the r of `root`."""

    vector: Array
    n_intercepts: int
    n_effects: int

    @classmethod
    def of(cls, intercepts: Array, slopes: Array, root: Array) -> Parameters:
        """Put the parts together."""
        vector = np.concatenate([intercepts, slopes, root[root_entries(len(root))]])
        return cls(vector, len(intercepts), len(root))

    @property
    def intercepts(self) -> Array:
        """The intercepts, (J - 1,)."""
        return self.vector[: self.n_intercepts]

    @property
    def slopes(self) -> Array:
        """The slopes, (p,)."""
        return self.vector[self.n_intercepts : -len(root_entries(self.n_effects)[0])]

    @cached_property
    def root(self) -> Array:
        """Lambda, (q, q): the effects' covariance is ``root @ root.T``."""
        root, entries = np.zeros((self.n_effects,) * 2), root_entries(self.n_effects)
        root[entries] = self.vector[-len(entries[0]) :]
        return root

    def moved(self, step: Array) -> Parameters:
        """Return them after a step."""
        return Parameters(self.vector + step, self.n_intercepts, self.n_effects)


def root_entries(effects: int) -> tuple[list[int], list[int]]:
    """Return the rows and columns of the r entries of Lambda that are parameters."""
    return ([0], [0]) if effects == 1 else ([0, 1, 1], [0, 0, 1])


@dataclass(frozen=True)
class Conditional:
    """The likelihood of a panel's rows as a function of its clusters' u.

    Attributes
    ----------
    link : Link
    lower, upper, eta : (m, c)
        Each row's two intercepts, and its linear predictor without the effects.
    effect_exog, loadings : (q, m, c)
        z, and the slopes ``root.T @ z`` of the linear predictor in u.
    """

    link: Link
    lower: Array
    upper: Array
    eta: Array
    effect_exog: Array
    loadings: Array

    @classmethod
    def each(cls, layout: Layout, link: Link, at: Parameters) -> list[tuple[Panel, Conditional]]:
        """Return every panel with its likelihood at these parameters."""
        rows, ends = layout.rows, padded(at.intercepts)
        parts = ends.take(rows.lower), ends.take(rows.upper), rows.predictor(at.slopes)
        exog = layout.effect_exog, at.root.T @ layout.effect_exog
        return [(one, cls(link, *map(one.of, (*parts, *exog)))) for one in layout.panels]

    def __getitem__(self, clusters: slice | Array) -> Conditional:
        parts = self.lower, self.upper, self.eta, self.effect_exog, self.loadings
        return Conditional(self.link, *(one[..., clusters] for one in parts))

    def terms(self, u: Array) -> RowTerms:
        """Differentiate the rows' log-likelihoods at (q, c) values of u, or at (q, K, c)."""
        eta = np.einsum("amc,a...c->...mc", self.loadings, u)
        eta += self.eta
        return self.link.terms(self.lower, self.upper, eta)

    def modes(self, start: Array) -> tuple[Array, Array]:
        """Return the modes of u, (q, c), and a root (q, q, c) of the inverse curvature there.

        It is Newton's method, in which a cluster whose density falls takes back half of its step.
        """
        modes, scales = np.array(start), np.empty((len(start), *start.shape))
        active, own, u = np.arange(start.shape[1]), self, start
        best, step = np.full(len(active), -np.inf), np.zeros(start.shape)
        for _ in range(_MOST_STEPS):
            terms = own.terms(u)
            height = terms.log_prob.sum(axis=0) - (u * u).sum(axis=0) / 2
            scale = _inverse_root(own.loadings, np.fmax(terms.lower_info + terms.upper_info, 0.0))
            gradient = np.einsum("amc,mc->ac", own.loadings, terms.residual) - u
            standardised = np.einsum("abc,ac->bc", scale, gradient)
            newton = np.einsum("abc,bc->ac", scale, standardised)
            newton /= np.maximum(np.abs(newton).max(axis=0) / 3, 1.0)
            fell = ~(height >= best - 1e-9)
            best, step = np.where(fell, best, height), np.where(fell, step / 2, newton)
            u = np.where(fell, u - step, u + step)
            modes[:, active], scales[:, :, active] = u, scale
            going = np.flatnonzero(fell | (np.abs(standardised).max(axis=0) > _NEAR))
            if not len(going):
                break
            if len(going) < len(active):
                own, active, best = own[going], active[going], best[going]
                u, step = u[:, going], step[:, going]
        return modes, scales

    def posteriors(
        self, modes: Array, scales: Array, rule: Rule
    ) -> Iterator[tuple[slice, Posterior]]:
        """Yield runs of the clusters, with the rule centred and scaled at each one's mode."""
        for run in blocks(modes.shape[1], len(self.eta) * len(rule), _CELLS):
            own, scale = self[run], scales[:, :, run]
            u = modes[:, None, run] + rule.nodes.T @ scale
            terms = own.terms(u)
            logs = terms.log_prob.sum(axis=1) - np.einsum("akc,akc->kc", u, u) / 2
            logs += rule.log_weights[:, None]
            top = logs.max(axis=0)
            weights = np.exp(logs - top)
            total = weights.sum(axis=0)
            loglike = top + np.log(total * np.diagonal(scale).prod(axis=1))
            yield run, Posterior(own.effect_exog, u, weights / total, terms, loglike)


@dataclass(frozen=True)
class Posterior:
    """The distribution of some clusters' u over K nodes each.

    Attributes
    ----------
    effect_exog : (q, m, c)
    u : (q, K, c)
    weights : (K, c)
        Each cluster's sum to 1.
    terms : RowTerms
        The rows' terms at each node, (K, m, c).
    loglike : (c,)
    """

    effect_exog: Array
    u: Array
    weights: Array
    terms: RowTerms
    loglike: Array

    def scores(self) -> Array:
        """Return the scores if u were known, (2 m + r, K, c).

        They are for the rows' lower intercepts, for their upper ones, and for Lambda. A slope
        moves both of a row's intercepts alike, so its score follows from theirs.
        """
        terms, size = self.terms, self.effect_exog.shape[1]
        rows, columns = root_entries(len(self.u))
        scores = np.empty((2 * size + len(rows), *self.weights.shape))
        scores[:size] = terms.lower_score.swapaxes(0, 1)
        scores[size : 2 * size] = terms.upper_score.swapaxes(0, 1)
        by_effect = np.einsum(
            "amc,kmc->akc", -self.effect_exog, terms.lower_score + terms.upper_score
        )
        np.multiply(by_effect[rows], self.u[columns], out=scores[2 * size :])
        return scores


def each_posterior(
    layout: Layout, link: Link, rule: Rule, at: Parameters, start: Array | None = None
) -> Iterator[tuple[Panel, slice, Posterior]]:
    """Yield every run of every panel with its posterior, looking for the modes from ``start``."""
    start = np.zeros((layout.n_effects, layout.n_clusters)) if start is None else start
    for panel, conditional in Conditional.each(layout, link, at):
        centres = conditional.modes(start[:, panel.members])
        for run, posterior in conditional.posteriors(*centres, rule):
            yield panel, run, posterior


def effect_moments(layout: Layout, link: Link, rule: Rule, at: Parameters) -> tuple[Array, Array]:
    """Return each cluster's posterior mean of u, (N, q), and its covariance, (N, q, q)."""
    shape = layout.n_clusters, layout.n_effects
    means, covariances = np.empty(shape), np.empty((*shape, layout.n_effects))
    for panel, run, posterior in each_posterior(layout, link, rule, at):
        own, weights = panel.members[run], posterior.weights
        means[own] = np.einsum("akc,kc->ca", posterior.u, weights)
        centred = posterior.u - means[own].T[:, None]
        covariances[own] = np.einsum("akc,bkc->cab", centred * weights, centred)
    return means, covariances


def _inverse_root(loadings: Array, information: Array) -> Array:
    """Return upper triangular roots, (q, q, c), of the inverses of the clusters' curvatures."""
    curvature = np.einsum("amc,bmc->abc", loadings * information, loadings)
    first = 1 / np.sqrt(1 + curvature[0, 0])
    if len(loadings) == 1:
        return first[None, None]
    shared = curvature[0, 1] * first
    second = 1 / np.sqrt(np.maximum(1 + curvature[1, 1] - shared**2, 1.0))
    return np.array([[first, -shared * first * second], [0 * first, second]])
