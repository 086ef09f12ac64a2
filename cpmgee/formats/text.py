"""Numbers, values, intervals and p-values as text."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import options

#: The width to which notes are wrapped.
WIDTH = 78
Cells = Sequence[Sequence[Any]]
#: What stands for a sign on a console that lacks it.
_IN_ASCII = {"\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u00d7": "x"}
#: Where an interval needs more decimals, a number under this is written with an exponent.
_TINY = 1e-5


def printable(text: str) -> str:
    """Return text that the console can show, with any sign that it lacks spelt out or escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelt in _IN_ASCII.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelt)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def one_line(text: Any) -> str:
    """Write a label so that it cannot break a row of a table."""
    return " ".join(str(text).splitlines())


def number(value: float) -> str:
    """Write a number to four significant digits."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:#.4g}"


def short(value: Any) -> str:
    """Write a covariate's or outcome's value for a label."""
    if isinstance(value, pd.Timedelta):
        return f"{short(value / pd.Timedelta(days=1))} days"
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00")
    if _is_whole(value):
        return f"{value:.0f}"
    return f"{value:.6g}" if abs(value) >= 1000 else f"{value:.4g}"


def exact(labels: Sequence[float]) -> list[str]:
    """Write numbers that name rows. Only computed ones are cut short, and never to one text."""
    whole = [f"{one:.0f}" if _is_whole(one) else repr(float(one)) for one in labels]
    texts = [
        text if _is_whole(one) or float(f"{one:.12g}") == one else f"{one:.7g}"
        for one, text in zip(labels, whole, strict=True)
    ]
    return texts if len(set(texts)) == len(set(whole)) else whole


def heading(name: str) -> str:
    """Write a name such as "odds_ratio" as the heading of a column."""
    return name.replace("_", " ").capitalize()


def level_words(alpha: float) -> str:
    """Name a confidence interval."""
    return f"{100 * (1 - alpha):g}% CI"


def interval(row: Any, digits: int) -> str:
    """Write a row's estimate and limits as "1.23 (1.05 to 1.44)".

    They get more decimals than ``digits`` if it takes more to tell them apart.
    """
    options.check_count("digits", digits, 0)
    ends = [row[name] for name in ("estimate", "ci_lower", "ci_upper")]
    if pd.isna(ends[0]):
        return "Not estimable"
    if pd.isna(ends).any():
        return f"{_told_apart([ends[0], 0.0], digits)[0]} (no interval)"
    return "{} ({} to {})".format(*_told_apart(ends, digits))


def p_value(value: float) -> str:
    """Write a p-value to three decimals."""
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def _is_whole(value: float) -> bool:
    """Say whether a float is an integer with all its digits, as an id may be."""
    return value.is_integer() and abs(value) <= 2**53


def _told_apart(values: Sequence[Any], digits: int) -> list[str]:
    """Write values to the fewest decimals, from ``digits``, at which those that differ show it."""
    if not all(isinstance(one, float) for one in values):
        return [_decimal(one, digits) if isinstance(one, float) else str(one) for one in values]
    pairs = combinations(range(len(values)), 2)
    unlike = [(a, b) for a, b in pairs if not np.isclose(values[a], values[b], 1e-12, 0.0)]
    texts = [_decimal(one, digits) for one in values]
    for decimals in range(digits + 1, 16):
        if all(texts[a] != texts[b] for a, b in unlike):
            break
        texts = [
            f"{one:.{decimals - digits}e}" if 0 < abs(one) < _TINY else _decimal(one, decimals)
            for one in values
        ]
    return texts


def _decimal(value: float, digits: int) -> str:
    return (
        f"{value:.{digits}e}" if abs(value) >= 1e9 else f"{round(value, digits) + 0.0:.{digits}f}"
    )
