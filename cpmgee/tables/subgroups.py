"""A subgroup analysis in words, and as a journal's table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpmgee.fits.protocol import Fitted
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table
from cpmgee.formats.text import heading, interval, level_words, p_value
from cpmgee.questions.slopes import effects
from cpmgee.questions.subgroups import OVERALL, Analysis
from cpmgee.tables.averages import Display
from cpmgee.tables.labels import Labels, listed


@dataclass(frozen=True)
class Shown:
    """A subgroup analysis with its numbers, and the labels under which to show them."""

    analysis: Analysis
    numbers: Table
    labels: Labels
    alpha: float

    @property
    def what(self) -> str:
        """The name of the effect, with what it is of."""
        fit, estimand = self.analysis.overall, self.analysis.estimand
        if estimand.target is None:
            return heading(estimand.kind)
        return self.labels.comparison(fit, estimand.target, estimand.kind)

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The heading and the subgroup of each row of one comparison."""
        found = [(self.labels.name(OVERALL), "")]
        for groups, _ in self.analysis.models:
            name = groups.name
            found += [(self.labels.name(name), self.labels.value(name, k)) for k in groups.labels]
        return found

    def comparisons(self) -> Iterator[tuple[str, str, pd.DataFrame]]:
        """Yield each arm's name with the reference's, and their rows. A test stands once."""
        estimand, count = self.analysis.estimand, len(self.rows)
        name = estimand.arms.name
        for place, arm in enumerate(estimand.others):
            own = pd.DataFrame(self.numbers.iloc[place * count : (place + 1) * count])
            again = own.index.get_level_values("variable").duplicated()
            tests = list(map(p_value, np.where(again, np.nan, own["p_interaction"])))
            arms = self.labels.arm(name, arm), self.labels.arm(name, estimand.reference)
            yield *arms, own.assign(p_interaction=tests)

    def table(self, digits: int) -> JournalTable:
        """Return a row for each subgroup, and a group of columns for each comparison."""
        estimand, columns = self.analysis.estimand, {}
        title = f"{heading(estimand.kind)} ({level_words(self.alpha)})"
        comparisons = list(self.comparisons())
        for arm, reference, own in comparisons:
            columns[reference, "n"] = [f"{one:,}" for one in own["n_reference"]]
            columns[arm, "n"] = [f"{one:,}" for one in own["n"]]
        for arm, reference, own in comparisons:
            written = [interval(row, digits, estimand.no_effect == 1) for _, row in own.iterrows()]
            columns[f"{arm} vs {reference}", title] = written
            columns[f"{arm} vs {reference}", "P for interaction"] = list(own["p_interaction"])
        notes = [] if estimand.target is None else [f"{self.what}."]
        return JournalTable.of(self.rows, columns, [*notes, *self.notes()])

    def notes(self) -> Iterator[str]:
        """Say what the effects are, whom they describe, and how they were found."""
        analysis, labels = self.analysis, self.labels
        fit, estimand = analysis.overall, analysis.estimand
        if analysis.everyone:
            yield Display(analysis.everyone, labels, self.alpha).averaged
            yield "Each subgroup is averaged over its own members."
            yield from self.numbers.footnotes
        else:
            yield from _of_model(fit, str(estimand.arms.name), estimand.at, labels)
        members = labels.members(fit.members[0].roster)
        yield (
            "Each variable has a model of its own, with its interaction with "
            f"{labels.name(estimand.arms.name)}. P for interaction tests for one "
            f"{heading(estimand.kind).lower()} in all its subgroups, with no allowance for the "
            f"number of tests. n counts {members}."
        )
        used = len(fit.members[0].design.rows)
        for groups, own in analysis.models:
            name = labels.name(groups.name)
            if lost := used - len(own.members[0].design.rows):
                rows = labels.counted("Observations")
                yield f"The subgroups of {name} leave out {lost:,} {rows} in which it is missing."
            if not all(one.converged for one in own.members):
                yield f"The model for {name} did not converge, so its rows are not reliable."


def _of_model(
    fit: Fitted, variable: str, at: Mapping[str, object], labels: Labels
) -> Iterator[str]:
    """Say how to read the model's own effects."""
    yield effects.direction(fit, labels.name(fit.outcome.name))
    if at:
        yield f"They are taken at {labels.settings(at)}."
    if others := [labels.name(k) for k in fit.covariates.variables if k not in [variable, *at]]:
        yield f"They are adjusted for {listed(others)}."
    if spread := [name for name in fit.covariates.scale_variables if name not in at]:
        typical = {name: fit.covariates.typical(name) for name in spread}
        yield f"They depend on the spread, which is that at {labels.settings(typical)}."
    yield from fit.footnotes
