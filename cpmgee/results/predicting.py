"""What any fit says of the outcome's distribution: docstrings, and calls to the questions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from cpmgee.exceptions import InputError
from cpmgee.figures.conditional import Scene, conditional
from cpmgee.formats.table import Table, noted
from cpmgee.formats.text import of_estimates
from cpmgee.questions.averages.layout import Layout
from cpmgee.questions.averages.other_patients import OtherPatients
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions import contrasts
from cpmgee.questions.predictions.targets import read_rows, read_target
from cpmgee.results.averages import Marginal
from cpmgee.results.calls import each_one_call
from cpmgee.results.predictions import PredictionResults
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

from cpmgee.fits.protocol import Fitted


@each_one_call
class Predicting:
    """The predictions and averages of a fit, and their comparisons."""

    _fit: Fitted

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
        return self._fit.covariates.grid(values)

    def predict_mean(
        self, new: Any = None, alpha: float = 0.05, *, average: bool = False, offset: Any = None
    ) -> Table:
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
            and are taken as fixed, so the interval is too narrow for the mean of the population
            that they were sampled from. For that, use `marginal`.
        offset : float or array_like, optional
            The offset, if `new` has no column for it.

        Returns
        -------
        Table
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, with the index of `new`. A fit
            with detection limits adds ``bound``: where the limits leave the quantity
            undetermined, the estimate is NaN, and this column says what is known. Under
            ``cov_type="small_sample"`` there is a ``df`` column, and the interval of an outcome
            that is never negative is built on the log scale.
        """
        return self.get_prediction(new, average=average, offset=offset).summary_frame(alpha)

    def predict_quantile(
        self,
        new: Any = None,
        q: Any = 0.5,
        alpha: float = 0.05,
        *,
        discrete: bool | None = None,
        average: bool = False,
        offset: Any = None,
    ) -> Table:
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
            categories and binary outcomes. Otherwise the default is to interpolate, with a warning
            beside a level that holds over a tenth of the rows.

        Returns
        -------
        Table
            As for `predict_mean`. ``se`` is the interval's width over twice the critical value.
        """
        found = self.get_prediction(
            new, "quantile", q=q, discrete=discrete, average=average, offset=offset
        )
        return found.summary_frame(alpha)

    def predict_cdf(
        self,
        new: Any = None,
        y: Any = None,
        alpha: float = 0.05,
        *,
        average: bool = False,
        offset: Any = None,
    ) -> Table:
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
        Table
            As for `predict_mean`.
        """
        found = self.get_prediction(new, "cdf", y=y, average=average, offset=offset)
        return found.summary_frame(alpha)

    def predict_exceedance(
        self,
        new: Any = None,
        y: Any = None,
        alpha: float = 0.05,
        *,
        average: bool = False,
        offset: Any = None,
    ) -> Table:
        """Estimate P(Y > y), with an interval built on the link scale.

        Parameters
        ----------
        new, y, alpha, average, offset
            As for `predict_cdf`.

        Returns
        -------
        Table
            As for `predict_mean`.
        """
        found = self.get_prediction(new, "exceedance", y=y, average=average, offset=offset)
        return found.summary_frame(alpha)

    def predict(
        self,
        new: Any = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        discrete: bool | None = None,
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
        discrete : bool, optional
            As for `predict_quantile`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A DataFrame, with a column for each level, for "prob".
        """
        target = read_target(self._fit, which, q, y, discrete, also=("linear", "prob"))
        fit = target.view(self._fit)
        return predictions.predict(fit, read_rows(fit, new, offset), target)

    def get_prediction(
        self,
        new: Any = None,
        which: str = "mean",
        *,
        q: Any = None,
        y: Any = None,
        discrete: bool | None = None,
        average: bool = False,
        offset: Any = None,
    ) -> PredictionResults:
        """Return predictions with intervals, by statsmodels' route.

        Parameters
        ----------
        new, average, offset
            As for `predict_mean`.
        which : {"mean", "median", "quantile", "cdf", "exceedance", "prob", "linear"}
            The quantity, as for `marginal`.
        q, y, discrete : optional
            As for `predict_quantile` and `predict_cdf`.

        Returns
        -------
        PredictionResults
        """
        target = read_target(self._fit, which, q, y, discrete, average)
        target.check()
        return PredictionResults(self, read_rows(target.view(self._fit), new, offset), target)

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
        *,
        discrete: bool | None = None,
    ) -> Table:
        """Compare two covariate settings on the outcome's scale.

        Parameters
        ----------
        a, b : DataFrame or dict
            Covariates, compared row by row in the order given. One of them may be a single row.
        which : {"mean", "median", "quantile", "cdf", "exceedance", "prob"}
            The quantity, as for `marginal`.
        q, y : optional
            As for `predict_quantile` and `predict_cdf`.
        kind : {"difference", "ratio", "odds_ratio"}
            ``a - b``; or ``a / b``, or the odds ratio of two probabilities, with its interval and
            test on the log scale.
        average : bool
            Compare the average distribution over `a` with that over `b`. As for `predict_mean`.
        alpha : float
            One minus the confidence level.
        discrete : bool, optional
            As for `predict_quantile`. The interval then spans the contrasts of all the levels in
            the two quantiles' own intervals. It may be a single value, and is conservative if the
            levels are close together.

        Returns
        -------
        Table
            ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``, with the index of `a`.
        """
        target = read_target(self._fit, which, q, y, discrete, average, also=())
        table = contrasts.contrast(self._fit.centred, a, b, target, kind, alpha)
        what = Labels().comparison(self._fit, target, kind.lower())
        return noted(table, of_estimates(f"{what}, a against b", alpha))

    def marginal(
        self,
        variable: str | None = None,
        by: str | list[str] | None = None,
        which: str = "mean",
        q: Any = None,
        y: Any = None,
        at: Any = None,
        over: str | None = None,
        *,
        discrete: bool | None = None,
        within: Any = None,
        population: Any = None,
        population_weights: Any = None,
    ) -> Marginal:
        """Average the outcome's distribution over the study's own patients, in each arm and visit.

        Every patient is given each combination of `variable` and `by` in turn, and keeps their
        other covariates and offset. Those should be covariates that the variable cannot affect,
        such as baseline ones. If the time is not set, every patient counts equally at every planned
        visit, attended or not; if there is no schedule, a warning asks for `at`. Each table's
        footnote says whom it describes.

        Parameters
        ----------
        variable : str, optional
            The covariate whose values are to be compared. By default, none is set.
        by : str or list of str, optional
            The covariates, such as the visit, at whose values they are compared. Everyone is given
            each value: ``by="sex"`` makes all the patients men, and then women. See `within`.
        which : {"mean", "median", "quantile", "cdf", "exceedance", "prob", "linear"}
            The quantity. "prob" is the probability of each level of an outcome that has at most 20,
            or of the levels in `y`. A quantile is that of the averaged distribution. "linear" is
            the mean of ``x'params + offset``, whose differences are log odds ratios under the logit
            link. Ordered labels have no mean, but their probabilistic index works under any
            `which`.
        q, y, discrete : optional
            As for `predict_quantile` and `predict_cdf`.
        at : dict, optional
            The values of `variable` and `by` to use, which a numeric one with over 20 needs; and
            one value for any covariate that is to be held there.
        over : {"clusters", "rows"}, optional
            Count each cluster once, with the weight of its first visit, so that patients who stay
            longer count no more; or each row, with its own weight. Of nested clusters, it is the
            innermost that count once. The default is "clusters" if the rows are visits over time,
            and "rows" if they are not, as with patients in clinics.
        within : str, dict or list of those, optional
            Covariates that make subgroups, each of which is averaged over its own members and
            leads the index. ``{"age": [50, 60]}`` cuts a number into bands. For an effect that
            may differ between subgroups, the formula needs their interaction with `variable`.
        population : DataFrame or dict, optional
            Another table of patients to average over, with the covariates that are not set. It is
            taken as fixed, so the intervals leave out its own sampling error. If it has the ids of
            a fit to visits, each patient counts once. If the time is not set, each is taken at the
            study's planned visits.
        population_weights : str or array_like, optional
            The weights of its rows, such as the counts of a census.

        Returns
        -------
        Marginal

        Examples
        --------
        >>> from cpmgee import cpmgee, datasets
        >>> res = cpmgee("bili ~ trt * years + age", datasets.load_pbcseq(), groups="id")
        >>> medians = res.marginal("trt", by="years", at={"years": [2, 4]}, which="median")
        >>> list(medians.pairwise().index)
        [(2, '1 vs 0'), (4, '1 vs 0')]
        """
        target = read_target(self._fit, which, q, y, discrete)
        layout = Layout.of(self._fit, variable, by, at, target, within)
        if population is None:
            if population_weights is not None:
                raise InputError("population_weights goes with population.")
            return Marginal(self, layout, target, over)
        given = population, population_weights, list(layout.settings)
        return Marginal(
            self, layout, target, over, OtherPatients.read(self._fit.members[0], *given)
        )

    def plot_conditional(
        self,
        x: str,
        by: str | None = None,
        which: str | list[str] = "mean",
        *,
        q: Any = None,
        y: Any = None,
        discrete: bool | None = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Mapping[Any, str] | None = None,
        observed: bool | str = False,
        log: bool = False,
    ) -> Figure:
        """Plot a conditional quantity against a covariate, with a pointwise band.

        Parameters
        ----------
        x : str
            The covariate along the axis. With ``which="cdf"`` or ``"exceedance"`` it may be the
            outcome, which draws the whole distribution.
        by : str, optional
            A covariate with a curve for each value; for one with many values, its quartiles.
        which : {"mean", "median", "quantile", "cdf", "exceedance", "prob"}
            The quantity, or a list for a panel of each. "prob" draws a curve for each level of an
            outcome that has at most 20. Where detection limits leave it undetermined, nothing is
            drawn, and a panel with nothing to draw says so.
        q, y : optional
            As for `predict_quantile` and `predict_cdf`. A list gives a curve for each.
        discrete : bool, optional
            As for `predict_quantile`.
        at : dict, optional
            The values of `x` and `by` to use, and one value for any other covariate. The rest
            are as in `grid`, and the figure states them.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            As for `table`.
        observed : bool or {"points", "summary"}
            Show the raw data too: each outcome as a dot, and the raw mean, quantile or share as a
            cross. True gives both, or for a probability the crosses. They are not adjusted for
            the other covariates or for dropout, so they need not match the fit.
        log : bool
            Make the axis of the outcome, or of the quantity, logarithmic.

        Returns
        -------
        matplotlib.figure.Figure
        """
        asked = {"q": q, "y": y, "discrete": discrete}
        scene = Scene.read(self._fit, x, by, which, at)
        return conditional(scene, asked, Labels(labels), alpha, observed, log, ax)
