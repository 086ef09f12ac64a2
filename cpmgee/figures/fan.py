"""The fan chart of one patient's forecasts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.levels import ABOVE, BELOW, MEASURED
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError, quoted
from cpmgee.figures import marks, ticks
from cpmgee.fits.mixed import MixedFit
from cpmgee.inference.mixtures import Forecasts
from cpmgee.inference.quantities import Quantile
from cpmgee.questions.ordering import evenly, in_order
from cpmgee.questions.random_effects.forecasts import History, Request, range_target
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOUR = "#0072B2"
_SEEN = {
    MEASURED: ("o", "Observed"),
    BELOW: ("v", "Under the limit"),
    ABOVE: ("^", "Over the limit"),
}


def fan(
    fit: MixedFit, history: History, patient: Any, x: str, coverage: Any, at: Any, labels: Labels,
    log: bool, ax: Any,
) -> Figure:  # fmt: skip
    """Draw a patient's history, and then the median and the ranges of a future value."""
    covariates, outcome, at = fit.covariates, fit.outcome, dict(at or {})
    covariates.check_name(x)
    if (place := tidying.find_labels(history.labels, [patient])[0]) < 0:
        raise InputError(
            f"history has no outcome for {patient!r}. It has {quoted(history.labels)}."
        )
    own = np.arange(*history.clusters.starts[place : place + 2])
    seen, named = tidying.take(history.variables[x], own), covariates.is_discrete(x)
    order = in_order(fit, x) if named else []

    def spots(values: Any) -> Array:
        return tidying.find_labels(order, values) if named else marks.along_axis(values)

    last = own[np.argmax(spots(seen))]
    along = (
        at.pop(x) if x in at else order[spots(seen).max() :] if named else _to_come(fit, x, seen)
    )
    if any(np.ndim(value) for value in at.values()):
        raise InputError("A fan chart varies x; at= gives one value for each of the rest.")
    held = {k: one.iloc[last] for k, one in history.variables.items() if k != x}
    if covariates.offset_name and covariates.offset_name != x:
        held.setdefault(covariates.offset_name, history.offset[last] + covariates.offset_centre)
    new = covariates.grid({**held, **at, x: along}).sort_values(
        x, key=lambda one: pd.Series(spots(one))
    )
    rows, shares = covariates.design_rows(new), np.sort(np.ravel(coverage))[::-1]
    target = range_target(fit, shares, outcome.categories is not None)

    def quantiles(each: Forecasts) -> Array:
        """Put one that a limit hides at that limit."""
        found = Quantile(*each.pair(target.values), target.discrete)
        low, high = fit.support.low[found.level], fit.support.high[found.level]
        return np.where(low < high, np.where(np.isfinite(high), high, low), found.estimate)

    request = Request(fit, history, rows, np.full(len(rows.exog), place))
    lower, median, upper = np.split(
        request.gathered(len(target.values), quantiles).T, [len(shares), -len(shares)]
    )
    if log:
        marks.check_log_axis(outcome, min(lower.min(), *history.values[own]))
    figure, (axis,) = marks.panels(ax)
    ahead = spots(new[x])[rows.complete]
    axis.plot(ahead, median[0], "-" if len(ahead) > 1 else "s", c=_COLOUR, lw=1.8, label="Median")
    for depth, (share, low, high) in enumerate(zip(shares, lower, upper, strict=True), 1):
        axis.fill_between(
            ahead, low, high, color=_COLOUR, alpha=0.16, lw=0 if len(ahead) > 1 else 8
        )
        name = f"{100 * share:g}% range"  # The legend lists lines, so a thick one stands for it.
        axis.plot(
            ahead[:0], [], c=_COLOUR, alpha=1 - 0.84**depth, lw=8, solid_capstyle="butt", label=name
        )
    for status, (marker, name) in _SEEN.items():
        if (chosen := history.status[own] == status).any():
            values = history.values[own][chosen]
            axis.plot(spots(seen)[chosen], values, marker, c="black", ms=4.5, label=name)
    if named:
        ticks.name(axis.xaxis, [labels.value(x, one) for one in order])
    ticks.name_levels(axis.yaxis, outcome, labels)
    if log:
        ticks.logarithmic(axis.yaxis)
    title = labels.settings({history.groups: patient})
    marks.label(axis, marks.with_unit(labels, x, seen), labels.name(outcome.name), title)
    note = "The ranges are where a future value will fall, and are not confidence intervals."
    if fit.support.hidden.any():
        note += " They stop at a detection limit."
    if held:
        note = f"At {labels.settings(held | at)}. {note}"
    return marks.finish(figure, [axis], note, own=ax is None)


def _to_come(fit: MixedFit, x: str, seen: pd.Series) -> pd.Series:
    """Return values from the patient's last to the study's last."""
    low, high = seen.max(), fit.covariates.variables[x].max()
    if not high > low:
        raise InputError(
            f"The history already reaches the study's last {x}, so say where to forecast: "
            f"at={{{x!r}: [...]}}."
        )
    return evenly(low, high, 40)
