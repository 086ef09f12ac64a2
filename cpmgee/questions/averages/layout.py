"""The cells of a marginal table: which covariates are set, to what, and under which labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.covariates import Covariates
from cpmgee.exceptions import InputError, quoted
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.text import short
from cpmgee.questions.averages.within import Subgrouping, read_subgroups
from cpmgee.questions.ordering import in_order
from cpmgee.questions.predictions.targets import Target

#: A numeric covariate with more values than this needs some to be chosen.
_FEW_VALUES = 20


@dataclass(frozen=True)
class Layout:
    """A grid of cells, in which the variable compared varies fastest.

    Attributes
    ----------
    values : pandas.Index
        The values of that variable, under its name; one unnamed label if there is none.
    reference
        The one with which the others are compared, unless another is chosen.
    by : list of pandas.Index
        The values of the other covariates that vary.
    asked : list of pandas.Index
        The values of q or y, if a list of them was given.
    held : dict
        The covariates that are set to one value.
    settings : pandas.DataFrame
        A row for each combination of the covariates.
    within : list of Subgrouping
        The subgroups, each of which has all those cells.
    """

    values: pd.Index
    reference: Any
    by: list[pd.Index]
    asked: list[pd.Index]
    held: dict[str, Any]
    settings: pd.DataFrame
    within: list[Subgrouping]

    @classmethod
    def of(
        cls, fit: Fitted, variable: str | None, by: Any, at: Any, target: Target, within: Any = None
    ) -> Layout:
        """Read the arguments of ``marginal``."""
        covariates = fit.covariates
        by = [] if by is None else [by] if isinstance(by, str) else list(by)
        names = [*by, *([] if variable is None else [variable])]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(
                "The variable is one name, and by is another or a list of others; they are "
                f"{variable!r} and {by!r}."
            )
        for name in names:
            covariates.check_name(name)
        at = _read_at(covariates, names, at)
        held = {name: value for name, value in at.items() if name not in names}
        if several := [name for name, value in held.items() if np.ndim(value)]:
            raise InputError(f"at= gives several values for {several[0]!r}. Name it in by= too.")
        axes = [_axis(fit, name, at) for name in names]
        groups = [Subgrouping.of(fit, *one) for one in read_subgroups(within, "within").items()]
        if both := [one.name for one in groups if one.name in [*names, *held]]:
            raise InputError(
                f"{both[0]!r} cannot both be set and name the subgroups. To average over those who "
                "have one value of it, pass their rows as population=."
            )
        check_size(fit, prod(map(len, [*axes, target.values, *(one.labels for one in groups)])))
        grid = covariates.grid({**held, **{axis.name: axis for axis in axes}})
        values = pd.Index(["average"]) if variable is None else axes.pop()
        usual = variable is not None and covariates.is_discrete(variable)
        reference = covariates.reference(str(variable)) if usual else values[0]
        return cls(
            values,
            reference if reference in values else values[0],
            axes,
            [pd.Index(np.asarray(target.shown(fit.outcome)), name=target.column)]
            if target.column
            else [],
            {name: grid[name].iloc[0] for name in held},
            grid[[*held, *names]],
            groups,
        )

    @property
    def outer(self) -> list[pd.Index]:
        """The levels of the index that come before the variable."""
        return [*self.subgroups, *self.asked, *self.by]

    @property
    def subgroups(self) -> list[pd.Index]:
        """The first of those, which name the subgroups."""
        return [one.labels for one in self.within]

    @property
    def panels(self) -> int:
        """The number of their combinations."""
        return int(np.prod([len(level) for level in self.outer]))

    def index(self, last: pd.Index | None = None) -> pd.Index:
        """Return the index of the cells, or that with other labels in place of the variable's."""
        if last is None and self.values.name is None and self.outer:
            return crossed(self.outer)
        return crossed([*self.outer, self.values if last is None else last])

    def place(self, value: Any) -> int:
        """Return where a value stands among the variable's."""
        if (place := _find(self.values, value)) < 0:
            raise InputError(
                f"The reference {value!r} is not among the values of {self.values.name!r}: "
                f"{quoted(self.values, 12)}."
            )
        return place

    def pairs(self, reference: Any) -> tuple[list[str], Array]:
        """Return the names of m pairs, and the places of their two values, (2, m)."""
        if (count := len(self.values)) < 2:
            also = " To compare the subgroups themselves, use contrast()." if self.within else ""
            raise InputError(
                f"There is nothing to compare: name a variable with several values.{also}"
            )
        places = [(later, earlier) for earlier, later in combinations(range(count), 2)]
        if reference is not None:
            base = self.place(reference)
            places = [(other, base) for other in range(count) if other != base]
        words = list(map(short, self.values))
        words = words if len(set(words)) == count else list(map(str, self.values))
        return [f"{words[a]} vs {words[b]}" for a, b in places], np.array(places).T

    def weights(self, contrasts: Any) -> tuple[Array, pd.Index]:
        """Return the weights of named contrasts on all the cells, and their index."""
        every = contrasts.values() if isinstance(contrasts, Mapping) else []
        if not (every and all(isinstance(one, Mapping) for one in every)):
            raise InputError(
                "contrast takes a dict of names, each with a dict of cells and weights, such as "
                '{"b against a": {("b", 12): 1, ("a", 12): -1}}.'
            )
        weights = np.zeros((len(contrasts), prod(map(len, self.subgroups)) * len(self.settings)))
        for row, (name, cells) in zip(weights, contrasts.items(), strict=True):
            for cell, weight in cells.items():
                if not (isinstance(weight, Real) and np.isfinite(float(weight))):
                    raise InputError(f"In {name!r}, the weight of {cell!r} is not a number.")
                row[self._cell(cell)] += float(weight)
            if not row.any():
                raise InputError(f"Every weight of {name!r} is 0.")
        copies = np.eye(len(self.asked[0]) if self.asked else 1)
        names = pd.Index(list(contrasts), name="contrast", tupleize_cols=False)
        by_subgroup = weights.reshape(len(contrasts), -1, len(self.settings))
        # Each value of q or y has its own copy of every contrast.
        repeated = np.einsum("ab,cgs->acgbs", copies, by_subgroup)
        return repeated.reshape(len(copies) * len(names), -1), crossed([*self.asked, names])

    def _cell(self, cell: Any) -> int:
        """Return the place of a key (value, by, subgroup) among the cells of one q or y."""
        key = cell if isinstance(cell, tuple) else (cell,)
        variable = [] if self.values.name is None else [self.values]
        axes = [*variable, *self.by, *self.subgroups]
        places = {axis.name: _find(axis, value) for axis, value in zip(axes, key, strict=False)}
        if len(key) != len(axes) or min(places.values(), default=-1) < 0:
            known = "; ".join(f"{axis.name} is one of {quoted(axis, 8)}" for axis in axes)
            order = ", ".join(str(axis.name) for axis in axes)
            raise InputError(f"There is no cell {cell!r}. A cell is ({order}), where {known}.")
        axes = [*self.subgroups, *self.by, *variable]
        return int(np.ravel_multi_index([places[one.name] for one in axes], list(map(len, axes))))


