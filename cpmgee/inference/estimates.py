"""The one path from estimates and their covariance to intervals, ratios and tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.covariances.forms import Errors
from cpmgee.inference import multiplicity


class Scale(NamedTuple):
    """A scale on which no effect is 0: the way to it, the way back, and that one's slope.

    The slope is a function of the result of going back. Only values in ``range`` are on the scale.
    """

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    range: tuple[float, float]

    def carried(self, values: Array) -> tuple[Array, Array]:
        """Return values on this scale, and the derivatives of that; NaN for any out of range."""
        inside = np.where((self.range[0] < values) & (values < self.range[1]), values, np.nan)
        return self.forward(inside), 1 / self.slope(inside)


AS_IS = Scale(np.asarray, np.asarray, np.ones_like, (-np.inf, np.inf))
LOG = Scale(np.log, np.exp, np.asarray, (0.0, np.inf))
LOGIT = Scale(special.logit, special.expit, lambda share: share * (1 - share), (0.0, 1.0))


@dataclass(frozen=True)
class Estimates:
    """Some m estimates that are about normal, on a scale on which no effect is 0.

    Attributes
    ----------
    values : (m,)
    errors : Errors
    covariance : callable or None
        Returns their covariance, (m, m). Only simultaneous intervals need it.
    fmi : (m,) or None
        If they are pooled over imputations, their fractions of missing information.
    """

    values: Array
    errors: Errors
    covariance: Any = None
    fmi: Array | None = None

    def columns(
        self, alpha: float, scale: Scale = AS_IS, adjust: Any = None, null: float = 0.0,
        side: int = 0,
    ) -> dict[str, Array]:  # fmt: skip
        """Return them with their intervals and p-values, carried back from ``scale``.

        The tests are of the value ``null`` on that scale. If the alternative is on one ``side`` of
        it, 1 or -1, the intervals are open on that side.
        """
        values, errors = self.values, self.errors
        critical, pvalues = multiplicity.adjusted(
            values - null, errors, self.covariance, adjust, alpha, side
        )
        ends = values + np.multiply.outer([-1, 1], critical * errors.se)
        if side:
            ends[int(side > 0)] += side * np.inf
        with np.errstate(over="ignore", invalid="ignore"):
            estimate, lower, upper = map(scale.back, (values, *ends))
            se = errors.se * scale.slope(estimate)
        return errors.columns(estimate, se, lower, upper, pvalue=pvalues)

    def with_statistics(self, alpha: float) -> dict[str, Array]:
        """Return the columns of a table of coefficients, with the tests before the intervals."""
        found, se = self.columns(alpha), self.errors.se
        tests = {"statistic": self.values / np.maximum(se, 1e-300), "pvalue": found["pvalue"]}
        return {"estimate": self.values, "se": se, **tests, **found}


class JointTest(NamedTuple):
    """A test that some estimates are all 0: an F test, or a chi-squared if ``df`` is None."""

    wald: float
    constraints: int
    df: Any

    @classmethod
    def of(cls, values: Array, variance: Array, df: Any) -> JointTest:
        """Test (k,) values that have this (k, k) variance."""
        return cls(float(values @ np.linalg.solve(variance, values)), len(values), df)

    @classmethod
    def hotelling(cls, values: Array, variance: Array, clusters: float) -> JointTest:
        """Allow for the noise in a variance from few clusters, as a chi-squared does not."""
        if (df := max(clusters - len(values), 0)) <= 1:
            return cls(np.nan, len(values), df)
        return cls.of(values, variance * (clusters - 1) / df, df)

    @property
    def statistic(self) -> float:
        """The F or the chi-squared."""
        return self.wald if self.df is None else self.wald / max(self.constraints, 1)

    @property
    def pvalue(self) -> float:
        """The p-value, which is 1 if there is nothing to test."""
        if not self.constraints:
            return 1.0
        if self.df is None:
            return float(special.chdtrc(self.constraints, self.wald))
        return float(special.fdtrc(self.constraints, self.df, self.statistic))

    @property
    def row(self) -> tuple[float, int, float, float]:
        """The statistic, its two degrees of freedom and the p-value."""
        return self.statistic, self.constraints, self.df, self.pvalue


def orthonormal(combinations: Array) -> Array:
    """Return (p, m) orthonormal columns that span (m, p) combinations, whatever their units."""
    return np.linalg.qr((combinations / np.abs(combinations).max(axis=1)[:, None]).T)[0]
