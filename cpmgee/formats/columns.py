"""How each column of a table's numbers is written."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.formats.text import DIGITS, number, p_value

#: The names of a column of p-values: the package's, and statsmodels'.
_P_VALUES = ("pvalue", "P>chi2", "P>F")
#: The columns that are not on the scale of an interval's limits.
_UNLIKE_LIMITS = ("se", "statistic", "df", "fmi", "variance_ratio")
#: The most decimals that count as rounding, and the most significant digits shown.
_MOST_DECIMALS, _MOST_DIGITS = 6, 10


def writers(table: pd.DataFrame, for_programs: bool = False) -> list[Callable[[Any], str] | None]:
    """Return the function that writes each column of floats, and None for any other.

    Rounded numbers keep their decimals. A p-value is written as journals do, unless the text is
    ``for_programs``, which could not read "<0.001".
    """
    floats = np.flatnonzero(table.dtypes == np.float64)
    values = table.iloc[:, floats].to_numpy(float)
    names = list(table.columns.get_level_values(-1)[floats].astype(str))
    decimals, digits = _decimals(values), _digits(values, names)
    if (decimals >= 0).all() and not (np.abs(values[np.isfinite(values)]) >= 1e7).any():
        decimals[:] = decimals.max(initial=0)  # The whole table was rounded.
    found: list[Callable[[Any], str] | None] = [None] * table.shape[1]
    for place, name, own in zip(floats, names, decimals, strict=True):
        if name in _P_VALUES and own <= 0 and not for_programs:
            found[place] = _p_value
        elif own >= 0:
            found[place] = f"{{:.{own}f}}".format
        elif name in (*_P_VALUES, *_UNLIKE_LIMITS):
            found[place] = number
        else:
            found[place] = partial(number, digits=digits)
    return found


def _p_value(value: float) -> str:
    """Write a p-value; but arithmetic on a table may have made the column something else."""
    return p_value(value) if 0 <= value <= 1 else number(value)


def _decimals(values: Array) -> Array:
    """Return the decimals to which each column has been rounded, or -1 if it has not been."""
    known = np.where(np.isfinite(values), values, 0.0)
    largest, found = np.abs(known).max(axis=0, initial=0.0), np.full(known.shape[1], -1)
    small = np.where(largest < 1e7, known, np.nan)
    for decimals in range(_MOST_DECIMALS, 0, -1):
        found[(np.round(small, decimals) == small).all(axis=0)] = decimals
    # Whole numbers may be ids, which need all their digits.
    found[(np.rint(known) == known).all(axis=0) & (largest <= 2**53)] = 0
    return found


def _digits(values: Array, names: list[str]) -> int:
    """Return the significant digits at which every interval's limits clearly differ."""
    lower, upper = (values[:, [one == end for one in names]] for end in ("ci_lower", "ci_upper"))
    if lower.shape != upper.shape:
        return DIGITS
    with np.errstate(all="ignore"):
        needed = np.ceil(np.log10(np.abs(upper) / (upper - lower))) + 1
    return int(needed[needed <= _MOST_DIGITS].max(initial=DIGITS))
