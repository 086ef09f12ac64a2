"""The clusters and the outcomes of rows that a fit has not seen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.levels import MISSED
from cpmgee.design import columns as tidying
from cpmgee.design import grouping
from cpmgee.design.evaluation import Scope, evaluate
from cpmgee.design.expression import expression
from cpmgee.design.formula import Formula, caller_names
from cpmgee.design.frame import Frame
from cpmgee.design.outcome import read_status
from cpmgee.design.record import Design
from cpmgee.exceptions import InputError


def read_clusters(frame: Frame, groups: Any) -> tuple[Array, pd.Index]:
    """Return each row's cluster, or -1 if that is missing, and the clusters' ids."""
    ids, *inner = grouping.read_groups(frame, groups).values()
    if inner:
        raise InputError("groups must be one column: a fit with random effects has one level.")
    known, cluster = np.flatnonzero(ids.notna().to_numpy()), np.full(len(ids), -1)
    if not len(known):
        return cluster, pd.Index([], name=ids.name)
    cluster[known], labels = tidying.sorted_codes(tidying.take(ids, known))
    return cluster, labels


def read_outcomes(design: Design, frame: Frame, censored: Any) -> tuple[Array, Array]:
    """Return the rows' outcomes as the fit numbers them, and their status; `MISSED` if none."""
    formula, outcome = design.covariates.formula, design.outcome
    columns, names = Formula(formula.text, formula.outcome, ()).resolve(frame, caller_names())
    values, status = np.full(len(frame), np.nan), np.full(len(frame), MISSED, dtype=np.int8)
    if not len(frame):
        return values, status
    scope = Scope(columns, len(frame), names)
    response = evaluate(formula.outcome, scope, learn_from=np.ones(len(frame), dtype=bool))
    read = {name for step in response.memory.constants for name in expression(step).values}
    if response.memory.transforms or read & columns.keys() or not response.row_wise:
        raise InputError(
            f"The outcome {outcome.name!r} may depend on other rows, so that a history's values "
            "would not be on the fit's scale. Compute it as a column, and fit again."
        )
    flags = (
        pd.Series(np.zeros(len(frame)))
        if censored is None
        else frame.argument(censored, "censored")
    )
    if len(seen := np.flatnonzero(~response.missing & flags.notna().to_numpy())):
        given = tidying.take(tidying.tidy(response.value, f"The outcome {outcome.name!r}"), seen)
        if outcome.categories is None:
            values[seen] = tidying.numbers(given, f"The outcome {outcome.name!r}")
        else:
            values[seen] = outcome.encode(np.asarray(given))
        status[seen] = read_status(tidying.take(flags, seen))
    return values, status
