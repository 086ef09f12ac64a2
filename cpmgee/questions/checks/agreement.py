"""Whether the slopes under a working correlation agree with those under independence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.maximum import Guide
from cpmgee.design import columns as tidying
from cpmgee.design.schedule import Visits
from cpmgee.exceptions import Caution, FewClustersWarning, InputError, quoted, warn
from cpmgee.fits.gee import Fit
from cpmgee.fits.single import once_a_fit
from cpmgee.formats.table import Table
from cpmgee.inference import diagnostics
from cpmgee.inference.estimates import JointTest, orthonormal

#: A difference whose error is under this share of the slope's own is the solver's rounding.
_NO_VARIANCE = 1e-5
#: A term clearly disagrees at a p-value under this, over the number of terms, if a slope of its
#: also differs by this many of its own standard errors.
_CLEAR_P, _CLEAR_SHIFT = 0.01, 1.0
_DROPOUT = "dropout that depends on the outcome"
_FEEDBACK = "a covariate that responds to earlier outcomes"


class Agreement(NamedTuple):
    """Each slope in the two fits, the test of them all, and the terms that clearly disagree."""

    table: Table
    overall: JointTest
    disagreeing: list[str]


def working_correlation_test(fit: Fit) -> Agreement:
    """Compare the two fits, or say why they cannot be."""
    if not fit.estimate.spec.cov_struct.correlated or not fit.covariates.transform.size:
        raise InputError(
            "The test compares a fit's slopes with those under independence, so it needs a slope "
            "and a working correlation, such as Exchangeable() or Serial()."
        )
    if (difference := _Difference.of(fit)) is None:
        raise InputError(
            "The test needs a fit that has converged; the summary says why this has not."
        )
    overall = difference.test(fit.covariates.transform)
    if np.isnan(overall.pvalue):
        count = len(fit.design.group_labels)
        warn(f"{count} clusters cannot support the overall test, which is NaN.", FewClustersWarning)
    return Agreement(difference.table(), overall, difference.disagreeing())


@once_a_fit
def cautions(fit: Fit) -> Iterator[Caution]:
    """Note a clear disagreement, if it could have a cause that does harm.

    It costs an independence fit, so only the summary asks.
    """
    applied = fit.estimate.estimator.uses_correlation and fit.covariates.transform.size
    causes = _possible_causes(fit) if applied else []
    if causes and (difference := _Difference.of(fit)) and (terms := difference.disagreeing()):
        better = fit.estimate.estimator.under_dropout
        advice = (
            f" Under dropout, {better} is less biased." if better and _DROPOUT in causes else ""
        )
        yield Caution(
            f"The independence fit clearly disagrees about {quoted(terms)}: see "
            f"test_working_correlation(). The usual cause is {', or else '.join(causes)}. These "
            "estimates depend on the working correlation and on its alpha, whose own noise only "
            f"the jackknife and the bootstrap allow for.{advice}"
        )


def _possible_causes(fit: Fit) -> list[str]:
    """Return the causes of a disagreement that this design leaves open.

    Dropout from planned visits does not count on its own. It has its own test and note, and the two
    fits differ under it even when the working correlation repairs it fully.
    """
    visits, covariates = Visits.of(fit.design, fit.sample), fit.covariates
    if visits is None:
        return [_DROPOUT, _FEEDBACK]
    together = np.diff(visits.patient) == 0
    for column in covariates.variables.values():
        column = tidying.take(column, covariates.order[visits.rows])
        if np.diff(pd.factorize(column)[0])[together].any() and not visits.tells_time(column):
            return [_DROPOUT, _FEEDBACK]
    return [] if len(visits.planned) else [_DROPOUT]


class _Difference(NamedTuple):
    """A fit's slopes against the ``other`` ones, under independence.

    The clusters' influences on the ``gap`` are ``moves``. An error under ``floor`` is rounding.
    """

    fit: Fit
    other: Array
    gap: Array
    moves: Array
    floor: float

    @classmethod
    def of(cls, fit: Fit) -> _Difference | None:
        """Fit under independence; give None unless both fits converge."""
        estimate, sample = fit.estimate, fit.estimate.sample.with_all_levels()
        if not estimate.converged:
            return None
        point = estimate.point
        guide = Guide.of(estimate.sample.rows, estimate.spec.link, point.intercepts, point.slopes)
        if not (other := diagnostics.independence_fit(sample, estimate.spec.link_name, guide)):
            return None
        own, gap = estimate.influence.on_slopes, point.slopes - other.slopes
        floor = max(_NO_VARIANCE * float(np.linalg.norm(own)), 100 * estimate.spec.control.tol)
        return cls(fit, other.slopes, gap, own - other.influence.on_slopes, floor)

    def test(self, combinations: Array) -> JointTest:
        """Test that the fits agree on these combinations of the slopes."""
        basis, clusters = orthonormal(combinations), float(len(self.moves))
        if self.fit.coefficients.errors.own_df:  # Count only the clusters that inform these slopes.
            clusters = 1 + self.fit.estimates(basis.T).errors.df.min()
        # In a balanced design the two fits can coincide in some directions, which are left out.
        _, errors, directions = np.linalg.svd(self.moves @ basis, full_matrices=False)
        if not (count := int((errors > self.floor).sum())):
            return JointTest(0.0, 0, clusters)
        if clusters <= len(combinations) + 1:
            return JointTest(np.nan, count, 0)
        gaps = directions[:count] @ (self.gap @ basis)
        return JointTest.hotelling(gaps, np.diag(errors[:count] ** 2), clusters)

    def table(self) -> Table:
        """Return each slope in the two fits, with the test of its difference."""
        covariates, working = self.fit.covariates, self.fit.estimate.point.slopes
        transform = covariates.transform
        columns = {"working": working, "independence": self.other, "difference": self.gap}
        table = Table({k: transform @ one for k, one in columns.items()}, covariates.slope_names)
        table["se"] = np.hypot.reduce(self.moves @ transform.T, axis=0)  # Squares could overflow.
        table["pvalue"] = [self.test(row[None]).pvalue for row in transform]
        return table

    def disagreeing(self) -> list[str]:
        """Return the terms on which the fits clearly disagree."""
        terms, transform = self.fit.covariates.terms, self.fit.covariates.transform
        large = np.abs(transform @ self.gap) > _CLEAR_SHIFT * self.fit.coefficients.errors.se
        return [
            name
            for name, slopes in terms.items()
            if large[slopes].any() and self.test(transform[slopes]).pvalue < _CLEAR_P / len(terms)
        ]
