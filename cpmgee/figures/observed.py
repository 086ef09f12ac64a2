"""The raw data, drawn beside a fitted quantity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.levels import ABOVE, BELOW, MEASURED
from cpmgee.exceptions import InputError, check_choice
from cpmgee.figures import marks
from cpmgee.fits.protocol import Fitted
from cpmgee.questions.checks.calibration import grouped
from cpmgee.questions.observed import Observed
from cpmgee.questions.predictions.targets import Target
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most dots in one series, and the most groups along a curve.
_DOTS, _GROUPS = 3000, 8
_MARKERS = {MEASURED: ".", BELOW: "v", ABOVE: "^"}


@dataclass(frozen=True)
class RawData:
    """What a figure is to show of the rows ``seen``: each outcome, their raw quantity, or both."""

    seen: Observed
    target: Target
    dots: bool
    crosses: bool
    log: bool

    @classmethod
    def read(cls, fit: Fitted, target: Target, observed: Any, log: bool) -> RawData | None:
        """Read the argument ``observed``."""
        if observed is None or observed is False:
            return None
        both = observed is True
        chosen = "" if both else check_choice("observed", observed, ("points", "summary"))
        if target.death:
            raise InputError(
                "The outcomes observed are those of the living, and this figure counts the dead "
                "too. plot_calibration() sets it beside the raw data."
            )
        if target.which == "linear" or (target.is_probability and chosen == "points"):
            raise InputError(
                "The outcomes are not on this figure's scale. Plot a mean or a quantile, or for a "
                'probability pass observed="summary".'
            )
        dots = (both or chosen == "points") and not target.is_probability
        return cls(Observed.of(fit), target, dots, both or chosen == "summary", log)

    def scatter(self, axis: Axes, x: Array, rows: Array, series: int) -> None:
        """Draw the outcomes of some rows at their own places, faintly and behind the rest."""
        if not self.dots:
            return
        chosen = marks.thinned(len(rows), _DOTS)
        x, y, status = x[chosen], self.seen.values[rows[chosen]], self.seen.status[rows[chosen]]
        if self.seen.fit.outcome.categories is not None:
            y = y + 0.25 * _evenly_spread(len(y), 2**0.5)
        style: dict[str, Any] = {
            "color": marks.colour_of(series),
            "alpha": 0.25,
            "mew": 0,
            "zorder": 0,
        }
        for side, marker in _MARKERS.items():
            if (own := (status == side) & ~(self.log & (y <= 0))).any():
                axis.plot(x[own], y[own], marker, ms=4.5, rasterized=True, **style)

    def summarise(
        self, axis: Axes, x: Any, groups: Sequence[Array], place: int, series: int
    ) -> None:
        """Draw the raw quantity, at one of its q or y, of each group of rows."""
        if self.crosses:
            values = np.array([self.seen.quantity(one, self.target)[place] for one in groups])
            self._cross(axis, x, values, series)

    def beside(
        self, axis: Axes, spots: Array, lane: Any, groups: Sequence[Array], place: int, series: int
    ) -> None:
        """Do both for the rows behind each point: dots on its left, and a cross on its right."""
        rows, sizes = np.concatenate(groups), list(map(len, groups))
        offsets = lane * (0.18 * _evenly_spread(len(rows)) - 0.36)
        self.scatter(axis, np.repeat(spots, sizes) + offsets, rows, series)
        self.summarise(axis, spots + 0.25 * lane, groups, place, series)

    def along(
        self, axis: Axes, name: str, drawn: Array, rows: Array, place: int, series: int
    ) -> None:
        """Do both for rows along a curve, which is ``drawn`` through some values of a covariate."""
        x = marks.along_axis(self.seen.columns[name])
        if not len(rows := rows[(drawn.min() <= x[rows]) & (x[rows] <= drawn.max())]):
            return
        if not place:
            self.scatter(axis, x[rows], rows, series)
        group, centres = grouped(pd.Series(x[rows]), int(np.clip(len(rows) // 10, 1, _GROUPS)))
        groups = [rows[group == one] for one in range(len(centres))]
        self.summarise(axis, centres.to_numpy(), groups, place, series)

    def distribution(self, axis: Axes, x: Array, rows: Array, series: int) -> None:
        """Draw the raw share of some rows at some of the outcomes that a curve passes through."""
        shares = self.seen.quantity(rows, self.target)
        steps = np.floor(2 * _GROUPS * np.nan_to_num(shares))
        chosen = np.unique(steps, return_index=True)[1] if len(x) > 2 * _GROUPS else slice(None)
        self._cross(axis, x[chosen], shares[chosen], series)

    def note(self, labels: Labels, reaches: Mapping[str, Any], stretches: bool = False) -> str:
        """Say what the marks are. Crosses may be of ``stretches`` of the axis."""
        seen, parts = self.seen, []
        if self.dots:
            parts.append("dots are the outcomes observed")
            if len(seen.values) > _DOTS:
                parts[0] += f" (at most {_DOTS:,} of a colour)"
            if seen.status.any():
                parts.append("triangles those beyond a limit")
        if self.crosses:
            weighted = "" if seen.weights is None else "weighted but "
            where = ", by stretch of the axis" if stretches else ""
            parts.append(
                f"crosses are the same quantity in the raw data{where}, {weighted}not adjusted"
            )
        text = "; ".join(parts)
        text = f"{text[0].upper()}{text[1:]}."
        if reaches:
            text += f" They are of the rows at that {labels.nearness(reaches)}."
        if len(seen.fit.members) > 1:
            text += " Imputed outcomes are left out."
        if self.log and self.dots and (count := (seen.values <= 0).sum()):
            text += f" The log axis leaves out {count:,} outcomes of 0 or less."
        return text

    def _cross(self, axis: Axes, x: Array, values: Array, series: int) -> None:
        values = np.where(self.log & (values <= 0), np.nan, values)
        axis.plot(x, values, "x", color=marks.colour_of(series), ms=6, mew=1.3, zorder=3)


def _evenly_spread(count: int, step: float = (1 + 5**0.5) / 2) -> Array:
    """Return offsets between -1 and 1 that keep dots apart, and are the same on every call."""
    return 2 * (np.arange(1, count + 1) * step % 1) - 1
