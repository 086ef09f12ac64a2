"""The record of a fit to the living that is joined with a model of survival."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Covariance, Sandwich
from cpmgee.covariances.stacked import Stacked
from cpmgee.design.covariates import DesignRows
from cpmgee.design.enrolment import Enrolment
from cpmgee.design.joined import JoinedCovariates, JoinedRows
from cpmgee.design.roster import Roster
from cpmgee.exceptions import InputError
from cpmgee.fits.gee import Fit
from cpmgee.fits.pooled import PooledFit
from cpmgee.inference.deaths import SupportWithDeath, WithDeaths
from cpmgee.inference.distribution import Distributions
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.few_clusters import FewClusters, FewClustersOfTwo


class JoinedFit:
    """A model in which death is the worst outcome. It is a `Fitted`, whose slopes are the living's.

    Attributes
    ----------
    living : Fit or PooledFit
    survival : Fit or None
        It has a row for each patient of a stratum with deaths, labelled by their place in `study`.
    enrolments : list of Enrolment
        The patients, matched to the visits of each data set. They share one ``study``.
    side : int
        1 if death ranks above every value, and -1 if below.
    by_time : bool
        Whether an earlier death is worse than a later one.
    """

    def __init__(
        self, living: Fit | PooledFit, survival: Fit | None, enrolments: Sequence[Enrolment],
        side: int, by_time: bool,
    ) -> None:  # fmt: skip
        self.living, self.survival = living, survival
        self.enrolments, self.study = enrolments, enrolments[0].study
        self.side, self.by_time, self._asked = side, by_time, living.centred
        self.outcome, self.link, self.slopes = living.outcome, living.link, self._asked.slopes

    @cached_property
    def members(self) -> tuple[JoinedMember, ...]:
        return tuple(
            JoinedMember(cast(Fit, one), self.survival, [own], self.side, self.by_time)
            for one, own in zip(self._asked.members, self.enrolments, strict=True)
        )

    @cached_property
    def covariates(self) -> JoinedCovariates:
        survival, clock = (
            self.survival.covariates if self.survival else None,
            self.enrolments[0].clock,
        )
        return JoinedCovariates.of(self._asked.covariates, survival, self.study, clock)

    @property
    def footnotes(self) -> tuple[str, ...]:
        died, worse = self.study.died, "higher" if self.side > 0 else "lower"
        return (
            f"The dead count too: {died.sum():,} of {len(died):,} patients died. Death ranks "
            f"{worse} than any value, so {worse} is worse"
            f"{', and an earlier death is worse than a later one' if self.by_time else ''}.",
            *self.living.footnotes,
        )

    @property
    def centred(self) -> JoinedFit:
        return self

    @property
    def few_clusters(self) -> FewClusters | None:
        return self.members[0].few_clusters

    @property
    def coefficients(self) -> Estimates:
        return self._asked.coefficients

    def estimates(self, combinations: Array) -> Estimates:
        return self._asked.estimates(combinations)

    def is_separated(self, combinations: Array) -> Array:
        return np.zeros(len(combinations), dtype=bool)  # Both fits have converged.

    def joint(self, combinations: Array) -> tuple[Array, Any]:
        return self._asked.joint(combinations)

    def each(self, rows: DesignRows | None) -> Iterator[tuple[JoinedMember, DesignRows]]:
        if rows is None:
            raise InputError(
                "The fit's own rows are the visits of the living, so give the rows to predict for, "
                "with their times: see grid(). For the study's patients, use marginal()."
            )
        for member, (_, own) in zip(self.members, self._asked.each(rows), strict=True):
            yield member, own


class JoinedMember(JoinedFit):
    """One data set's. It is a `Member`, whose design, sample and levels are the living's."""

    living: Fit

    def __init__(self, living: Fit, *shared: Any) -> None:
        super().__init__(living, *shared)
        self.design, self.sample, self.support = living.design, living.sample, living.support
        self.enrolment, self.converged = self.enrolments[0], True
        self.members = (self,)

    @property
    def roster(self) -> Roster:
        return self.enrolment.roster

    @cached_property
    def covariance(self) -> Covariance:
        if (survival := self.survival) is None:
            return self.living.covariance
        first, second, cluster = self.living.covariance, survival.covariance, self.enrolment.cluster
        assert isinstance(first, Sandwich) and isinstance(second, Sandwich)
        places = np.empty(len(survival.sample.clusters), np.intp)
        places[survival.sample.clusters.index[survival.design.rows]] = cluster[
            survival.design.index
        ]
        df = first.df and second.df and min(first.df, second.df)
        return Stacked(first, second, cluster.max() + 1, places, self.support.starts, df)

    @cached_property
    def few_clusters(self) -> FewClusters | None:
        first, second = self.living.few_clusters, self.survival and self.survival.few_clusters
        if not isinstance(self.covariance, Stacked):
            return first
        if not (first and second):
            return None
        own = first.estimate, first.critical, first.bias_power
        return FewClustersOfTwo(*own, second=second, covariance=self.covariance)

    def distributions(self, rows: DesignRows) -> Distributions | WithDeaths:
        living = self.living.distributions(rows)
        if self.survival is None:
            return living
        assert isinstance(rows, JoinedRows)
        stratum = rows.survival_stratum if self.study.strata else None
        own = rows.survival_exog, np.zeros(len(living)), stratum
        dying = self.survival.distributions(DesignRows(rows.index, rows.complete, *own))
        passed = np.where(rows.mortal, dying.locate(rows.times)[0], -1)
        model = self.link, self.covariance, self._levels
        return WithDeaths(*model, living, dying, rows.times, passed, self.by_time)

    @cached_property
    def _levels(self) -> SupportWithDeath:
        return SupportWithDeath.of(self.support, self.side)
