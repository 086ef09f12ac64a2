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
#: The significant digits of a number in a table.
DIGITS = 4
Cells = Sequence[Sequence[Any]]
#: What stands for a sign on a console that lacks it.
_IN_ASCII = {
    "\u2264": "<=",
    "\u2265": ">=",
    "\u2212": "-",
    "\u00d7": "x",
    "\u221e": "inf",
    "\u00b1": "+/-",
}
#: Where an interval needs more decimals, a number under this has an exponent, unless the interval
#: reaches well past it on both sides of 0.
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


def number(value: float, digits: int = DIGITS) -> str:
    """Write a number to some significant digits, or if it is in the thousands, to all its own."""
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def roughly(value: Any, digits: int, gap: Any = None) -> str:
    """Write a value that nobody chose, such as a quartile, to the few digits that a reader needs.

    Those are enough to show that many digits of the ``gap`` to another value too.
    """
    if isinstance(value, pd.Timedelta):
        day = pd.Timedelta(days=1)
        return f"{roughly(value / day, digits, gap and gap / day)} days"
    if isinstance(value, pd.Timestamp) and gap is not None and gap >= pd.Timedelta(days=10):
        return str(value.date())
    if not isinstance(value, float) or not value:
        return short(value)
    size = min(abs(value), gap or np.inf)
    return f"{round(value, max(digits - 1 - int(np.floor(np.log10(size))), 0)):.15g}"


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


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def heading(name: str) -> str:
    """Write a name such as "odds_ratio" as the heading of a column."""
    return name.replace("_", " ").capitalize()


def level_words(alpha: float) -> str:
    """Name a confidence interval."""
    return f"{100 * (1 - alpha):g}% CI"


def of_estimates(what: str, alpha: float) -> str:
    """Write the footnote that says what a table of numbers holds."""
    return f"{what}, with {100 * (1 - alpha):g}% confidence intervals."


def interval(row: Any, digits: int, ratio: bool = False) -> str:
    """Write a row's estimate and limits as "1.23 (1.05 to 1.44)".

    They get more decimals than ``digits`` if it takes more to tell them apart, or to tell a
    ``ratio`` from 0.
    """
    options.check_count("digits", digits, 0)
    ends = [row[name] for name in ("estimate", "ci_lower", "ci_upper")]
    if pd.isna(ends[0]):
        return "Not estimable"
    if pd.isna(ends).any():
        return f"{_told_apart([ends[0], 0.0], digits)[0]} (no interval)"
    return "{} ({} to {})".format(*_told_apart([*ends, 0.0] if ratio else ends, digits))


def p_value(value: float) -> str:
    """Write a p-value to three decimals."""
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def p_is(value: float) -> str:
    """Write a p-value within a sentence."""
    text = p_value(value) or "NaN"
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def joint_test(statistic: float, df: float, df_denom: float | None, pvalue: float) -> str:
    """Write an F test, or with no ``df_denom`` a chi-squared test."""
    if df_denom is None:
        return f"chi-squared = {number(statistic)} on {df:g} df, {p_is(pvalue)}"
    return f"F({df:g}, {round(df_denom, 1):g}) = {number(statistic)}, {p_is(pvalue)}"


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
    about_zero = min(values) < -_TINY and max(values) > _TINY
    for decimals in range(digits + 1, 16):
        if all(texts[a] != texts[b] for a, b in unlike):
            break
        texts = [
            f"{one:.{decimals - digits}e}"
            if not about_zero and 0 < abs(one) < _TINY
            else _decimal(one, decimals)
            for one in values
        ]
    return texts


def _decimal(value: float, digits: int) -> str:
    if np.isinf(value):
        return "\u221e" if value > 0 else "-\u221e"
    return (
        f"{value:.{digits}e}" if abs(value) >= 1e9 else f"{round(value, digits) + 0.0:.{digits}f}"
    )
