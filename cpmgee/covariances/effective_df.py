"""How many clusters inform an estimate, by what the sandwich would do in a linear model.

That model has the fit's design Z = [1, x], its working correlation K and weights, and a true
correlation Omega like the residuals'. An estimate is known to it by its direction: its gradient in
a shift of each stratum's latent scale, and in the slopes. A scale term is a second, independent
linear model. "Few clusters" on the method page has the
algebra, which follows Bell and McCaffrey, and Pustejovsky and Tipton.
"""

from __future__ import annotations

import numpy as np

from cpmgee import limits
from cpmgee.arrays import Array, row_dot
from cpmgee.core.clusters import Clusters
from cpmgee.core.precision import serial_product
from cpmgee.core.sample import Sample
from cpmgee.cov_struct.base import capped
from cpmgee.covariances.sandwich_terms import SandwichTerms
from cpmgee.estimators.base import Estimate

#: With more columns and estimates than this, a bound costs less than the degrees of freedom do.
_WORTH_BOUNDING = 20


class LinearModel:
    """The linear model that stands in for a fit. It knows a direction c by u = inv(A)' c."""

    def __init__(self, estimate: Estimate) -> None:
        clusters, parts = estimate.sample.clusters, _location(estimate)
        self._n_location = parts[0].shape[1]
        if estimate.sample.scale_exog is not None:  # Each row is followed by one for its scale.
            parts = list(map(_interleaved, parts, _scale(estimate)))
            clusters = Clusters(2 * clusters.starts, np.repeat(clusters.time, 2))
        design, weighted, mixed = parts
        self._inverse = np.linalg.inv(weighted.T @ design)
        self._variance = self._inverse @ (weighted.T @ mixed) @ self._inverse.T
        partner = mixed @ self._inverse.T - design @ (self._variance / 2)
        self.terms = SandwichTerms(
            clusters, np.ascontiguousarray(design), partner, weighted, mixed, self._variance
        )

    def each(self, directions: Array, bound: bool = False) -> tuple[Array, Array]:
        """Return the sandwich's mean over the true variance, and its degrees of freedom.

        Each is (m,), for (m, k) directions. With ``bound``, the degrees of freedom may be too few.
        """
        directions = self._widened(directions)
        size = np.abs(directions).max(axis=1, keepdims=True)
        unit = np.where(size > 0, directions / np.maximum(size, 1e-300), 1.0)  # 0 or NaN has none.
        if bound and min(unit.shape) > _WORTH_BOUNDING:
            trace, squares = self.terms.bounded_traces(unit @ self._inverse)
        else:
            trace, squares = self.terms.traces(unit @ self._inverse)
        ratio = trace / row_dot(unit @ self._variance, unit)
        known = ratio > 1e-9  # Otherwise the clusters' terms are all 0, whatever the data.
        df = np.clip(trace**2 / np.maximum(squares, 1e-300), 1.0, len(self.terms.clusters) - 1)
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
        ratios, vectors = np.linalg.eigh(u @ self.terms.expected @ u.T)
        if not ratios[0] > 1e-9:
            raise np.linalg.LinAlgError("some combination has no variance between clusters")
        rescale = (vectors / np.sqrt(ratios)) @ vectors.T

        # The variance of entry (s, t) of the sandwich is <G_ss, G_tt> + <G_st, G_ts>.
        same, crossed = self.terms.joint_sums(rescale @ u)
        total = count * copies
        df = total * (total + 1) / (copies**2 * same + copies * crossed)
        return root @ rescale @ np.linalg.inv(root), ratios, min(df, len(self.terms.clusters) - 1)

    def _widened(self, directions: Array) -> Array:
        """Add the columns that directions leave out: a slope's strata, and sigma's constant."""
        scaled = len(self._inverse) > self._n_location
        directions = np.pad(
            directions, ((0, 0), (len(self._inverse) - scaled - directions.shape[1], 0))
        )
        return np.insert(directions, self._n_location, 0, 1) if scaled else directions


def _location(estimate: Estimate) -> list[Array]:
    """Return Z, W = inv(K) Z times the weights, and Omega W."""
    sample, strata = estimate.sample, len(estimate.sample.levels.starts) - 1
    design = np.zeros((len(sample.rank), strata + sample.exog.shape[1]), order="F")
    design[np.arange(len(design)), 0 if sample.stratum is None else sample.stratum] = 1.0
    design[:, strata:] = sample.exog
    if estimate.spread is not None:
        design /= estimate.spread[:, None]
    weighted = design
    if estimate.estimator.uses_correlation:
        weighted = estimate.spec.cov_struct.inverse(estimate.units, estimate.alpha)(design)
    if sample.weights is not None:
        weighted = weighted * sample.weights[:, None]
    return [design, weighted, estimate.likely_truth()(weighted)]


def _scale(estimate: Estimate) -> list[Array]:
    """Do as `_location` for the scale term."""
    sample = estimate.sample
    assert sample.scale_exog is not None
    # Squared residuals have the square of the correlation, and about four times the news.
    design = 2 * np.vstack([np.ones(len(sample.rank)), sample.scale_exog.T]).T
    weighted = design if sample.weights is None else design * sample.weights[:, None]
    squared, units = capped(estimate.residual_correlation) ** 2, sample.clusters.innermost
    return [design, weighted, serial_product(units, squared, 0.0, 0.0, weighted)]


def _interleaved(first: Array, second: Array) -> Array:
    """Return two matrices' rows in turn, each matrix in columns of its own."""
    both = np.zeros((2 * len(first), first.shape[1] + second.shape[1]))
    both[::2, : first.shape[1]], both[1::2, first.shape[1] :] = first, second
    return both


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
