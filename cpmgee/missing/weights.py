"""Inverse-probability weights for dropout that depends on what was seen before it."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee import estimators
from cpmgee.arrays import Array
from cpmgee.cov_struct import Independence
from cpmgee.design import columns as tidying
from cpmgee.design.assemble import DataOptions, assemble
from cpmgee.design.covariates import Covariates
from cpmgee.design.evaluation import Scope, evaluate
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula, caller_names
from cpmgee.design.frame import Frame
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.exceptions import Caution, CPMGEEWarning, InputError, warn, warn_of
from cpmgee.formats.table import Table
from cpmgee.formats.view import View, Viewable
from cpmgee.missing.planned import PlannedVisits

_STAYED = "(stayed)"
_PERFECT = (
    "A term of the dropout model predicts dropout perfectly, so some weights do not exist. Merge "
    "its categories, or remove it."
)


@dataclass(frozen=True, repr=False)
class DropoutWeights(Viewable):
    """The result of `dropout_weights`. Print it to see the weights' range.

    Attributes
    ----------
    data : pandas.DataFrame
        A row for every planned visit of every cluster, in order, with the weights in a column.
    weights : pandas.Series
        That column: 0 at a missed visit, and otherwise one over the probability of having
        stayed so long.
    model : statsmodels LogitResults or None
        The logistic regression of staying, at each visit, among those seen before and not yet
        gone. It is None if every dropout has no outcome at all.
    table : Table
        For each visit: the rows observed, the dropouts, and the weights' range.
    """

    data: pd.DataFrame
    weights: pd.Series
    model: Any
    table: Table

    def _view(self) -> View:
        used = self.weights[self.weights > 0]
        title = (
            f"Dropout weights from {used.min():.3g} to {used.max():.3g}, on {len(used):,} of "
            f"{len(self.weights):,} planned visits"
        )
        return View(title, table=self.table, cautions=list(_cautions(used)))


def _cautions(used: Array) -> Iterator[Caution]:
    """Warn if a few of the observed rows' weights dwarf the rest."""
    if used.max() > 20 * used.mean():
        yield Caution(
            f"The largest dropout weight is {used.max():.3g}, so a few rows will dominate the "
            "fit. Simplify the dropout model, or end the study earlier.",
            CPMGEEWarning,
        )


