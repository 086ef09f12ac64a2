"""Hypotheses as smaller models, so that none depends on how the formula is spelt or coded."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np

from cpmgee.arrays import Array
from cpmgee.design.covariates import Covariates
from cpmgee.design.evaluation import Memory, evaluate
from cpmgee.design.expression import expression, name_of
from cpmgee.design.formula import Formula
from cpmgee.design.matrix import MatrixBuilder
from cpmgee.fits.protocol import Fitted

Term = tuple[str, ...]


def with_margins(terms: Iterable[Term]) -> list[Term]:
    """Return the terms, and after them any that they contain, as ``a:b`` contains a and b."""
    terms = list(terms)
    margins = (part for one in terms for k in range(1, len(one)) for part in combinations(one, k))
    found: dict[frozenset[str], Term] = {}
    for term in (*terms, *margins):
        found.setdefault(frozenset(term), term)
    return list(found.values())


class SmallerModels:
    """The models within a fit. Each is given as the (m, p) constraints on the solver's slopes."""

    def __init__(self, fit: Fitted) -> None:
        first = fit.members[0]  # The solver's scale is that one's.
        self._covariates, self._sample = first.covariates, first.sample
        formula, self._parts = first.covariates.formula, []
        for own in (formula.terms, formula.scale_terms):
            products = (tuple(k for code in term for k in self._multiplied(code)) for term in own)
            self._parts.append(with_margins(products))
        self._as_written = self._parts == [list(formula.terms), list(formula.scale_terms)]

    def without_variable(self, name: str, only_scale: bool = False) -> Array:
        """Leave a variable out of every term, or of those of the spread."""
        return self._without(lambda term: name in self._covariates.reads(term), only_scale)

    def without_scale(self) -> Array:
        """Leave out the scale term."""
        return self._without(lambda term: True, only_scale=True)

    def without_interaction(self, names: Iterable[str] = ()) -> Array:
        """Leave out the interaction of some variables with those of higher order, or every one."""
        reads, wanted = self._covariates.reads, set(names)
        return self._without(lambda term: self._is_interaction(term) and wanted <= set(reads(term)))

    def interactions(self) -> dict[Term, Array]:
        """Return `without_interaction` of each set of variables whose effects are not additive."""
        terms = filter(self._is_interaction, self._parts[0] + self._parts[1])
        sets = {frozenset(names): tuple(names) for names in map(self._covariates.reads, terms)}
        found = {names: self.without_interaction(names) for names in sets.values()}
        return {
            names: found[names]
            for names in sorted(found, key=len)
            if len(found[names]) > max((len(found[k]) for k in found if {*names} < {*k}), default=0)
        }

    def linear_in(self, name: str) -> Array:
        """Replace a variable's spline or polynomial by a straight line, in the interactions too."""
        if not (swaps := _straightened(self._covariates, name)):
            return np.empty((0, len(self._covariates.transform)))
        return self._beyond(
            with_margins(
                tuple(dict.fromkeys(swaps.get(code, code) for code in one)) for one in part
            )
            for part in self._parts
        )

    def _is_interaction(self, term: Term) -> bool:
        return len(term) > 1 and len(self._covariates.reads(term)) > 1  # A ratio is not one.

    def _multiplied(self, code: str) -> list[str]:
        """Return the factors of a product written as ``I(a * b)``, or else the code itself."""
        part = expression(code)
        call = part.root if code.startswith("I(") else None
        inner = call.args[0] if isinstance(call, ast.Call) and call.args else None
        if not (isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Mult)):
            return [code]
        sides = [
            part.source(one) if name_of(one) else f"I({part.source(one)})"
            for one in (inner.left, inner.right)
        ]
        left, right = (set(self._covariates.reads([one])) for one in sides)
        if not (left and right) or left & right:
            return [code]
        return [factor for one in sides for factor in self._multiplied(one)]

    def _without(self, lost: Callable[[Term], bool], only_scale: bool = False) -> Array:
        covariates, (location, scale) = self._covariates, self._parts
        if not self._as_written:
            kept = [term for term in location if only_scale or not lost(term)]
            return self._beyond([kept, [term for term in scale if not lost(term)]])
        names = [name for name, term in covariates.term_factors.items() if lost(term)]
        names = [name for name in names if covariates.formula.is_scale(name) or not only_scale]
        return covariates.transform[[slope for name in names for slope in covariates.terms[name]]]

    def _beyond(self, parts: Iterable[list[Term]]) -> Array:
        """Return the directions of the fit that these terms, of eta and of the spread, lack."""
        covariates, sample, found = self._covariates, self._sample, []
        covariates.check_unchanged()
        source, width = covariates.source, covariates.n_location
        every, memory = np.ones(len(sample.rank), dtype=bool), Memory(source.constants)
        for terms, columns in zip(parts, (slice(width), slice(width, None)), strict=True):
            exog, formula = covariates.exog[:, columns], Formula("", "", tuple(terms))
            lost = np.eye(exog.shape[1])
            if exog.size and terms:
                factors = {k: evaluate(k, source.scope, memory, every) for k in formula.factors}
                builder = MatrixBuilder(formula, factors, np.arange(len(exog)))
                smaller = builder.build(factors, covariates.order)
                smaller = sample.within_strata(
                    smaller / np.maximum(np.ptp(smaller, axis=0), 1e-300)
                )
                basis, sizes, _ = np.linalg.svd(smaller, False)
                # The directions that both designs span have a cosine of 1.
                fitted, triangle = np.linalg.qr(sample.within_strata(exog))
                directions, cosines, _ = np.linalg.svd(fitted.T @ basis[:, sizes > 1e-9])
                lost = directions[:, (cosines > 1 - 1e-10).sum() :].T @ triangle
            found.append(lost @ np.eye(len(covariates.transform))[columns])
        return np.vstack(found)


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
