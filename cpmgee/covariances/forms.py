"""The forms that a covariance takes, none of which needs the whole matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cpmgee.arrays import Array, apply_columns, blocks, row_dot
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.core.influence import Influence
from cpmgee.options import check_fraction


@dataclass(frozen=True)
class Errors:
    """The standard errors of some estimates, with the distribution of their t statistics.

    Attributes
    ----------
    se : (m,)
    df : (m,), float or None
        Each estimate's own degrees of freedom, one number for all, or None for the normal.
    """

    se: Any
    df: Any

    @property
    def uses_t(self) -> bool:
        """Whether intervals and tests use t and F distributions."""
        return self.df is not None

    @property
    def own_df(self) -> bool:
        """Whether each estimate has its own degrees of freedom."""
        return bool(np.ndim(self.df))

    def critical_value(self, alpha: float) -> Any:
        """Return the multiple of a standard error in a two-sided interval."""
        check_fraction("alpha", alpha)
        return -(
            special.ndtri(alpha / 2) if self.df is None else special.stdtrit(self.df, alpha / 2)
        )

    def interval(self, estimate: Any, alpha: float) -> dict[str, Any]:
        """Return the columns of a table of estimates with symmetric intervals."""
        margin = self.critical_value(alpha) * self.se
        return self.columns(estimate, self.se, estimate - margin, estimate + margin)

    def columns(
        self, estimate: Any, se: Any, lower: Any, upper: Any, **more: Any
    ) -> dict[str, Any]:
        """Name the columns of a table, with ``df`` last if each estimate has its own."""
        found = {"estimate": estimate, "se": se, "ci_lower": lower, "ci_upper": upper, **more}
        return {**found, "df": self.df} if self.own_df else found

    def without(self, unknown: Array) -> Errors:
        """Return the errors with NaN for some of the estimates."""
        return Errors(np.where(unknown, np.nan, self.se), self.df)

    def p_values(self, estimate: Array) -> Array:
        """Return two-sided p-values for a true value of 0."""
        with np.errstate(over="ignore"):
            lower = -np.abs(estimate) / np.maximum(self.se, 1e-300)
        return 2 * (special.ndtr(lower) if self.df is None else special.stdtr(self.df, lower))


class Covariance(ABC):
    """The covariance V of J - 1 intercepts and p slopes.

    Variances read from it are uncorrected until they have passed through `errors` or `joint`.

    Attributes
    ----------
    df : float or None
        The degrees of freedom of t intervals, or None for normal ones.
    """

    df: float | None

    @abstractmethod
    def quadratic_form(self, at_intercepts: Array, at_slopes: Array) -> Array:
        """Return c' V c, (k, k), for gradients c given as (J - 1, k) and (p, k)."""

    @property
    @abstractmethod
    def slopes(self) -> Array:
        """The slopes' covariance, (p, p)."""

    @property
    @abstractmethod
    def intercepts(self) -> tuple[Array, Array]:
        """The intercepts' variances (J - 1,), and covariances with the slopes (J - 1, p)."""

    def with_sampling(self, at_intercepts: Array, at_slopes: Array, by_cluster: Array) -> Array:
        """Do as `quadratic_form` for averages, which the clusters' covariates move by (N, k) too.

        Under the model, the errors of the parameters are uncorrelated with the covariates.
        """
        return self.quadratic_form(at_intercepts, at_slopes) + by_cluster.T @ by_cluster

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

    def errors(self, se: Array, directions: Callable[[], Array]) -> Errors:
        """Return the final errors of m estimates, given those under V and their (m, k) directions.

        :mod:`cpmgee.covariances.effective_df` defines a direction.
        """
        return Errors(se, self.df)

    def joint(self, variance: Array, directions: Array, copies: int = 1) -> tuple[Array, Any]:
        """Return the matrix for some estimates' Wald statistic, and its F test's second df."""
        return variance, self.df

    def critical_value(self, alpha: float) -> float:
        """Return the multiple of an uncorrected standard error in a two-sided interval."""
        return float(Errors(None, self.df).critical_value(alpha))


@dataclass(frozen=True)
class Sandwich(Covariance):
    """The sum of the outer products of the clusters' influences.

    Attributes
    ----------
    linearise : callable
        Returns the `influence`, which only the intercepts need and which may cost a solve.
    on_slopes : (N, p)
        The clusters' influence on the slopes, perhaps corrected.
    """

    linearise: Callable[[], Influence]
    on_slopes: Array
    df: float | None = None

    @cached_property
    def influence(self) -> Influence:
        """The linearisation of the reported intercepts."""
        return self.linearise()

    def quadratic_form(self, at_intercepts: Array, at_slopes: Array) -> Array:
        form = np.zeros((at_slopes.shape[1],) * 2)
        for by_cluster in self.influences(at_intercepts, at_slopes):
            form += by_cluster.T @ by_cluster
        return form

    def with_sampling(self, at_intercepts: Array, at_slopes: Array, by_cluster: Array) -> Array:
        runs = self.influences(at_intercepts, at_slopes, by_cluster)
        return np.sum([one.T @ one for one in runs], axis=0)

    def influences(
        self, at_intercepts: Array, at_slopes: Array, by_cluster: Any = ()
    ) -> Iterator[Array]:
        """Yield runs of clusters' influences, (run, k), with any through their covariates."""
        jacobian, scores = self.influence.jacobian, self.influence.intercept_scores
        solved = np.ascontiguousarray(jacobian.intercept_block.solve(at_intercepts))
        through_slopes = at_slopes - jacobian.shift.T @ at_intercepts
        for run in blocks(len(self.on_slopes), solved.shape[1], 2**21):
            own = scores if run == slice(0, len(self.on_slopes)) else scores[run]
            found = own @ solved + self.on_slopes[run] @ through_slopes
            yield found + by_cluster[run] if len(by_cluster) else found

    @cached_property
    def slopes(self) -> Array:
        return self.on_slopes.T @ self.on_slopes

    @cached_property
    def intercepts(self) -> tuple[Array, Array]:
        jacobian, scores = self.influence.jacobian, self.influence.intercept_scores
        direct = jacobian.intercept_block.solve(apply_columns(scores.T, self.on_slopes))
        cross = direct - jacobian.shift @ self.slopes
        variances = self.influence.direct_variances() - row_dot(jacobian.shift, direct + cross)
        return np.maximum(variances, 0.0), cross


@dataclass(frozen=True)
class InverseInformation(Covariance):
    """The inverse of a symmetric arrowhead."""

    information: Arrowhead
    df: float | None = None

    def quadratic_form(self, at_intercepts: Array, at_slopes: Array) -> Array:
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
class Factored(Covariance):
    """``left.T @ right``, for two (r, J - 1 + p) arrays with the intercepts first.

    Refits give their scaled deviations as both, and a whole matrix pairs with the identity.
    """

    left: Array
    right: Array
    n_intercepts: int
    df: float | None = None

    def quadratic_form(self, at_intercepts: Array, at_slopes: Array) -> Array:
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


def standard_error(variances: Array, scale: Array | float = 0.0) -> Array:
    """Return square roots, with 0 for rounding error under zero and NaN for anything lower."""
    return np.sqrt(np.where(variances >= -1e-9 * scale - 1e-12, np.abs(variances), np.nan))
