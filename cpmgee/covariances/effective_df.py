"""How many clusters inform an estimate, by what the sandwich would do in a linear model.

That model has the fit's design Z = [1, x], its working correlation K and weights, and a true
correlation Omega like the residuals'. An estimate is known to it by its direction: its gradient in
a shift of each stratum's latent scale, and in the slopes. A scale term is a second, independent
linear model. "Few clusters" on the method page has the
algebra, which follows Bell and McCaffrey, and Pustejovsky and Tipton.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cpmgee import limits
from cpmgee.arrays import Array, blocks, row_dot
from cpmgee.core.precision import serial_product
from cpmgee.core.sample import Sample
from cpmgee.cov_struct.base import capped
from cpmgee.estimators.base import Estimate

#: Elements in the largest array of a block.
_BUDGET = 2**22
#: With more columns than this, a tensor of their fourth powers is too large to hold.
_TENSOR_COLUMNS = 40


class _Part(NamedTuple):
    """Z, W = inv(K) Z times the weights, and Omega W, for the location or for the scale."""

    design: Array
    weighted: Array
    mixed: Array


class LinearModel:
    """The linear model that stands in for a fit.

    For a direction c, let u = inv(H)' c. The clusters' terms in the sandwich then have covariance
    ``G = diag(d) - h p' - p h'``, where d is (N,), and h and p are (N, k) and linear in u.
    """

    def __init__(self, estimate: Estimate) -> None:
        sample, structure = estimate.sample, estimate.spec.cov_struct
        self.clusters, self._strata = sample.clusters, len(sample.levels.starts) - 1
        design = np.zeros((len(sample.rank), self._strata + sample.exog.shape[1]), order="F")
        design[np.arange(len(design)), 0 if sample.stratum is None else sample.stratum] = 1.0
        design[:, self._strata :] = sample.exog
        if estimate.spread is not None:
            design /= estimate.spread[:, None]
        weighted, weights = design, 1.0 if sample.weights is None else sample.weights[:, None]
        if estimate.estimator.uses_correlation:
            weighted = structure.inverse(estimate.units, estimate.alpha)(design)
        weighted = weighted if sample.weights is None else weighted * weights
        self._parts = [_Part(design, weighted, estimate.likely_truth()(weighted))]
        if sample.scale_exog is not None:
            # Squared residuals have the square of the correlation, and about four times the news.
            design = 2 * np.vstack([np.ones(len(design)), sample.scale_exog.T]).T
            squared, units = capped(estimate.residual_correlation) ** 2, self.clusters.innermost
            mixed = serial_product(units, squared, 0.0, 0.0, design * weights)
            self._parts.append(_Part(design, design * weights, mixed))
        inverses = [np.linalg.inv(one.weighted.T @ one.design) for one in self._parts]
        self._inverse = linalg.block_diag(*inverses)
        meat = linalg.block_diag(*(one.weighted.T @ one.mixed for one in self._parts))
        self._variance = self._inverse @ meat @ self._inverse.T

    def each(self, directions: Array) -> tuple[Array, Array]:
        """Return the sandwich's mean over the true variance, and its degrees of freedom.

        Each is (m,), for (m, k) directions.
        """
        directions = self._widened(directions)
        size = np.abs(directions).max(axis=1, keepdims=True)
        unit = np.where(size > 0, directions / np.maximum(size, 1e-300), 1.0)  # 0 or NaN has none.
        count, width = unit.shape
        rows, clusters = len(self.clusters.time), len(self.clusters)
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
        count, width = (directions := self._widened(directions)).shape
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

    def _widened(self, directions: Array) -> Array:
        """Add the columns that directions leave out: a slope's strata, and sigma's constant."""
        scaled = len(self._parts) > 1
        directions = np.pad(
            directions, ((0, 0), (len(self._inverse) - scaled - directions.shape[1], 0))
        )
        return np.insert(directions, self._parts[0].design.shape[1], 0, 1) if scaled else directions

    def _terms(self, u: Array, pairs: bool = False) -> Iterator[tuple[Array, Array, Array]]:
        """Yield d (run, m), h and p (run, m, k) by runs of clusters. Pairs make d (run, m, m)."""
        count, width = u.shape
        for block in self.clusters.split(_BUDGET // (count * width * (1 + pairs))):
            rows, clusters = block.span, block.clusters
            hs, ss = [], []
            for part, its in zip(
                self._parts, np.hsplit(u, [self._parts[0].design.shape[1]]), strict=False
            ):
                own, mixed = ((its @ one[rows].T).T for one in (part.weighted, part.mixed))
                hs += [clusters.sum(own * one[:, None]) for one in part.design[rows].T]
                ss += [clusters.sum(mixed * one[:, None]) for one in part.weighted[rows].T]
            h, s = np.stack(hs, axis=2), np.stack(ss, axis=2)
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
    exog, lengths = sample.exog, np.ones(1)
    if sample.stratum is not None:
        exog = sample.within_strata(exog)
        lengths = (len(exog) / np.bincount(sample.stratum))[sample.stratum]
    lengths = lengths + row_dot(exog, exog)
    if sample.scale_exog is not None:
        scale = sample.scale_exog - sample.scale_exog.mean(axis=0)
        lengths = np.maximum(lengths, 1 + row_dot(scale, scale))
    weights = sample.clusters.sizes.astype(float)
    if sample.weights is not None:
        lengths, weights = lengths * sample.weights, sample.clusters.sum(sample.weights)
    shares = sample.clusters.sum(lengths) / weights.sum()
    return float((shares * np.maximum(weights / weights.mean(), 1.0)).max())


def slope_directions(combinations: Array) -> Array:
    """Return the (m, k) directions of (m, p) combinations of the slopes alone."""
    return np.pad(combinations, ((0, 0), (1, 0)))


def cut_directions(exog: Array, stratum: Array | None = None, strata: int = 1) -> Array:
    """Return the (m, k) directions of ``intercept - exog @ slopes``, for (m, p) exog."""
    directions = np.pad(exog, ((0, 0), (strata, 0)))
    directions[np.arange(len(exog)), 0 if stratum is None else stratum] = 1.0
    return directions
