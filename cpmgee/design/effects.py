"""The random effects' covariates: an intercept, and perhaps one term with a random slope."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cpmgee.arrays import Array
from cpmgee.design.covariates import Covariates
from cpmgee.design.evaluation import Scope, evaluate
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.design.matrix import MatrixBuilder
from cpmgee.design.terms import Terms
from cpmgee.exceptions import InputError, quoted

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class EffectDesign:
    """The q covariates z. A random slope varies about a fixed one, so z follows from the design.

    On the solver's scale the slope's covariate is centred, and has variance 1.

    Attributes
    ----------
    names : list of str
    directions : (q - 1, p)
        The slope's covariate, as a combination of the columns of the solver's design.
    transform : (q, q)
        It takes the effects on the solver's scale to the user's.
    """

    names: list[str]
    directions: Array
    transform: Array

    def exog(self, design: Array) -> Array:
        """Return z, (q, n), at (n, p) rows of the solver's design."""
        return np.vstack([np.ones(len(design)), self.directions @ design.T])

    @classmethod
    def read(
        cls, text: str | None, covariates: Covariates, frame: Frame, caller: Mapping[str, Any]
    ) -> EffectDesign:
        """Read ``re_formula``, whose term must be one that the fixed effects can make."""
        formula, exog = _parse("~ 1" if text is None else text), covariates.exog
        if not formula.terms:
            return cls([INTERCEPT], np.empty((0, exog.shape[1])), np.eye(1))
        columns, names = formula.resolve(frame, caller)
        if columns.keys() - covariates.variables.keys():
            raise _not_fixed(formula)
        every = np.arange(len(exog))
        scope = Scope({name: covariates.variables[name] for name in columns}, len(every), names)
        factors = {code: evaluate(code, scope, learn_from=every >= 0) for code in formula.factors}
        if any(one.missing.any() for one in factors.values()):
            raise _not_fixed(formula)
        builder = MatrixBuilder(formula, factors, every)
        if len(builder.column_names) != 1:
            raise InputError(
                f"re_formula={text!r} has {len(builder.column_names)} slopes "
                f"({quoted(builder.column_names)}), and cpmm takes one beside the intercept. For a "
                'richer correlation over time, use cpmgee with cov_struct="serial" or '
                '"unstructured".'
            )
        values = builder.build(factors, every)[covariates.order, 0]
        centre, unit = values.mean(), np.ptp(values)
        if not unit > 1e-14 * abs(centre):
            raise InputError(f"The random slope's {builder.column_names[0]!r} is constant.")
        spread = unit * ((values - centre) / unit).std()
        direction = (values - centre) / spread @ exog / len(exog)
        transform = np.array([[1.0, -centre / spread], [0.0, 1 / spread]])
        found = cls([INTERCEPT, *builder.column_names], direction[None], transform)
        if not found._gives(values, exog):
            raise _not_fixed(formula)
        if formula.terms[0] not in covariates.formula.terms:
            found._check_between_rows(Terms.of(builder, factors, every, {}), covariates)
        return found

    def _gives(self, values: Array, exog: Array) -> bool:
        """Say whether rows of the solver's design give these values of the slope's covariate."""
        scaled = self.transform[0, 1] + self.transform[1, 1] * values
        rounding = 1e-13 * abs(self.transform[0, 1])
        return np.allclose(self.exog(exog)[1], scaled, rtol=0, atol=1e-6 + rounding)

    def _check_between_rows(self, slope: Terms, covariates: Covariates) -> None:
        """Refuse a term that the fixed effects make only at the few values that were observed."""
        for name, column in slope.scope.columns.items():
            if covariates.is_discrete(name) or column.dtype.kind not in "iuf":
                continue
            new = pd.DataFrame({k: one.iloc[:1] for k, one in covariates.variables.items()})
            new[name] = np.unique(column)[:2].mean()
            rows, new = covariates.design_rows(new, 0.0), Frame(new)
            own = {one: new.column(one) for one in slope.scope.columns}
            if not self._gives(slope.at(own, rows.complete)[0][:, 0], rows.exog):
                raise _not_fixed(slope.formula)


def _parse(text: Any) -> Formula:
    """Return the slope's term as a formula whose outcome is a constant."""
    if not isinstance(text, str):
        raise TypeError(
            f're_formula must be a formula such as "~ years", not {type(text).__name__}.'
        )
    right = text.strip().removeprefix("~")
    if "~" in right or "|" in right.partition("(")[0] or right.strip().startswith("(1"):
        raise InputError(
            f're_formula names only the term whose slope varies, as in "~ years"; it is {text!r}. '
            "The clusters go in groups=."
        )
    formula = Formula.parse(f"1 ~ {right}")
    if patsy.INTERCEPT not in patsy.ModelDesc.from_formula(f"~ {right}").rhs_termlist:
        raise InputError(
            f"re_formula={text!r} leaves out the random intercept, which cpmm always has. Remove "
            "the 0 or -1."
        )
    return replace(formula, text=text)


def _not_fixed(formula: Formula) -> InputError:
    return InputError(
        f"A random slope varies about a fixed one, and the formula has none for "
        f"{quoted(formula.named)}. Add that term to the formula."
    )