def _read_at(covariates: Covariates, names: list[str], at: Any) -> dict[str, Any]:
    """Return ``at`` as a dict. Bare values are for the one covariate that can be meant."""
    if at is None or isinstance(at, Mapping):
        return dict(at or {})
    numeric = [name for name in names if not covariates.is_discrete(name)]
    if len(numeric) > 1:
        numeric = [name for name in numeric if not covariates.is_indicator(name)]
    if len(numeric) != 1:
        raise InputError('Say which covariate the values in at= are for: at={"week": [0, 8]}.')
    return {numeric[0]: at}


def _axis(fit: Fitted, name: str, at: Mapping[str, Any]) -> pd.Index:
    covariates = fit.covariates
    if name not in at:
        count = covariates.variables[name].nunique()
        if not covariates.is_discrete(name) and count > _FEW_VALUES:
            raise InputError(f"{name!r} has {count:,} values. Choose some: at={{{name!r}: [...]}}.")
    given = at[name] if name in at else in_order(fit, name)
    axis = pd.Index(covariates.grid({name: given})[name])
    axis = pd.Index(np.asarray(axis), name=name) if isinstance(axis, pd.CategoricalIndex) else axis
    if not len(axis) or axis.hasnans or not axis.is_unique:
        raise InputError(f"at= needs distinct values for {name!r}, none missing; it has {given!r}.")
    return axis


def _find(axis: pd.Index, value: Any) -> int:
    """Return the place of a value, or -1. A number stands for days among durations."""
    if axis.dtype.kind == "m" and isinstance(value, Real):
        value = pd.Timedelta(days=value)
    return int(tidying.find_labels(axis, pd.Index([value], tupleize_cols=False))[0])


def crossed(levels: list[pd.Index]) -> pd.Index:
    """Cross some levels, keeping each in its own order so that the index counts as sorted."""
    if len(levels) == 1:
        return levels[0]
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    return pd.MultiIndex(levels, codes, names=[level.name for level in levels])


def check_size(fit: Fitted, count: int) -> None:
    """Refuse more estimates than there is room to linearise."""
    length = max(len(one.support.low) + len(one.design.group_labels) for one in fit.members)
    advice = "Ask for fewer values, or compare each with a reference."
    limits.MARGINAL_ROWS.check(count, "The marginal table", advice)
    limits.MARGINAL_CELLS.check(count * length, "The marginal table", advice)
