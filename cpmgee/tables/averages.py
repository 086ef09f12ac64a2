"""Population averages and their comparisons, as a journal's table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.fits.gee import Fit
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table
from cpmgee.formats.text import heading, interval, level_words, p_value
from cpmgee.questions.averages.comparisons import Averages
from cpmgee.questions.averages.testing import Tests
from cpmgee.questions.checks import cluster_size
from cpmgee.tables import effects as journal
from cpmgee.tables.labels import Labels, listed


def level_of(tests: Tests) -> str:
    """Name the intervals of some comparisons."""
    return f"{'one-sided ' if tests.side else ''}{level_words(tests.alpha)}"


@dataclass(frozen=True)
class Display:
    """What a `Marginal` is of, with the labels and the level at which to show it."""

    averages: Averages
    labels: Labels
    alpha: float

    def table(
        self, cells: Table | None, compared: Table | None, reference: Any, tests: Tests, digits: int
    ) -> JournalTable:
        """Set each cell, if they are given, beside its comparison with the reference."""
        layout, level = self.averages.layout, f"({level_words(self.alpha)})"
        names = [self.labels.value(layout.values.name, one) for one in layout.values]
        headings = self.headings(layout.outer)
        keys = list(product(headings, names if layout.values.name else [""]))
        if not layout.outer:
            keys = [(self.labels.name(layout.values.name or "Average"), name) for _, name in keys]
        columns, notes = {}, [self.averaged]
        if cells is not None:
            shown = [row.get("bound") or interval(row, digits) for _, row in cells.iterrows()]
            columns[f"{self.quantity} {level}"] = shown
        if compared is not None:
            others = np.tile(np.arange(len(names)) != layout.place(reference), len(headings))
            effects, pvalues = np.full((2, len(keys)), [["Reference"], [""]], dtype=object)
            effects[others] = [interval(row, digits) for _, row in compared.iterrows()]
            pvalues[others] = list(map(p_value, compared["pvalue"]))
            columns |= {
                f"{heading(tests.kind)} ({level_of(tests)})": list(effects),
                "P": list(pvalues),
            }
            notes += compared.footnotes
        counts = "; ".join(
            f"{name}: {count}" for name, count in journal.counts(self.averages.fit).items()
        )
        return JournalTable.of(keys, columns, [*notes, f"{counts}."])

    @property
    def quantity(self) -> str:
        """The name of what is averaged."""
        return self.labels.quantity(self.averages.fit, self.averages.target)

    @property
    def averaged(self) -> str:
        """Whom it is averaged over."""
        layout = self.averages.layout
        given = [one.name for one in (layout.values, *layout.by) if one.name is not None]
        notes, first = (
            [self.labels.population(self.averages.whom, given, layout.held)],
            self.averages.fit.members[0],
        )
        if layout.within:
            notes += self._subgroup_notes()
        if isinstance(first, Fit) and first.estimate.estimator.uses_correlation:
            notes += [one.text for one in cluster_size.cautions(first)]
        return " ".join([*notes, *self.averages.fit.footnotes])

    def _subgroup_notes(self) -> Iterator[str]:
        """Say how large the subgroups are, and what the model assumes of them."""
        layout, name = self.averages.layout, self.labels.name
        spans = (sorted({min(own), max(own)}) for own in self.averages.sizes.T)
        sizes = (" to ".join(f"{one:,}" for one in own) for own in spans)
        each = zip(self.headings(layout.subgroups), sizes, strict=True)
        listing = "; ".join(f"{words}: {size}" for words, size in each)
        yield f"Each subgroup is averaged over its own members ({listing})."
        if (variable := layout.values.name) is not None:
            covariates = self.averages.fit.covariates
            partners = covariates.partners(variable, spread=False)
            if alike := [name(one.name) for one in layout.within if one.name not in partners]:
                yield (
                    f"The model has no interaction of {name(variable)} with {listed(alike)}, so "
                    "it assumes one effect in all the subgroups, on the link's scale."
                )

    def noted(self, table: Table) -> Table:
        """Put that first among a table's footnotes."""
        table.footnotes = (self.averaged, *table.footnotes)
        return table

    def headings(self, levels: list[pd.Index]) -> list[str]:
        """Describe each combination of the levels' values."""
        names = [level.name for level in levels]
        return [
            self.labels.settings(dict(zip(names, one, strict=True))) for one in product(*levels)
        ]
