"""The ordinal levels of an outcome, with or without detection limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpmgee.arrays import Array

#: A row's status: under its value, equal to it, over it, or a planned visit that was missed.
BELOW, MEASURED, ABOVE, MISSED = -1, 0, 1, 2
#: The position of an open end.
OPEN_END = 2**60


@dataclass(frozen=True)
class Levels:
    """The J places where the fitted distribution can have mass, in order.

    Level j runs from position ``first[j]`` to ``last[j]``. The value of rank r has
    position 2r, so "just under" and "just over" it are 2r - 1 and 2r + 1: a measured
    value is one even position, and a stretch that limits hide has odd or `OPEN_END` ends.
    """

    first: Array
    last: Array

    def __len__(self) -> int:
        return len(self.first)

    @property
    def hidden(self) -> Array:
        """Whether each level is a stretch beyond or between limits."""
        return ((self.first | self.last) & 1).astype(bool)

    @classmethod
    def of(cls, rank: Array, status: Array) -> Levels:
        """Find the levels: every place where one row's range opens and one next closes."""
        if not status.any():
            positions = 2 * np.flatnonzero(np.bincount(rank))
            return cls(positions, positions)
        seen = status != MISSED
        opens, closes = (np.unique(end[seen]) for end in _ranges(rank, status))
        close = closes[np.searchsorted(closes, opens)]
        innermost = np.append(close[:-1] < opens[1:], True)
        return cls(opens[innermost], close[innermost])

    def bounds(self, rank: Array, status: Array) -> tuple[Array, Array]:
        """Index each row's lower and upper intercept in (-inf, intercepts, +inf)."""
        if not status.any():
            level = np.empty(self.last[-1] // 2 + 1, dtype=np.intp)
            level[self.last // 2] = np.arange(len(self))
            lower = level[rank]
            return lower, lower + 1
        opens, closes = _ranges(rank, status)
        return np.searchsorted(self.first, opens), np.searchsorted(self.last, closes, "right")

    def emptied(self, intercepts: Array) -> Array:
        """Mark the levels between limits whose intercepts have crossed, and so have no mass."""
        return np.pad(np.diff(intercepts) <= 0, 1) & self.hidden

    def without(self, dropped: Array) -> Levels:
        """Remove the levels that ``dropped`` marks."""
        return Levels(self.first[~dropped], self.last[~dropped])


def _ranges(rank: Array, status: Array) -> tuple[Array, Array]:
    """Return the first and last position that each row's outcome may have."""
    position = 2 * rank.astype(np.int64) + status
    missed = status == MISSED
    return (
        np.where((status == BELOW) | missed, -OPEN_END, position),
        np.where((status == ABOVE) | missed, OPEN_END, position),
    )
