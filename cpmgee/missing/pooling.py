"""`pool` and `PooledResults`, the public face of fits to multiply imputed data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.exceptions import Caution, CPMGEEWarning, InputError
from cpmgee.fits.pooled import PooledFit
from cpmgee.formats.fit_summary import FitSummary
from cpmgee.formats.table import Table
from cpmgee.formats.view import View, Viewable
from cpmgee.inference import rubin
from cpmgee.questions.slopes import coefficients
from cpmgee.results.base import Reporting
from cpmgee.results.calls import one_call
from cpmgee.results.single import SingleResults
from cpmgee.tables import views
from cpmgee.tables.notes import of_fit

#: The most Monte Carlo error that an estimate should have, as a share of its standard error.
_MOST_NOISE = 0.1


class PooledResults(Reporting, Viewable):
    """Fits to imputed data sets, joined by Rubin's rules, as `pool` returns them.

    Every estimate is the mean of the fits' own, and has a t interval with Barnard and Rubin's
    degrees of freedom in a ``df`` column. Ratios are averaged as logs. Joint tests are the D1 of
    Li, Raghunathan and Rubin. Pickle it to save it.

    Attributes
    ----------
    results : list of CPMGEEResults or of CPMMResults
        The fits, on which to check the model.
    cov_type : str
        The covariance within each of them.
    """

    _fit: PooledFit

    def __init__(
        self,
        results: Sequence[SingleResults],
        notes: Sequence[Caution] = (),
        assumed: str = "",
        imputed: Array | None = None,
    ) -> None:
        self._fit, self._notes = (
            PooledFit([one._fit for one in results], assumed=assumed, imputed=imputed),
            tuple(notes),
        )
        self.results, self.cov_type = list(results), results[0].cov_type

    @property
    def method(self) -> str:
        """The method: "onestep", "iterated" or "scores"."""
        return self.results[0].method

    @property
    def fmi(self) -> pd.Series:
        """Each slope's fraction of missing information."""
        return coefficients.by_slope(self._fit, self._fit.coefficients.fmi)

    @property
    def df(self) -> pd.Series:
        """Each slope's degrees of freedom."""
        return coefficients.by_slope(self._fit, self._fit.coefficients.errors.df)

    def cov_params(self) -> pd.DataFrame:
        """Return the slopes' total covariance, within and between the imputations.

        Returns
        -------
        pandas.DataFrame
        """
        slopes = [one.params.to_numpy() for one in self.results]
        total = rubin.covariance(slopes, [one.cov_params().to_numpy() for one in self.results])
        return pd.DataFrame(np.asarray(total), self.params.index, self.params.index)

    def monte_carlo_error(self, analysis: Callable[[Any], pd.DataFrame] | None = None) -> Table:
        """Say how far the estimates would move if the imputations were drawn again.

        Parameters
        ----------
        analysis : callable, optional
            It takes a fit, pooled or single, and returns a table with the columns ``estimate`` and
            ``se``, as in ``lambda res: res.marginal("arm", by="visit").pairwise()``. By default,
            the table of the slopes.

        Returns
        -------
        Table
            The pooled ``estimate`` and ``se``; the ``mc_error``, which is the standard deviation of
            the fits' own estimates over the root of their number; its ``share`` of the standard
            error; and ``m_needed``, the imputations that would make that share a tenth.
        """
        tables = [
            analysis(one) if analysis else one.summary_frame() for one in [self, *self.results]
        ]
        if not (isinstance(tables[0], pd.DataFrame) and {"estimate", "se"} <= set(tables[0])):
            raise InputError(
                "analysis must return a table with the columns estimate and se, as pairwise() and "
                "predict_mean() do."
            )
        table, count = Table(tables[0][["estimate", "se"]]), len(self.results)
        estimates = np.array([one["estimate"] for one in tables[1:]], dtype=float)
        deviations = estimates - estimates.mean(axis=0)
        table["mc_error"] = np.hypot.reduce(deviations, axis=0) / np.sqrt(count * (count - 1))
        table["share"] = table["mc_error"] / table["se"]
        table["m_needed"] = np.ceil(count * (table["share"] / _MOST_NOISE) ** 2).clip(lower=2)
        table.footnotes = (
            f"The Monte Carlo error of {count} imputations, its share of the standard error, and "
            "the imputations that would make that share a tenth.",
        )
        return table

    @one_call
    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FitSummary:
        """Summarise the model and its pooled slopes, with their Monte Carlo error.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `CPMGEEResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        found = super().summary(yname, xname, title, alpha)
        found.add_extra_txt(note.line for note in self._cautions())
        return found

    def _cautions(self) -> Iterator[Caution]:
        """Yield what should be said of the imputations."""
        yield from self._notes
        table = self.monte_carlo_error()
        if not table["share"].max() > 0:
            return
        name, count = table["share"].idxmax(), len(self.results)
        share, needed = table.loc[name, ["share", "m_needed"]]
        if share <= _MOST_NOISE:
            yield Caution(
                f"The Monte Carlo error of {count} imputations is at most {share:.1%} of a slope's "
                "standard error: see monte_carlo_error()."
            )
        else:
            yield Caution(
                f"{count} imputations are too few: their Monte Carlo error is {share:.1%} of the "
                f"standard error of {name!r}, so another seed could change what is reported. Use "
                f"m={10 * int(np.ceil(1.2 * needed / 10))} or more, and see monte_carlo_error().",
                CPMGEEWarning,
            )

    def _first(self) -> SingleResults:
        return self.results[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledResults, (self.results, self._notes, self._fit.assumed, self._fit.imputed)

    @cached_property
    def _shown_cautions(self) -> list[Caution]:
        of_members = of_fit(self._fit, refit=False)
        return [*of_members, *self._cautions()]

    def _view(self) -> View:
        return views.of_fit(self._fit, self._shown_cautions)


def pool(results: Iterable[SingleResults]) -> PooledResults:
    """Join the fits of one model to multiply imputed data sets, by Rubin's rules.

    The outcome may be imputed too, and the fits may then have different levels. The complete
    data's degrees of freedom are the fits' own: infinite under ``cov_type="robust"``, so with few
    clusters fit with ``"small_sample"``.

    Parameters
    ----------
    results : list of CPMGEEResults or of CPMMResults
        A fit to each completed data set, all with the same formula and options.

    Returns
    -------
    PooledResults

    Raises
    ------
    InputError
        If the fits differ in their terms or options, if a spline's knots or a centre were learnt
        from imputed values, or if one did not converge.
    """
    given = results.values() if isinstance(results, Mapping) else results
    fits = list(given) if isinstance(given, Iterable) else [None]
    if not all(isinstance(one, SingleResults) for one in fits):
        raise TypeError(
            "pool takes a list of fits, such as [cpmgee(formula, one, groups=...) for one in "
            "completed]."
        )
    return PooledResults(fits)
