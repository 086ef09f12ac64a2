"""What the one-step and iterated estimators share: the repolr GEE's expected information.

The response of a row is its indicators 1(y <= y_j), with working correlation K (x) C and
``C_jk = exp(-|gamma_j - gamma_k| / 2)``. inv(C) is tridiagonal, so M is an arrowhead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cpmgee.arrays import BLOCK, Array, blocks, largest, row_dot
from cpmgee.core import interpolation, threads
from cpmgee.core.arrowhead import Arrowhead, Tridiagonal, tridiagonal_product
from cpmgee.core.clusters import runs
from cpmgee.core.precision import Component, consecutive_columns, markov_inverse

#: With more distinct gaps or sizes than this, their weights are interpolated on a log scale.
EXACT_KEYS = 64
#: The spacing at which functions of eta are interpolated, to over ten digits.
_ETA_STEP = 0.05


def indicator_sd(z: Array) -> Array:
    """Return an indicator's standard deviation s = sqrt(F (1 - F)) at z, under the logit."""
    root = np.exp(np.maximum(np.abs(z) / -2, -700.0))
    return root / (1.0 + root * root)


@dataclass(frozen=True)
class Indicators:
    """The indicators of n rows, with exog (n, p) and eta (n,), at m intercepts."""

    exog: Array
    eta: Array
    intercepts: Array

    @property
    def precision(self) -> tuple[Array, Array]:
        """The diagonal and off-diagonal of inv(C)."""
        return markov_inverse(-np.diff(self.intercepts) / 2)

    def sd(self, eta: Array) -> Array:
        """Return s at (k,) linear predictors, (k, m)."""
        if max(largest(eta), largest(self.intercepts)) > 300:
            return indicator_sd(self.intercepts - eta[:, None])
        signs = np.array([[0.5], [-0.5]])
        twice_cosh = np.exp(signs * eta).T @ np.exp(-signs * self.intercepts)
        return np.reciprocal(twice_cosh, out=twice_cosh)

    def sums(self, sets: sparse.csr_matrix) -> Iterator[tuple[slice, Array]]:
        """Yield runs of sets with their sums of s (1, x), as (1 + p, sets, m)."""
        width = (self.exog.shape[1] + 1) * len(self.intercepts)
        return threads.each(
            partial(self._sums, sets), runs(sets.indptr, max(2 * BLOCK // width, 256)), 16
        )

    def _sums(self, sets: sparse.csr_matrix, place: tuple[slice, slice]) -> tuple[slice, Array]:
        (run, span), width = place, self.exog.shape[1] + 1
        columns, data = sets.indices[span], sets.data[span]
        first, stop = columns.min(), columns.max() + 1
        # One copy of the sets for each of (1, x), one under another, makes it one product.
        values = np.vstack([data, data * self.exog[first:stop].T[:, columns - first]])
        ends = sets.indptr[run.start + 1 : run.stop + 1] - span.start
        ends = np.append(0, np.add.outer(len(data) * np.arange(width), ends)).astype(columns.dtype)
        pattern, shape = (np.tile(columns - first, width), ends), (len(ends) - 1, stop - first)
        stacked = sparse.csr_matrix((values.ravel(), *pattern), shape)
        eta = self.eta[first:stop]
        if len(parts := list(blocks(len(eta), len(self.intercepts), 6 * BLOCK))) == 1:
            total = stacked @ self.sd(eta)
        else:  # A large cluster.
            stacked = stacked.tocsc()
            total = reduce(np.add, (stacked[:, at] @ self.sd(eta[at]) for at in parts))
        return run, total.reshape(width, -1, len(self.intercepts))


class Information:
    """M(alpha), the sum of A' inv(K (x) C) A, from pieces that serve every alpha."""

    def __init__(self, indicators: Indicators, components: list[Component]) -> None:
        self._shape = (len(indicators.intercepts), indicators.exog.shape[1])
        self.components = components
        self._pieces = [_pieces(indicators, component) for component in components]

    def blocks(self, alpha: float, squared: bool = False) -> tuple[Array, Array, Array, Array]:
        """Return the diagonal, off-diagonal, border and corner of M.

        With ``squared``, the square of inv(K) takes the place of inv(K).
        """
        weights = [part.weight_in_square if squared else part.weight for part in self.components]
        total: Any = sum(
            weight(alpha, keys) @ pieces  # type: ignore[misc]
            for weight, (keys, pieces) in zip(weights, self._pieces, strict=True)
        )
        count, width = self._shape
        diagonal, off, rest = total[:count], total[count : 2 * count - 1], total[2 * count - 1 :]
        border, corner = rest[: count * width], rest[count * width :]
        return diagonal, off, border.reshape(width, count).T, corner.reshape(width, width)

    def at(self, alpha: float) -> Arrowhead:
        """Return M, factorised."""
        diagonal, off_diagonal, border, corner = self.blocks(alpha)
        block = Tridiagonal.factor(diagonal + 1e-300, off_diagonal)
        return Arrowhead.symmetric(block, border, corner)


def _pieces(indicators: Indicators, component: Component) -> tuple[Array, Array]:
    """Sum A' inv(C) A over the sets of each key; return the keys and a flat row for each."""
    keys, pool = interpolation.distinct_nodes(component.keys)
    if len(keys) > EXACT_KEYS:
        logs, pool = interpolation.grid_nodes(np.log(component.keys), 0.125)
        keys = np.exp(logs)
    if component.sets.nnz == component.sets.shape[0]:
        return keys, _single_row_pieces(indicators, component.sets, pool)
    count, width = len(indicators.intercepts), indicators.exog.shape[1]
    if 2 * np.diff(component.sets.indptr).max() * pool.nnz <= min(count, width) * pool.shape[0]:
        return keys, _small_set_pieces(indicators, component.sets, pool)
    diagonal, off_diagonal = indicators.precision
    pieces = np.zeros((len(keys), 2 * count - 1 + width * (count + width)))
    for run, sums in indicators.sums(component.sets):
        plain, scaled = sums[0], sums[1:]
        whitened = tridiagonal_product(diagonal, off_diagonal, scaled)
        weights = interpolation.rows_of(pool, run).toarray().T
        squares, products = weights @ (plain * plain), weights @ (plain[:, 1:] * plain[:, :-1])
        border = -(weights @ (plain * whitened)).swapaxes(0, 1).reshape(len(keys), -1)
        if len(keys) == 1:
            corner = np.tensordot(scaled, whitened, ([1, 2], [1, 2])).reshape(1, -1)
        else:
            corner = scaled.transpose(1, 0, 2) @ whitened.transpose(1, 2, 0)
            corner = weights @ corner.reshape(len(plain), width * width)
        pieces += np.hstack([squares * diagonal, products * off_diagonal, border, corner])
    return keys, pieces


def _small_set_pieces(
    indicators: Indicators, sets: sparse.csr_matrix, pool: sparse.csr_matrix
) -> Array:
    """Do as `_pieces` from the pairs of rows in each set, with ``pool`` (sets, keys).

    A pair's sum over the intercepts is one number, which then serves every two slopes. That is less
    work when a set has fewer rows than there are slopes or intercepts.
    """
    count, width = len(indicators.intercepts), indicators.exog.shape[1]
    (diagonal, off_diagonal), by_key = indicators.precision, pool.T.tocsr()
    most = np.diff(sets.indptr).max()
    pieces = np.zeros((pool.shape[1], 2 * count - 1 + width * (count + width)))
    for piece, (first, stop) in zip(pieces, pairwise(by_key.indptr), strict=True):
        for run in blocks(stop - first, most * max(most * count, width), 8 * BLOCK):
            own, weights = sets[by_key.indices[first:stop][run]], by_key.data[first:stop][run]
            sizes, exog = np.diff(own.indptr), indicators.exog[own.indices]
            sd = own.data[:, None] * indicators.sd(indicators.eta[own.indices])
            whitened = tridiagonal_product(diagonal, off_diagonal, sd)
            whitened *= weights.repeat(sizes)[:, None]
            plain = sparse.csr_matrix((np.ones(own.nnz), np.arange(own.nnz), own.indptr)) @ sd
            partners = sizes.repeat(sizes)
            columns, starts = consecutive_columns(own.indptr[:-1].repeat(sizes), partners)
            between = row_dot(sd.repeat(partners, axis=0), whitened[columns])
            squares = weights @ (plain * plain) * diagonal
            products = weights @ (plain[:, 1:] * plain[:, :-1]) * off_diagonal
            border = exog.T @ (plain.repeat(sizes, axis=0) * whitened)
            corner = exog.T @ (sparse.csr_matrix((between, columns, starts)) @ exog)
            piece += np.concatenate([squares, products, -border.ravel(), corner.ravel()])
    return pieces


def _single_row_pieces(
    indicators: Indicators, sets: sparse.csr_matrix, pool: sparse.csr_matrix
) -> Array:
    """Do as `_pieces` for sets of one row, with ``pool`` (sets, keys).

    There x factors out, and what is left is a function of eta alone, which is interpolated.
    """
    keys, width = pool.shape[1], indicators.exog.shape[1]
    diagonal, off_diagonal = indicators.precision
    nodes, to_rows = interpolation.grid_nodes(indicators.eta, _ETA_STEP)
    sd = indicators.sd(nodes)
    square, product = sd * sd * diagonal, sd[:, 1:] * sd[:, :-1] * off_diagonal
    own = to_rows @ (square.sum(axis=1) + 2 * product.sum(axis=1))
    if keys == 1:
        by_row = np.bincount(sets.indices, sets.data**2, sets.shape[1])[:, None]
    else:
        by_row = (sets.power(2).T @ pool).tocsr()
    moments, corner = np.zeros((keys, 1 + width, len(nodes))), np.zeros((keys, width, width))
    for rows in blocks(len(own), keys * (1 + width)):
        exog = indicators.exog[rows]
        shares = by_row[rows] if keys == 1 else interpolation.rows_of(by_row, rows).toarray()
        weights = shares.T[:, None] * np.vstack([np.ones(len(exog)), exog.T])
        flat = weights.reshape(-1, len(exog)) @ interpolation.rows_of(to_rows, rows)
        moments += flat.reshape(moments.shape)
        corner += (weights[:, 1:] * own[rows]) @ exog
    squares, products = moments @ square, moments @ product
    border = squares[:, 1:].copy()
    border[..., 1:] += products[:, 1:]
    border[..., :-1] += products[:, 1:]
    return np.hstack(
        [squares[:, 0], products[:, 0], -border.reshape(keys, -1), corner.reshape(keys, -1)]
    )


def minimize_alpha(criterion: Callable[[float], float], upper: float, tol: float) -> float:
    """Minimise on [0, upper], returning a bound exactly if the minimum lies at it."""
    from scipy import optimize  # It is slow to import.

    value = cache(criterion)

    def watched(alpha: float) -> float:
        """Stop a search that is closing in on a bound, which it would take long to reach."""
        bound, inward = (0.0, tol) if alpha < upper / 2 else (upper, -tol)
        near = abs(alpha - bound) < upper / 20
        if near and value(bound) <= min(value(alpha), value(bound + inward)):
            raise _AtBound(bound)
        return value(alpha)

    if upper <= tol:
        return upper
    try:
        found = optimize.minimize_scalar(watched, bounds=(0.0, upper), options={"xatol": tol})
        return float(found.x)
    except _AtBound as stop:
        return stop.args[0]


class _AtBound(Exception):
    """Ends a search at the bound that it carries."""
