"""A treatment's effect overall and in subgroups, with a test of each interaction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError
from cpmgee.fits.deaths import JoinedFit
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table, index_of
from cpmgee.formats.text import short
from cpmgee.questions.averages.comparisons import Averages
from cpmgee.questions.averages.layout import Layout
from cpmgee.questions.averages.testing import Tests, no_effect
from cpmgee.questions.averages.within import Subgrouping
from cpmgee.questions.predictions.targets import Target, read_target
from cpmgee.questions.slopes import effects
from cpmgee.questions.slopes.wald import joint_tests
from cpmgee.questions.slopes.yardsticks import Yardsticks

#: The heading of the row for everyone.
OVERALL = "Overall"
_COLUMNS = ["estimate", "ci_lower", "ci_upper", "pvalue"]


@dataclass(frozen=True)
class Estimand:
    """The effect that is taken in every subgroup.

    Attributes
    ----------
    arms : pandas.Index
        The values of the treatment, under its name.
    reference
    at : dict
        One value for each covariate that is held.
    kind : str
    target : Target or None
        The quantity that is averaged and compared; None for the model's own effect.
    over : str or None
    """

    arms: pd.Index
    reference: Any
    at: dict[str, Any]
    kind: str
    target: Target | None
    over: str | None

    @classmethod
    def read(
        cls, fit: Fitted, variable: str, reference: Any, at: Any, kind: str | None,
        which: str | None, over: str | None, **asked: Any,
    ) -> Estimand:  # fmt: skip
        """Read the arguments of ``subgroups``, given the fit to everyone."""
        if not (at is None or isinstance(at, Mapping)) or variable in (at or {}):
            raise InputError('at= holds other covariates at one value each, as in {"week": 12}.')
        fit.covariates.check_name(variable)
        if (count := fit.covariates.variables[variable].nunique()) > tidying.MOST_CODES:
            raise InputError(
                f"subgroups compares a few arms, and {variable!r} has {count:,} values. For a "
                "measurement, fit its interaction and use odds_ratios() with at=."
            )
        layout = Layout.of(fit, variable, None, at, Target("mean"))
        reference = (
            layout.reference if reference is None else layout.values[layout.place(reference)]
        )
        own, dying = effects.effect_scale(fit).name, isinstance(fit, JoinedFit)
        kind = (kind or ("difference" if which else "win_odds" if dying else own)).lower()
        target = None
        if which or dying or kind != own:
            target = read_target(fit, which or ("median" if dying else "mean"), **asked)
            if target.column:
                raise InputError("subgroups takes one q or y, and not a list.")
            if target.discrete and kind in ("difference", "ratio"):
                raise InputError(
                    "A discrete quantile has no standard error, so its interactions cannot be "
                    'tested. Compare probabilities, or pass kind="win_odds".'
                )
        elif any(one is not None for one in (over, *asked.values())):
            raise InputError("q, y, discrete and over go with which=.")
        elif unset := [k for k in fit.covariates.partners(variable, False) if k not in layout.held]:
            raise InputError(
                f"The effect of {variable!r} depends on {unset[0]!r}, so say where to take it: "
                f"at={{{unset[0]!r}: ...}}. Or average over it, with which=."
            )
        return cls(layout.values, reference, layout.held, kind, target, over)

    @property
    def others(self) -> list[Any]:
        """The arms that are compared with the reference."""
        return [one for one in self.arms if one != self.reference]

    @property
    def no_effect(self) -> float:
        """What the effect is if the arms are alike."""
        return no_effect(self.kind)

    def averages(self, fit: Fitted, groups: Subgrouping | None) -> Averages:
        """Return the cells of a quantity that is averaged."""
        assert self.target is not None
        within, at = groups and {groups.name: groups.cuts}, {**self.at, self.arms.name: self.arms}
        layout = Layout.of(fit, self.arms.name, None, at, self.target, within)
        return Averages(self.target.view(fit), layout, self.target, self.over)

    def estimates(self, fit: Fitted, groups: Subgrouping | None, alpha: float) -> Table:
        """Return the effects and counts, with the subgroups of one comparison together."""
        if self.target is None:
            table, tests = self._of_model(fit.centred, groups, alpha)
        else:
            averages, asked = self.averages(fit, groups), Tests.read(self.kind, None, alpha)
            table = averages.pairwise(self.reference, asked)
            table = table.iloc[np.arange(len(table)).reshape(-1, len(self.others)).T.ravel()]
            tests = averages.heterogeneity(self.reference, self.kind) if groups else None
        counts, is_reference = self._counts(fit, groups), self.arms == self.reference
        found = table[_COLUMNS].reset_index(drop=True)
        found.insert(0, "n", counts[:, ~is_reference].T.ravel())
        found.insert(1, "n_reference", np.tile(counts[:, is_reference].ravel(), len(self.others)))
        return found.assign(
            p_interaction=np.nan if tests is None else np.repeat(tests, len(counts))
        )

    def _of_model(self, fit: Fitted, groups: Subgrouping | None, alpha: float) -> tuple[Table, Any]:
        """Return the effects on the link's scale, and the Wald tests that they are alike."""
        variable, at = str(self.arms.name), dict(self.at)
        for name in (variable, groups and groups.name):
            if name in fit.covariates.scale_variables:
                raise InputError(
                    f"{name!r} changes the spread, so the {effects.effect_scale(fit).words}s "
                    'cannot be compared. Pass kind="probabilistic_index", or a quantity in which=.'
                )
        if groups:
            at[groups.name] = _one_member_each(fit, groups)
            groups.warn_if_it_changes(fit.members[0].roster)
        changes = {variable: [(self.reference, one) for one in self.others]}
        found = effects.of_changes(fit, changes, at, Yardsticks([fit]))
        table = effects.estimates(fit, found, alpha)
        if not groups:
            return table, None
        rows = fit.covariates.location(np.array([one.design for one in found]))
        gaps = (own[1:] - own[0] for own in np.split(rows, len(self.others)))
        tests = [(f"{variable} x {groups.name}", one, np.zeros(len(one))) for one in gaps]
        return table, joint_tests(fit, tests)["pvalue"].to_numpy()

    def _counts(self, fit: Fitted, groups: Subgrouping | None) -> Array:
        """Return `Roster.counts`, (subgroups, arms). Those of a pooled fit are their mean."""
        shape, each = (len(groups.labels) if groups else 1, len(self.arms)), []
        for roster in (one.roster for one in fit.members):
            cell = tidying.places_among(self.arms, roster.columns[self.arms.name])
            cell += shape[1] * groups.find(roster.columns[groups.name]) if groups else 0
            each.append(roster.counts(cell, shape[0] * shape[1]))
        return np.mean(each, axis=0).round().astype(int).reshape(shape)


