"""Gradients of many quantities at once, and their delta-method variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cpmgee.arrays import Array, blocks, row_dot
from cpmgee.core.interpolation import selector
from cpmgee.covariances.forms import Covariance, standard_error

#: Elements in the largest array that a variance calculation holds.
_BUDGET = 2**23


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

    def standard_errors(self, covariance: Covariance) -> Array:
        """Return each quantity's standard error, (m,).

        Rows are taken in runs that share few enough vectors for one small Gram matrix.
        """
        width = self.at_slopes.shape[1]
        most = int(np.clip(_BUDGET // self.n_intercepts, 24, 256))
        errors = np.empty(len(self.at_slopes))
        pending = [np.argsort(self.mix.indices[self.mix.indptr[:-1]], kind="stable")]
        while pending:
            rows = pending.pop()
            mix = self.mix[rows]
            used, columns = np.unique(mix.indices, return_inverse=True)
            if len(rows) > 1 and (len(used) > most or len(rows) * (len(used) + width) > _BUDGET):
                pending += np.array_split(rows, 2)
                continue
            gram = covariance.quadratic_form(
                np.pad(self.basis(used), ((0, 0), (0, width))),
                np.eye(width, len(used) + width, len(used)),
            )
            mix = sparse.csr_matrix((mix.data, columns, mix.indptr), (len(rows), len(used)))
            weights = np.hstack([mix.toarray(), self.at_slopes[rows]])
            scale = weights**2 @ np.abs(np.diag(gram))
            errors[rows] = standard_error(row_dot(weights @ gram, weights), scale)
        return errors
