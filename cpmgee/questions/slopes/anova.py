"""Wald tests of each variable as a whole, of its nonlinear part, and of the interactions.

Each hypothesis is a smaller model, so none depends on reference levels or on a spline's basis.
"""

from __future__ import annotations

import ast

import numpy as np

from cpmgee.arrays import Array
from cpmgee.design.covariates import Covariates
from cpmgee.design.evaluation import Memory, evaluate
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula
from cpmgee.design.matrix import MatrixBuilder
from cpmgee.exceptions import InputError
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.table import Table
from cpmgee.questions.slopes.wald import joint_tests


def anova(fit: Fitted) -> Table:
    """Return the table of tests."""
    covariates = fit.covariates
    if not covariates.slope_names:
        raise InputError("The model has no slopes to test.")
    uses = covariates.term_variables

    def of_terms(names: list[str]) -> Array:
        return fit.covariates.transform[np.concatenate([covariates.terms[name] for name in names])]

    variables = dict.fromkeys(name for names in uses.values() for name in names)
    rows = [(one, of_terms([term for term in uses if one in uses[term]])) for one in variables]
    straight = {one: _straightened(covariates, one) for one in variables}
    curved = {one: _beyond(fit, swaps) for one, swaps in straight.items() if swaps}
    curved = {one: found for one, found in curved.items() if len(found)}
    rows += [(f"{one}: nonlinear", found) for one, found in curved.items()]
    if len(curved) > 1:
        rows.append(("all nonlinear", np.vstack(list(curved.values()))))
    products = {
        term: names
        for term, names in uses.items()
        if len(names) > 1 and len(covariates.term_factors[term]) > 1  # A ratio is no interaction.
    }
    for together, names in {frozenset(names): names for names in products.values()}.items():
        within = [term for term in products if together <= set(uses[term])]
        rows.append((" x ".join(names), of_terms(within)))
    if products:
        rows.append(("all interactions", of_terms(list(products))))
    scaled = [term for term in uses if covariates.formula.is_scale(term)]
    for one in covariates.scale_variables:
        rows.append((f"{one}: scale", of_terms([term for term in scaled if one in uses[term]])))
    if len(covariates.scale_variables) > 1:
        rows.append(("all scale", of_terms(scaled)))
    rows.append(("total", fit.covariates.transform))
    table = joint_tests(fit, [(name, found, np.zeros(len(found))) for name, found in rows])
    return table[["statistic", *table.columns.drop(["statistic", "pvalue"]), "pvalue"]]


def _straightened(covariates: Covariates, variable: str) -> dict[str, str]:
    """Map the factors that bend a numeric variable to the one in which it would be linear.

    That is a spline's input, or else the first factor of the variable, such as x beside I(x**2).
    """
    if covariates.is_discrete(variable):
        return {}
    parts = [expression(code) for code in covariates.formula.factors]
    own = [
        one for one in parts if [v for v in one.values if v in covariates.variables] == [variable]
    ]
    splines = [
        one for one in own if one.functions & {"bs", "cr", "cc"} and isinstance(one.root, ast.Call)
    ]
    if not splines and len(own) < 2:
        return {}
    inputs = [one.source(one.root.args[0]) for one in splines if getattr(one.root, "args", [])]  # type: ignore[attr-defined]
    line = next((one.code for one in own if one.bare), (inputs or [own[0].code])[0])
    return {one.code: line for one in own}


def _beyond(fit: Fitted, swaps: dict[str, str]) -> Array:
    """Return the constraints, on the solver's scale, that leave the model with these swaps made."""
    first = fit.members[0]  # The solver's scale is that one's.
    covariates, sample, found = first.covariates, first.sample, []
    covariates.check_unchanged()
    source, width = covariates.source, covariates.n_location
    every, memory = np.ones(len(sample.rank), dtype=bool), Memory(source.constants)
    parts = (source.formula.terms, slice(width)), (source.formula.scale_terms, slice(width, None))
    for own, columns in parts:
        if not (exog := covariates.exog[:, columns]).size:
            continue
        terms = (tuple(dict.fromkeys(swaps.get(code, code) for code in term)) for term in own)
        formula = Formula("", "", tuple({frozenset(term): term for term in terms}.values()))
        factors = {code: evaluate(code, source.scope, memory, every) for code in formula.factors}
        smaller = MatrixBuilder(formula, factors, np.arange(len(exog))).build(
            factors, covariates.order
        )

        # The directions of the fitted design that the smaller one also spans have a cosine of 1.
        smaller = sample.within_strata(smaller / np.maximum(np.ptp(smaller, axis=0), 1e-300))
        basis, sizes, _ = np.linalg.svd(smaller, False)
        fitted, triangle = np.linalg.qr(sample.within_strata(exog))
        directions, cosines, _ = np.linalg.svd(fitted.T @ basis[:, sizes > 1e-9 * sizes[0]])
        lost = directions[:, (cosines > 1 - 1e-10).sum() :].T @ triangle
        found.append(lost @ np.eye(len(fit.covariates.transform))[columns])
    return np.vstack(found)
