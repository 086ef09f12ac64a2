"""What every kind of fit to one data set has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

from cpmgee.arrays import Array, take
from cpmgee.core.links import Link
from cpmgee.core.sample import Sample
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.covariances.forms import Covariance
from cpmgee.design.covariates import Covariates, DesignRows
from cpmgee.design.outcome import Outcome
from cpmgee.design.record import Design
from cpmgee.design.roster import Roster
from cpmgee.exceptions import Caution
from cpmgee.inference.distribution import Distributions, Support
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.few_clusters import FewClusters

_Fit = TypeVar("_Fit", bound="SingleFit")


class SingleFit(ABC):
    """A model fitted to one data set. With what is abstract here, it is a `Member`.

    Attributes
    ----------
    separation_direction : (p,) or None
        Under separation, the direction in which the slopes run off.
    compares_clusters : bool
        Whether its covariance does, and so has no greater rank than there are clusters.
    """

    design: Design
    covariates: Covariates
    outcome: Outcome
    link: Link
    slopes: Array
    converged: bool
    n_steps: int
    separation_direction: Array | None
    compares_clusters: bool

    @property
    @abstractmethod
    def sample(self) -> Sample: ...

    @property
    @abstractmethod
    def intercepts(self) -> Array:
        """The intercepts of `support`, (J - 1,), on the solver's scale."""

    @property
    @abstractmethod
    def covariance(self) -> Covariance: ...

    @property
    @abstractmethod
    def footnotes(self) -> tuple[str, ...]: ...

    @abstractmethod
    def distributions(self, rows: DesignRows) -> Distributions: ...

    @property
    def few_clusters(self) -> FewClusters | None:
        return None

    @property
    def centred(self) -> SingleFit:
        return self

    @property
    def members(self) -> tuple[SingleFit, ...]:
        return (self,)

    @cached_property
    def coefficients(self) -> Estimates:
        return self.estimates(self.covariates.transform)

    @cached_property
    def support(self) -> Support:
        return Support(*self.outcome.ends(self.sample.levels), self.sample.levels.starts)

    @cached_property
    def checked(self) -> dict[Any, tuple[Caution, ...]]:
        """What each check that is made `once_a_fit` has found."""
        return {}

    @property
    def roster(self) -> Roster:
        return Roster.of(self.design, self.sample)

    def is_separated(self, combinations: Array) -> Array:
        direction = self.separation_direction
        if direction is None:
            return np.zeros(len(combinations), dtype=bool)
        scale = np.abs(combinations).max(axis=1) * np.abs(direction).max()
        return np.abs(combinations @ direction) > 1e-4 * scale

    def estimates(self, combinations: Array) -> Estimates:
        se = self.covariance.slope_errors(combinations)
        se = np.where(self.is_separated(combinations), np.nan, se)
        errors = self.covariance.errors(se, lambda: slope_directions(combinations))
        return Estimates(combinations @ self.slopes, errors)

    def joint(self, combinations: Array) -> tuple[Array, Any]:
        basis, triangle = np.linalg.qr(combinations.T)
        variance = basis.T @ self.covariance.slopes @ basis
        extremes, clusters = np.linalg.eigvalsh(variance)[[0, -1]], len(self.design.group_labels)
        too_many = self.compares_clusters and len(combinations) >= clusters
        if too_many or extremes[0] <= 1e-12 * extremes[1]:
            raise np.linalg.LinAlgError("the covariance is singular")
        variance, df = self.covariance.joint(variance, slope_directions(basis.T))
        return triangle.T @ variance @ triangle, df

    def each(self, rows: DesignRows | None) -> Iterator[tuple[SingleFit, DesignRows]]:
        yield self, self.own_rows() if rows is None else rows

    def own_rows(self) -> DesignRows:
        """Return the design of the rows used, in the caller's order."""
        sample, rows = self.sample, self.design.rows
        offset = np.zeros(len(rows)) if sample.offset is None else sample.offset[rows]
        own = take(self.covariates.exog, rows), offset, take(sample.stratum, rows)
        return DesignRows(self.design.index, np.ones(len(rows), dtype=bool), *own)


def once_a_fit(check: Callable[[_Fit], Iterable[Caution]]) -> Callable[[_Fit], Iterable[Caution]]:
    """Let a fit remember a check's cautions, which every summary and view asks for again."""

    @wraps(check)
    def remembered(fit: _Fit) -> tuple[Caution, ...]:
        if check not in fit.checked:
            fit.checked[check] = tuple(check(fit))
        return fit.checked[check]

    return remembered
