"""When two numbers are one value that rounding has split, as with 0.1 + 0.2 and 0.3."""

from __future__ import annotations

import numpy as np

from cpmgee.arrays import Array, blocks

#: Numbers this close, for their size, are always the same: a few units in the last place.
_LAST_PLACES = 4 * np.finfo(float).eps
#: Subtraction leaves more noise than that. It is told from a true gap by being tiny both for
#: the numbers' size and against the usual gap between values.
_OF_SIZE, _OF_GAP = 1e-11, 1e-8
#: From this many numbers it pays to sort them by their leading digits first.
_MANY = 50_000


def rank(values: Array) -> tuple[Array, Array]:
    """Return the distinct values, each the least of its kind, and every value's index in them."""
    order, ordered = _sort(values)
    new = np.append(True, ordered[1:] != ordered[:-1])
    if values.dtype.kind == "f" and new.sum() > 1:
        distinct = ordered[new]
        gaps = np.diff(distinct)
        sizes, same = np.abs(distinct), np.zeros(len(gaps), dtype=bool)
        near = np.flatnonzero(gaps <= 2 * _OF_SIZE * sizes[1:])
        same[near] = _same(distinct[near], distinct[near + 1], gaps)
        # Noise around an exact zero has no size of its own to be judged by.
        tiny = sizes <= 1e-14 * sizes.max()
        around_zero = tiny.sum() > 1 and distinct[tiny][0] <= 0 <= distinct[tiny][-1]
        if around_zero and sizes[tiny].max() <= _OF_SIZE * sizes[~tiny].min():
            same |= tiny[1:] & tiny[:-1]
        if same.any():
            new[np.flatnonzero(new)[1:][same]] = False
    index = np.empty(len(values), dtype=np.intp)
    index[order] = np.cumsum(new) - 1
    return ordered[new], index


def count_at_or_below(ordered: Array, points: Array) -> Array:
    """Count the values at or under each point, with those that exceed it by noise alone."""
    count = np.searchsorted(ordered, points, "right")
    following = ordered[np.minimum(count, len(ordered) - 1)]
    close = (count < len(ordered)) & np.isfinite(following) & np.isfinite(points)
    gaps = np.diff(ordered[np.isfinite(ordered)])
    count[close] += _same(points[close], following[close], gaps)
    return count


def _sort(values: Array) -> tuple[Array, Array]:
    """Return the order of some numbers, and the numbers in it."""
    if len(values) < _MANY:
        return (order := np.argsort(values)), values[order]
    keys = values.astype(float).view(np.int64)
    keys ^= (keys >> 63) & (2**63 - 1)  # Then they are in the order of the floats.
    ordered = values.take(order := _order_by_high_bits(keys))
    rest = np.argsort(ordered, kind="stable")  # This sort is quick when little is out of order.
    return order.take(rest), ordered.take(rest)


def _order_by_high_bits(keys: Array) -> Array:
    """Return the stable order of int64 keys, but for the low bits that it takes to count them.

    The keys are overwritten. With each one's place in those bits a plain sort does it, which is
    several times as fast as `numpy.argsort`.
    """
    low = (1 << len(keys).bit_length()) - 1
    for block in blocks(len(keys), 4):
        keys[block] = keys[block] & ~low | np.arange(block.start, block.stop)
    keys.sort()
    return np.bitwise_and(keys, low, out=keys)


def _same(lower: Array, upper: Array, gaps: Array) -> Array:
    distance, size = upper - lower, np.maximum(np.abs(lower), np.abs(upper))
    close = distance <= _OF_SIZE * size
    if (distance[close] > _LAST_PLACES * size[close]).any():
        true_gaps = gaps[gaps > _OF_SIZE * size[close].min()]
        true_gaps = true_gaps[:: 1 + len(true_gaps) // 50_000]
        usual = np.median(true_gaps) if len(true_gaps) else 0.0
        close &= distance <= np.maximum(_LAST_PLACES * size, _OF_GAP * usual)
    return close
