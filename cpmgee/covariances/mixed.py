"""The covariances of a fit with random effects: the model's own, and the sandwich.

The inverse information is ``inv(T) + L @ L.T``, for the intercepts' tridiagonal block T and a thin
L. That is the inverse of an arrowhead with a slope for each column of L, so the forms of a plain
fit serve. A gradient may stop after the p slopes, or go on to the r entries of Lambda.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpmgee.arrays import Array, row_dot
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.core.influence import Influence
from cpmgee.core.sample import Sample
from cpmgee.covariances.forms import Covariance, InverseInformation, Sandwich, standard_error
from cpmgee.exceptions import NoSolutionError
from cpmgee.mixed.likelihood import Integrated


@dataclass(frozen=True)
class MixedCovariance(Covariance):
    """The covariance of the intercepts, the p slopes and Lambda.

    Attributes
    ----------
    reduce : callable
        Returns the covariance with a slope for each column of L, and the rows of L for the true
        slopes and Lambda, (p + r, rank). Only the intercepts need it.
    whole : (p + r, p + r)
        The covariance of the slopes and Lambda.
    n_slopes : int
    """

    reduce: Callable[[], tuple[Covariance, Array]]
    whole: Array
    n_slopes: int
    df: float | None

    @classmethod
    def model_based(
        cls, likelihood: Callable[[], Integrated], whole: Array, n_slopes: int, df: float
    ) -> MixedCovariance:
        """Return the inverse of the information, of which the fit has found the ``whole`` block."""

        def reduce() -> tuple[Covariance, Array]:
            arrowhead, loadings = _inverse(likelihood())
            return InverseInformation(arrowhead), loadings

        return cls(reduce, whole, n_slopes, df)

    @classmethod
    def robust(
        cls, likelihood: Callable[[], Integrated], sample: Sample, df: float
    ) -> MixedCovariance:
        """Return the sum of the outer products of the clusters' influences."""
        found, count = likelihood(), sample.rows.n_levels - 1
        lower, upper = map(found.layout.in_sample_order, found.scores)
        by_slopes = sample.clusters.sum(sample.exog * -(lower + upper)[:, None])
        scores = np.hstack([by_slopes, found.root_scores.T])

        def reduce() -> tuple[Covariance, Array]:
            arrowhead, loadings = _inverse(likelihood())
            influence = Influence(sample, arrowhead, lower, upper, scores @ loadings)
            return Sandwich(lambda: influence, influence.on_slopes), loadings

        try:
            columns = found.information()[0].slope_columns(1e-13)[0].T
        except np.linalg.LinAlgError as error:
            raise no_clear_maximum() from error
        by_intercepts = sample.rows.score_matrix(lower, upper, sample.clusters.starts)
        influences = by_intercepts @ columns[:count] + scores @ columns[count:]
        return cls(reduce, influences.T @ influences, sample.n_slopes, df)

    def quadratic_form(self, at_intercepts: Array, at_slopes: Array) -> Array:
        reduced, loadings = self._reduced
        return reduced.quadratic_form(at_intercepts, loadings[: len(at_slopes)].T @ at_slopes)

    def with_sampling(self, at_intercepts: Array, at_slopes: Array, by_cluster: Array) -> Array:
        reduced, loadings = self._reduced
        carried = loadings[: len(at_slopes)].T @ at_slopes
        return reduced.with_sampling(at_intercepts, carried, by_cluster)

    @property
    def slopes(self) -> Array:
        return self.whole[: self.n_slopes, : self.n_slopes]

    @property
    def intercepts(self) -> tuple[Array, Array]:
        variances, cross, _ = self._blocks
        return variances, cross[:, : self.n_slopes]

    def cut_errors(self, index: Array, exog: Array) -> Array:
        (variances, cross, corner), width = self._blocks, exog.shape[1]
        squares = variances[index] + row_dot(exog, exog @ corner[:width, :width])
        return standard_error(squares - 2 * row_dot(exog, cross[index, :width]), np.abs(squares))

    @cached_property
    def _reduced(self) -> tuple[Covariance, Array]:
        return self.reduce()

    @cached_property
    def _blocks(self) -> tuple[Array, Array, Array]:
        """The intercepts' variances and covariances, and `whole` as they have it: they cancel."""
        reduced, loadings = self._reduced
        variances, cross = reduced.intercepts
        return variances, cross @ loadings.T, loadings @ reduced.slopes @ loadings.T


def no_clear_maximum() -> NoSolutionError:
    """Return the error for an information that is singular, or not positive."""
    return NoSolutionError(
        "The likelihood has no clear maximum, so these data do not determine the model. Look for "
        "a term that orders the outcomes perfectly or varies only among censored rows, or an "
        "offset far out of scale. Or raise maxiter or nodes, leave out any random slope, or use "
        "cpmgee."
    )


def _inverse(likelihood: Integrated) -> tuple[Arrowhead, Array]:
    """Return the arrowhead, and the rows of L for the slopes and Lambda."""
    try:
        information = likelihood.information()[0]
        complete, correction = information.complete, information.correction()
    except np.linalg.LinAlgError as error:
        raise no_clear_maximum() from error
    values, vectors = np.linalg.eigh(complete.slope_block)
    root, count = vectors / np.sqrt(values), len(complete.shift)
    shift = np.vstack([(complete.shift @ root).T, -correction[:, :count]]).T
    arrowhead = Arrowhead(complete.intercept_block, shift, shift, np.eye(shift.shape[1]))
    return arrowhead, np.hstack([root, correction[:, count:].T])
