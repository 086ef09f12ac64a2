"""Means, quantiles, probabilities and contrasts at chosen covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array, blocks
from cpmgee.core.sample import padded
from cpmgee.design.covariates import Settings
from cpmgee.design.outcome import describe
from cpmgee.exceptions import DetectionLimitWarning, InputError, check_choice, warn
from cpmgee.inference import quantities
from cpmgee.inference.distribution import Answer, Distributions, Support
from cpmgee.inference.quantities import Mean, Probability, Quantile, Quantity
from cpmgee.results.estimates import Estimates

_QUANTITIES = ("mean", "median", "quantile", "cdf", "exceedance")


@dataclass(frozen=True)
class Target:
    """A conditional quantity as asked for: which one, and at which ``q`` or ``y`` values."""

    which: str
    values: Array
    column: str | None = None
    discrete: bool = False

    def at(self, distributions: Distributions) -> Quantity:
        """Return the quantity at these distributions."""
        if self.which == "mean":
            return Mean(distributions)
        paired = distributions.pair(self.values)
        if self.which == "quantile":
            return Quantile(*paired, self.discrete)
        return Probability(*paired, self.which == "exceedance")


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


class Predictions(Estimates):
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
        which = check_choice("which", which, (*_QUANTITIES, "linear", "prob"))
        settings = self._settings(new, offset)
        if which == "linear":
            return pd.Series(_expand(self._linear(settings), settings.complete), settings.index)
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
        if check_choice("which", which, (*_QUANTITIES, "linear")) == "linear":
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

    def _settings(self, new: Any, offset: Any) -> Settings:
        if new is not None:
            return self._design.covariates.settings(new, offset)
        if offset is not None:
            raise InputError("offset= goes with new; the fit's own rows keep their offset.")
        rows = self._fit.sample.rows[self._design.rows]
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        return Settings(self._design.index, np.ones(len(rows), dtype=bool), rows.exog, offset)

    def _target(
        self, which: str, q: Any = None, y: Any = None, discrete: bool | None = None
    ) -> Target:
        which, outcome = check_choice("which", which, _QUANTITIES), self._design.outcome
        needs = {"quantile": "q", "cdf": "y", "exceedance": "y"}.get(which)
        for name, value in (("q", q), ("y", y)):
            if (value is None) == (name == needs) and not (
                which == "median" and np.isscalar(value) and value == 0.5
            ):
                raise InputError(
                    f'which="{which}" {"needs" if value is None else "does not take"} {name}.'
                )
        if which == "mean":
            self._need_numbers("mean")
            return Target(which, np.zeros(1))
        if needs == "y":
            if outcome.rounding:
                warn(
                    f"The fit rounded the outcome to steps of {outcome.rounding:g}, and these are "
                    "probabilities of the rounded outcome: the cut lies up to half a step from y. "
                    "Fit without decimals= for those of the outcome itself."
                )
            return Target(which, outcome.encode(y), "y" if np.ndim(y) else None)
        q = 0.5 if q is None else q
        for value in np.ravel(np.array(q, dtype=object)).tolist() or [q]:
            options.check_fraction("q", value)
        if discrete is False:
            self._need_numbers("interpolated quantile")
        if discrete is None:
            discrete = outcome.categories is not None or len(self._support.low) == 2
        return Target("quantile", np.ravel(q).astype(float), "q" if np.ndim(q) else None, discrete)

    def _need_numbers(self, what: str) -> None:
        if self._design.outcome.categories is not None:
            raise InputError(
                f"The outcome {self._design.outcome.name!r} is ordered labels, which have no "
                f'{what}. Use predict_cdf, predict_quantile or which="prob", or fit numeric '
                "scores in their place."
            )

    @cached_property
    def _support(self) -> Support:
        return Support(*self._design.outcome.ends(self._fit.sample.levels))

    def _distributions(self, settings: Settings, average: bool = False) -> Distributions:
        if average and not (len(settings.complete) and settings.complete.all()):
            raise InputError(
                f"An average needs complete rows, and {(~settings.complete).sum():,} of the "
                f"{len(settings.complete):,} given have a missing value. Drop or fill them."
            )
        eta = settings.exog @ self._fit.slopes + settings.offset
        return Distributions(
            self._fit, self._covariance, self._support, settings.exog, eta, average
        )

    def _table(
        self, settings: Settings, target: Target, alpha: float, average: bool
    ) -> pd.DataFrame:
        options.check_fraction("alpha", alpha)
        answer = Answer.undetermined(np.empty(0), np.empty(0))
        if average or len(settings.exog):
            quantity = target.at(self._distributions(settings, average))
            answer = quantity.answer(alpha)
            if isinstance(quantity, Quantile):
                self._warn_extreme(quantity.level)
        columns = {
            "estimate": answer.estimate,
            "se": answer.se,
            "ci_lower": answer.lower,
            "ci_upper": answer.upper,
        }
        if self._support.hidden.any():
            words = self._design.outcome.describe if target.which == "quantile" else describe
            hidden, columns["bound"] = (
                np.isnan(answer.estimate),
                np.full(len(answer.se), "", dtype=object),
            )
            columns["bound"][hidden] = list(
                map(words, answer.at_least[hidden], answer.at_most[hidden])
            )
        self._warn_undetermined(answer.estimate, target)
        return self._labelled(columns, settings, target, average)

    def _labelled(
        self, columns: dict[str, Array], settings: Settings, target: Target, average: bool
    ) -> pd.DataFrame:
        """Lay results out against the rows asked for, incomplete ones included."""
        outcome, count = self._design.outcome, len(target.values)
        index = (pd.Index(["average"]) if average else settings.index).repeat(count)
        complete = np.ones(count, dtype=bool) if average else np.repeat(settings.complete, count)
        table: dict[str, Any] = {
            name: _expand(values, complete) for name, values in columns.items()
        }
        if target.discrete and outcome.categories is not None:
            table = {
                name: values
                if name == "bound"
                else values * np.nan
                if name == "se"
                else outcome.decode(values)
                for name, values in table.items()
            }
        if target.column:
            values = np.tile(target.values, len(index) // count)
            table = {
                target.column: outcome.decode(values) if target.column == "y" else values,
                **table,
            }
        return pd.DataFrame(table, index)

    def _linear(self, settings: Settings) -> Array:
        return (
            (settings.exog - self._origin) @ self._fit.slopes
            + settings.offset
            + self._design.covariates.offset_centre
        )

    def _linear_table(self, settings: Settings, alpha: float, average: bool) -> pd.DataFrame:
        options.check_fraction("alpha", alpha)
        exog, estimate = (
            self._distributions(settings, average).exog - self._origin,
            self._linear(settings),
        )
        if average:
            exog, estimate = exog.mean(axis=0, keepdims=True), estimate.mean(keepdims=True)
        se = self._errors(exog)
        margin = self._covariance.critical_value(alpha) * se
        columns = {
            "estimate": estimate,
            "se": se,
            "ci_lower": estimate - margin,
            "ci_upper": estimate + margin,
        }
        return self._labelled(columns, settings, Target("linear", np.zeros(1)), average)

    def _probabilities(self, settings: Settings) -> Array:
        ends = padded(self._fit.intercepts)
        advice = "Predict for fewer rows, or use predict_cdf at the outcomes that matter."
        limits.PROBABILITY_CELLS.check(
            len(settings.index) * (len(ends) - 1), 'which="prob"', advice
        )
        eta, rows = self._distributions(settings).eta, np.flatnonzero(settings.complete)
        table = np.full((len(settings.index), len(ends) - 1), np.nan)
        for block in blocks(len(eta), len(ends)):
            z = ends - eta[block, None]
            table[rows[block]] = np.exp(self._fit.link.log_prob(z[:, :-1], z[:, 1:]))
        return table

    def _warn_undetermined(self, estimates: Array, target: Target) -> None:
        if np.isnan(estimates).any():
            name = "probability" if target.which in ("cdf", "exceedance") else target.which
            warn(
                f"The detection limits leave the {name} undetermined in "
                f"{np.isnan(estimates).sum():,} of {len(estimates):,} rows, where it is NaN: it "
                "depends on values beyond a limit. The predict_ methods give what is known in "
                "their bound column. Quantiles and probabilities within the limits are not "
                "affected.",
                DetectionLimitWarning,
            )

    def _warn_extreme(self, level: Array) -> None:
        """Warn of a quantile at the edge of a continuous outcome, where the data run out."""
        rows = self._fit.sample.rows
        for edge in (0, rows.n_levels - 1):
            alone = (level == edge).any() and (
                (rows.lower == edge) & (rows.upper == edge + 1)
            ).sum() == 1
            if alone and not self._support.hidden[edge]:
                warn(
                    f"A quantile lies at the {'largest' if edge else 'smallest'} observed "
                    "outcome. The model cannot reach beyond the data, so that estimate and its "
                    "interval are cut short."
                )


def _expand(values: Array, complete: Array) -> Array:
    """Spread the complete rows' values over all rows."""
    spread = np.full(
        len(complete), "" if values.dtype == object else np.nan, dtype=np.result_type(values, float)
    )
    spread[complete] = values
    return spread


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
