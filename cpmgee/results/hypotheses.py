"""Tests of the slopes, as statsmodels' result classes, which are slow to import."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from cpmgee.arrays import Array
from cpmgee.covariances.effective_df import slope_directions
from cpmgee.exceptions import FewClustersWarning, InputError, quoted, warn
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import TableReport
from cpmgee.formats.text import printable
from cpmgee.questions.slopes.smaller import with_margins
from cpmgee.questions.slopes.wald import is_free_of_units, joint_tests, wald


class TermTests(WaldTestResults, TableReport):
    """statsmodels' table of joint tests, which also renders as text, HTML and LaTeX.

    Attributes
    ----------
    table : Table
        ``statistic``, ``pvalue`` and ``df_constraint`` for each term, and ``df_denom`` for F tests.
    note : str
        Which rows, if any, are only an effect at a reference level. Every rendering shows it.
    """

    def __str__(self) -> str:
        return printable("\n".join(filter(None, [super().__str__(), self.note])))


def t_test(fit: Fitted, constraints: Any) -> ContrastResults:
    """Test each constraint on its own."""
    rows, values = _read_constraints(fit, constraints)
    if fit.few_clusters:
        fit.few_clusters.warn_of_intervals("constraint", slope_directions(rows))
    effect, errors = (found := fit.estimates(rows)).values, found.errors
    centred, free = fit.centred.estimates(rows), is_free_of_units(fit, rows, values)
    statistic = np.where(free, centred.values / centred.errors.se, (effect - values) / errors.se)
    if errors.df is None:
        return ContrastResults(
            effect=effect, statistic=statistic, sd=errors.se, distribution="norm"
        )
    test = ContrastResults(effect=effect, t=statistic, sd=errors.se, df_denom=errors.df)
    test.pvalue = np.where(free, centred.errors.p_values(centred.values), test.pvalue).squeeze()
    return test


def wald_test(fit: Fitted, constraints: Any, use_f: bool | None) -> ContrastResults:
    """Test constraints jointly."""
    test, doubt = wald(fit, "this joint test", *_read_constraints(fit, constraints))
    statistic, count, df = test
    if doubt:
        warn(doubt, FewClustersWarning)
    if fit.coefficients.errors.uses_t if use_f is None else use_f:
        df = df if fit.coefficients.errors.uses_t else len(fit.members[0].design.group_labels) - 1
        return ContrastResults(F=statistic / count, df_denom=df, df_num=count)
    if fit.coefficients.errors.own_df:  # The chi-squared that has the F test's p-value.
        statistic = special.chdtri(count, test.pvalue)
    return ContrastResults(
        statistic=statistic, distribution="chi2", dist_args=(count,), df_denom=count
    )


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
    return constraint.coefs @ fit.covariates.transform, constraint.constants[:, 0]
