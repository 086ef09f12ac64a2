"""Population averages and their comparisons, as a journal's table and as figures."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import InputError
from cpmgee.figures import marks
from cpmgee.fits.gee import Fit
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table
from cpmgee.formats.text import interval, level_words, p_value
from cpmgee.questions.averages.layout import Layout
from cpmgee.questions.predictions.targets import Target
from cpmgee.tables import effects as journal
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_EFFECT = {"difference": 0.0, "probabilistic_index": 0.5}


@dataclass(frozen=True)
class Display:
    """What a `Marginal` is of, with the labels and the level at which to show it."""

    fit: Fit
    layout: Layout
    target: Target
    over: str
    labels: Labels
    alpha: float

    def table(
        self, cells: Table, compared: Table | None, reference: Any, kind: str, digits: int
    ) -> JournalTable:
        """Set each cell beside its comparison with the reference."""
        layout, level = self.layout, f"({level_words(self.alpha)})"
        names = [self.labels.value(layout.values.name, one) for one in layout.values]
        headings = self._headings(layout.outer)
        keys = list(product(headings, names if layout.values.name else [""]))
        if not layout.outer:
            keys = [(self.labels.name(layout.values.name or "Average"), name) for _, name in keys]
        hidden = cells["bound"] if "bound" in cells else [""] * len(cells)
        rows = (row for _, row in cells.iterrows())
        shown = [bound or interval(row, digits) for bound, row in zip(hidden, rows, strict=True)]
        columns, notes = {f"{self._quantity} {level}": shown}, [self._averaged]
        if compared is not None:
            others = np.tile(np.arange(len(names)) != layout.place(reference), len(headings))
            effects, pvalues = np.full((2, len(keys)), [["Reference"], [""]], dtype=object)
            effects[others] = [interval(row, digits) for _, row in compared.iterrows()]
            pvalues[others] = list(map(p_value, compared["pvalue"]))
            columns |= {f"{_kind_words(kind)} {level}": list(effects), "P": list(pvalues)}
            notes += compared.footnotes
        counts = "; ".join(f"{name}: {count}" for name, count in journal.counts(self.fit).items())
        return JournalTable.of(keys, columns, [*notes, f"{counts}."])

    def plot(self, cells: Table, ax: Any) -> Figure:
        """Draw the cells against the first `by`, or else against the variable."""
        layout, outcome = self.layout, self.fit.design.outcome
        cells = marks.plottable(cells)
        if cells["estimate"].isna().all():
            raise InputError(
                f"The detection limits leave the {self.target.which} undetermined in every cell. "
                "Plot a quantile or a probability within them."
            )
        along, series = (
            (layout.by[0], layout.values) if layout.by else (layout.values, pd.Index([0]))
        )
        titles = self._headings([*layout.asked, *layout.by[1:]])
        places = (
            np.arange(len(cells))
            .reshape(len(self.target.values), len(along), -1, len(series))
            .transpose(0, 2, 3, 1)
            .reshape(len(titles), len(series), len(along))
        )
        named = along.name is None or len(along) < 3 or self._is_named(along.name)
        x = np.arange(len(along)) if named else marks.along_axis(along)
        order = np.argsort(x)
        figure, axes = marks.panels(ax, len(titles), share_y=not layout.asked)
        for axis, title, panel in zip(axes, titles, places, strict=True):
            for place, (value, rows) in enumerate(zip(series, panel, strict=True)):
                name = self.labels.settings({series.name: value}) if series.name else ""
                spots, part = marks.dodged(x[order], place, len(series)), cells.iloc[rows[order]]
                marks.points(axis, spots, part, place, name)
                if layout.by:
                    marks.trace(axis, spots, part["estimate"], place, joined=True)
            if named:
                marks.name_ticks(axis.xaxis, [self.labels.value(along.name, v) for v in along])
            elif len(x) <= 12 and x.dtype.kind == "f":
                axis.set_xticks(x, [marks.plain(one) for one in x])
            if self.target.discrete and outcome.categories is not None:
                marks.name_ticks(axis.yaxis, outcome.categories)
            name = marks.with_unit(self.labels, along.name, along) if along.name else ""
            marks.label(axis, name, self._quantity, title)
        note = f"{self._averaged} Bars are {100 * (1 - self.alpha):g}% confidence intervals."
        return marks.finish(figure, axes, note, own=ax is None)

    def forest(self, compared: Table, reference: Any, kind: str, digits: Any, ax: Any) -> Figure:
        """Draw each pair's comparisons together, one for each value of `by`."""
        layout = self.layout
        words = [self.labels.value(layout.values.name, one) for one in layout.values]
        pairs = [f"{words[a]} vs {words[b]}" for a, b in layout.pairs(reference)[1].T]
        rows = np.arange(len(compared)).reshape(-1, len(pairs)).T.ravel()
        names = list(product(pairs, self._headings(layout.outer)))
        of = self.labels.name(self.fit.design.outcome.name)
        if kind in ("difference", "ratio"):
            of = (
                self._quantity[0].lower() + self._quantity[1:]
                if self._quantity[1] != "("
                else self._quantity
            )
        link = {"difference": "in", "ratio": "of"}.get(kind, "for")
        return marks.forest(
            compared.iloc[rows], names, _NO_EFFECT.get(kind, 1.0),
            f"{_kind_words(kind)} {link} {of}", self.alpha, digits,
            " ".join([self._averaged, *compared.footnotes]), ax,
        )  # fmt: skip

    @property
    def _quantity(self) -> str:
        return self.target.words(self.fit, self.labels)

    @property
    def _averaged(self) -> str:
        held = self.labels.settings(self.layout.held)
        names = self.fit.estimate.sample.clusters.names
        over = (
            f"units of {self.labels.name(names[-1])}"
            if names and self.over == "clusters"
            else self.over
        )
        return f"Averaged over the study's {over}{f', at {held}' * bool(held)}."

    def _is_named(self, name: str) -> bool:
        numeric = self.fit.design.covariates.variables[name].dtype.kind in "iufmM"
        values = self.layout.settings[name]
        return not numeric or any(self.labels.names_value(name, one) for one in values)

    def _headings(self, levels: list[pd.Index]) -> list[str]:
        """Describe each combination of the levels' values."""
        names = [level.name for level in levels]
        return [
            self.labels.settings(dict(zip(names, one, strict=True))) for one in product(*levels)
        ]


def _kind_words(kind: str) -> str:
    return kind.replace("_", " ").capitalize()
