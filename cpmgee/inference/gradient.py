"""Gradients of many quantities at once, and their delta-method variances."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks, row_dot
from cpmgee.core.interpolation import selector
from cpmgee.covariances.forms import Covariance, Errors, Sandwich, standard_error

#: Elements in the largest array that a variance calculation holds.
_BUDGET = 2**23
#: Only this many of the most influential clusters count toward a fourth moment.
_HEAVIEST = 2000


@dataclass(frozen=True)
class Gradient:
    """The gradients of m quantities, whose intercept parts mix k shared vectors.

    Attributes
    ----------
    mix : sparse (m, k)
        Every row has at least one entry.
    basis : callable
        Takes indices among the k vectors, and returns them as (`length`, len(indices)).
    at_slopes : (m, p)
    starts : (S + 1,) int
        The first level of each stratum, and then J.
    n_clusters : int
        If not 0, the quantities are averages over the study's own N clusters, and each vector goes
        on with the influence that a cluster has through its covariates. That part sums to 0.
    summed : callable, optional
        A faster way to the sum of all k vectors with given weights.
    """

    mix: sparse.csr_matrix
    basis: Callable[[Array], Array]
    at_slopes: Array
    starts: Array
    n_clusters: int = 0
    summed: Callable[[Array], Array] | None = None

    @classmethod
    def of_cuts(cls, index: Array, exog: Array, starts: Array) -> Gradient:
        """Return the gradients of ``intercepts[index] - exog @ slopes``."""

        def basis(columns: Array) -> Array:
            return selector(columns, starts[-1] - 1).toarray().T

        return cls(selector(index, starts[-1] - 1), basis, -exog, starts)

    @classmethod
    def of_slopes(cls, exog: Array, starts: Array) -> Gradient:
        """Return the gradients of ``exog @ slopes``."""
        mix = selector(np.zeros(len(exog), dtype=int), 1)
        return cls(mix, lambda columns: np.zeros((starts[-1] - 1, len(columns))), exog, starts)

    @classmethod
    def stack(cls, parts: Sequence[Gradient]) -> Gradient:
        """Put the quantities of several gradients one after another."""
        mix = sparse.block_diag([one.mix for one in parts], format="csr")
        at_slopes = np.vstack([one.at_slopes for one in parts])
        return replace(parts[0], mix=mix, basis=_joined(parts), at_slopes=at_slopes, summed=None)

    @property
    def n_intercepts(self) -> int:
        """J - 1."""
        return int(self.starts[-1] - 1)

    @property
    def length(self) -> int:
        """The length of a vector."""
        return self.n_intercepts + self.n_clusters

    def __mul__(self, factors: Array) -> Gradient:
        """Scale each quantity by its factor, (m,)."""
        mix = self.mix.copy()
        mix.data *= np.repeat(factors, np.diff(mix.indptr))
        return replace(self, mix=mix, at_slopes=self.at_slopes * factors[:, None])

    def __add__(self, other: Gradient) -> Gradient:
        mix, basis = sparse.hstack([self.mix, other.mix], format="csr"), _joined([self, other])
        at_slopes = self.at_slopes + other.at_slopes
        return replace(self, mix=mix, basis=basis, at_slopes=at_slopes, summed=None)

    def __getitem__(self, rows: Array) -> Gradient:
        return replace(self, mix=self.mix[rows], at_slopes=self.at_slopes[rows])

    def combined(self, weights: Array) -> Gradient:
        """Return the gradients of (r, m) combinations of the quantities, none of them empty."""
        chosen = sparse.csr_matrix(weights)
        # A product of sparse matrices drops its zeros, so this one is spelt out.
        terms = self[chosen.indices] * chosen.data
        starts = terms.mix.indptr[chosen.indptr]
        mix = (terms.mix.data, terms.mix.indices, starts)
        mix = sparse.csr_matrix(mix, (len(weights), self.mix.shape[1]))
        return replace(self, mix=mix, at_slopes=chosen @ self.at_slopes)

    def total(self, weights: Array, by_cluster: Array | None = None) -> Gradient:
        """Return the gradient of one weighted sum, with any (N,) influence through covariates."""
        shares, vector = self.mix.T @ weights, np.zeros(self.length)
        used = np.flatnonzero(shares)
        if self.summed:
            vector = self.summed(shares)
        else:
            for block in blocks(len(used), self.length, _BUDGET):
                vector += self.basis(used[block]) @ shares[used[block]]
        return Gradient.single(vector, weights @ self.at_slopes, by_cluster, self.starts)

    @classmethod
    def single(
        cls, at_intercepts: Array, at_slopes: Array, by_cluster: Array | None, starts: Array
    ) -> Gradient:
        """Return the gradient of one quantity from its parts."""
        vector = at_intercepts if by_cluster is None else np.append(at_intercepts, by_cluster)
        mix, clusters = selector(np.zeros(1, dtype=int), 1), len(vector) - len(at_intercepts)
        return cls(mix, lambda at: vector[:, None][:, at], at_slopes[None], starts, clusters)

    def directions(self) -> Array:
        """Return each quantity's gradient in a shift of each stratum, and in the slopes."""
        used = np.unique(self.mix.indices)
        totals = np.zeros((self.mix.shape[1], len(self.starts) - 1))
        for block in blocks(len(used), self.length, _BUDGET):
            at_intercepts = self.basis(used[block])[: self.n_intercepts]
            totals[used[block]] = np.add.reduceat(at_intercepts, self.starts[:-1]).T
        return np.hstack([-(self.mix @ totals), self.at_slopes])

    def standard_errors(self, covariance: Covariance) -> Array:
        """Return each quantity's uncorrected standard error, (m,)."""
        errors = np.empty(len(self.at_slopes))
        for rows, weights, vectors in self._runs():
            gram = covariance_of(covariance, self.n_intercepts, *vectors)
            scale = weights**2 @ np.abs(np.diag(gram))
            variances = row_dot(weights @ gram, weights)
            # Two sides that are the same by construction cancel, but for rounding.
            errors[rows] = standard_error(variances * ~(np.abs(variances) < 1e-14 * scale), scale)
        return errors

    def correlation(self, covariance: Covariance) -> Array:
        """Return the correlation of the quantities' estimates, (m, m)."""
        weights, vectors = self._dense(np.arange(len(self.at_slopes)))
        matrix = weights @ covariance_of(covariance, self.n_intercepts, *vectors) @ weights.T
        se = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
        return matrix / se / se[:, None]

    def errors(self, covariance: Covariance, long_tailed: bool = False) -> Errors:
        """Return the final errors, whose own degrees of freedom can allow for long tails."""
        errors = covariance.errors(self.standard_errors(covariance), self.directions)
        if long_tailed and errors.own_df and isinstance(covariance, Sandwich):
            most = np.where(errors.se > 0, self.tails(covariance)[0], np.inf)
            return Errors(errors.se, np.minimum(errors.df, most))
        return errors

    def tails(self, sandwich: Sandwich) -> tuple[Array, Array]:
        """Return the df that the influences' kurtosis gives the sandwich, and the skewness."""
        df, skew = np.empty((2, len(self.at_slopes)))
        for rows, weights, (vectors, at_slopes) in self._runs():
            at_intercepts, sampled = np.split(vectors, [self.n_intercepts])
            gram, heaviest = np.zeros((weights.shape[1],) * 2), np.empty((0, weights.shape[1]))
            typical = np.sqrt(np.mean(np.nan_to_num(weights) ** 2, axis=0))
            for by_cluster in sandwich.influences(at_intercepts, at_slopes, sampled):
                gram += by_cluster.T @ by_cluster
                heaviest = np.vstack([heaviest, by_cluster])
                heaviest = heaviest[np.argsort(np.abs(heaviest) @ typical)[-_HEAVIEST:]]
            variances = row_dot(weights @ gram, weights)
            weights = weights / np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
            for some in blocks(len(rows), len(heaviest), _BUDGET):
                squares = np.square(values := weights[some] @ heaviest.T)
                skew[rows[some]] = row_dot(squares, values)
                excess = row_dot(squares, squares) - 1 / len(sandwich.on_slopes)
                df[rows[some]] = 2 / np.fmax(excess, 1e-300)
        return df, skew

    def _runs(self) -> Iterator[tuple[Array, Array, tuple[Array, Array]]]:
        """Yield runs of quantities that mix few enough vectors for one small Gram matrix.

        Each comes as its rows, their weights on the vectors, and the vectors' two parts.
        """
        width = self.at_slopes.shape[1]
        most = int(np.clip(_BUDGET // self.length, 24, 256))
        pending = [np.argsort(self.mix.indices[self.mix.indptr[:-1]], kind="stable")]
        while pending:
            rows = pending.pop()
            used = len(np.unique(self.mix[rows].indices))
            if len(rows) > 1 and (used > most or len(rows) * (used + width) > _BUDGET):
                pending += np.array_split(rows, 2)
            else:
                yield rows, *self._dense(rows)

    def _dense(self, rows: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return these quantities' weights on the vectors that they use, and those vectors.

        The last vectors are in the slopes: one for each slope, or for each quantity if that is
        fewer.
        """
        mix, at_slopes = self.mix[rows], self.at_slopes[rows]
        used, columns = np.unique(mix.indices, return_inverse=True)
        mix = sparse.csr_matrix((mix.data, columns, mix.indptr), (len(rows), len(used)))
        if len(rows) < at_slopes.shape[1] and np.isfinite(at_slopes).all():
            weights, slopes = np.eye(len(rows)), at_slopes.T
        else:
            weights, slopes = at_slopes, np.eye(at_slopes.shape[1])
        vectors = np.pad(self.basis(used), ((0, 0), (0, slopes.shape[1])))
        return np.hstack([mix.toarray(), weights]), (
            vectors,
            np.pad(slopes, ((0, 0), (len(used), 0))),
        )


def covariance_of(covariance: Covariance, split: int, vectors: Array, at_slopes: Array) -> Array:
    """Return the covariance of k quantities with these gradients, (k, k).

    The ``vectors`` are as in `Gradient`: ``split`` intercepts, and then any clusters.
    """
    if len(vectors) == split:
        return covariance.quadratic_form(vectors, at_slopes)
    return covariance.with_sampling(vectors[:split], at_slopes, vectors[split:])


def _joined(parts: Sequence[Gradient]) -> Callable[[Array], Array]:
    """Return the basis that holds the vectors of several gradients in turn."""
    starts = np.cumsum([0, *(one.mix.shape[1] for one in parts)])

    def basis(columns: Array) -> Array:
        shares = np.split(columns, np.searchsorted(columns, starts[1:-1]))
        wanted = zip(parts, shares, starts, strict=False)
        return np.hstack([one.basis(own - start) for one, own, start in wanted if len(own)])

    return basis
