"""A grid of population averages, pooled over a fit's members, and the comparisons between them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.exceptions import InputError, check_choice
from cpmgee.fits.protocol import Fitted, Member
from cpmgee.formats.table import Table
from cpmgee.inference import multiplicity, rubin
from cpmgee.inference.discrete import of_levels
from cpmgee.inference.estimates import AS_IS, LOG, LOGIT, Scale
from cpmgee.inference.quantities import Quantile
from cpmgee.questions.averages.cells import Cells, Linearised, pooled
from cpmgee.questions.averages.layout import Layout, check_size
from cpmgee.questions.averages.other_patients import OtherPatients
from cpmgee.questions.averages.population import Population
from cpmgee.questions.averages.study import Study
from cpmgee.questions.averages.testing import Tests
from cpmgee.questions.predictions import at_rows
from cpmgee.questions.predictions.contrasts import refuse_labels, warn_of_gaps
from cpmgee.questions.predictions.targets import Target
from cpmgee.questions.slopes.effects import effect_scale

_WIN_ODDS = (
    "A win is the higher outcome, and a tie is half a win. So win odds over 1 mean higher outcomes "
    "than under the value compared with."
)

_MARGINAL_ODDS = (
    "The odds ratios are those of the averaged probabilities. They compare populations, and not "
    "patients who have the same covariates."
)


class _Kind(NamedTuple):
    """A kind of comparison: on its ``scale``, ``sign`` times a difference of the cells.

    The cells are first put on the scale ``of_cells``. One of ``ranks`` is the logit of the
    probabilistic index instead.
    """

    scale: Scale = AS_IS
    of_cells: Scale = AS_IS
    sign: int = 1
    ranks: bool = False


_OF_RANKS = {"probabilistic_index": _Kind(LOGIT, ranks=True), "win_odds": _Kind(LOG, ranks=True)}


class Averages:
    """A quantity in each cell of a layout, averaged over a population."""

    def __init__(
        self, fit: Fitted, layout: Layout, target: Target, over: str | None,
        others: OtherPatients | None = None,
    ) -> None:  # fmt: skip
        self.fit, self.layout, self.target = fit, layout, target
        each = [_populations(one, layout, over, others) for one in fit.members]
        self._cells = [
            Cells(member, parts, layout.settings, target)
            for member, (_, parts) in zip(fit.members, each, strict=True)
        ]
        #: The cells stand in the order of an array of this shape: (subgroups, q or y, settings).
        self.shape = self._cells[0].shape
        self.whom = each[0][0].whom
        #: How many each subgroup has in each data set, (members, subgroups).
        self.sizes = np.array([[one.whom.size for one in parts] for _, parts in each])

    def table(self, alpha: float) -> Table:
        """Return every cell, with its own interval."""
        options.check_fraction("alpha", alpha)
        answers = [one.answer(alpha, warn=one is self._cells[0]) for one in self._cells]
        columns = at_rows.reported(self.fit, self.target, answers, alpha)
        return Table(self.target.decoded(self.fit, columns), self.layout.index())

    def pairwise(self, reference: Any, tests: Tests) -> Table:
        """Compare the variable's values with each other, or with one, in each panel."""
        chosen, (index, pairs) = self._kind(tests.kind, pairs=True), self._pairs(reference)
        if chosen.ranks:
            found = self._indices(pairs)
            table = tests.table(pooled(found, "comparison"), chosen.scale, index)
            table.footnotes += (_WIN_ODDS,) if chosen.scale is LOG else ()
            return table
        if self.target.discrete:
            return self._of_levels(pairs, chosen, index, tests)
        return self._combined(self._differences(pairs), chosen, index, tests)

    def heterogeneity(self, reference: Any, kind: str) -> Array:
        """Return for each comparison the p-value of its being the same in every panel."""
        chosen, pairs = self._kind(kind, pairs=True), self._pairs(reference)[1]
        if chosen.ranks:
            found = self._indices(pairs)
        else:
            found = [one.combined(self._differences(pairs), chosen.of_cells) for one in self._cells]
        rows = np.eye(len(pairs)).reshape(self.layout.panels, -1, len(pairs)).swapaxes(0, 1)
        gaps = ([one.combined(own[1:] - own[0]).estimates() for one in found] for own in rows)
        return np.array([rubin.all_zero(each).pvalue for each in gaps])

    def contrast(self, contrasts: Any, tests: Tests) -> Table:
        """Estimate named sums of the cells."""
        chosen = self._kind(tests.kind, pairs=False)
        if self.target.discrete:
            raise InputError(
                "A discrete quantile has no standard error, so only pairwise() can compare them. "
                "Contrast probabilities, or pass discrete=False to marginal()."
            )
        weights, index = self.layout.weights(contrasts)
        check_size(self.fit, len(index))
        return self._combined(weights, chosen, index, tests)

    def _pairs(self, reference: Any) -> tuple[pd.Index, list[tuple[int, int]]]:
        """Return the labels of the comparisons, and the two cells of each."""
        layout = self.layout
        names, (later, earlier) = layout.pairs(reference)
        index = layout.index(pd.Index(names, name="comparison"))
        check_size(self.fit, len(index))
        starts = np.repeat(np.arange(layout.panels) * len(layout.values), len(names))
        later, earlier = (starts + np.tile(one, layout.panels) for one in (later, earlier))
        return index, list(zip(later.tolist(), earlier.tolist(), strict=True))

    def _differences(self, pairs: list[tuple[int, int]]) -> Array:
        later, earlier = np.eye(int(np.prod(self.shape)))[np.transpose(pairs)]
        return later - earlier

    def _indices(self, pairs: list[tuple[int, int]]) -> list[Linearised]:
        if self.target.column:
            raise InputError("The probabilistic index has no q or y. Give one, not a list.")
        return [one.probabilistic_index(pairs) for one in self._cells]

    def _kind(self, name: str, pairs: bool) -> _Kind:
        scale, linear = effect_scale(self.fit), self.target.which == "linear"
        ratios = ["odds_ratio", "hazard_ratio", "reverse_hazard_ratio"]
        known = ["difference", "ratio", *ratios, *(_OF_RANKS if pairs else ())]
        if (name := check_choice("kind", name, known)) in _OF_RANKS:
            return _OF_RANKS[name]
        own = f'kind="{scale.name if scale.sign else "difference"}"'
        if name == "odds_ratio" and self.target.is_probability:
            return _Kind(LOG, LOGIT)
        if name in ratios and not linear:
            also = ', or a probability such as which="cdf"' if name == "odds_ratio" else ""
            raise InputError(
                f'kind="{name}" compares linear predictors. Pass which="linear"{also}.'
            )
        if linear and name not in ("difference", scale.name):
            link = self.fit.link.name
            raise InputError(f"Linear predictors under the {link} link have no {name}. Use {own}.")
        covariates, varied = self.fit.covariates, [self.layout.values.name]
        varied += [] if pairs else [one.name for one in (*self.layout.by, *self.layout.subgroups)]
        if linear and any(map(covariates.is_strata, varied)):
            raise InputError(
                "Each stratum has a latent scale of its own, so their linear predictors cannot be "
                "compared. Compare means, quantiles or probabilities."
            )
        if name in ratios and covariates.scale_variables:
            raise InputError(
                f"With a scale term, a difference of linear predictors is no log {name}. Use "
                'odds_ratios(), or kind="probabilistic_index".'
            )
        if name in ratios:
            return _Kind(LOG, sign=scale.sign)
        refuse_labels(self.fit, self.target)
        return _Kind(LOG, LOG) if name == "ratio" else _Kind()

    def _combined(
        self,
        weights: Array,
        kind: _Kind,
        index: pd.Index,
        tests: Tests,
    ) -> Table:
        found = [one.combined(kind.sign * weights, kind.of_cells) for one in self._cells]
        table = tests.table(pooled(found, "comparison"), kind.scale, index)
        cells = np.sum([one.linearised[0] for one in self._cells], axis=0)
        warn_of_gaps(self.target, np.where(weights != 0, cells, 0.0).sum(axis=1), table)
        if kind.of_cells is LOGIT:
            table.footnotes = (_MARGINAL_ODDS, *table.footnotes)
        return table

    def _of_levels(
        self, pairs: list[tuple[int, int]], kind: _Kind, index: pd.Index, tests: Tests
    ) -> Table:
        """Compare discrete quantiles, whose correlation is not known."""
        if tests.side or tests.margin is not None:
            raise InputError(
                "A discrete quantile has no standard error, and so no one-sided test or margin. "
                "Hold its two-sided interval against the margin, or compare probabilities."
            )
        tests = replace(tests, adjust="bonferroni") if tests.adjust == "max-t" else tests
        adjust, alpha = tests.adjust, tests.alpha
        (cells,), rows, known = self._cells, [], []
        for first, second in (map(cells.quantity, pair) for pair in pairs):
            assert isinstance(first, Quantile) and isinstance(second, Quantile)
            rows.append(
                of_levels(first, second, kind.scale is LOG, alpha / len(pairs) if adjust else alpha)
            )
            known.append(first.estimate[0] + second.estimate[0])
        table = Table(pd.concat(map(pd.DataFrame, rows)).set_axis(index))
        warn_of_gaps(self.target, np.array(known), table)
        if adjust:
            table["pvalue"] = multiplicity.stepped(table["pvalue"].to_numpy(), adjust)
        table.footnotes = tuple(tests.family_note(len(pairs)))
        return table


def _populations(
    fit: Member, layout: Layout, over: str | None, others: OtherPatients | None
) -> tuple[Population, list[Population]]:
    """Return the whole population, and each subgroup of it."""
    study, to_set = Study(fit), list(layout.settings)
    whole = others.population(study, over, to_set) if others else study.population(over, to_set)
    if not layout.within:
        return whole, [whole]
    for one in layout.within:
        one.warn_if_it_changes(study.roster)
    places, parts = np.array([one.find(whole.columns[one.name]) for one in layout.within]).T, []
    for wanted in np.ndindex(*map(len, layout.subgroups)):
        if not (chosen := (places == wanted).all(axis=1)).any():
            named = zip(layout.subgroups, wanted, strict=True)
            raise InputError(
                f"Nobody is in the subgroup {', '.join(f'{k.name} {k[at]}' for k, at in named)}. "
                "Use fewer or wider subgroups."
            )
        parts.append(whole.subgroup(chosen))
    return whole, parts