@dataclass(frozen=True)
class Analysis:
    """The fit to everyone, and for each way to sort them a fit with its interaction."""

    estimand: Estimand
    overall: Fitted
    models: list[tuple[Subgrouping, Fitted]]

    @cached_property
    def everyone(self) -> Averages | None:
        """The overall cells, if the effect is one between averages."""
        return self.estimand.averages(self.overall, None) if self.estimand.target else None

    def table(self, alpha: float) -> Table:
        """Return every row of one comparison, and then of the next."""
        estimand, keys = self.estimand, [(OVERALL, "")]
        keys += [(groups.name, one) for groups, _ in self.models for one in groups.labels]
        parts = [estimand.estimates(self.overall, None, alpha)]
        parts += [estimand.estimates(fit, groups, alpha) for groups, fit in self.models]
        count = len(estimand.others)
        comparison = np.concatenate([np.arange(len(one)) * count // len(one) for one in parts])
        table = Table(pd.concat(parts).iloc[np.argsort(comparison, kind="stable")])
        names = [f"{short(one)} vs {short(estimand.reference)}" for one in estimand.others]
        table.index = index_of([(name, *key) for name in names for key in keys])
        table.index.names = ["comparison", "variable", "subgroup"]
        table.footnotes = parts[0].footnotes
        return table if count > 1 else table.droplevel(0)


def _one_member_each(fit: Fitted, groups: Subgrouping) -> list[Any]:
    """Return a value of the subgroups' variable that lies in each of them."""
    if groups.cuts is None:
        return list(groups.labels)
    column = fit.covariates.variables[groups.name]
    return list(column.groupby(groups.find(column)).min())
