"""What the one-step and iterated estimators share: the repolr GEE's expected information.

The response of a row is its indicators 1(y <= y_j), with working correlation K (x) C and
``C_jk = exp(-|gamma_j - gamma_k| / 2)``. inv(C) is tridiagonal, so M is an arrowhead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from cpmgee.arrays import BLOCK, Array, blocks, largest
from cpmgee.core import interpolation, threads
from cpmgee.core.arrowhead import Arrowhead, Tridiagonal, tridiagonal_product
from cpmgee.core.clusters import runs
from cpmgee.core.precision import Component, markov_inverse

#: With more distinct gaps or sizes than this, their weights are interpolated on a log scale.
EXACT_KEYS = 64


def indicator_sd(z: Array) -> Array:
    """Return an indicator's standard deviation s = sqrt(F (1 - F)) at z, under the logit."""
    return 0.5 / np.cosh(np.clip(z / 2, -700, 700))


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

    def sd(self, rows: slice) -> Array:
        """Return s for these rows, (rows, m)."""
        eta = self.eta[rows, None]
        if max(largest(eta), largest(self.intercepts)) > 300:
            return indicator_sd(self.intercepts - eta)
        signs = np.array([0.5, -0.5])
        twice_cosh = np.exp(eta * signs) @ np.exp(-signs[:, None] * self.intercepts)
        return np.reciprocal(twice_cosh, out=twice_cosh)

    def sums(self, sets: sparse.csr_matrix) -> Iterator[tuple[slice, Array]]:
        """Yield runs of sets with their sums of s (1, x), as (1 + p, sets, m)."""
        width = (self.exog.shape[1] + 1) * len(self.intercepts)
        return threads.each(
            partial(self._sums, sets), runs(sets.indptr, max(2 * BLOCK // width, 64)), 32
        )

    def _sums(self, sets: sparse.csr_matrix, place: tuple[slice, slice]) -> tuple[slice, Array]:
        (run, span), width, cuts = place, self.exog.shape[1] + 1, len(self.intercepts)
        columns = sets.indices[span]
        first, count = columns.min(), columns.max() + 1 - columns.min()
        starts = sets.indptr[run.start : run.stop + 1] - span.start
        local = sparse.csr_matrix(
            (sets.data[span], columns - first, starts), (len(starts) - 1, count)
        )
        total = np.zeros((width * local.shape[0], cuts))
        for block in blocks(count, max(cuts, width), 4 * BLOCK):
            rows = slice(first + block.start, first + block.stop)
            part = local if block.stop - block.start == count else local[:, block]
            # One copy of the sets for each of (1, x), one under another, makes it one product.
            values = np.vstack([part.data, part.data * self.exog[rows].T[:, part.indices]])
            ends = np.append(0, np.add.outer(part.nnz * np.arange(width), part.indptr[1:]))
            pattern = np.tile(part.indices, width), ends.astype(part.indices.dtype)
            total += sparse.csr_matrix(
                (values.ravel(), *pattern), (len(total), part.shape[1])
            ) @ self.sd(rows)
        return run, total.reshape(width, -1, cuts)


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
        total = sum(
            weight(alpha, keys) @ pieces  # type: ignore[misc]
            for weight, (keys, pieces) in zip(weights, self._pieces, strict=True)
        )
        count, width = self._shape
        ends = np.cumsum([count, count - 1, count * width])
        diagonal, off, border, corner = np.split(total, ends)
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
        return keys, _single_row_pieces(indicators, (component.sets.power(2).T @ pool).tocsr())
    count, width = len(indicators.intercepts), indicators.exog.shape[1]
    diagonal, off_diagonal = indicators.precision
    pieces = np.zeros((len(keys), 2 * count - 1 + width * (count + width)))
    for run, sums in indicators.sums(component.sets):
        plain, scaled = sums[0], sums[1:]
        whitened = tridiagonal_product(diagonal, off_diagonal, scaled)
        factors = [(plain, plain), (plain[:, 1:], plain[:, :-1])]
        factors += [(plain, one) for one in whitened]
        if len(keys) == 1:  # With nothing to keep apart, the sums need no temporaries.
            parts = [np.einsum("ij,ij->j", *pair)[None] for pair in factors]
            corner = np.tensordot(scaled, whitened, ([1, 2], [1, 2])).reshape(1, -1)
        else:
            weights = pool[run].toarray().T
            parts = [weights @ (first * second) for first, second in factors]
            corner = scaled.transpose(1, 0, 2) @ whitened.transpose(1, 2, 0)
            corner = weights @ corner.reshape(len(plain), width * width)
        border = (-part for part in parts[2:])
        pieces += np.hstack([parts[0] * diagonal, parts[1] * off_diagonal, *border, corner])
    return keys, pieces


def _single_row_pieces(indicators: Indicators, pool: sparse.csr_matrix) -> Array:
    """Do as `_pieces` for sets of one row, where x factors out; ``pool`` is (n, keys)."""
    keys, count, width = pool.shape[1], len(indicators.intercepts), indicators.exog.shape[1]
    diagonal, off_diagonal = indicators.precision
    squares, products = np.zeros((keys, 1 + width, count)), np.zeros((keys, 1 + width, count - 1))
    corner = np.zeros((keys, width, width))
    dense = pool.toarray() if keys == 1 else None
    for rows in blocks(len(indicators.eta), count, BLOCK // 4):
        sd, exog = indicators.sd(rows), indicators.exog[rows]
        shares = pool[rows].toarray() if dense is None else dense[rows]
        weights = shares.T[:, None] * np.vstack([np.ones(len(exog)), exog.T])
        square, product = sd * sd, sd[:, 1:] * sd[:, :-1]
        squares += weights @ square
        products += weights @ product
        own = square @ diagonal + 2 * product @ off_diagonal
        corner += weights[:, 1:] @ (exog * own[:, None])
    squares *= diagonal
    products *= off_diagonal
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
