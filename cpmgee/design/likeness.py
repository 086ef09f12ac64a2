"""Whether two fits mean the same by a term, whose knots or centre each learnt for itself."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.design.covariates import Covariates
from cpmgee.design.evaluation import agree, evaluate
from cpmgee.design.terms import reads_other_rows
from cpmgee.exceptions import InputError

#: The rows at which two fits' terms are compared.
_ROWS_COMPARED = 100


def unlike_terms(first: Covariates, other: Covariates) -> list[str]:
    """Return the terms of both to which they give different values at the first one's rows."""
    computed = [
        name
        for name, codes in first.term_factors.items()
        if name in other.terms and not all(first.variable_of(code) for code in codes)
    ]
    if not computed:
        return []
    size = len(first.exog)
    rows = first.order[np.unique(np.linspace(0, size - 1, _ROWS_COMPARED).astype(int))]
    try:
        ours, theirs = (_factors(one, first, rows, computed) for one in (first, other))
    except InputError:  # The rows lie outside its knots, or a term cannot go to new rows at all.
        changed = [
            k for k in first.variables if not first.variables[k].equals(other.variables.get(k))
        ]
        return [name for name in computed if set(changed) & set(first.term_variables[name])]
    differ = {code for code in ours if not agree(ours[code], theirs[code]).all()}
    return [name for name in computed if differ & set(first.term_factors[name])]


def _factors(of: Covariates, at: Covariates, rows: Array, terms: list[str]) -> dict[str, Any]:
    """Evaluate one fit's factors of these terms at some rows of another's."""
    source = of.source
    if source.dependent:
        raise reads_other_rows(source.dependent)
    scope = replace(source.scope, columns=at.source.scope.take(rows).columns, size=len(rows))
    codes = {code for name in terms for code in of.term_factors[name]}
    return {code: evaluate(code, scope, source.learnt.memories[code]).value for code in codes}
