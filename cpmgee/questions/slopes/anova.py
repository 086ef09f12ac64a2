"""Wald tests of each variable as a whole, of its nonlinear part, and of the interactions."""

from __future__ import annotations

import numpy as np

from cpmgee.exceptions import InputError
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.questions.slopes.smaller import SmallerModels
from cpmgee.questions.slopes.wald import joint_tests

#: The rows that only sum others up. If few clusters inform them, a footnote is warning enough.
_SUMS = ("all nonlinear", "all interactions", "all scale", "total")


def anova(fit: Fitted) -> Table:
    """Return the table of tests."""
    covariates, smaller = fit.covariates, SmallerModels(fit)
    if not covariates.slope_names:
        raise InputError("The model has no slopes to test.")
    variables = covariates.reads(code for term in covariates.term_factors.values() for code in term)
    # The strata's own intercepts hold their main effect, which no test of slopes can reach.
    rows = [(k, smaller.without_variable(k)) for k in variables if not covariates.is_strata(k)]
    curved = [(f"{name}: nonlinear", smaller.linear_in(name)) for name in variables]
    rows += (curved := [row for row in curved if len(row[1])])
    if len(curved) > 1:
        rows.append(("all nonlinear", np.vstack([row[1] for row in curved])))
    if interactions := smaller.interactions():
        rows += [(" x ".join(names), found) for names, found in interactions.items()]
        rows.append(("all interactions", smaller.without_interaction()))
    for name in covariates.scale_variables:
        rows.append((f"{name}: scale", smaller.without_variable(name, only_scale=True)))
    if len(covariates.scale_variables) > 1:
        rows.append(("all scale", smaller.without_scale()))
    rows.append(("total", covariates.transform))
    table = joint_tests(fit, [(name, one, np.zeros(len(one))) for name, one in rows], _SUMS)
    if interactions:
        table.footnotes += (
            "A variable's row tests every term that uses it, interactions included.",
        )
    return table[["statistic", *table.columns.drop(["statistic", "pvalue"]), "pvalue"]]
