"""Distributions that are averaged over random effects: the population's, or one cluster's own."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks, row_dot
from cpmgee.core.interpolation import Nodes, selector
from cpmgee.core.links import LINKS, Link
from cpmgee.inference.distribution import Distributions
from cpmgee.inference.gradient import Gradient
from cpmgee.mixed.history import Histories
from cpmgee.mixed.posterior import root_entries

#: The link of minus the error, if that is another.
_MIRRORS = {"cloglog": "loglog", "loglog": "cloglog"}
#: A normal effect is followed out to this many standard deviations, in steps of at most this.
_REACH, _WIDEST_STEP = 8.4, 0.7
#: The spacing of nodes in the inverse hyperbolic sine of the effects' standard deviation.
_SD_STEP = 0.05


@dataclass(frozen=True, kw_only=True)
class Mixtures(Distributions):
    """At each row, a mixture of K distributions whose linear predictors differ by the effects.

    Gradients go on from the p slopes to the r entries of Lambda.

    Attributes
    ----------
    root : (q, q)
        Lambda.
    effect_exog : (rows, q)
    """

    root: Array
    effect_exog: Array
    _last: dict[str, tuple[bytes, Array]] = field(default_factory=dict, init=False, repr=False)

    @abstractmethod
    def _components(self, rows: slice) -> tuple[Array, Array]:
        """Return the linear predictors and the weights of some rows' components, (rows, K) each."""

    def take(self, rows: Array) -> Mixtures:
        return replace(
            self, exog=self.exog[rows], eta=self.eta[rows], effect_exog=self.effect_exog[rows]
        )

    def z(self, index: Array) -> Array:
        return self._remembered(self._z, index)

    def density(self, index: Array) -> Array:
        return self._remembered(self._density, index)

    def directions(self, index: Array) -> Array:
        return self.z_gradient(index).directions()

    def _runs(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield runs of rows with their `_components`."""
        width = self._components(slice(0, 0))[0].shape[1]
        return ((run, *self._components(run)) for run in blocks(len(self), 2 * width))

    def _gaps(self, index: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield runs of rows with the intercept less each component's eta, and the weights."""
        cuts = np.broadcast_to(self.intercepts[self.clip(index)], len(self))
        return ((run, cuts[run, None] - eta, weights) for run, eta, weights in self._runs())

    def _remembered(self, function: Callable[[Array], Array], index: Array) -> Array:
        """Keep a function's last result: a search asks for a value, and then for its error."""
        name, key = function.__name__, np.asarray(self.clip(index)).tobytes()
        if (last := self._last.get(name)) is None or last[0] != key:
            self._last[name] = last = key, function(index)
        return last[1]

    def _z(self, index: Array) -> Array:
        link, z = self.link, np.empty(len(self))
        mirror = LINKS[_MIRRORS.get(link.name, link.name)]
        for run, gaps, weights in self._gaps(index):
            cdf = row_dot(link.cdf(gaps), weights)
            high = cdf > 0.999  # There its complement keeps the digits.
            z[run] = link.ppf(cdf.clip(1e-300, 0.999))
            z[run][high] = -mirror.ppf(row_dot(link.sf(gaps[high]), weights[high]).clip(1e-300))
        return z

    def _density(self, index: Array) -> Array:
        each = (row_dot(self.link.pdf(gaps), weights) for _, gaps, weights in self._gaps(index))
        return np.concatenate([np.empty(0), *each]) + 1e-300

    def _stretch(self, index: Array) -> Array:
        """Return what takes a derivative of the CDF to one of `z`."""
        return 1 / (self.link.pdf(self.z(index)) + 1e-300)

    def _known_effects(self, eta: Array) -> Distributions:
        """Return the distributions at these linear predictors, as if of one covariate, 1."""
        model = self.link, self.covariance, self.support, self.intercepts
        return Distributions(*model, np.ones((eta.size, 1)), eta.ravel())


@dataclass(frozen=True, kw_only=True)
class Population(Mixtures):
    """The distributions over all clusters. At a row, the effects add up to one normal variable."""

    def z_errors(self, index: Array) -> Array:
        errors = self.covariance.cut_errors(self.clip(index), self.cut_exog(index))
        return errors * self.density(index) * self._stretch(index)

    def z_gradient(self, index: Array) -> Gradient:
        cuts = Gradient.of_cuts(self.clip(index), self.cut_exog(index), self.support.starts)
        return cuts * (self.density(index) * self._stretch(index))

    def cut_exog(self, index: Array) -> Array:
        by_sd = np.empty(len(self))
        for run, gaps, weights in self._gaps(index):
            by_sd[run] = (self.link.pdf(gaps) * weights) @ self._rule[0]
        return self._with_root(1.0, by_sd / self.density(index))

    def expectation(self, values: Array) -> Array:
        nodes, known = self._shared
        means = known.expectation(values).reshape(len(nodes.eta), -1) @ self._rule[1]
        return np.clip(nodes.weights @ means, values[0], values[-1])

    def expectation_gradient(self, values: Array) -> Gradient:
        (nodes, known), (u, weights) = self._shared, self._rule
        each = known.expectation_gradient(values)
        by_eta = each.at_slopes.reshape(len(nodes.eta), -1)
        at_slopes = self._with_root(
            *(nodes.weights @ (by_eta @ one) for one in (weights, u * weights))
        )
        mixed = _mixed(each, np.broadcast_to(weights, by_eta.shape))
        return replace(mixed, mix=nodes.weights, at_slopes=at_slopes)

    def mixture(self, weights: Array) -> Array:
        nodes, known = self._shared
        return known.mixture(np.outer(nodes.weights.T @ weights, self._rule[1]).ravel())

    def level_probabilities(self, cuts: slice) -> Array:
        nodes, known = self._shared
        weights = np.broadcast_to(self._rule[1], (len(nodes.eta), len(self._rule[1])))
        return known.mixtures(nodes.weights @ _by_row(weights))

    def _components(self, rows: slice) -> tuple[Array, Array]:
        eta = self.eta[rows, None] + self._sd[rows, None] * self._rule[0]
        return eta, np.broadcast_to(self._rule[1], eta.shape)

    @cached_property
    def _sd(self) -> Array:
        return np.linalg.norm(self.effect_exog @ self.root, axis=1)

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        """Even nodes for a standard normal, close enough to follow the error's CDF; and weights."""
        step = min(_WIDEST_STEP, _even_step(self.link) / (self._sd.max(initial=0.0) + 1e-300))
        u = step * np.arange(-(count := int(_REACH / step)), count + 1)
        return u, np.exp(-u * u / 2) / np.exp(-u * u / 2).sum()

    @cached_property
    def _shared(self) -> tuple[Nodes, Distributions]:
        """A few pairs of eta and SD that stand for all the rows, and those pairs' components."""
        rows = self.eta, np.exp(np.arcsinh(self._sd)), None
        nodes = Nodes.fewest(*rows, (self.link.grid_step / 2, _SD_STEP), (8, 6))
        sd = np.sinh(np.log(nodes.spread))
        return nodes, self._known_effects(nodes.eta[:, None] + sd[:, None] * self._rule[0])

    def _with_root(self, by_eta: Array | float, by_sd: Array) -> Array:
        """Return gradients in the slopes and Lambda, (rows, p + r), from those in eta and SD."""
        rows, columns = root_entries(len(self.root))
        loadings = self.effect_exog @ self.root / (self._sd[:, None] + 1e-300)
        by_root = self.effect_exog[:, rows] * loadings[:, columns] * by_sd[:, None]
        return np.hstack([self.exog * np.reshape(by_eta, (-1, 1)), by_root])


@dataclass(frozen=True, kw_only=True)
class Forecasts(Mixtures):
    """Each row's distribution over its own cluster's effects, given that cluster's history.

    Attributes
    ----------
    histories : Histories
    cluster : (rows,) int
    held_errors : (rows,) or None
        What to give as `z_errors` at every level. Each true one costs a solve, which is too much
        for a search, and they change little between the limits of a quantile's interval.
    """

    histories: Histories
    cluster: Array
    held_errors: Array | None = None

    def take(self, rows: Array) -> Forecasts:
        parts = {name: getattr(self, name)[rows] for name in ("exog", "eta", "effect_exog")}
        return replace(self, **parts, cluster=self.cluster[rows], held_errors=None)

    def z_errors(self, index: Array) -> Array:
        if self.held_errors is not None:
            return self.held_errors
        return self.z_gradient(index).standard_errors(self.covariance)

    def z_gradient(self, index: Array) -> Gradient:
        cuts = np.broadcast_to(self.clip(index), len(self))
        eta, weights = self._eta, self._weights
        gaps, low = self.intercepts[cuts, None] - eta, self.z(index) < 0
        # The complement keeps its digits where the CDF is near 1.
        values = np.where(low[:, None], self.link.cdf(gaps), -self.link.sf(gaps))
        direct = Gradient.of_cuts(cuts, self.exog, self.support.starts) * self.density(index)
        return self._gradient(direct, values, -self.link.pdf(gaps), weights) * self._stretch(index)

    def expectation(self, values: Array) -> Array:
        return row_dot(self._known.expectation(values).reshape(self._eta.shape), self._weights)

    def expectation_gradient(self, values: Array) -> Gradient:
        weights, each = self._weights, self._known.expectation_gradient(values)
        means = self._known.expectation(values).reshape(weights.shape)
        by_eta = each.at_slopes.reshape(weights.shape)
        return self._gradient(_mixed(each, weights), means, by_eta, weights)

    def level_probabilities(self, cuts: slice) -> Array:
        return self._known.mixtures(_by_row(self._weights))

    def _components(self, rows: slice) -> tuple[Array, Array]:
        return self._eta[rows], self._weights[rows]

    @cached_property
    def _eta(self) -> Array:
        loadings, u = self.effect_exog @ self.root, self.histories.u[self.cluster]
        return self.eta[:, None] + np.einsum("ia,iak->ik", loadings, u)

    @cached_property
    def _weights(self) -> Array:
        return self.histories.weights[self.cluster]

    @cached_property
    def _known(self) -> Distributions:
        return self._known_effects(self._eta)

    def _gradient(self, direct: Gradient, values: Array, by_eta: Array, weights: Array) -> Gradient:
        """Return the gradient of each row's mean of (rows, K) values, which have slopes in eta.

        ``direct`` has their part in the intercepts. The weights move with the parameters too.
        """
        count, (rows, columns) = len(self.intercepts), root_entries(len(self.root))
        by_u = np.einsum("ik,iak->ia", by_eta * weights, self.histories.u[self.cluster])
        by_slopes = self.exog * row_dot(by_eta, weights)[:, None]
        at_slopes = np.hstack([by_slopes, self.effect_exog[:, rows] * by_u[:, columns]])
        moved = self.histories.covariance_with_scores(self.cluster, values)

        def basis(chosen: Array) -> Array:
            used = np.unique(direct.mix[chosen].indices)
            own = direct.basis(used) @ direct.mix[chosen][:, used].toarray().T
            return own + moved[chosen][:, :count].toarray().T

        each = selector(np.arange(len(self)), len(self))
        return Gradient(each, basis, at_slopes + moved[:, count:].toarray(), self.support.starts)


def _even_step(link: Link) -> float:
    """Return the spacing at which a sum over evenly spaced values of F is good to ten digits."""
    return 4 * link.grid_step


def _by_row(weights: Array) -> sparse.csr_matrix:
    """Return the matrix, (m, m K), that sums each row's components with its (m, K) weights."""
    size = weights.size
    parts = weights.ravel(), np.arange(size), np.arange(0, size + 1, weights.shape[1])
    return sparse.csr_matrix(parts, (len(weights), size))


def _mixed(each: Gradient, weights: Array) -> Gradient:
    """Return the intercepts' part of the gradients of m means, given (m, K) components' own."""
    count, mix = len(weights), _by_row(weights) @ each.mix

    def basis(chosen: Array) -> Array:
        own, vectors = mix[chosen], np.zeros((each.length, len(chosen)))
        used = np.unique(own.indices)
        for block in blocks(len(used), each.length, 2**22):
            vectors += each.basis(used[block]) @ own[:, used[block]].toarray().T
        return vectors

    def summed(shares: Array) -> Array:
        assert each.summed is not None
        return each.summed(mix.T @ shares)

    own = selector(np.arange(count), count)
    return Gradient(own, basis, np.empty((count, 0)), each.starts, summed=summed)
