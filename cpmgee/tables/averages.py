"""Population averages and their comparisons, as a journal's table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.exceptions import InputError, quoted
from cpmgee.fits.gee import Fit
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table, noted
from cpmgee.formats.text import heading, interval, level_words, of_estimates, p_value
from cpmgee.questions.averages.comparisons import Averages
from cpmgee.questions.averages.testing import Tests
from cpmgee.questions.checks import cluster_size
from cpmgee.questions.observed import Observed
from cpmgee.tables import effects as journal
from cpmgee.tables.labels import Labels, listed, statistic_of


def level_of(tests: Tests) -> str:
    """Name the intervals of some comparisons."""
    return f"{'one-sided ' if tests.side else ''}{level_words(tests.alpha)}"


def _title(tests: Tests) -> str:
    return f"{heading(tests.kind)} ({level_of(tests)})"


def _written(table: Table, digits: int, ratio: bool = False) -> list[str]:
    return [row.get("bound") or interval(row, digits, ratio) for _, row in table.iterrows()]


@dataclass(frozen=True)
class Display:
    """What a `Marginal` is of, with the labels and the level at which to show it."""

    averages: Averages
    labels: Labels
    alpha: float

    def table(
        self, cells: Table | None, compared: Table | None, reference: Any, tests: Tests, digits: Any
    ) -> JournalTable:
        """Set each cell, if they are given, beside its comparison with the reference.

        ``digits`` has the decimals of the cells, and those of the comparisons.
        """
        layout = self.averages.layout
        names = [self.labels.value(layout.values.name, one) for one in layout.values]
        headings = self.headings(layout.outer)
        keys = list(product(headings, names if layout.values.name else [""]))
        if not layout.outer:
            keys = [(self.labels.name(layout.values.name or "Average"), name) for _, name in keys]
        columns, notes = {}, [self.averaged]
        if cells is not None:
            title = self.labels.quantity(self.averages.fit, self.averages.target, self.level)
            columns[title] = _written(cells, digits[0])
        if compared is not None:
            others = np.tile(np.arange(len(names)) != layout.place(reference), len(headings))
            effects, pvalues = np.full((2, len(keys)), [["Reference"], [""]], dtype=object)
            effects[others] = _written(compared, digits[1], tests.is_ratio)
            pvalues[others] = list(map(p_value, compared["pvalue"]))
            columns |= {_title(tests): list(effects), "P": list(pvalues)}
            notes += compared.footnotes
        return JournalTable.of(keys, columns, [*notes, self._totals])

    def wide_table(
        self, cells: Table | None, compared: Table | None, reference: Any, tests: Tests, digits: Any
    ) -> JournalTable:
        """Do the same with a column for each arm, and the number observed beside each cell."""
        layout, target = self.averages.layout, self.averages.target
        arms = [self.labels.arm(layout.values.name, one) for one in layout.values]
        if len(set(arms)) < len(arms):
            raise InputError(f"Two columns would have one heading: {quoted(arms)}. Change a label.")
        counts, note = self._observed()
        counted = "n, all levels" if target.scale and target.column else "n"
        columns: dict[Any, list[str]] = {}
        for place, arm in enumerate(arms):
            columns[arm, counted] = [f"{one:,}" for one in counts[place :: len(arms)]]
            if cells is not None:
                title = f"{statistic_of(target)} ({self.level})"
                columns[arm, title] = _written(cells.iloc[place :: len(arms)], digits[0])
        if compared is not None:
            base = arms.pop(layout.place(reference))
            for place, arm in enumerate(arms):
                own = compared.iloc[place :: len(arms)]
                columns[f"{arm} vs {base}", _title(tests)] = _written(
                    own, digits[1], tests.is_ratio
                )
                columns[f"{arm} vs {base}", "P"] = list(map(p_value, own["pvalue"]))
        notes = [self.averaged, *(() if compared is None else compared.footnotes)]
        return JournalTable.of(self._wide_rows(), columns, [note, *notes, self._totals])

    @property
    def level(self) -> str:
        """The name of the cells' intervals."""
        return level_words(self.alpha)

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

    @property
    def _totals(self) -> str:
        return journal.totals(self.averages.fit, self.labels)

    def _wide_rows(self) -> list[tuple[str, str]]:
        """Head the rows by what they are of, and list the last thing that varies under that."""
        fit, layout, target = self.averages.fit, self.averages.layout, self.averages.target
        subject = self.labels.subject(fit, target)
        texts = [self.headings([level]) for level in layout.outer]
        if target.column:
            own = [replace(target.at_one(k), column=None) for k in range(len(target.values))]
            subject, place = self.labels.name(fit.outcome.name), len(layout.within)
            if target.which == "quantile":
                texts[place] = list(map(statistic_of, own))
            elif target.which == "level":
                texts[place] = [self.labels.value(fit.outcome.name, v) for v in layout.asked[0]]
            else:
                texts[place] = [self.labels.subject(fit, one) for one in own]
                subject = "" if layout.by else subject
        rows = ((subject, *one) if one else (subject, "") for one in product(*texts))
        return [(", ".join(filter(None, heads)), last) for *heads, last in rows]

    def _observed(self) -> tuple[Array, str]:
        """Return the number observed in each cell, and what that counts."""
        fit, layout, target = self.averages.fit, self.averages.layout, self.averages.target
        seen = Observed.of(fit)
        cell, reaches = seen.cells(layout)
        subgroups, asked, settings = self.averages.shape
        counts = np.tile(seen.counts(cell, subgroups * settings).reshape(subgroups, -1), asked)
        units = self.labels.members(seen.roster)
        note = f"n is the number of {units} in the study with an outcome observed"
        if reaches:
            note += f" at that {self.labels.nearness(reaches)}"
        if len(fit.members) > 1:
            note += ", and not imputed"
        return counts.ravel(), f"{note}{', so it leaves out the dead' if target.death else ''}."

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

    def noted(self, table: Table, what: str) -> Table:
        """Say first among a table's footnotes what it holds, and of whom."""
        return noted(table, f"{of_estimates(what, self.alpha)} {self.averaged}")

    def comparison(self, tests: Tests) -> str:
        """Name the comparisons."""
        return self.labels.comparison(self.averages.fit, self.averages.target, tests.kind)

    def headings(self, levels: list[pd.Index]) -> list[str]:
        """Describe each combination of the levels' values."""
        names = [level.name for level in levels]
        return [
            self.labels.settings(dict(zip(names, one, strict=True))) for one in product(*levels)
        ]
