"""What a question needs from a fit, of whatever kind.

A `Fitted` has slopes, but no data and no distribution: those belong to its `Fitted.members`. So a
question cannot answer for a pooled fit from one imputed data set by mistake.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from cpmgee.arrays import Array
from cpmgee.core.links import Link
from cpmgee.core.sample import Sample
from cpmgee.covariances.forms import Covariance
from cpmgee.design.covariates import Covariates, DesignRows
from cpmgee.design.outcome import Outcome
from cpmgee.design.record import Design
from cpmgee.design.roster import Roster
from cpmgee.inference.deaths import WithDeaths
from cpmgee.inference.distribution import Distributions, Support
from cpmgee.inference.estimates import Estimates
from cpmgee.inference.few_clusters import FewClusters


class Fitted(Protocol):
    """A model with its slopes, fitted to one data set or pooled over several.

    Attributes
    ----------
    outcome, link
    slopes : (p,)
        On the solver's scale, which `covariates` fixes.
    """

    outcome: Outcome
    link: Link
    slopes: Array

    @property
    def covariates(self) -> Covariates:
        """The right side of the formula."""

    @property
    def coefficients(self) -> Estimates:
        """The slopes in the user's units, with their errors."""

    @property
    def few_clusters(self) -> FewClusters | None:
        """What says that an interval or a test falls short, if this covariance can."""

    @property
    def centred(self) -> Fitted:
        """The same model with sigma 1 at the mean of its covariates; with no scale term, itself.

        Ask this for anything but coefficients, so that no answer depends on an arbitrary origin.
        """

    @property
    def footnotes(self) -> tuple[str, ...]:
        """What every table and figure must say of how to read this kind of fit, if anything."""

    @property
    def members(self) -> Sequence[Member]:
        """The fit to each data set. A single fit is its own only member."""

    def each(self, rows: DesignRows | None) -> Iterator[tuple[Member, DesignRows]]:
        """Yield each member with these rows as it sees them, or for None with its own rows."""

    def estimates(self, combinations: Array) -> Estimates:
        """Return (m, p) combinations of `slopes`; one that is infinite has no error."""

    def is_separated(self, combinations: Array) -> Array:
        """Say whether separation makes each of them infinite."""

    def joint(self, combinations: Array) -> tuple[Array, Any]:
        """Return the matrix for their Wald statistic, and its F test's second df.

        Raises `numpy.linalg.LinAlgError` if the clusters are too few for the test.
        """


class Member(Fitted, Protocol):
    """A fit to one data set, which gives the outcome's distribution at any rows."""

    design: Design
    converged: bool

    @property
    def sample(self) -> Sample:
        """The rows, with the levels of `support`."""

    @property
    def roster(self) -> Roster:
        """The rows that an average can be over."""

    @property
    def support(self) -> Support:
        """The levels on the outcome's scale."""

    @property
    def covariance(self) -> Covariance:
        """The covariance of the intercepts and slopes, on the solver's scale."""

    def distributions(self, rows: DesignRows) -> Distributions | WithDeaths:
        """Return the distributions of the complete rows, with their gradients."""
