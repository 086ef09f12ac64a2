"""Means, quantiles and probabilities at chosen covariates."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array, blocks
from cpmgee.core.sample import padded
from cpmgee.design.covariates import DesignRows
from cpmgee.design.outcome import describe
from cpmgee.exceptions import check_choice, warn
from cpmgee.fit import Fit
from cpmgee.inference.distribution import QuantityEstimates
from cpmgee.inference.quantities import Quantile
from cpmgee.results.coefficients import levels
from cpmgee.results.targets import QUANTITIES, Target, read_target, warn_if_short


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


def predict(
    fit: Fit,
    rows: DesignRows,
    which: str,
    q: Any = None,
    y: Any = None,
    discrete: bool | None = None,
) -> Any:
    """Return point predictions: a Series, or for "prob" a frame with a column for each level."""
    which = check_choice("which", which, (*QUANTITIES, "linear", "prob"))
    if which == "prob":
        return pd.DataFrame(_level_probabilities(fit, rows), rows.index, levels(fit), copy=False)
    if which == "linear":
        target, found = Target(which, np.zeros(1)), _linear_predictor(fit, rows)
    else:
        target = read_target(fit, which, q, y, discrete)
        found = target.at(fit, rows).estimate if len(rows.exog) else np.empty(0)
        target.warn_undetermined(found)
    return target.table(fit, rows, {"estimate": found})["estimate"].rename(None)


def with_intervals(
    fit: Fit,
    rows: DesignRows,
    which: str,
    q: Any = None,
    y: Any = None,
    discrete: bool | None = None,
    average: bool = False,
) -> PredictionResults:
    """Return predictions whose table is made once the confidence level is known."""
    if check_choice("which", which, (*QUANTITIES, "linear")) == "linear":
        return PredictionResults(partial(_linear_table, fit, rows, average))
    target = read_target(fit, which, q, y, discrete, average)
    return PredictionResults(partial(table, fit, rows, target))


def table(fit: Fit, rows: DesignRows, target: Target, alpha: float) -> pd.DataFrame:
    """Return estimates with their intervals, and what is known where limits hide them."""
    options.check_fraction("alpha", alpha)
    answer = QuantityEstimates.undetermined(np.empty(0), np.empty(0), fit.covariance)
    if target.average or len(rows.exog):
        quantity = target.at(fit, rows)
        answer = quantity.answer(alpha)
        if isinstance(quantity, Quantile):
            _warn_extreme(fit, quantity.level)
        if np.isfinite(answer.columns["estimate"]).any():
            gradient = (
                quantity.cdf_gradient if isinstance(quantity, Quantile) else quantity.gradient
            )
            warn_if_short(fit, "prediction", gradient, target.which == "mean")
    columns = dict(answer.columns)
    if fit.support.hidden.any():
        words = fit.design.outcome.describe if target.which == "quantile" else describe
        hidden, columns["bound"] = (
            np.isnan(columns["estimate"]),
            np.full(len(columns["se"]), "", object),
        )
        columns["bound"][hidden] = list(map(words, answer.at_least[hidden], answer.at_most[hidden]))
    target.warn_undetermined(columns["estimate"])
    return target.table(fit, rows, columns)


def _linear_predictor(fit: Fit, rows: DesignRows) -> Array:
    """Return ``x'params + offset`` for the complete rows."""
    eta = (rows.exog - fit.origin) @ fit.estimate.slopes + rows.offset
    return eta + fit.design.covariates.offset_centre


def _linear_table(fit: Fit, rows: DesignRows, average: bool, alpha: float) -> pd.DataFrame:
    target = Target("linear", np.zeros(1), average=average)
    target.check_rows(rows)
    exog, eta = rows.exog - fit.origin, _linear_predictor(fit, rows)
    if average:
        exog, eta = exog.mean(axis=0, keepdims=True), eta.mean(keepdims=True)
    return target.table(fit, rows, fit.errors(exog).interval(eta, alpha))


def _level_probabilities(fit: Fit, rows: DesignRows) -> Array:
    ends = padded(fit.estimate.transformation.intercepts)
    advice = "Predict for fewer rows, or use predict_cdf at the outcomes that matter."
    limits.PROBABILITY_CELLS.check(len(rows.index) * (len(ends) - 1), 'which="prob"', advice)
    eta, places = rows.exog @ fit.estimate.slopes + rows.offset, np.flatnonzero(rows.complete)
    found = np.full((len(rows.index), len(ends) - 1), np.nan)
    for block in blocks(len(eta), len(ends)):
        z = ends - eta[block, None]
        found[places[block]] = np.exp(fit.estimate.spec.link.log_prob(z[:, :-1], z[:, 1:]))
    return found


def _warn_extreme(fit: Fit, level: Array) -> None:
    """Warn of a quantile at the edge of a continuous outcome, where the data run out."""
    rows = fit.estimate.reported_sample.rows
    for edge in {0, rows.n_levels - 1}.intersection([level.min(), level.max()]):
        alone = ((rows.lower == edge) & (rows.upper == edge + 1)).sum() == 1
        if alone and not fit.support.hidden[edge]:
            warn(
                f"A quantile lies at the {'largest' if edge else 'smallest'} observed outcome. The "
                "model cannot reach beyond the data, so that estimate and its interval are cut "
                "short."
            )
