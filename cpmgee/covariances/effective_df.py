"""How many clusters inform an estimate, by what the sandwich would do in a linear model.

That model has the fit's design Z = [1, x], its working correlation K and weights, and a true
correlation Omega like the residuals'. An estimate is known to it by its direction: its gradient in
a common shift of the latent scale, and in the slopes. "Few clusters" on the method page has the
algebra, which follows Bell and McCaffrey, and Pustejovsky and Tipton.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cpmgee import limits
from cpmgee.arrays import Array, blocks, row_dot
from cpmgee.core.sample import Sample
from cpmgee.estimators.base import Estimate

#: Elements in the largest array of a block.
_BUDGET = 2**22
#: With more columns than this, a tensor of their fourth powers is too large to hold.
_TENSOR_COLUMNS = 40


class LinearModel:
    """The linear model that stands in for a fit.

    For a direction c, let u = inv(H)' c. The clusters' terms in the sandwich then have covariance
    ``G = diag(d) - h p' - p h'``, where d is (N,), and h and p are (N, k) and linear in u.
    """

    def __init__(self, estimate: Estimate) -> None:
        sample, structure = estimate.sample, estimate.spec.cov_struct
        self.clusters, size = sample.clusters, len(sample.rank)
        self._design = np.ones((size, 1 + sample.exog.shape[1]), order="F")
        self._design[:, 1:] = sample.exog
        self._weighted, alpha = self._design, None
        if estimate.estimator.uses_correlation:
            alpha = estimate.alpha
            self._weighted = structure.inverse(self.clusters, alpha)(self._design)
        if sample.weights is not None:
            self._weighted = self._weighted * sample.weights[:, None]
        omega = structure.likely_truth(self.clusters, alpha, estimate.residual_correlation)
        self._mixed = omega(self._weighted)
        self._inverse = np.linalg.inv(self._weighted.T @ self._design)
        self._variance = self._inverse @ (self._weighted.T @ self._mixed) @ self._inverse.T

    def each(self, directions: Array) -> tuple[Array, Array]:
        """Return the sandwich's mean over the true variance, and its degrees of freedom.

        Each is (m,), for (m, k) directions.
        """
        size = np.abs(directions).max(axis=1, keepdims=True)
        unit = np.where(size > 0, directions / np.maximum(size, 1e-300), 1.0)  # 0 or NaN has none.
        count, width = unit.shape
        rows, clusters = len(self._design), len(self.clusters)
        by_tensor = (
            width <= _TENSOR_COLUMNS and count * rows > (count + clusters) * width**3 + rows * width
        )
        trace, squares = (self._by_tensor if by_tensor else self._directly)(unit @ self._inverse)
        ratio = trace / row_dot(unit @ self._variance, unit)
        known = ratio > 1e-9  # Otherwise the clusters' terms are all 0, whatever the data.
        df = np.clip(trace**2 / np.maximum(squares, 1e-300), 1.0, clusters - 1)
        return np.where(known, ratio, np.nan), np.where(known, df, 1.0)

    def jointly(self, directions: Array, copies: int = 1) -> tuple[Array, Array, float]:
        """Describe the sandwich of q estimates, or of independent copies of them, as a Wishart.

        Returns the (q, q) matrix R for which ``R @ sandwich @ R.T`` is unbiased, the eigenvalues of
        the sandwich's mean relative to the truth, and the degrees of freedom. Raises
        `numpy.linalg.LinAlgError` if that mean is singular.
        """
        count, width = directions.shape
        advice = 'Test fewer constraints, or use cov_type="bias_reduced".'
        limits.JOINT_TEST_CELLS.check(count * width, "A small-sample joint test", advice)
        root = np.linalg.cholesky(directions @ self._variance @ directions.T)
        u = np.linalg.solve(root, directions) @ self._inverse
        mean = np.zeros((count, count))
        for _, h, p in self._terms(u):
            mean += np.tensordot(h, p, ([0, 2], [0, 2]))
        ratios, vectors = np.linalg.eigh(np.eye(count) - mean - mean.T)
        if not ratios[0] > 1e-9:
            raise np.linalg.LinAlgError("some combination has no variance between clusters")
        rescale = (vectors / np.sqrt(ratios)) @ vectors.T

        # The variance of entry (s, t) of the sandwich is <G_ss, G_tt> + <G_st, G_ts>.
        same = crossed = 0.0
        gram = np.zeros((count, 2 * width, count, 2 * width))
        for d, h, p in self._terms(rescale @ u, pairs=True):
            left, right = np.concatenate([h, p], axis=2), np.concatenate([p, h], axis=2)
            own = left @ right.transpose(0, 2, 1)
            total = np.trace(d, axis1=1, axis2=2)
            same += total @ (total - 2 * np.trace(own, axis1=1, axis2=2))
            crossed += np.sum(d * (d - 2 * own))
            gram += np.tensordot(right, left, (0, 0))
        same += np.einsum("satb,tbsa", gram, gram)
        crossed += np.einsum("tasb,tbsa", gram, gram)
        total = count * copies
        df = total * (total + 1) / (copies**2 * same + copies * crossed)
        return root @ rescale @ np.linalg.inv(root), ratios, min(df, len(self.clusters) - 1)

    def _terms(self, u: Array, pairs: bool = False) -> Iterator[tuple[Array, Array, Array]]:
        """Yield d (run, m), h and p (run, m, k) by runs of clusters. Pairs make d (run, m, m)."""
        count, width = u.shape
        for block in self.clusters.split(_BUDGET // (count * width * (1 + pairs))):
            rows, clusters = block.span, block.clusters
            own, mixed = ((u @ one[rows].T).T for one in (self._weighted, self._mixed))
            h, s = (
                np.stack([clusters.sum(values * one[:, None]) for one in columns[rows].T], axis=2)
                for values, columns in ((own, self._design), (mixed, self._weighted))
            )
            p = s.reshape(-1, width) @ self._inverse.T - h.reshape(-1, width) @ self._variance / 2
            yield s @ u.T if pairs else np.einsum("imk,mk->im", s, u), h, p.reshape(h.shape)

    def _directly(self, u: Array) -> tuple[Array, Array]:
        """Return the traces of G and of its square, with a pass over the rows for each few u."""
        trace, squares, width = np.zeros(len(u)), np.zeros(len(u)), u.shape[1]
        for some in blocks(len(u), width * max(width, 2048, self.clusters.sizes.max()), _BUDGET):
            hh, pp, ph = np.zeros((3, some.stop - some.start, width, width))
            for d, h, p in self._terms(u[some]):
                own = 2 * np.einsum("imk,imk->im", h, p)
                trace[some] += (d - own).sum(axis=0)
                squares[some] += (d * (d - 2 * own)).sum(axis=0)
                for total, left, right in ((hh, h, h), (pp, p, p), (ph, p, h)):
                    total += left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
            squares[some] += 2 * (np.einsum("mab,mba->m", ph, ph) + np.einsum("mab,mab->m", hh, pp))
        return trace, squares

    def _by_tensor(self, u: Array) -> tuple[Array, Array]:
        """Do as `_directly` for many u, as polynomials in u of degree two and four."""
        (quadratic, quartic), squares = self._polynomials, np.empty(len(u))
        for some in blocks(len(u), len(quartic), _BUDGET):
            products = (u[some, :, None] * u[some, None]).reshape(-1, len(quartic))
            squares[some] = row_dot(products @ quartic, products)
        return row_dot(u @ quadratic, u), squares

    @cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        width = len(self._inverse)
        quadratic, (quartic, hh, pp, ph) = np.zeros((width, width)), np.zeros((4, *[width] * 4))
        for d, h, p in self._terms(np.eye(width), pairs=True):
            own = 2 * h @ p.transpose(0, 2, 1)
            quadratic += (d - own).sum(axis=0)
            quartic += np.tensordot(d, d - 2 * own, (0, 0))
            for total, left, right in ((hh, h, h), (pp, p, p), (ph, p, h)):
                total += np.tensordot(left, right, (0, 0))
        quartic += 2 * np.einsum("satb,ubva->stuv", ph, ph, optimize=True)
        quartic += 2 * np.einsum("satb,uavb->stuv", hh, pp, optimize=True)
        return quadratic, quartic.reshape(width**2, width**2)


def largest_leverage(sample: Sample) -> float:
    """Return about the most that one cluster can hold of the information on any estimate.

    It takes one pass over the design, and spares most large fits the linear model.
    """
    lengths = 1.0 + row_dot(sample.exog, sample.exog)
    weights = sample.clusters.sizes.astype(float)
    if sample.weights is not None:
        lengths, weights = lengths * sample.weights, sample.clusters.sum(sample.weights)
    shares = sample.clusters.sum(lengths) / weights.sum()
    return float((shares * np.maximum(weights / weights.mean(), 1.0)).max())


def slope_directions(combinations: Array) -> Array:
    """Return the (m, k) directions of (m, p) combinations of the slopes alone."""
    return np.pad(combinations, ((0, 0), (1, 0)))


def cut_directions(exog: Array) -> Array:
    """Return the (m, k) directions of ``intercept - exog @ slopes``, for (m, p) exog."""
    return np.pad(exog, ((0, 0), (1, 0)), constant_values=1.0)
