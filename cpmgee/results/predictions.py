"""Means, quantiles, probabilities and contrasts at chosen covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.design.covariates import Settings
from cpmgee.exceptions import InputError, check_choice, warn
from cpmgee.inference import quantities
from cpmgee.results.conditional import QUANTITIES, Conditional, expand


class PredictionResults:
    """Predictions with their uncertainty, as statsmodels' ``get_prediction`` returns them."""

    def __init__(self, table: Callable[[float], pd.DataFrame]) -> None:
        self._table = table

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of the matching ``predict_`` method.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        return self._table(alpha)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        numpy.ndarray
            Lower and upper limits, (rows, 2).
        """
        return self._table(alpha)[["ci_lower", "ci_upper"]].to_numpy()

    @property
    def predicted(self) -> Array:
        """The estimates. Also named ``predicted_mean``."""
        return self._table(0.05)["estimate"].to_numpy()

    @property
    def se(self) -> Array:
        """Their standard errors. Also named ``se_mean``."""
        return self._table(0.05)["se"].to_numpy()

    predicted_mean = predicted
    se_mean = se


class Predictions(Conditional):
    """The part of `CPMGEEResults` that describes the outcome's distribution."""

    def predict_mean(
        self, new: Any = None, alpha: float = 0.05, *, average: bool = False, offset: Any = None
    ) -> pd.DataFrame:
        """Estimate the conditional mean, with a delta-method interval.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The covariates, and the offset's column if the model has one. By default, the
            rows of the fit. A row with a missing value gets NaN.
        alpha : float
            One minus the confidence level.
        average : bool
            Average the rows' distributions first, and return one row. The rows count equally
            and are taken as fixed: the interval does not allow for sampling them.
        offset : float or array_like, optional
            The offset, if `new` has no column for it.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, with the index of `new`. A fit
            with detection limits adds ``bound``: where the limits leave the quantity
            undetermined, the estimate is NaN, and this column says what is known.
        """
        return self._table(self._settings(new, offset), self._target("mean"), alpha, average)

    def predict_quantile(
        self,
        new: Any = None,
        q: Any = 0.5,
        alpha: float = 0.05,
        *,
        discrete: bool | None = None,
        average: bool = False,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Estimate conditional quantiles, with limits from the CDF's pointwise band.

        Parameters
        ----------
        new, alpha, average, offset
            As for `predict_mean`.
        q : float or list of float
            Probabilities strictly between 0 and 1. A list gives a row for each pair of a row
            and a probability, and a ``q`` column.
        discrete : bool, optional
            Return the least level whose CDF reaches `q`, instead of interpolating. Choose it
            for counts and for an outcome with many zeros. It is the default for ordered
            categories and binary outcomes.

        Returns
        -------
        pandas.DataFrame
            As for `predict_mean`. ``se`` is the interval's width over twice the critical value.
        """
        return self._table(
            self._settings(new, offset), self._target("quantile", q, None, discrete), alpha, average
        )

    def predict_cdf(
        self,
        new: Any = None,
        y: Any = None,
        alpha: float = 0.05,
        *,
        average: bool = False,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Estimate P(Y <= y), with an interval built on the link scale.

        Parameters
        ----------
        new, alpha, average, offset
            As for `predict_mean`.
        y : value or list of values
            Outcomes. A list gives a row for each pair of a row and a value, and a ``y`` column.
            Beyond the observed outcomes the estimate is exactly 0 or 1, with no interval to
            speak of: the data say nothing more.

        Returns
        -------
        pandas.DataFrame
            As for `predict_mean`.
        """
        return self._table(self._settings(new, offset), self._target("cdf", y=y), alpha, average)

    def predict_exceedance(
        self,
        new: Any = None,
        y: Any = None,
        alpha: float = 0.05,
        *,
        average: bool = False,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Estimate P(Y > y), with an interval built on the link scale.

        Parameters
        ----------
        new, y, alpha, average, offset
            As for `predict_cdf`.

        Returns
        -------
        pandas.DataFrame
            As for `predict_mean`.
        """
        return self._table(
            self._settings(new, offset), self._target("exceedance", y=y), alpha, average
        )

    def predict(
        self,
        new: Any = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        offset: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Return point predictions.

        Parameters
        ----------
        new, offset
            As for `predict_mean`.
        which : {"mean", "median", "quantile", "cdf", "exceedance", "linear", "prob"}
            "linear" is ``x'params + offset``, and "prob" the probability of every level.
        q, y : optional
            The probability for "quantile", and the outcome for "cdf" and "exceedance".

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A DataFrame, with a column for each level, for "prob".
        """
        which = check_choice("which", which, (*QUANTITIES, "linear", "prob"))
        settings = self._settings(new, offset)
        if which == "linear":
            return pd.Series(expand(self._linear(settings), settings.complete), settings.index)
        if which == "prob":
            return pd.DataFrame(
                self._probabilities(settings), settings.index, self.levels, copy=False
            )
        target = self._target(which, q, y)
        found = (
            target.at(self._distributions(settings)).estimate if len(settings.exog) else np.empty(0)
        )
        self._warn_undetermined(found, target)
        table = self._labelled({"estimate": found}, settings, target, average=False)
        return table["estimate"].rename(None)

    def get_prediction(
        self,
        new: Any = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        average: bool = False,
        offset: Any = None,
    ) -> PredictionResults:
        """Return predictions with intervals, by statsmodels' route.

        Parameters
        ----------
        new, average, offset
            As for `predict_mean`.
        which : {"mean", "median", "quantile", "cdf", "exceedance", "linear"}
            The quantity.
        q, y : optional
            As for `predict_quantile` and `predict_cdf`.

        Returns
        -------
        PredictionResults
        """
        settings = self._settings(new, offset)
        if check_choice("which", which, (*QUANTITIES, "linear")) == "linear":
            return PredictionResults(lambda alpha: self._linear_table(settings, alpha, average))
        target = self._target(which, q, y)
        return PredictionResults(lambda alpha: self._table(settings, target, alpha, average))

    def contrast(
        self,
        a: Any,
        b: Any,
        which: str = "mean",
        q: Any = None,
        y: Any = None,
        kind: str = "difference",
        average: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare two covariate settings on the outcome's scale.

        Parameters
        ----------
        a, b : DataFrame or dict
            Covariates, compared row by row in the order given. One of them may be a single row.
        which : {"mean", "median", "quantile", "cdf", "exceedance"}
            The quantity.
        q, y : optional
            As for `predict_quantile` and `predict_cdf`.
        kind : {"difference", "ratio"}
            ``a - b``, or ``a / b`` with its interval and test on the log scale.
        average : bool
            Compare the average distribution over `a` with that over `b`. As for `predict_mean`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``, with the index of `a`.
        """
        options.check_fraction("alpha", alpha)
        ratio = check_choice("kind", kind, ("difference", "ratio")) == "ratio"
        target = self._target(which, q, y)
        if target.discrete:
            raise InputError(
                "The quantiles of a binary or categorical outcome are labels, with no difference "
                'or ratio. Compare probabilities: which="cdf" or "exceedance".'
            )
        sides = [self._settings(side, None) for side in (a, b)]
        sides = sides if average else _matched(*sides)
        names = ("estimate", "se", "ci_lower", "ci_upper", "pvalue")
        columns = dict.fromkeys(names, np.empty(0))
        if average or len(sides[0].exog):
            first, second = (target.at(self._distributions(side, average)) for side in sides)
            answer, p_values = quantities.contrast(first, second, ratio, alpha)
            columns = dict(
                zip(
                    names,
                    (answer.estimate, answer.se, answer.lower, answer.upper, p_values),
                    strict=True,
                )
            )
            known = first.estimate + second.estimate
            self._warn_undetermined(known, target)
            if (np.isnan(answer.estimate) & ~np.isnan(known)).any():
                warn(
                    "A ratio needs both quantities to be positive; where one is not, it is NaN. "
                    "Use a difference."
                )
            if (np.isnan(answer.se) & ~np.isnan(answer.estimate)).any():
                warn(
                    "A quantile's interval has no width, or reaches past a detection limit, so its "
                    "contrast has no standard error. Compare probabilities instead."
                )
        return self._labelled(columns, sides[0], replace(target, discrete=False), average)

    def grid(self, /, **values: Any) -> pd.DataFrame:
        """Return every combination of the values given, with the other covariates held typical.

        Parameters
        ----------
        **values
            A value or a list for each covariate to set. The others are at their median over
            the fit's rows, or at their mode if the model treats them as categories.

        Returns
        -------
        pandas.DataFrame
            The last covariate given varies fastest.
        """
        return self._design.covariates.grid(values)

    @property
    def fittedvalues(self) -> pd.Series:
        """The conditional mean of each row used."""
        return self.predict()


def _matched(first: Settings, second: Settings) -> list[Settings]:
    """Pair two sets of rows, repeating a single one, and keep the pairs that are complete."""
    sizes = len(first.index), len(second.index)
    if sizes[0] != sizes[1] and 1 not in sizes:
        raise InputError(
            f"a has {sizes[0]:,} rows and b has {sizes[1]:,}. Give the same number, or one row "
            "for either."
        )
    complete = first.complete & second.complete
    index = first.index if sizes[0] == len(complete) else second.index
    places = [
        np.broadcast_to(np.cumsum(side.complete) - 1, complete.shape)[complete]
        for side in (first, second)
    ]
    return [
        Settings(index, complete, side.exog[rows], side.offset[rows])
        for side, rows in zip((first, second), places, strict=True)
    ]
