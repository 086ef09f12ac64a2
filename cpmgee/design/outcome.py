"""The outcome: its order, its bins, and its detection limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core import ties
from cpmgee.core.levels import ABOVE, BELOW, MEASURED, OPEN_END, Levels
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError, quoted, warn

_DECLARE = (
    "If they have an order, declare it: pd.Categorical(values, categories=[...], ordered=True)."
)


@dataclass(frozen=True)
class Outcome:
    """What the ranks in a sample stand for.

    Attributes
    ----------
    name : str
    values : (v,) float
        The distinct values and limits; for ordered categories, places in ``categories``.
    categories : pandas.Index or None
    rounding : float
        The step to which ``decimals`` rounded the values, or 0 if it changed none.
    """

    name: str
    values: Array
    categories: pd.Index | None = None
    rounding: float = 0.0

    @classmethod
    def read(
        cls, column: pd.Series, name: str, bins: int | None, decimals: int | None
    ) -> tuple[Outcome, Array]:
        """Return the outcome of a column, and each row's rank."""
        what, categories = f"The outcome {name!r}", None
        if tidying.is_categorical(column) and column.cat.ordered:
            if bins is not None or decimals is not None:
                raise InputError(
                    f"{what} is ordered categories, which bins= and decimals= cannot change. "
                    "Merge them by hand."
                )
            categories, numbers = column.cat.categories, column.cat.codes.to_numpy()
        elif tidying.is_categorical(column) and not tidying.is_text(column):
            raise InputError(
                f"{what} has unordered categories: {quoted(column.cat.categories)}. {_DECLARE}"
            )
        else:
            numbers = tidying.numbers(column, what, _DECLARE)
        rounding = 0.0
        if decimals is not None and not np.allclose(np.round(numbers, decimals), numbers, 1e-12, 0):
            numbers, rounding = np.round(numbers, decimals), 10.0**-decimals
        values, rank = ties.rank(numbers)
        values = values.astype(float)
        if bins is not None:
            values, rank = _bin(values, rank, bins)
        return cls(name, values, categories, rounding), rank

    def ends(self, levels: Levels) -> tuple[Array, Array]:
        """Return each level's lower and upper end on the outcome's scale."""
        low, high = self.values.take([levels.first // 2, (levels.last + 1) // 2], mode="clip")
        low[levels.first == -OPEN_END], high[levels.last == OPEN_END] = -np.inf, np.inf
        return low, high

    def labels(self, levels: Levels) -> pd.Index:
        """Return the levels as users know them: numbers, categories, or text such as "< 0.5"."""
        low, high = self.ends(levels)
        if not levels.hidden.any():
            return pd.Index(self.decode(low), name=self.name)
        labels = np.asarray(self.decode(low), dtype=object)
        labels[levels.hidden] = list(map(self.describe, low[levels.hidden], high[levels.hidden]))
        return pd.Index(labels, name=self.name, dtype=object)

    def describe(self, low: float, high: float) -> str:
        """Put an open interval of outcomes into words."""
        if self.categories is None:
            return describe(low, high)
        return describe(low, high, *self.decode(np.array([low, high])))

    def decode(self, numbers: Array) -> Any:
        """Return categories for their places, and numbers as they are."""
        if self.categories is None:
            return numbers
        codes = np.where(np.isfinite(numbers), numbers, -1).astype(int)
        return pd.Categorical.from_codes(codes, self.categories, ordered=True)

    def encode(self, given: Any) -> Array:
        """Return one value or several, as a user gives them, as (m,) numbers."""
        column = pd.Series(list(tidying.widen(given)) if np.ndim(given) else [given])
        if not len(column) or column.isna().any():
            raise InputError(
                f"y must be one or more values of the outcome, none missing; it is {given!r}."
            )
        if self.categories is not None:
            places = tidying.find_labels(self.categories, column)
            if (places < 0).any():
                raise InputError(
                    f"y must be among the outcome's categories, {quoted(self.categories, 10)}; it "
                    f"is {given!r}."
                )
            return places.astype(float)
        column = tidying.tidy(column, "y")
        is_float = column.dtype.kind == "f"  # Infinite cuts are allowed.
        numbers = np.asarray(column if is_float else tidying.numbers(column, "y"), dtype=float)
        self._warn_of_narrow_floats(numbers)
        return numbers

    def _warn_of_narrow_floats(self, numbers: Array) -> None:
        """Warn of a y that falls just short of a level, because one of the two was once narrow."""
        places = np.searchsorted(self.values, numbers, "right")
        pairs = np.array([numbers, self.values.take(places, mode="clip")])[
            :, places < len(self.values)
        ]
        with np.errstate(over="ignore"):
            narrow = pairs.astype(np.float32)
        same = (narrow[0] == narrow[1]) & (narrow == pairs).any(axis=0)
        pairs, decimals = pairs[:, same], tidying.widen(narrow[0, same])
        split = (decimals == pairs).any(axis=0) & (decimals != narrow[0, same])
        if split.any():
            y, level = pairs[:, split][:, 0].tolist()
            warn(
                f"y = {y!r} falls just under the outcome {level!r}, which is the same number but "
                "for having been stored as float32. That level is not counted as at or under y. "
                "Round both, or pass float32 values as they are."
            )


def describe(low: float, high: float, *labels: Any) -> str:
    """Put an open interval into words, with its ends under the labels given."""
    first, second = labels or (f"{low:.6g}", f"{high:.6g}")
    if np.isinf(low):
        return "unbounded" if np.isinf(high) else f"< {second}"
    return f"> {first}" if np.isinf(high) else f"between {first} and {second}"


def read_status(column: pd.Series) -> Array:
    """Return the censoring flags of a column."""
    advice = (
        "-1 where the outcome is below the value given, +1 where it is above, and 0 where it was "
        "measured"
    )
    if column.dtype.kind == "b":
        raise InputError(f"censored is boolean, which does not say on which side. Give {advice}.")
    flags = tidying.numbers(column, "censored", f"Give {advice}.")
    if not np.isin(flags, (BELOW, MEASURED, ABOVE)).all():
        raise InputError(
            f"censored holds {quoted(np.setdiff1d(flags, (BELOW, MEASURED, ABOVE)))}. Give "
            f"{advice}."
        )
    return flags.astype(np.int8)


def _bin(values: Array, rank: Array, bins: int) -> tuple[Array, Array]:
    """Replace outcomes by the medians of equal-sized bins. Ties go to their middle row's bin."""
    counts = np.bincount(rank)
    if bins >= len(rank):
        return values, rank
    ends = np.cumsum(counts)
    bin_of = np.unique((2 * ends - counts) * bins // (2 * len(rank)), return_inverse=True)[1]
    sizes = np.bincount(bin_of, counts).astype(int)
    first = np.cumsum(sizes) - sizes
    middle = values[np.searchsorted(ends, [first + (sizes - 1) // 2, first + sizes // 2], "right")]
    return middle[0] / 2 + middle[1] / 2, bin_of[rank]
