"""`Forecast`: the distributions of patients whose rows so far are known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import quoted
from cpmgee.figures.fan import fan
from cpmgee.formats.table import Table, noted
from cpmgee.formats.text import counted, of_estimates
from cpmgee.formats.view import View, Viewable
from cpmgee.questions.predictions.targets import read_target
from cpmgee.questions.random_effects import forecasts, variances
from cpmgee.questions.random_effects.forecasts import History, Request
from cpmgee.results.calls import each_one_call
from cpmgee.tables import views
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cpmgee.results.mixed import CPMMResults


@each_one_call
class Forecast(Viewable):
    """Each patient's own distribution at new rows, as `CPMMResults.given` returns it.

    There are two kinds of interval, and they answer different questions. `predict_range` says where
    a future value will fall. The ``ci_lower`` and ``ci_upper`` of the other methods say how well
    the fit knows that patient's mean, quantile or probability, and are far narrower.

    Every ``new`` has the covariates and the patients' ids; if the history is of one patient, the id
    can be left out. A patient with no history gets the population's distribution, with a warning.
    """

    def __init__(self, results: CPMMResults, history: History) -> None:
        self._results, self._history = results, history

    @property
    def random_effects(self) -> Table:
        """Each patient's effects: their mean given the history, with a row for each patient."""
        fit, labels = self._results._fit, self._history.labels
        own = self._history.posteriors(fit, np.arange(len(labels)), np.empty((0, len(fit.root))))
        return variances.of_clusters(fit, own.layout, own.rule, labels)[0]

    def predict_range(
        self, new: Any, coverage: float = 0.9, *, discrete: bool | None = None, offset: Any = None
    ) -> Table:
        """Forecast the median of a future value, and the central range in which it will fall.

        The range allows for the error of a new measurement and for what is not known of the
        patient's effects. It takes the fit's parameters as known.

        Parameters
        ----------
        new : DataFrame or dict
            The covariates and ids.
        coverage : float
            The probability that the value falls in the range.
        discrete, offset : optional
            As for `CPMMResults.predict_quantile`.

        Returns
        -------
        Table
            ``median``, ``lower`` and ``upper``, with the index of `new`. One that a detection limit
            hides is NaN, and a column ``bound`` says what is known of it.
        """
        return forecasts.ranges(self._request(new, offset), coverage, discrete)

    def predict_mean(self, new: Any, alpha: float = 0.05, *, offset: Any = None) -> Table:
        """Estimate the mean of a future value.

        Parameters
        ----------
        new, alpha, offset
            As for `CPMMResults.predict_mean`.

        Returns
        -------
        Table
        """
        return self._table(new, offset, alpha, "mean")

    def predict_quantile(
        self,
        new: Any,
        q: Any = 0.5,
        alpha: float = 0.05,
        *,
        discrete: bool | None = None,
        offset: Any = None,
    ) -> Table:
        """Estimate quantiles of a future value.

        Parameters
        ----------
        new, q, alpha, discrete, offset
            As for `CPMMResults.predict_quantile`.

        Returns
        -------
        Table
        """
        return self._table(new, offset, alpha, "quantile", q=q, discrete=discrete)

    def predict_cdf(
        self, new: Any, y: Any = None, alpha: float = 0.05, *, offset: Any = None
    ) -> Table:
        """Estimate the probability that a future value is at or under y.

        Parameters
        ----------
        new, y, alpha, offset
            As for `CPMMResults.predict_cdf`.

        Returns
        -------
        Table
        """
        return self._table(new, offset, alpha, "cdf", y=y)

    def predict_exceedance(
        self, new: Any, y: Any = None, alpha: float = 0.05, *, offset: Any = None
    ) -> Table:
        """Estimate the probability that a future value is over y.

        Parameters
        ----------
        new, y, alpha, offset
            As for `CPMMResults.predict_cdf`.

        Returns
        -------
        Table
        """
        return self._table(new, offset, alpha, "exceedance", y=y)

    def predict(
        self,
        new: Any,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        discrete: bool | None = None,
        offset: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Return point forecasts.

        Parameters
        ----------
        new, q, y, discrete, offset
            As for `CPMMResults.predict`.
        which : {"mean", "median", "quantile", "cdf", "exceedance", "prob"}
            "prob" is the probability of every level.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A DataFrame, with a column for each level, for "prob".
        """
        target = read_target(self._results._fit, which, q, y, discrete, also=("prob",))
        return forecasts.predict(self._request(new, offset), target)

    def plot(
        self,
        patient: Any,
        x: str,
        coverage: float | Sequence[float] = (0.5, 0.9),
        *,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
        labels: Mapping[Any, str] | None = None,
        log: bool = False,
    ) -> Figure:
        """Draw a fan chart: a patient's values so far, and the ranges of those to come.

        Parameters
        ----------
        patient : label
            An id in the history.
        x : str
            The covariate along the axis, such as the time.
        coverage : float or list of float
            The probability of each range.
        at : dict, optional
            The values of `x` at which to forecast: by default, from the patient's last to the
            study's last. And one value for any other covariate, which otherwise keeps its last.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            As for `CPMMResults.table`.
        log : bool
            Make the outcome's axis logarithmic.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return fan(
            self._results._fit, self._history, patient, x, coverage, at, Labels(labels), log, ax
        )

    def _request(self, new: Any, offset: Any) -> Request:
        return Request.read(self._results._fit, self._history, new, offset)

    def _table(
        self,
        new: Any,
        offset: Any,
        alpha: float,
        which: str,
        q: Any = None,
        y: Any = None,
        discrete: bool | None = None,
    ) -> Table:
        target = read_target(self._results._fit, which, q, y, discrete)
        table = forecasts.with_intervals(self._request(new, offset), target, alpha)
        return noted(table, of_estimates(Labels().quantity(self._results._fit, target), alpha))

    def _view(self) -> View:
        rows, labels = len(self._history.values), self._history.labels
        facts = [
            views.formula(self._results._fit.design),
            f"Given {counted(rows, 'row')} of {counted(len(labels), 'cluster')}: {quoted(labels)}",
        ]
        return View(
            "Forecasts for clusters whose rows so far are known",
            facts,
            cautions=[one for one in self._results._shown_cautions if one.category],
            see="predict_range() for where a future value will fall, predict_mean() and plot()",
        )
