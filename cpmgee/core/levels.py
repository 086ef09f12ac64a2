"""The ordinal levels of an outcome, with or without detection limits and strata."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cpmgee.arrays import Array, distinct, seams

#: A row's status: under its value, equal to it, over it, or a planned visit that was missed.
BELOW, MEASURED, ABOVE, MISSED = -1, 0, 1, 2
#: The position of an open end.
OPEN_END = 2**60
#: The room that each stratum has when the positions of all are laid end to end.
_ROOM = 2**40
#: With more rows than this, the memory that narrow indices save is worth converting them at use.
_MANY_ROWS = 2 * 10**6


@dataclass(frozen=True)
class Levels:
    """The J places where the fitted distribution can have mass, in order.

    Level j runs from position ``first[j]`` to ``last[j]``. The value of rank r has
    position 2r, so "just under" and "just over" it are 2r - 1 and 2r + 1: a measured
    value is one even position, and a stretch that limits hide has odd or `OPEN_END` ends.

    With strata, each has its own levels, and they stand one stratum after another. There are
    always J - 1 intercepts, so that intercept j is that of level j; but the one at the top of a
    stratum is a seam, which no row touches and which stays at 0.
    """

    first: Array
    last: Array
    stratum: Array | None = None

    def __len__(self) -> int:
        return len(self.first)

    @property
    def hidden(self) -> Array:
        """Whether each level is a stretch beyond or between limits."""
        return ((self.first | self.last) & 1).astype(bool)

    @cached_property
    def starts(self) -> Array:
        """The first level of each of the S strata, and then J: (S + 1,)."""
        changes: Any = [] if self.stratum is None else np.flatnonzero(np.diff(self.stratum)) + 1
        return np.concatenate([[0], changes, [len(self)]]).astype(np.intp)

    @property
    def seams(self) -> Array:
        """The intercepts between one stratum and the next, (S - 1,)."""
        return seams(self.starts)

    @property
    def interior(self) -> Array:
        """Whether each level has another on both sides of it in its stratum."""
        inside = np.ones(len(self), dtype=bool)
        inside[self.starts[:-1]] = inside[self.starts[1:] - 1] = False
        return inside

    @classmethod
    def of(cls, rank: Array, status: Array, stratum: Array | None = None) -> Levels:
        """Find the levels: every place where one row's range opens and one next closes."""
        if stratum is None and not status.any():
            positions = 2 * np.flatnonzero(np.bincount(rank))
            return cls(positions, positions)
        seen = status != MISSED
        opens, closes = (_keys(end, stratum)[seen] for end in ranges(rank, status))
        opens = distinct(opens)
        closes = distinct(closes) if status.any() else opens
        close = closes[np.searchsorted(closes, opens)]
        innermost = np.append(close[:-1] < opens[1:], True)
        if stratum is None:
            return cls(opens[innermost], close[innermost])
        own, both = np.divmod([opens[innermost], close[innermost]], _ROOM)
        both -= _ROOM // 2
        first, last = np.where(np.abs(both) == _ROOM // 4, np.sign(both) * OPEN_END, both)
        return cls(first, last, own[0])

    def bounds(self, rank: Array, status: Array, stratum: Array | None) -> tuple[Array, Array]:
        """Index each row's lower and upper intercept in (-inf, intercepts, +inf)."""
        if stratum is None and not status.any():
            kind = np.int32 if len(rank) > _MANY_ROWS else np.intp
            level = np.empty(self.last[-1] // 2 + 1, dtype=kind)
            level[self.last // 2] = np.arange(len(self))
            lower = level[rank]
            return lower, lower + 1
        opens, closes = (_keys(end, stratum) for end in ranges(rank, status))
        order = np.argsort(opens)  # A search is much faster for keys that are in order.
        lower, upper = np.empty((2, len(rank)), dtype=np.intp)
        lower[order] = np.searchsorted(_keys(self.first, self.stratum), opens[order])
        upper[order] = np.searchsorted(_keys(self.last, self.stratum), closes[order], "right")
        return self._open_ended(lower, upper)

    def read_at(self, other: Levels, intercepts: Array) -> Array:
        """Return the intercepts at the levels of ``other``; NaN in a stratum that these lack."""
        keys, ends = _keys(other.last, other.stratum), np.pad(intercepts, 1, constant_values=np.inf)
        under = np.searchsorted(_keys(self.last, self.stratum), keys[:-1], "right")
        if self.stratum is None or other.stratum is None:
            return np.where(under == 0, -np.inf, ends[under])
        low, high = (np.searchsorted(self.stratum, other.stratum[:-1], side) for side in _SIDES)
        found = np.select(
            [low == high, under == low, under == high], [np.nan, -np.inf, np.inf], ends[under]
        )
        found[other.seams] = 0.0
        return found

    def crossed(self, intercepts: Array) -> Array:
        """Mark the levels whose two intercepts have crossed."""
        return self.interior & np.pad(intercepts[1:] <= intercepts[:-1], 1)

    def emptied(self, intercepts: Array) -> Array:
        """Mark the levels between limits whose intercepts have crossed, and so have no mass."""
        return self.crossed(intercepts) & self.hidden

    def without(self, dropped: Array) -> Levels:
        """Remove the levels that ``dropped`` marks."""
        stratum = None if self.stratum is None else self.stratum[~dropped]
        return Levels(self.first[~dropped], self.last[~dropped], stratum)

    def _open_ended(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Point the ends that lie at the bottom or top of a stratum to -inf or +inf."""
        is_end = np.zeros(len(self) + 1, dtype=bool)
        is_end[self.starts] = True
        return np.where(is_end[lower], 0, lower), np.where(is_end[upper], len(self), upper)


_SIDES: tuple[Literal["left"], Literal["right"]] = ("left", "right")


def ranges(rank: Array, status: Array) -> tuple[Array, Array]:
    """Return the first and last position that each row's outcome may have."""
    position = 2 * rank.astype(np.int64) + status
    missed = status == MISSED
    return (
        np.where((status == BELOW) | missed, -OPEN_END, position),
        np.where((status == ABOVE) | missed, OPEN_END, position),
    )


def _keys(positions: Array, stratum: Array | None) -> Array:
    """Return numbers that order positions within strata, and the strata one after another."""
    if stratum is None:
        return positions
    return stratum.astype(np.int64) * _ROOM + _ROOM // 2 + positions.clip(-_ROOM // 4, _ROOM // 4)
