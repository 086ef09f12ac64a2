"""The delta at which a trial's conclusion changes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee.arrays import Array
from cpmgee.exceptions import InputError
from cpmgee.figures import imputation as figures
from cpmgee.formats.table import Table
from cpmgee.formats.view import View, Viewable
from cpmgee.missing.imputation.values import Values
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ["estimate", "se", "ci_lower", "ci_upper", "pvalue"]
_MOST_GUESSES = 5
#: No effect for a difference, a ratio and the probabilistic index, with each one's test scale.
_NULLS: dict[float, Callable[[Array], Array]] = {0.0: np.asarray, 1.0: np.log, 0.5: special.logit}


class TippingPoint(Viewable):
    """The result of `ImputedVisits.tipping_point`. Print it to see the table.

    Attributes
    ----------
    delta : float
        The delta nearest to 0 at which the p-value crosses ``alpha``. It is found between two of
        those given, and is NaN if none of them changes the conclusion.
    median, shift
        What that delta means on the outcome's scale, as in `summary_frame`.
    """

    def __init__(
        self,
        results: pd.DataFrame,
        analyse: Callable[[float], pd.Series],
        meaning: Meaning,
        alpha: float,
        null: float | None,
    ) -> None:
        self._null = _likely_null(results) if null is None else null
        self._alpha, self._outcome, self._visit = alpha, meaning.outcome, meaning.visit
        self.delta = _search(results, analyse, alpha, self._null)
        table = meaning.table(results.index.to_numpy())
        self._table = Table(pd.concat([table.set_axis(results.index), results], axis=1))
        self.median, self.shift = np.nan, np.nan
        if np.isfinite(self.delta):
            at_tip = meaning.table(np.array([self.delta])).iloc[0]
            self.median, self.shift = at_tip["median"], at_tip.get("shift", np.nan)
        self._table.footnotes = (meaning.words("shift" in table), self._conclusion())

    def _view(self) -> View:
        found = (
            "none among the deltas tried" if np.isnan(self.delta) else f"delta = {self.delta:.3g}"
        )
        return View(f"Tipping point: {found}", table=self._table)

    def summary_frame(self) -> Table:
        """Return the analysis at each delta.

        Returns
        -------
        Table
            Indexed by delta. ``median`` is that of the values imputed for the chosen patients at
            the visit, and ``shift`` is how far the delta moved their mean; it is left out for
            labels, and if a detection limit hides any. The analysis's own columns follow.
        """
        return self._table.copy()

    def plot(self, *, labels: Mapping[Any, str] | None = None, ax: Any = None) -> Figure:
        """Plot the estimate and its interval against delta, with the outcome's scale above.

        Parameters
        ----------
        labels
            As for `CPMGEEResults.table`. ``"estimate"`` names the vertical axis.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        named = Labels(labels)
        what = f"{named.name(self._outcome)} at {named.settings(self._visit)}"
        return figures.tipping_point(
            self._table, self.delta, self._null, self._alpha, what, named, ax
        )

    def _conclusion(self) -> str:
        was = "significant" if self._table.loc[0.0, "pvalue"] < self._alpha else "not significant"
        start = f"At the {100 * self._alpha:g}% level the result is {was}"
        if np.isnan(self.delta):
            return f"{start} at every delta tried."
        median = self.median if isinstance(self.median, str) else f"{self.median:.3g}"
        moved = f" and their mean has moved by {self.shift:.3g}" if np.isfinite(self.shift) else ""
        return (
            f"{start} until a delta of {self.delta:.3g}, where the median of those values is "
            f"{median}{moved}."
        )