def dropout_weights(
    formula: str,
    data: Any,
    *,
    groups: str | Sequence[str],
    time: str,
    visits: Sequence[Any] | None = None,
    name: str = "weight",
    eval_env: int | Mapping[str, Any] = 0,
) -> DropoutWeights:
    """Build inverse-probability weights from a logistic model of staying in the study.

    A cluster has dropped out once no later visit has an outcome. A visit that is missed
    before that gets weight 0, and is taken to be missed completely at random, even if it is the
    first. If some clusters have no outcome at all, a second logistic model weights the others to
    stand for them; it has the terms that are constant within clusters.

    Parameters
    ----------
    formula : str
        The outcome, then what staying depends on: ``"y ~ lag(y) + arm + C(visit)"``.
        ``lag(...)`` is its argument's value at the last visit that had an outcome. The model
        always has a constant.
    data : DataFrame or dict
        The visits. A missed one may be absent, or have a missing outcome. It is never changed.
    groups : str or list of str
        The columns that name the cluster: ``"id"``, ``"site:id"`` or ``["site", "id"]``. Of nested
        levels, it is the innermost that drops out.
    time : str
        The column with the planned visit.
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
    parsed, frame, caller = Formula.parse(formula), Frame(data), caller_names(eval_env)
    if name in frame:
        raise InputError(f"data already has a column {name!r}. Choose another with name=.")
    planned = PlannedVisits.of(parsed, frame, groups, time, visits)
    seen, present = planned.seen, planned.present
    leaving = np.pad(present[:, :-1], ((0, 0), (1, 0)), constant_values=True) & ~present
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

    # Where no one leaves, the probability of staying is 1, which no logistic model can reach. So it
    # is until a cluster's first outcome, once it is known to have one.
    started = np.cumsum(seen, axis=1) > seen
    at_risk = started & (present | leaving) & (started & leaving).any(axis=0)
    staying, model = np.ones(seen.shape), None
    if at_risk.any():
        model = _staying(parsed, planned, at_risk.ravel(), caller)
        staying[at_risk] = model.predict()
    if leaving[:, 0].any():
        staying[:, 0] = _starting(parsed, planned, caller)
    weights = np.divide(1, np.cumprod(staying, axis=1), out=np.zeros(seen.shape), where=seen)
    warn_of(_cautions(weights[seen]))
    used = pd.DataFrame(np.where(seen, weights, np.nan))
    counts = Table({"observed": seen.sum(axis=0), "dropouts": leaving.sum(axis=0)})
    table = counts.assign(min=used.min(), median=used.median(), max=used.max())
    table.footnotes = (
        "At each visit: the rows observed, the clusters that have just left, and the range of the "
        "observed rows' weights.",
    )
    weighted = planned.data.assign(**{name: weights.ravel()})
    return DropoutWeights(weighted, weighted[name], model, table.set_axis(planned.visits))


def _starting(formula: Formula, planned: PlannedVisits, caller: Mapping[str, Any]) -> Array:
    """Return each cluster's probability of having any outcome, from the terms known at entry."""

    def is_baseline(code: str) -> bool:
        part = expression(code)
        columns = [name for name in part.values if name in planned.data]
        return "lag" not in part.calls and all(name in planned.patients for name in columns)

    terms = [":".join(term) for term in formula.terms if all(map(is_baseline, term))]
    started = planned.present[:, 0]
    table = planned.patients.reset_index(drop=True).assign(**{_STAYED: started})
    estimate = _logistic(terms, table, caller, "for every cluster at entry")[1]
    chances = special.expit(estimate.eta - estimate.point.intercepts)
    # A group in which everyone starts has an infinite slope, and rightly a weight of 1.
    if not estimate.converged and chances.min() < 1e-6:
        raise InputError(_PERFECT)
    return chances


def _staying(
    formula: Formula, visits: PlannedVisits, at_risk: Array, caller: Mapping[str, Any]
) -> Any:
    """Fit the logistic regression of staying, at the rows at risk of dropout."""
    planned, seen = visits.data, visits.seen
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
                tidying.tidy(
                    value.astype(pd.CategoricalDtype()) if factor.coding else value, label
                ),
                previous,
            )
            return ast.parse(f"Q({label!r})", mode="eval").body

    terms = [
        ":".join(ast.unparse(Lagger().visit(ast.parse(code))) for code in term)
        for term in formula.terms
    ]
    table = planned.assign(**lags, **{_STAYED: visits.present.ravel()})[at_risk]
    covariates, start = _logistic(
        terms, table, caller, "on the visits at which dropout could happen"
    )
    if not start.converged:
        raise InputError(_PERFECT)
    names = [re.sub(r"Q\(['\"](lag\(.*?\))['\"]\)", r"\1", one) for one in covariates.slope_names]
    exog = pd.DataFrame(covariates.scaling.undo(covariates.exog), table.index, names)
    exog.insert(0, "Intercept", 1.0)
    slopes = covariates.scaling.transform @ start.slopes
    constant = -start.point.intercepts - covariates.scaling.centre @ slopes
    from statsmodels.discrete.discrete_model import Logit  # It is slow to import.

    stayed = table[_STAYED].astype(float).rename("stayed")
    return Logit(stayed, exog).fit(np.append(constant, slopes), disp=False)


def _logistic(
    terms: list[str], table: pd.DataFrame, caller: Mapping[str, Any], where: str
) -> tuple[Covariates, Estimate]:
    """Regress staying on some terms, with the design layer that every fit uses but no warnings."""
    formula = Formula.parse(f"Q({_STAYED!r}) ~ {' + '.join(terms) or 1}")
    try:
        given = DataOptions(missing="raise")
        design, sample = assemble(formula, Frame(table), caller, given, Independence())
    except InputError as error:
        raise InputError(
            f"The dropout model cannot be built {where}: {str(error).split(' Fill them')[0]} Its "
            "terms must be known even at a missed visit: use lag() for anything measured at the "
            "visit."
        ) from error
    return design.covariates, estimators.solve(Specification(), sample)
