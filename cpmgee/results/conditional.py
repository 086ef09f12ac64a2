"""From a request for a conditional quantity to a labelled table of it."""

from __future__ import annotations

from dataclasses import dataclass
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
from cpmgee.inference.distribution import Answer, Distributions, Support
from cpmgee.inference.quantities import Mean, Probability, Quantile, Quantity
from cpmgee.results.estimates import Estimates

QUANTITIES = ("mean", "median", "quantile", "cdf", "exceedance")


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


class Conditional(Estimates):
    """What the prediction methods share: reading a request, and laying out its answer."""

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
        which, outcome = check_choice("which", which, QUANTITIES), self._design.outcome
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
        table: dict[str, Any] = {name: expand(values, complete) for name, values in columns.items()}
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
        ends = padded(self._fit.point.intercepts)
        advice = "Predict for fewer rows, or use predict_cdf at the outcomes that matter."
        limits.PROBABILITY_CELLS.check(
            len(settings.index) * (len(ends) - 1), 'which="prob"', advice
        )
        eta, rows = self._distributions(settings).eta, np.flatnonzero(settings.complete)
        table = np.full((len(settings.index), len(ends) - 1), np.nan)
        for block in blocks(len(eta), len(ends)):
            z = ends - eta[block, None]
            table[rows[block]] = np.exp(self._fit.spec.link.log_prob(z[:, :-1], z[:, 1:]))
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


def expand(values: Array, complete: Array) -> Array:
    """Spread the complete rows' values over all rows."""
    spread = np.full(
        len(complete), "" if values.dtype == object else np.nan, dtype=np.result_type(values, float)
    )
    spread[complete] = values
    return spread
