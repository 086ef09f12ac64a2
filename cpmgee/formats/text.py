"""Numbers, values, intervals and p-values as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import options

#: The width to which notes are wrapped.
WIDTH = 78
Cells = Sequence[Sequence[Any]]


def number(value: float) -> str:
    """Write a number to four significant digits."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:#.4g}"


def short(value: Any) -> str:
    """Write a covariate's or outcome's value for a label."""
    if isinstance(value, pd.Timedelta):
        return f"{short(value / pd.Timedelta(days=1))} days"
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.6g}" if abs(value) >= 1000 else f"{value:.4g}"


def heading(name: str) -> str:
    """Write a name such as "odds_ratio" as the heading of a column."""
    return name.replace("_", " ").capitalize()


def level_words(alpha: float) -> str:
    """Name a confidence interval."""
    return f"{100 * (1 - alpha):g}% CI"


def interval(row: Any, digits: int) -> str:
    """Write a row's estimate and limits as "1.23 (1.05 to 1.44)"."""
    options.check_count("digits", digits, 0)
    ends = [row[name] for name in ("estimate", "ci_lower", "ci_upper")]
    estimate, lower, upper = (_decimal(one, digits) for one in ends)
    if pd.isna(ends[0]):
        return "Not estimable"
    return f"{estimate} ({'no interval' if pd.isna(ends).any() else f'{lower} to {upper}'})"


def p_value(value: float) -> str:
    """Write a p-value to three decimals."""
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def _decimal(value: Any, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    return (
        f"{value:.{digits}e}" if abs(value) >= 1e9 else f"{round(value, digits) + 0.0:.{digits}f}"
    )
