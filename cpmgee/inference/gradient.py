"""Gradients of many quantities at once, and their delta-method variances."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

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
        Takes indices among the k vectors, and returns them as (J - 1, len(indices)).
    at_slopes : (m, p)
    n_intercepts : int
    """

    mix: sparse.csr_matrix
    basis: Callable[[Array], Array]
    at_slopes: Array
    n_intercepts: int

    @classmethod
    def of_cuts(cls, index: Array, exog: Array, n_intercepts: int) -> Gradient:
        """Return the gradients of ``intercepts[index] - exog @ slopes``."""

        def basis(columns: Array) -> Array:
            return selector(columns, n_intercepts).toarray().T

        return cls(selector(index, n_intercepts), basis, -exog, n_intercepts)

    def __mul__(self, factors: Array) -> Gradient:
        """Scale each quantity by its factor, (m,)."""
        mix = self.mix.copy()
        mix.data *= np.repeat(factors, np.diff(mix.indptr))
        return Gradient(mix, self.basis, self.at_slopes * factors[:, None], self.n_intercepts)

    def __add__(self, other: Gradient) -> Gradient:
        split = self.mix.shape[1]

        def basis(columns: Array) -> Array:
            first, second = np.split(columns, [np.searchsorted(columns, split)])
            return np.hstack([self.basis(first), other.basis(second - split)])

        mix = sparse.hstack([self.mix, other.mix], format="csr")
        return Gradient(mix, basis, self.at_slopes + other.at_slopes, self.n_intercepts)

    def average(self) -> Gradient:
        """Return the gradient of the quantities' mean."""
        weights = np.asarray(self.mix.mean(axis=0)).ravel()
        used = np.flatnonzero(weights)
        vector = np.zeros((self.n_intercepts, 1))
        for block in blocks(len(used), self.n_intercepts, _BUDGET):
            vector[:, 0] += self.basis(used[block]) @ weights[used[block]]
        at_slopes, mix = self.at_slopes.mean(axis=0, keepdims=True), sparse.csr_matrix([[1.0]])
        return Gradient(mix, lambda columns: vector[:, columns], at_slopes, self.n_intercepts)

    def __getitem__(self, rows: Array) -> Gradient:
        return Gradient(self.mix[rows], self.basis, self.at_slopes[rows], self.n_intercepts)

    def directions(self) -> Array:
        """Return each quantity's gradient in a common shift of the latent scale and the slopes."""
        used, totals = np.unique(self.mix.indices), np.zeros(self.mix.shape[1])
        for block in blocks(len(used), self.n_intercepts, _BUDGET):
            totals[used[block]] = self.basis(used[block]).sum(axis=0)
        return np.column_stack([-(self.mix @ totals), self.at_slopes])

    def standard_errors(self, covariance: Covariance) -> Array:
        """Return each quantity's uncorrected standard error, (m,)."""
        errors = np.empty(len(self.at_slopes))
        for rows, weights, vectors in self._runs():
            gram = covariance.quadratic_form(*vectors)
            scale = weights**2 @ np.abs(np.diag(gram))
            errors[rows] = standard_error(row_dot(weights @ gram, weights), scale)
        return errors

    def errors(self, covariance: Covariance, long_tailed: bool = False) -> Errors:
        """Return the final errors, whose own degrees of freedom can allow for long tails."""
        errors = covariance.errors(self.standard_errors(covariance), self.directions)
        if long_tailed and np.ndim(errors.df) and isinstance(covariance, Sandwich):
            return Errors(errors.se, np.minimum(errors.df, self.tail_df(covariance)))
        return errors

    def tail_df(self, sandwich: Sandwich) -> Array:
        """Return the degrees of freedom that the influences' own kurtosis gives the sandwich."""
        df = np.empty(len(self.at_slopes))
        for rows, weights, vectors in self._runs():
            gram, heaviest = np.zeros((weights.shape[1],) * 2), np.empty((0, weights.shape[1]))
            typical = np.sqrt(np.mean(np.nan_to_num(weights) ** 2, axis=0))
            for by_cluster in sandwich.influences(*vectors):
                gram += by_cluster.T @ by_cluster
                heaviest = np.vstack([heaviest, by_cluster])
                heaviest = heaviest[np.argsort(np.abs(heaviest) @ typical)[-_HEAVIEST:]]
            weights = (
                weights / np.sqrt(np.maximum(row_dot(weights @ gram, weights), 1e-300))[:, None]
            )
            for some in blocks(len(rows), len(heaviest), _BUDGET):
                squares = np.square(weights[some] @ heaviest.T)
                excess = row_dot(squares, squares) - 1 / len(sandwich.on_slopes)
                df[rows[some]] = 2 / np.fmax(excess, 1e-300)
        return df

    def _runs(self) -> Iterator[tuple[Array, Array, tuple[Array, Array]]]:
        """Yield runs of quantities that mix few enough vectors for one small Gram matrix.

        Each comes as its rows, their weights on the vectors, and the vectors' two parts.
        """
        width = self.at_slopes.shape[1]
        most = int(np.clip(_BUDGET // self.n_intercepts, 24, 256))
        pending = [np.argsort(self.mix.indices[self.mix.indptr[:-1]], kind="stable")]
        while pending:
            rows = pending.pop()
            mix = self.mix[rows]
            used, columns = np.unique(mix.indices, return_inverse=True)
            if len(rows) > 1 and (len(used) > most or len(rows) * (len(used) + width) > _BUDGET):
                pending += np.array_split(rows, 2)
                continue
            mix = sparse.csr_matrix((mix.data, columns, mix.indptr), (len(rows), len(used)))
            at_intercepts = np.pad(self.basis(used), ((0, 0), (0, width)))
            vectors = at_intercepts, np.eye(width, len(used) + width, len(used))
            yield rows, np.hstack([mix.toarray(), self.at_slopes[rows]]), vectors
