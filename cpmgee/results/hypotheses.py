"""Tests of the slopes, as statsmodels' result classes, which are slow to import."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import patsy
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.exceptions import (
    Caution,
    FewClustersWarning,
    InputError,
    held_warnings,
    quoted,
    warn_of,
)
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table, of_tests
from cpmgee.formats.text import joint_test, short
from cpmgee.formats.view import TableReport, View, Viewable
from cpmgee.questions.slopes.smaller import with_margins
from cpmgee.questions.slopes.wald import is_free_of_units, joint_tests, wald

#: The most constraints that a joint test spells out.
_MOST_LISTED = 12


class TermTests(TableReport, WaldTestResults):
    """statsmodels' table of joint tests, which also renders as text, HTML and LaTeX.

    Attributes
    ----------
    table : Table
        ``statistic``, ``pvalue`` and ``df_constraint`` for each term, and ``df_denom`` for F tests.
    note : str
        Which rows, if any, are only an effect at a reference level. Every rendering shows it.
    """

    _title = "Tests of each term of the formula"


class ConstraintTests(Viewable, ContrastResults):
    """statsmodels' tests of constraints on the slopes, which show what was tested."""

    def __init__(self, constraints: list[str], cautions: list[Caution], **found: Any) -> None:
        super().__init__(**found)
        self._constraints, self._cautions = constraints, cautions

    def _view(self) -> View:
        if self.effect is None:
            # For a chi-squared, statsmodels calls the only degrees of freedom df_denom.
            is_f = self.distribution == "F"
            df, df_denom = (self.df_num, self.df_denom) if is_f else (self.df_denom, None)
            tested = "; ".join(self._constraints[:_MOST_LISTED])
            if len(self._constraints) > _MOST_LISTED:
                tested += f"; and {len(self._constraints) - _MOST_LISTED} more"
            facts = [f"Hypothesis: {tested}", joint_test(self.statistic, df, df_denom, self.pvalue)]
            return View("Joint Wald test", facts, cautions=self._cautions)
        lower, upper = self.conf_int().T
        columns = {"estimate": self.effect, "se": self.sd, "ci_lower": lower, "ci_upper": upper}
        columns["statistic"] = self.statistic
        if self.distribution == "t":
            columns["df"] = self.df_denom
        table = Table(columns | {"pvalue": np.atleast_1d(self.pvalue)}, self._constraints)
        table.footnotes = ("The estimate and its 95% CI are of the left side of each hypothesis.",)
        of_tests(table, "t" if self.distribution == "t" else "z")
        return View("Wald test of each hypothesis", table=table, cautions=self._cautions)


def t_test(fit: Fitted, constraints: Any) -> ContrastResults:
    """Test each constraint on its own."""
    rows, values = _read_constraints(fit, constraints)
    with held_warnings() as doubts:
        if fit.few_clusters:
            fit.few_clusters.warn_of_intervals("constraint", slope_directions(rows))
    result = _reporter(fit, constraints, doubts)
    effect, errors = (found := fit.estimates(rows)).values, found.errors
    centred, free = fit.centred.estimates(rows), is_free_of_units(fit, rows, values)
    statistic = np.where(free, centred.values / centred.errors.se, (effect - values) / errors.se)
    if errors.df is None:
        return result(effect=effect, statistic=statistic, sd=errors.se, distribution="norm")
    test = result(effect=effect, t=statistic, sd=errors.se, df_denom=errors.df)
    test.pvalue = np.where(free, centred.errors.p_values(centred.values), test.pvalue).squeeze()
    return test


def wald_test(fit: Fitted, constraints: Any, use_f: bool | None) -> ContrastResults:
    """Test constraints jointly."""
    test, doubt = wald(fit, "this joint test", *_read_constraints(fit, constraints))
    statistic, count, df = test
    result = _reporter(fit, constraints, [Caution(doubt, FewClustersWarning)] if doubt else [])
    if fit.coefficients.errors.uses_t if use_f is None else use_f:
        df = df if fit.coefficients.errors.uses_t else len(fit.members[0].design.group_labels) - 1
        return result(F=statistic / count, df_denom=df, df_num=count)
    if fit.coefficients.errors.own_df:  # The chi-squared that has the F test's p-value.
        statistic = special.chdtri(count, test.pvalue)
    return result(statistic=statistic, distribution="chi2", dist_args=(count,), df_denom=count)


