"""Covariances of the intercepts and slopes, none of which needs the whole matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from cpmgee.arrays import Array, apply_columns, blocks, row_dot
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.core.influence import Influence
from cpmgee.estimators.estimate import Estimate


class Covariance(ABC):
    """The covariance V of J - 1 intercepts and p slopes.

    Attributes
    ----------
    df : float or None
        The degrees of freedom of t intervals, or None for normal ones.
    """

    df: float | None

    @abstractmethod
    def gram(self, at_intercepts: Array, at_slopes: Array) -> Array:
        """Return c' V c, (k, k), for gradients c given as (J - 1, k) and (p, k)."""

    @property
    @abstractmethod
    def slopes(self) -> Array:
        """The slopes' covariance, (p, p)."""

    @property
    @abstractmethod
    def intercepts(self) -> tuple[Array, Array]:
        """The intercepts' variances (J - 1,), and covariances with the slopes (J - 1, p)."""

    def slope_errors(self, exog: Array) -> Array:
        """Return the standard error of ``exog @ slopes``, row by row."""
        unit = np.maximum(np.abs(exog).max(axis=1, initial=0.0), 1e-300)
        rows = exog / unit[:, None]  # Squares of very large or small units would overflow.
        return unit * standard_error(row_dot(rows @ self.slopes, rows))

    def cut_errors(self, index: Array, exog: Array) -> Array:
        """Return the standard error of ``intercepts[index] - exog @ slopes``, row by row."""
        variances, cross = self.intercepts
        squares = variances[index] + row_dot(exog, exog @ self.slopes)
        return standard_error(squares - 2 * row_dot(exog, cross[index]), np.abs(squares))

    def critical_value(self, alpha: float) -> float:
        """Return the multiple of a standard error in a two-sided interval."""
        return -float(special.stdtrit(self.df, alpha / 2) if self.df else special.ndtri(alpha / 2))

    def p_values(self, statistics: Array) -> Array:
        """Return two-sided p-values."""
        lower = -np.abs(statistics)
        return 2 * (special.stdtr(self.df, lower) if self.df else special.ndtr(lower))


@dataclass(frozen=True)
class Sandwich(Covariance):
    """The sum of the outer products of the clusters' influences.

    ``on_slopes`` (N, p) is their influence on the slopes, perhaps corrected.
    """

    influence: Influence
    on_slopes: Array
    df: float | None = None

    def gram(self, at_intercepts: Array, at_slopes: Array) -> Array:
        jacobian = self.influence.jacobian
        solved = np.ascontiguousarray(jacobian.intercept_block.solve(at_intercepts))
        through_slopes = at_slopes - jacobian.shift.T @ at_intercepts
        gram = np.zeros((solved.shape[1],) * 2)
        for run in blocks(len(self.on_slopes), len(gram), 2**21):
            by_cluster = (
                self.influence.intercept_scores[run] @ solved + self.on_slopes[run] @ through_slopes
            )
            gram += by_cluster.T @ by_cluster
        return gram

    @cached_property
    def slopes(self) -> Array:
        return self.on_slopes.T @ self.on_slopes

    @cached_property
    def intercepts(self) -> tuple[Array, Array]:
        jacobian = self.influence.jacobian
        direct = jacobian.intercept_block.solve(
            apply_columns(self.influence.intercept_scores.T, self.on_slopes)
        )
        cross = direct - jacobian.shift @ self.slopes
        variances = self.influence.direct_variances() - row_dot(jacobian.shift, direct + cross)
        return np.maximum(variances, 0.0), cross


