"""What every working correlation declares and computes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.clusters import Clusters
from cpmgee.core.precision import Component, Pairs, serial_product
from cpmgee.exceptions import Caution, InputError
from cpmgee.limits import Limit

#: The largest working correlation that is ever estimated.
MAX_ALPHA = 0.95
Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Residuals:
    """Standardised residuals in their clusters, from which a correlation is estimated.

    Attributes
    ----------
    clusters : Clusters
    values : (n,)
        They have mean square 1 over the observed rows, and are 0 at a missed visit.
    observed : (n,) bool
    """

    clusters: Clusters
    values: Array
    observed: Array


@dataclass(frozen=True)
class CovStruct:
    """A working correlation: the matrix K that ties a cluster's rows together.

    An instance is the user's choice, and holds no data. A fit returns a copy, and never changes
    the one it is given. A saved fit holds the name and the arguments of the constructor.

    In the methods, ``alpha`` is the parameter as the estimators hold it: a number or an array,
    with times counted in median gaps so that no fit depends on their unit.

    Attributes
    ----------
    name : str
    correlated : bool
        False only for independence.
    uses_gaps : bool
        Whether K depends on the gaps in time, which are then measured in median gaps.
    distinct_times : bool
        Whether K is undefined for two rows of a cluster at one time.
    visit_limit : Limit or None
        If K has an entry for each pair of planned visits, the most that there may be.
    suits_repolr : bool
        Whether `pairs` and `components` are defined, as the one-step and iterated methods need.
    dep_params : float, pandas.Series, pandas.DataFrame or None
        On a result's ``cov_struct``, the parameter that the fit used.
    """

    name: ClassVar[str]
    correlated: ClassVar[bool] = True
    uses_gaps: ClassVar[bool] = False
    distinct_times: ClassVar[bool] = False
    visit_limit: ClassVar[Limit | None] = None
    suits_repolr: ClassVar[bool] = False
    dep_params: Any = field(default=None, kw_only=True, compare=False)

    @property
    def phrase(self) -> str:
        """How a message names it."""
        return f"{'an' if self.name[0] in 'aeiou' else 'a'} {self.name} correlation"

    @property
    def least_gap(self) -> float:
        """What a shorter gap counts as, in median gaps."""
        return 0.0

    def summary(self) -> str:
        """Describe the structure and its parameter.

        Returns
        -------
        str
        """
        return type(self).__name__ + ("" if self.dep_params is None else f": {self.dep_params}")

    def units(self, clusters: Clusters) -> Clusters:
        """Return the clusters whose rows K ties together, which the other methods are given."""
        return clusters.innermost

    def inverse(self, clusters: Clusters, alpha: Any) -> Product:
        """Return the function that multiplies (n, k) values by inv(K), in linear time."""
        raise NotImplementedError

    def pairs(self, clusters: Clusters) -> Pairs:
        """Return inv(K) entry by entry."""
        raise NotImplementedError

    def components(self, clusters: Clusters) -> list[Component]:
        """Return inv(K) as a sum of parts in which only scalar weights depend on alpha."""
        raise NotImplementedError

    def residual_correlation(self, residuals: Residuals) -> float:
        """Return the mean product of residuals over pairs in a cluster; NaN without pairs."""
        counts = residuals.clusters.sum(residuals.observed * 1.0)
        values, totals = residuals.values, residuals.clusters.sum(residuals.values)
        if not (pairs := counts @ (counts - 1)):
            return np.nan
        return float(np.clip((totals @ totals - values @ values) / pairs, -1, 1))

    def estimate(self, residuals: Residuals, resid_corr: float) -> Any:
        """Return the alpha that describes the residuals, given their `residual_correlation`."""
        return capped(resid_corr)

    def likely_truth(self, clusters: Clusters, alpha: Any, resid_corr: float) -> Product:
        """Return the function that multiplies (n, k) values by a correlation like the residuals'.

        It is exchangeable by default. ``alpha`` is None if the fit did not apply the structure.
        """
        return lambda values: serial_product(clusters, capped(resid_corr), 0.0, 0.0, values)

    def fixed_alpha(self, clusters: Clusters) -> float | None:
        """Return the alpha that the user holds fixed, or None if it is to be estimated."""
        return None

    def weaken(self, alpha: Any, share: float) -> Any:
        """Return the alpha that lies this share of the way from independence to the one given."""
        return share * alpha

    def reported(self, alpha: Any, clusters: Clusters, visits: Any) -> Any:
        """Return alpha as ``dep_params``. It is 0 if the fit did not apply the correlation."""
        return None

    def facts(self, alpha: Any, clusters: Clusters) -> dict[str, str]:
        """Return the lines that the head of the summary shows."""
        return {}

    def cautions(self, alpha: Any, clusters: Clusters) -> Iterator[Caution]:
        """Yield what the summary should say about the alpha that was applied."""
        yield from ()


@dataclass(frozen=True)
class OneParameter(CovStruct):
    """A working correlation with one parameter, which the user may hold fixed."""

    suits_repolr = True
    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.alpha is not None and not (isinstance(self.alpha, Real) and 0 <= self.alpha < 1):
            raise InputError(
                "alpha must be at least 0 and less than 1, or None to estimate it; it is "
                f"{self.alpha!r}."
            )

    def fixed_alpha(self, clusters: Clusters) -> float | None:
        """Return the user's alpha, carried from one unit of time to the median gap."""
        return None if self.alpha is None else float(self.alpha) ** clusters.unit

    def reported(self, alpha: float, clusters: Clusters, visits: Any = None) -> float:
        """Return alpha, carried from the median gap to one unit of time."""
        return float(alpha) ** (1 / clusters.unit) if self.alpha is None else self.alpha

    def facts(self, alpha: float, clusters: Clusters) -> dict[str, str]:
        """Show alpha, per unit of time and at the median gap if those differ."""
        value, fixed = self.reported(alpha, clusters), "" if self.alpha is None else " (fixed)"
        if clusters.unit == 1:
            return {"alpha": f"{value:.3f}{fixed}"}
        at_gap = f"alpha at gap {clusters.unit:.3g}"
        return {"alpha per unit time": f"{value:.4g}{fixed}", at_gap: f"{alpha:.3f}"}

    def cautions(self, alpha: float, clusters: Clusters) -> Iterator[Caution]:
        """Note an estimate at the edge of its range."""
        if self.alpha is None and alpha in (0.0, MAX_ALPHA):
            side = "upper" if alpha else "lower"
            yield Caution(f"alpha is at its {side} bound, {alpha:g}. The estimates remain valid.")


def capped(resid_corr: float) -> float:
    """Return a residual correlation, which may be NaN, within the range of alpha."""
    return float(np.clip(np.nan_to_num(resid_corr), 0.0, MAX_ALPHA))


def search(deviance: Callable[[Array], float], bounds: Any, start: Any) -> Any:
    """Minimise, and start again from there while that helps: the search stalls on ridges."""
    from scipy import optimize  # It is slow to import.

    options, found = {"ftol": 1e-15, "gtol": 1e-9}, optimize.OptimizeResult(x=start, fun=np.inf)
    for _ in range(10):
        last = found
        found = optimize.minimize(
            deviance, last.x, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options
        )
        if found.fun > last.fun - 1e-13:
            break
    return found
