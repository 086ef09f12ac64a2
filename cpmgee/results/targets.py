"""What a prediction asks for: which quantity, and at which rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array
from cpmgee.design.covariates import DesignRows
from cpmgee.exceptions import DetectionLimitWarning, InputError, check_choice, warn
from cpmgee.fit import Fit
from cpmgee.inference.distribution import Distributions
from cpmgee.inference.quantities import Mean, Probability, Quantile, Quantity

QUANTITIES = ("mean", "median", "quantile", "cdf", "exceedance")


@dataclass(frozen=True)
class Target:
    """A quantity of the outcome's distribution.

    Attributes
    ----------
    which : str
    values : (k,)
        The probabilities q or the outcomes y at which it is taken; one dummy for a mean.
    column : {"q", "y"} or None
        The column that shows those values, if a list of them was given.
    discrete : bool
        Whether a quantile is a level, and not interpolated between levels.
    average : bool
        Whether it is of the rows' average distribution, and not of each row's.
    """

    which: str
    values: Array
    column: str | None = None
    discrete: bool = False
    average: bool = False

    def at(self, fit: Fit, rows: DesignRows) -> Quantity:
        """Return the quantity at these rows."""
        self.check_rows(rows)
        if len(self.values) > 1 and not self.average:
            count, advice = len(rows.index) * len(self.values), "Give fewer rows or fewer values."
            limits.PREDICTIONS.check(count, "The prediction", advice)
            limits.PREDICTION_CELLS.check(count * rows.exog.shape[1], "The prediction", advice)
        estimate, eta = fit.estimate, rows.exog @ fit.estimate.slopes + rows.offset
        model = estimate.spec.link, estimate.transformation.intercepts, fit.covariance, fit.support
        at = Distributions(*model, rows.exog, eta, self.average)
        if self.which == "mean":
            return Mean(at)
        if self.which == "quantile":
            return Quantile(*at.pair(self.values), self.discrete)
        return Probability(*at.pair(self.values), self.which == "exceedance")

    def check_rows(self, rows: DesignRows) -> None:
        """Refuse to average over rows with a missing value."""
        if self.average and not (len(rows.complete) and rows.complete.all()):
            raise InputError(
                f"An average needs complete rows, and {(~rows.complete).sum():,} of the "
                f"{len(rows.complete):,} given have a missing value. Drop or fill them."
            )

    def table(self, fit: Fit, rows: DesignRows, columns: dict[str, Array]) -> pd.DataFrame:
        """Lay results out against the rows asked for, incomplete ones included."""
        outcome, count = fit.design.outcome, len(self.values)
        index = (pd.Index(["average"]) if self.average else rows.index).repeat(count)
        complete = np.repeat(self.average or rows.complete, count)
        table: dict[str, Any] = {}
        if self.column:
            values = np.tile(self.values, len(index) // count)
            table[self.column] = outcome.decode(values) if self.column == "y" else values
        for name, values in columns.items():
            blank = "" if values.dtype == object else np.nan
            table[name] = np.full(len(complete), blank, dtype=np.result_type(values, float))
            table[name][complete] = values
            if self.discrete and outcome.categories is not None and name != "bound":
                table[name] = np.nan if name == "se" else outcome.decode(table[name])
        return pd.DataFrame(table, index)

    def warn_undetermined(self, estimates: Array) -> None:
        """Warn of estimates that detection limits have left NaN."""
        if np.isnan(estimates).any():
            name = "probability" if self.which in ("cdf", "exceedance") else self.which
            warn(
                f"The detection limits leave the {name} undetermined in "
                f"{np.isnan(estimates).sum():,} of {len(estimates):,} rows, where it is NaN: it "
                "depends on values beyond a limit. The predict_ methods give what is known in "
                "their bound column. Quantiles and probabilities within the limits are not "
                "affected.",
                DetectionLimitWarning,
            )


def read_target(
    fit: Fit, which: str, q: Any, y: Any, discrete: bool | None = None, average: bool = False
) -> Target:
    """Check the arguments that describe a quantity."""
    which, outcome = check_choice("which", which, QUANTITIES), fit.design.outcome
    needs = {"quantile": "q", "cdf": "y", "exceedance": "y"}.get(which)
    for name, value in (("q", q), ("y", y)):
        harmless = which == "median" and np.isscalar(value) and value == 0.5
        if (value is None) == (name == needs) and not harmless:
            verb = "needs" if value is None else "does not take"
            raise InputError(f'which="{which}" {verb} {name}.')
    if outcome.categories is not None and (which == "mean" or discrete is False):
        raise InputError(
            f"The outcome {outcome.name!r} is ordered labels, which have no "
            f"{'mean' if which == 'mean' else 'interpolated quantile'}. Use predict_cdf, "
            'predict_quantile or which="prob", or fit numeric scores in their place.'
        )
    if which == "mean":
        return Target(which, np.zeros(1), average=average)
    if needs == "y":
        if outcome.rounding:
            warn(
                f"The fit rounded the outcome to steps of {outcome.rounding:g}, and these are "
                "probabilities of the rounded outcome: the cut lies up to half a step from y. "
                "Fit without decimals= for those of the outcome itself."
            )
        return Target(which, outcome.encode(y), "y" if np.ndim(y) else None, average=average)
    q = 0.5 if q is None else q
    for value in np.ravel(np.array(q, dtype=object)).tolist() or [q]:
        options.check_fraction("q", value)
    if discrete is None:
        discrete = outcome.categories is not None or len(fit.support.low) == 2
    column = "q" if np.ndim(q) else None
    return Target("quantile", np.ravel(q).astype(float), column, discrete, average)


def read_rows(fit: Fit, new: Any, offset: Any = None) -> DesignRows:
    """Return the design at new rows, or at the fit's own."""
    if new is not None:
        return fit.design.covariates.design_rows(new, offset)
    if offset is not None:
        raise InputError("offset= goes with new; the fit's own rows keep their offset.")
    rows = fit.estimate.sample.rows[fit.design.rows]
    offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
    return DesignRows(fit.design.index, np.ones(len(rows), dtype=bool), rows.exog, offset)
