"""An outcome and covariates that were given as arrays, with no formula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.exceptions import InputError


def read_arrays(endog: Any, exog: Any) -> tuple[Formula, Frame]:
    """Return a frame of the arrays' columns, and the formula with each as a term."""
    if isinstance(endog, str):
        raise TypeError(
            "CPMGEE takes arrays. For a formula, call cpmgee(formula, data) or CPMGEE.from_formula."
        )
    if exog is None or isinstance(exog, pd.DataFrame | Mapping) or hasattr(exog, "get_columns"):
        names = [] if exog is None else list(getattr(exog, "columns", exog))
        pairs = [(str(name), exog[name]) for name in names]
    elif isinstance(exog, pd.Series):
        pairs = [(str(exog.name or "x1"), exog)]
    elif (array := np.asanyarray(exog)).ndim in (1, 2):
        pairs = [(f"x{place}", column) for place, column in enumerate(np.atleast_2d(array.T), 1)]
    else:
        raise InputError(f"exog must have one or two dimensions, but its shape is {array.shape}.")
    if len(covariates := dict(pairs)) < len(pairs):
        raise InputError("exog has two columns of one name. Rename or drop one.")
    outcome = str(getattr(endog, "name", None) or "y")
    outcome = f"{outcome} (outcome)" if outcome in covariates else outcome
    frame = Frame({outcome: endog, **covariates}, "endog and exog")
    return Formula.of_columns(outcome, list(covariates)), frame