@dataclass(frozen=True)
class Meaning:
    """What deltas do to the values imputed for some patients at one visit.

    Attributes
    ----------
    values : callable
        Returns the imputed values under a delta.
    at : int
        The visit.
    patients : (N,) bool
        The chosen patients who had left by then.
    whom : str
        The words for those chosen.
    """

    values: Callable[[float], Values]
    at: int
    patients: Array
    whom: str

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.values(0.0).trial.outcome.name

    @property
    def visit(self) -> dict[str, Any]:
        """The visit, under the name of its column."""
        visits = self.values(0.0).trial.planned.visits
        return {visits.name: visits[self.at]}

    def table(self, deltas: Array) -> pd.DataFrame:
        """Return the median under each delta and, if it is known, the change in the mean."""
        every = [self.values(delta) for delta in (0.0, *deltas)]
        table = pd.DataFrame({"median": [one.median(self.at, self.patients) for one in every[1:]]})
        hidden = any(one.any_censored(self.at, self.patients) for one in every)
        if every[0].trial.outcome.categories is None and not hidden:
            means = np.array([one.numbers(self.at, self.patients).mean() for one in every])
            table["shift"] = means[1:] - means[0]
        return table

    def words(self, with_shift: bool) -> str:
        """Say what the columns of `table` are."""
        shift = ", and shift is the change in their mean" if with_shift else ""
        return (
            f"Delta is in latent SDs, for {self.whom}. The median is that of the values of "
            f"{self.outcome} imputed for {self.patients.sum():,} of them at "
            f"{self.values(0.0).trial.label(self.at)}{shift}."
        )


def read_deltas(deltas: Any) -> Array:
    """Return the deltas in order, with 0 among them."""
    values = np.atleast_1d(np.asarray(deltas))
    if not (
        values.dtype.kind in "iuf"
        and values.ndim == 1
        and np.isfinite(values).all()
        and values.any()
    ):
        raise InputError(f"deltas must be numbers, such as [0, 0.25, 0.5, 1]; it is {deltas!r}.")
    return np.unique(np.append(values.round(12), 0.0)) + 0.0


def read_result(result: Any) -> pd.Series:
    """Return the one row that an analysis gave."""
    table = result.to_frame().T if isinstance(result, pd.Series) else result
    if not (isinstance(table, pd.DataFrame) and len(table) == 1):
        found = f"{len(table)} rows" if isinstance(table, pd.DataFrame) else type(result).__name__
        raise InputError(
            f"analysis must return a table of one row, as pairwise() does for two arms at one "
            f"visit; it returned {found}."
        )
    if lacking := [name for name in _COLUMNS if name not in table]:
        raise InputError(
            f"The table from analysis lacks the columns {', '.join(lacking)}, which pairwise() and "
            "contrast() give."
        )
    return table.iloc[0][_COLUMNS].astype(float)


def _likely_null(results: pd.DataFrame) -> float:
    """Return the value of no effect on the scale where the intervals are symmetric."""
    ends, lopsided = results[["ci_lower", "estimate", "ci_upper"]].dropna().to_numpy().T, {}
    for null, scale in _NULLS.items():
        with np.errstate(all="ignore"):
            under, over = np.diff(scale(ends), axis=0)
            lopsided[null] = np.nan_to_num(np.abs((over - under) / (over + under)), nan=1).sum()
    return min(lopsided, key=lopsided.__getitem__)


def _search(
    results: pd.DataFrame, analyse: Callable[[float], pd.Series], alpha: float, null: float
) -> float:
    """Find the crossing, by analysing again at each guess until its p-value is near alpha."""
    results, delta = results.copy(), _crossing(results, alpha, null)
    for _ in range(_MOST_GUESSES):
        if np.isnan(delta) or delta in results.index:
            break
        results.loc[delta] = row = analyse(delta)
        delta = _crossing(results.sort_index(), alpha, null)
        if abs(row["pvalue"] - alpha) < alpha / 10:
            break
    return delta


def _crossing(results: pd.DataFrame, alpha: float, null: float) -> float:
    """Interpolate the test statistic to where it first crosses its critical value, from 0."""
    results = results.dropna(subset="pvalue")
    deltas, critical = results.index.to_numpy(), -special.ndtri(alpha / 2)
    z = -special.ndtri(np.maximum(results["pvalue"].to_numpy(), 1e-300) / 2)
    z *= np.sign(results["estimate"].to_numpy() - null)
    found = []
    for bound in (-critical, critical):
        before = np.flatnonzero((z[:-1] < bound) != (z[1:] < bound))
        share = (bound - z[before]) / (z[before + 1] - z[before])
        found += list(deltas[before] + share * np.diff(deltas)[before])
    return float(min(found, key=abs, default=np.nan))
