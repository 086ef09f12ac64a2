"""The order in which tables and figures list a variable's values."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.design import columns as tidying
from cpmgee.design.schedule import Visits
from cpmgee.fits.protocol import Fitted


def in_order(fit: Fitted, name: str) -> list[Any]:
    """Return a covariate's distinct values: as declared, or for text as in `of_text`."""
    if not tidying.is_text(fit.covariates.variables[name]):
        return fit.covariates.observed_values(name)
    if name not in (design := fit.members[0].design).covariates.variables:  # It is of survival.
        return sorted(fit.covariates.variables[name].unique(), key=_by_numbers)
    return of_text(fit, design.column(name, "by"))


def of_text(fit: Fitted, column: pd.Series) -> list[Any]:
    """Order the text of the rows used by their times if it names them, and else by its numbers."""
    design = fit.members[0].design
    visits = Visits.of(design, fit.members[0].sample) if design.time_name else None
    at_rows = tidying.take(column, np.argsort(design.rows))
    if visits and visits.tells_time(at_rows):
        return list(at_rows.iloc[np.argsort(visits.visit)].dropna().unique())
    return sorted(column.dropna().unique(), key=_by_numbers)


def evenly(low: Any, high: Any, count: int) -> pd.Series:
    """Return this many numbers, dates or durations at even steps, none rounded past ``high``."""
    return pd.Series(low + (high - low) * np.linspace(0, 1, count)).clip(upper=high)


def _by_numbers(text: str) -> list[Any]:
    """Split text into words and numbers, so that "Week 2" comes before "Week 12"."""
    parts = re.split(r"((?:(?<!\w)-)?\d+(?:\.\d+)?)", text)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]
