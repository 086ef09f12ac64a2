"""The figure of a conditional quantity against a covariate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import InputError
from cpmgee.figures import marks, ticks
from cpmgee.figures.observed import RawData
from cpmgee.fits.protocol import Fitted
from cpmgee.questions.ordering import evenly, in_order
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions.targets import Target, read_target
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most levels that a curve over the outcome passes through.
_LEVELS_DRAWN = 600
#: The quantities that take each argument.
_TAKEN_BY = {
    "q": ["quantile"],
    "y": ["cdf", "exceedance", "prob"],
    "discrete": ["median", "quantile"],
}

#: The settings that tell a curve apart, and its estimates with their limits.
_Curve = tuple[dict[str, Any], pd.DataFrame]


@dataclass(frozen=True)
class Scene:
    """What a figure varies, and what it holds.

    Attributes
    ----------
    fit : Fitted
    x : str
    along : array_like
        The values of ``x``.
    whole : bool
        Whether ``x`` is the outcome, so that a curve is the whole distribution.
    by : str or None
    groups : list of dict
        Its value for each curve, or one empty setting.
    at : dict
        The other covariates that were set.
    wanted : list of str
        The quantity of each panel.
    """

    fit: Fitted
    x: str
    along: Any
    whole: bool
    by: str | None
    groups: list[dict[str, Any]]
    at: dict[str, Any]
    wanted: list[str]

    @classmethod
    def read(cls, fit: Fitted, x: str, by: str | None, which: Any, at: Any) -> Scene:
        """Read those arguments of ``plot_conditional``."""
        at, wanted = dict(at or {}), [which] if isinstance(which, str) else list(which)
        whole = x == fit.outcome.name and set(wanted) <= {"cdf", "exceedance"}
        groups: list[dict[str, Any]] = [{}]
        if by:
            groups = [{by: one} for one in pd.Series(at.pop(by) if by in at else _span(fit, by))]
        along = at.pop(x) if x in at else _outcomes_drawn(fit) if whole else _span(fit, x, 100)
        along = along if whole else fit.covariates.grid({x: along})[x]
        if any(np.ndim(value) for value in at.values()) or x == by or not wanted:
            raise InputError(
                "A plot varies x, and one other covariate as by; at= gives one value for each of "
                "the rest."
            )
        return cls(fit, x, along, whole, by, groups, at, wanted)

    @property
    def is_named(self) -> bool:
        """Whether the axis has categories, and not numbers."""
        if self.whole:
            return self.fit.outcome.categories is not None
        return self.fit.covariates.is_discrete(self.x)

    def panel(self, which: str, asked: Any, alpha: float) -> tuple[Target, list[_Curve]]:
        """Return a quantity and its curves: those of one group, and then of the next."""
        given = {**asked, "y": self.along} if self.whole else asked
        if len(self.wanted) > 1:  # Each panel takes the arguments that are its own.
            given = {k: value if which in _TAKEN_BY[k] else None for k, value in given.items()}
        target, curves = read_target(self.fit, which, **given), []
        for group in self.groups:
            setting = self.at | group | ({} if self.whole else {self.x: self.along})
            own = _curves(target.view(self.fit), setting, target, self.whole, alpha)
            curves += [(group | name, table) for name, table in own]
        return target, curves


def conditional(
    scene: Scene, asked: Any, labels: Labels, alpha: float, observed: Any, log: bool, ax: Any
) -> Figure:
    """Plot quantities against a covariate or the outcome, with a curve for each group."""
    fit, x, along, named = scene.fit, scene.x, scene.along, scene.is_named
    panels = [scene.panel(one, asked, alpha) for one in scene.wanted]
    hidden = [all(table["estimate"].isna().all() for _, table in own) for _, own in panels]
    if all(hidden):
        raise InputError(
            f"The detection limits leave the {scene.wanted[0]} undetermined all along {x!r}. Plot "
            "a quantile or a probability within them."
        )
    if log and scene.whole:
        marks.check_log_axis(fit.outcome, along)
    log_y, notes = log and not scene.whole, [f"Intervals are pointwise, {100 * (1 - alpha):g}%."]
    if log_y:
        panels = [
            (k, [(name, marks.on_log_scale(one, k, fit.outcome)) for name, one in own])
            for k, own in panels
        ]
    raws = [
        None if is_hidden else RawData.read(fit, target, observed, log_y)
        for (target, _), is_hidden in zip(panels, hidden, strict=True)
    ]
    (figure, axes), of_raw = marks.panels(ax, len(panels)), [""]
    for axis, (target, series), raw in zip(axes, panels, raws, strict=True):
        steps = scene.whole or bool(asked["discrete"] and target.discrete)
        for place, (setting, table) in enumerate(series):
            name = labels.settings(setting)
            if named:
                spots = marks.dodged(np.arange(len(along)), place, len(series), bool(raw))
                marks.points(axis, spots, table, place, name)
            else:
                marks.curve(axis, marks.along_axis(along), table, place, name, steps)
        if raw:
            of_raw.append(_draw_raw(axis, raw, scene, len(series), labels))
        if named:
            ticks.name(axis.xaxis, [labels.value(x, one) for one in along])
        if target.discrete:
            ticks.name_levels(axis.yaxis, fit.outcome, labels)
        name = labels.name(x) if named else marks.with_unit(labels, x, along)
        marks.label(axis, name, labels.quantity(fit, target))
    for axis, is_hidden in zip(axes, hidden, strict=True):
        if is_hidden:
            axis.set(xlim=axes[hidden.index(False)].get_xlim(), yticks=[])
            text = "Undetermined, because of\nthe detection limits"
            axis.text(0.5, 0.5, text, transform=axis.transAxes, ha="center", va="center")
        elif log:
            ticks.logarithmic(axis.yaxis if log_y else axis.xaxis)
    held = fit.covariates.grid(scene.at).drop(columns=[x, scene.by], errors="ignore")
    if held.size:
        notes.insert(0, f"At {labels.settings({name: held[name].iloc[0] for name in held})}.")
    note = " ".join(filter(None, [*notes, max(of_raw, key=len), *fit.footnotes]))
    return marks.finish(figure, axes, note, own=ax is None)


def _draw_raw(axis: Axes, raw: RawData, scene: Scene, count: int, labels: Labels) -> str:
    """Draw the data behind each of ``count`` curves, and return what to say of them."""
    axes = [pd.Index([value], name=name) for name, value in scene.at.items()]
    if scene.by:
        axes.append(pd.Index([one[scene.by] for one in scene.groups], name=scene.by))
    (group, reaches), each = raw.seen.sorted_by(axes), count // len(scene.groups)
    for series in range(count):
        rows, asked = np.flatnonzero(group == series // each), series % each
        spots = marks.dodged(np.arange(len(scene.along)), series, count, True)
        lane = marks.lane(np.arange(2), count, True)
        if scene.whole:
            x = spots + lane / 4 if scene.is_named else marks.along_axis(scene.along)
            raw.distribution(axis, x, rows, series)
        elif scene.is_named:
            place = raw.seen.match(scene.x, scene.along).places[rows]
            groups = [rows[place == one] for one in range(len(spots))]
            raw.beside(axis, spots, lane, groups, asked, series)
        else:
            raw.along(axis, scene.x, marks.along_axis(scene.along), rows, asked, series)
    return raw.note(labels, reaches, not (scene.whole or scene.is_named))


def _curves(
    fit: Fitted, setting: Mapping[str, Any], target: Target, whole: bool, alpha: float
) -> list[_Curve]:
    """Return a table for each value of q or y, or one along them all, with what tells it apart."""
    rows = fit.covariates.design_rows(fit.covariates.grid(setting))
    table = predictions.with_intervals(fit, rows, target, alpha)
    if whole or (count := len(target.values)) == 1:
        return [({}, marks.plottable(table, target))]
    parts = (table.iloc[start::count] for start in range(count))
    return [
        ({str(target.column): one[target.column].iloc[0]}, marks.plottable(one, target))
        for one in parts
    ]


def _span(fit: Fitted, name: str, count: int | None = None) -> Any:
    """Return a covariate's values if few, else ``count`` over its range or its quartiles."""
    covariates = fit.covariates
    covariates.check_name(name)
    column = covariates.variables[name]
    if covariates.is_discrete(name) or (count is None and column.nunique() <= 6):
        return in_order(fit, name)
    if count is None:
        return list(column.quantile([0.25, 0.5, 0.75]).drop_duplicates())
    return evenly(column.min(), column.max(), count)


def _outcomes_drawn(fit: Fitted) -> Any:
    ends = np.unique(np.concatenate([one.support.high for one in fit.members]))
    ends = ends[marks.thinned(len(ends), _LEVELS_DRAWN)]
    return fit.outcome.decode(ends[np.isfinite(ends)])
