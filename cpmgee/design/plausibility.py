"""Data that can be fitted, but look like a mistake."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.levels import ABOVE, BELOW, MEASURED
from cpmgee.design import columns as tidying
from cpmgee.exceptions import DetectionLimitWarning, InputError, quoted, warn

_NINES = [99, 99.9, 888, 997, 998, 999, 999.9, 8888, 9998, 9999, 99999, 999999, 9999999, 99999999]
#: Numbers that often stand for a missing value.
_CODES = np.array([-1, -9, *_NINES, *(-code for code in _NINES)])
_UNSEEN = "[\x00-\x1f\x7f-\x9f\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]"
#: What other programs leave on a label: a terminal's colours, HTML, Markdown, quotes and stops.
_MARKUP = (
    r"\x1b\[[\d;]*m|</?[a-z]\w*(\s[^<>]*)?/?>|&nbsp;|\*\*|^__|__$|[`\"\u201c\u201d]|(?<=\S)[.,;:]+$"
)
_PADDING = rf"{_MARKUP}|{_UNSEEN}|\s|(?<![\d.])0+(?=\d)|(?<=\d)\.0$"
_FLAGS = "-1 where the outcome is below the value given, +1 where it is above, and 0 if measured"


def check_values(column: pd.Series, what: str) -> None:
    """Warn of codes for missing values among numbers, and of dates made from plain numbers."""
    if column.dtype.kind in "mM":
        days = tidying.floats(column)
        seconds = np.abs(days[np.isfinite(days)]) * 86400
        most = 3600 if column.dtype.kind == "M" else 1e-3
        if 0 < seconds.max(initial=0.0) < most and not np.allclose(
            seconds, np.rint(seconds), 0, 1e-10
        ):
            warn(
                f"{what} spans only {np.ptp(seconds):.2g} seconds, which is what plain numbers "
                'become when pandas reads them as nanoseconds. Convert them with unit="D", and for '
                'a spreadsheet\'s dates origin="1899-12-30".'
            )
    elif column.dtype.kind in "iuf":
        values = tidying.floats(column)
        if not any(end.reduce(values, initial=np.nan) in _CODES for end in (np.fmin, np.fmax)):
            return
        values = values[~np.isnan(values)]
        coded = np.isin(values, _CODES)
        if (rest := values[~coded]).size and (low := rest.min()) < (high := rest.max()):
            far = (
                (values < 2 * low - high) | (values > 2 * high - low) | ((values < 0) & (low >= 0))
            )
            if low <= 0 or len(np.unique(rest)) < 6:  # Then -1 may well be the next value down.
                far &= values != -1
            if (found := values[coded & far]).size:
                warn(
                    f"{what} is {', '.join(f'{code:g}' for code in np.unique(found))} in "
                    f"{found.size:,} rows, and otherwise from {low:g} to {high:g}. If that is a "
                    "code for a missing value, replace it with NaN; the fit takes it as a number."
                )


def check_labels(column: pd.Series, what: str, kind: str, otherwise: str = "") -> None:
    """Warn of labels that look like one. ``kind`` is what each of them makes."""
    if not tidying.is_categorical(column):
        return
    labels = pd.Series(tidying.used_categories(column).categories, dtype=object)
    if pd.api.types.infer_dtype(labels) == "string":
        folded = labels.str.normalize("NFKC").str.casefold().str.replace(_PADDING, "", regex=True)
        if (twins := folded.duplicated(keep=False) & (folded != "")).any():
            alike = labels[folded[twins].sort_values(kind="stable").index]
            warn(
                f"{what} has labels that differ only in case, spaces, zeros, stops or hidden "
                f"marks, and each is a {kind} of its own: {quoted(alike)}. Make them "
                f"uniform{otherwise}."
            )


def check_categories(column: pd.Series, what: str) -> None:
    """Warn of a covariate's categories that look like one, or are many numbers."""
    check_labels(column, what, "category", ", or wrap the column in C() if they do differ")
    if tidying.is_categorical(column):
        labels = [str(label) for label in tidying.used_categories(column).categories]
        if len(labels) > tidying.MOST_CODES and tidying.mostly_numbers(labels):
            warn(
                f"{what} is a Categorical of {len(labels):,} numbers, as read_spss and read_stata "
                "make of a column with value labels, so each number gets a slope of its own. "
                "Convert it with .astype(float), or wrap it in C() if those are categories."
            )


def check_ids(column: pd.Series) -> None:
    """Warn of ids that may have split a cluster, or merged two."""
    check_labels(column, "groups", "cluster")
    if column.dtype.kind == "f" and column.abs().max() >= tidying.exact_up_to(column):
        warn(
            f"groups holds floats as large as {column.abs().max():.3g}, too large to tell "
            "neighbouring ids apart, so some clusters may have been merged. Read the ids as "
            'text or with dtype="Int64".'
        )


def check_flags(flags: pd.Series, has_value: Array) -> None:
    """Refuse censoring flags that would cost the very rows that they are about."""
    blank, raised = flags.isna().to_numpy(), np.nan_to_num(tidying.floats(flags, "censored")) != 0
    if count := (raised & ~has_value).sum():
        raise InputError(
            f"{count:,} rows are flagged in censored but have no outcome. A censored row needs its "
            "limit as its value, and dropping it would bias the fit. Fill in the limit, or blank "
            "the flag too if the row is truly missing."
        )
    if (count := (blank & has_value).sum()) and not (~blank & ~raised).any():
        raise InputError(
            f"censored is blank in {count:,} rows that have an outcome, and is 0 in none. If those "
            "were measured, fill their flags with 0."
        )


def check_sides(values: Array, status: Array) -> None:
    """Warn of limits that lie at the wrong end of the measured values."""
    if not (measured := values[status == MEASURED]).size:
        return
    for side, word, end in ((ABOVE, "above", "bottom"), (BELOW, "below", "top")):
        limits, rest = side * values[status == side], side * measured
        if limits.size > 2 and limits.min() <= rest.min() and limits.max() <= np.median(rest):
            warn(
                f"The {limits.size:,} rows flagged as {word} their limit have limits at the {end} "
                f"of the measured values, so the flag may be the wrong way round. Give {_FLAGS}.",
                DetectionLimitWarning,
            )
