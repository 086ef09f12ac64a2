"""Inverse-probability weights for dropout that depends on what was seen before it."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.evaluation import Scope, evaluate
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula, caller_names
from cpmgee.design.frame import Frame
from cpmgee.design.grouping import read_times
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.formats.table import Table
from cpmgee.model import CPMGEE


@dataclass(frozen=True, repr=False)
class DropoutWeights:
    """The result of `dropout_weights`. Print it to see the weights' range.

    Attributes
    ----------
    data : pandas.DataFrame
        A row for every planned visit of every cluster, in order, with the weights in a column.
    weights : pandas.Series
        That column: 0 at a missed visit, and otherwise one over the probability of having
        stayed so long.
    model : statsmodels LogitResults
        The logistic regression of staying, at each visit, among those not yet gone.
    table : Table
        For each visit: the rows observed, the dropouts, and the weights' range.
    """

    data: pd.DataFrame
    weights: pd.Series
    model: Any
    table: Table

    def __repr__(self) -> str:
        used = self.weights[self.weights > 0]
        return (
            f"Dropout weights from {used.min():.3g} to {used.max():.3g}, on {len(used):,} of "
            f"{len(self.weights):,} planned visits\n{self.table.as_text()}"
        )


def dropout_weights(
    formula: str,
    data: Any,
    *,
    groups: str,
    time: str,
    visits: Sequence[Any] | None = None,
    name: str = "weight",
    eval_env: int | Mapping[str, Any] = 0,
) -> DropoutWeights:
    """Build inverse-probability weights from a logistic model of staying in the study.

    A cluster has dropped out once no later visit has an outcome. A visit that is missed
    before that gets weight 0, and is taken to be missed completely at random.

    Parameters
    ----------
    formula : str
        The outcome, then what staying depends on: ``"y ~ lag(y) + arm + C(visit)"``.
        ``lag(...)`` is its argument's value at the last visit that had an outcome. The model
        always has a constant.
    data : DataFrame or dict
        The visits. A missed one may be absent, or have a missing outcome. It is never changed.
    groups, time : str
        The columns with the cluster and the planned visit.
    visits : list, optional
        The planned visits. By default, every distinct time.
    name : str
        The name of the new column.
    eval_env : int or dict
        As for `cpmgee`.

    Returns
    -------
    DropoutWeights
        Fit its ``data`` with ``weights=name``. In the rows that it adds, a column is filled if
        it is constant within every cluster, or within every visit, and is missing otherwise.
    """
    parsed, frame = Formula.parse(formula), Frame(data)
    outcome = expression(parsed.outcome).bare
    if outcome is None:
        raise InputError(
            "The left side must be the outcome's column, whose gaps mark missed visits; it is "
            f"{parsed.outcome!r}."
        )
    if name in frame:
        raise InputError(f"data already has a column {name!r}. Choose another with name=.")
    planned, count = _planned_visits(frame, groups, time, outcome, visits)
    seen = planned[outcome].notna().to_numpy().reshape(-1, count)
    if not seen[:, 0].all():
        absent = planned[groups].iloc[::count][~seen[:, 0]]
        raise InputError(
            f"Dropout weights need an outcome at the first visit, which clusters {quoted(absent)} "
            "lack. Remove them."
        )
    present = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    leaving = np.pad(present[:, :-1] & ~present[:, 1:], ((0, 0), (1, 0)))
    if not leaving.any():
        raise InputError(
            "No cluster drops out: each has an outcome at the last planned visit. Fit without "
            "weights."
        )
    if (present & ~seen).any():
        warn(
            f"{(present & ~seen).sum():,} visits were missed by clusters that came back. They are "
            "taken as missed completely at random."
        )

    # Where no one leaves, the probability of staying is 1, which no logistic model can reach.
    at_risk = ((present | leaving) & leaving.any(axis=0)).ravel()
    model = _staying(parsed, planned, seen, at_risk, present.ravel(), caller_names(eval_env))
    staying = np.ones(len(planned))
    staying[at_risk] = model.predict()
    weights = seen / np.cumprod(staying.reshape(-1, count), axis=1)
    if weights.max() > 20 * weights[seen].mean():
        warn(
            f"The largest dropout weight is {weights.max():.3g}, so a few rows will dominate the "
            "fit. Simplify the dropout model, or end the study earlier."
        )
    used = pd.DataFrame(np.where(seen, weights, np.nan))
    counts = Table({"observed": seen.sum(axis=0), "dropouts": leaving.sum(axis=0)})
    table = counts.assign(min=used.min(), median=used.median(), max=used.max())
    planned[name] = weights.ravel()
    table = table.set_axis(pd.Index(planned[time][:count]))
    return DropoutWeights(planned, planned[name], model, table)


def _planned_visits(
    frame: Frame, groups: str, time: str, outcome: str, visits: Sequence[Any] | None
) -> tuple[pd.DataFrame, int]:
    """Return a row for each cluster at each planned visit, and the number of visits."""
    if not (isinstance(groups, str) and isinstance(time, str)):
        raise TypeError(
            "groups and time must be column names, since rows are added for missed visits."
        )
    table = {name: frame.column(name) for name in [*frame.names, groups, time, outcome]}
    for column in (groups, time):
        if table[column].hasnans:
            raise InputError(
                f"{column!r} is missing in {table[column].isna().sum():,} rows, which cannot be "
                "placed. Fill or drop them."
            )
    dtype = table[time].dtype if tidying.is_categorical(table[time]) else None
    schedule = (table[time] if visits is None else pd.Series(visits, dtype=dtype)).drop_duplicates()
    advice = "Give time= the planned visit, not the date on which it happened."
    limits.PLANNED_VISITS.check(len(schedule), "dropout_weights", advice)
    times = read_times(tidying.take(schedule, np.arange(len(schedule))))
    schedule = pd.Index(schedule).take(np.argsort(times))
    cluster, ids = pd.factorize(table[groups], sort=True)
    visit = schedule.get_indexer(table[time])
    if (visit < 0).any():
        raise InputError(
            "These times are not among the planned visits: "
            f"{quoted(table[time][visit < 0].unique())}."
        )
    cell = cluster * len(schedule) + visit
    repeats = np.flatnonzero(pd.Series(cell).duplicated())
    if len(repeats):
        raise InputError(
            f"Cluster {table[groups][repeats[0]]} has two rows at time {table[time][repeats[0]]}. "
            "Keep one."
        )
    source = np.full(len(ids) * len(schedule), -1)
    source[cell] = np.arange(len(frame))
    keys = np.divmod(np.arange(len(source)), len(schedule))
    planned = pd.DataFrame(
        {column: values.array.take(source, allow_fill=True) for column, values in table.items()}
    )
    missed = planned[outcome].isna()
    for column in planned.columns.drop([groups, time, outcome]):
        for key in keys:
            grouped = planned[column].groupby(key)
            if grouped.nunique().max() <= 1 < grouped.count().max():
                planned[column] = planned[column].mask(
                    missed & planned[column].isna(), grouped.transform("first")
                )
                break
        if table[column].dtype.kind in "iub" and not planned[column].hasnans:
            planned[column] = planned[column].astype(table[column].dtype)
    planned[groups], planned[time] = ids.take(keys[0]), schedule.take(keys[1])
    text = [column for column, values in table.items() if tidying.is_text(values)]
    return planned.astype(dict.fromkeys(text, object)), len(schedule)


def _staying(
    formula: Formula,
    planned: pd.DataFrame,
    seen: Array,
    at_risk: Array,
    present: Array,
    caller: Mapping[str, Any],
) -> Any:
    """Fit the logistic regression, with the design layer that every fit uses."""
    places = np.where(seen.ravel(), np.arange(seen.size), 0)
    previous = np.append(0, np.maximum.accumulate(places)[:-1])
    lags: dict[str, pd.Series] = {}

    class Lagger(ast.NodeTransformer):
        """Replaces each lag(...) by a column of its own, made before any row is left out."""

        def visit_Call(self, node: ast.Call) -> ast.AST:
            if getattr(node.func, "id", None) != "lag":
                return self.generic_visit(node)
            code, label = ", ".join(map(ast.unparse, node.args)), ast.unparse(node)
            if len(node.args) != 1 or node.keywords or "lag" in expression(code).calls:
                raise InputError("lag() takes one expression, and looks back one observed visit.")
            columns, names = Formula(code, code, ()).resolve(Frame(planned), caller)
            factor = evaluate(code, Scope(columns, len(previous), names), learn_from=seen.ravel())
            value = tidying.tidy(factor.value, label).mask(factor.missing)
            lags[label] = tidying.take(
                tidying.tidy(value.astype("category") if factor.coding else value, label), previous
            )
            return ast.parse(f"Q({label!r})", mode="eval").body

    terms = [
        ":".join(ast.unparse(Lagger().visit(ast.parse(code))) for code in term)
        for term in formula.terms
    ]
    table = planned.assign(**lags, **{"(stayed)": present})[at_risk]
    text = f"Q('(stayed)') ~ {' + '.join(terms) or 1}"
    try:
        design = CPMGEE.from_formula(text, None, table, missing="raise", eval_env=caller)
    except InputError as error:
        raise InputError(
            "The dropout model cannot be built on the visits at which dropout could happen: "
            f"{str(error).split(' Fill them')[0]} Its terms must be known even at a missed visit: "
            "use lag() for anything measured at the visit."
        ) from error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = design.fit()
    if not start.converged:
        raise InputError(
            "A term of the dropout model predicts dropout perfectly, so some weights do not "
            "exist. Merge its categories, or remove it."
        )
    names = [re.sub(r"Q\(['\"](lag\(.*?\))['\"]\)", r"\1", column) for column in design.exog_names]
    exog = pd.DataFrame(design.exog, table.index, names)
    exog.insert(0, "Intercept", 1.0)
    stayed = table["(stayed)"].astype(float).rename("stayed")
    from statsmodels.discrete.discrete_model import Logit  # It is slow to import.

    return Logit(stayed, exog).fit(np.append(-start.intercepts, start.params), disp=False)