@dataclass(frozen=True)
class InverseInformation(Covariance):
    """The inverse of a symmetric arrowhead."""

    information: Arrowhead
    df: float | None = None

    def gram(self, at_intercepts: Array, at_slopes: Array) -> Array:
        intercepts, slopes = self.information.solve(at_intercepts, at_slopes)
        return at_intercepts.T @ intercepts + at_slopes.T @ slopes

    @cached_property
    def slopes(self) -> Array:
        return np.linalg.inv(self.information.slope_block)

    @cached_property
    def intercepts(self) -> tuple[Array, Array]:
        cross = -self.information.shift @ self.slopes
        own = self.information.intercept_block.inverse_diagonal()
        return own - row_dot(self.information.shift, cross), cross


@dataclass(frozen=True)
class Product(Covariance):
    """``left.T @ right``, for two (r, J - 1 + p) arrays with the intercepts first.

    Refits give their scaled deviations as both, and a whole matrix pairs with the identity.
    """

    left: Array
    right: Array
    n_intercepts: int
    df: float | None = None

    def gram(self, at_intercepts: Array, at_slopes: Array) -> Array:
        gradients = np.vstack([at_intercepts, at_slopes])
        return (self.left @ gradients).T @ (self.right @ gradients)

    @cached_property
    def slopes(self) -> Array:
        return self.left[:, self.n_intercepts :].T @ self.right[:, self.n_intercepts :]

    @cached_property
    def intercepts(self) -> tuple[Array, Array]:
        left = self.left[:, : self.n_intercepts].T
        right, slopes = np.split(self.right, [self.n_intercepts], axis=1)
        return row_dot(left, right.T), left @ slopes


def robust(fit: Estimate) -> Covariance:
    """Return the cluster sandwich."""
    return Sandwich(fit.influence, fit.influence.on_slopes)


def bias_reduced(fit: Estimate) -> Covariance:
    """Return the sandwich with Mancl and DeRouen's correction, and N - p degrees of freedom.

    A cluster's leverage on the intercepts is taken to be its share of the rows.
    """
    sample, influence = fit.sample, fit.influence
    weights = sample.clusters.sum(
        np.ones(len(sample.rank)) if sample.weights is None else sample.weights
    )
    factors = 1 / (1 - weights / weights.sum())[sample.clusters.index]
    inflated = replace(
        influence,
        lower_score=influence.lower_score * factors,
        upper_score=influence.upper_score * factors,
    )
    return Sandwich(inflated, deletion_influence(fit), len(sample.clusters) - len(fit.slopes))


def deletion_influence(fit: Estimate) -> Array:
    """Return inv(H - H_i) H a_i, (N, p): about how far the slopes fall without cluster i."""
    influence = fit.influence
    whole = influence.jacobian.slope_block
    corrected = influence.on_slopes @ whole.T
    if whole.size:
        for run, shares in fit.cluster_shares():
            corrected[run] = np.linalg.solve(whole - shares, corrected[run, :, None])[..., 0]
    return corrected


def naive(fit: Estimate) -> Covariance:
    """Return the covariance that holds if the working correlation is true.

    The one-step and scores estimators have no working model for their intercepts. So the
    clusters' influences on the slopes are rescaled to give the model's covariance, and the
    intercepts' own part stays robust.
    """
    if fit.equations in ("likelihood", "iterated"):
        return InverseInformation(fit.influence.jacobian)
    values, vectors = np.linalg.eigh(fit.model_information())
    root = (vectors / np.sqrt(values)) @ vectors.T
    left, _, right = np.linalg.svd(
        fit.influence.on_slopes @ np.linalg.inv(root), full_matrices=False
    )
    return Sandwich(fit.influence, left @ right @ root)


def repolr(fit: Estimate) -> Covariance:
    """Return the sandwich of R's repolr."""
    matrix = fit.repolr.covariance(fit.alpha)
    return Product(np.eye(len(matrix)), matrix, len(fit.intercepts))


def standard_error(variances: Array, scale: Array | float = 0.0) -> Array:
    """Return square roots, with 0 for rounding error under zero and NaN for anything lower."""
    return np.sqrt(np.where(variances >= -1e-9 * scale - 1e-12, np.abs(variances), np.nan))
