"""`pool` and `PooledResults`, the public face of fits to multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.fits.pooled import PooledFit
from cpmgee.inference import rubin
from cpmgee.questions.slopes import coefficients
from cpmgee.results.base import Reporting
from cpmgee.results.results import CPMGEEResults


class PooledResults(Reporting):
    """Fits to imputed data sets, joined by Rubin's rules, as `pool` returns them.

    Every estimate is the mean of the fits' own, and has a t interval with Barnard and Rubin's
    degrees of freedom in a ``df`` column. Ratios are averaged as logs. Joint tests are the D1 of
    Li, Raghunathan and Rubin. Pickle it to save it.

    Attributes
    ----------
    results : list of CPMGEEResults
        The fits, on which to check the model.
    cov_type : str
        The covariance within each of them.
    """

    _fit: PooledFit

    def __init__(self, results: list[CPMGEEResults]) -> None:
        self._fit = PooledFit([one._fit for one in results])
        self.results, self.cov_type = results, results[0].cov_type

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

    def __reduce__(self) -> tuple[Any, ...]:
        return pool, (self.results,)

    def __repr__(self) -> str:
        model = self.results[0].model
        return f"<PooledResults: {model.formula or model.endog_names}; {len(self.results)} fits>"


def pool(results: Iterable[CPMGEEResults]) -> PooledResults:
    """Join the fits of one model to multiply imputed data sets, by Rubin's rules.

    The outcome may be imputed too, and the fits may then have different levels. The complete
    data's degrees of freedom are the fits' own: infinite under ``cov_type="robust"``, so with few
    clusters fit with ``"small_sample"``.

    Parameters
    ----------
    results : list of CPMGEEResults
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
    if not all(isinstance(one, CPMGEEResults) for one in fits):
        raise TypeError(
            "pool takes a list of fits, such as [cpmgee(formula, one, groups=...) for one in "
            "completed]."
        )
    return PooledResults(fits)