def _reporter(fit: Fitted, given: Any, doubts: list[Caution]) -> Callable[..., ConstraintTests]:
    """Warn of any doubts, and return what makes the result from statsmodels' keywords."""
    warn_of(doubts)
    names, constraint = fit.covariates.slope_names, _parsed(fit, given)
    rows = zip(constraint.coefs, constraint.constants[:, 0], strict=True)
    equations = [f"{_sum_of(row, names)} = {short(value + 0.0)}" for row, value in rows]
    return partial(ConstraintTests, equations, [*doubts, *map(Caution, fit.footnotes)])


def _sum_of(weights: Array, names: list[str]) -> str:
    """Write a combination of the slopes, such as "trt - 2 * years"."""
    text = ""
    for place in np.flatnonzero(weights):
        times = "" if abs(weights[place]) == 1 else f"{short(abs(weights[place]))} * "
        text += f" {'-' if weights[place] < 0 else '+'} {times}{names[place]}"
    return text.removeprefix(" +").strip()


def term_tests(fit: Fitted, skip_single: bool, extra: Any, combined: list[str] | None) -> TermTests:
    """Test each term, then each set of terms that a name picks, then any extra constraints."""
    terms, identity = fit.covariates.terms, np.eye(len(fit.covariates.transform))
    rows = [(name, identity[slopes]) for name, slopes in terms.items() if len(slopes) > skip_single]
    for part in combined or []:
        if not (found := _terms_with(fit, part)):
            raise InputError(f"No term contains {part!r}. The terms are {quoted(terms, 12)}.")
        label = f"{part} (all terms)" if any(name == part for name, _ in rows) else part
        rows.append((label, identity[np.concatenate([terms[name] for name in found])]))
    rows += extra or []
    table = joint_tests(fit, [(name, *_read_constraints(fit, given)) for name, given in rows])
    # A term's own slopes are its effect only where whatever it interacts with is 0.
    uses = {name: set(used) for name, used in fit.covariates.term_variables.items()}
    partial = [
        one
        for one in uses
        if one in table.index and any(uses[one] < more for more in uses.values())
    ]
    tests = TermTests(None, "F" if fit.coefficients.errors.uses_t else "chi2", None, table)
    if partial:
        tests.note = (
            f"The rows {quoted(partial, 12)} test an effect only at the reference level, or at 0, "
            "of what it interacts with. anova() tests each variable as a whole."
        )
    written = set(map(frozenset, fit.covariates.formula.named.values()))
    if nested := [
        name
        for name, term in fit.covariates.term_factors.items()
        if name in table.index and not set(map(frozenset, with_margins([term]))) <= written
    ]:
        tests.note += (
            f" The rows {quoted(nested, 12)} also hold a main effect that has no term of its own, "
            "so they are no test of an interaction. anova() has that test."
        )
    tests.note = tests.note.strip()
    return tests


def _terms_with(fit: Fitted, part: str) -> list[str]:
    """Return the terms that use a variable or a factor, or else whose names contain some text."""
    covariates, formula = fit.covariates, fit.covariates.formula
    if part not in covariates.variables and part not in formula.factors:
        return [name for name in covariates.terms if part in name]
    factors, variables = covariates.term_factors, covariates.term_variables
    return [name for name in covariates.terms if part in (*factors[name], *variables[name])]


def _read_constraints(fit: Fitted, given: Any) -> tuple[Array, Array]:
    """Return R (m, p) on the solver's scale, and q (m,), for the constraints R slopes = q."""
    constraint = _parsed(fit, given)
    return constraint.coefs @ fit.covariates.transform, constraint.constants[:, 0]


def _parsed(fit: Fitted, given: Any) -> patsy.LinearConstraint:
    """Return constraints in the user's units."""
    names = fit.covariates.slope_names
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, ValueError, AssertionError) as error:
        raise InputError(
            f"The constraint cannot be read: {getattr(error, 'message', error)}. "
            f"The {len(names)} slopes are {quoted(names, 12) or 'none'}."
        ) from None
    if not constraint.coefs.any(axis=1).all():
        raise InputError("A constraint involves no slope.")
    return constraint
