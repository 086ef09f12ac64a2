"""Sums over all pairs of rows by their order, in n log n time."""

from __future__ import annotations

import numpy as np

from cpmgee.arrays import Array


def balance(values: Array, group: Array, weights: Array) -> Array:
    """Return the weight of the rows under each row in its group, less that of those over it.

    ``values`` and ``group`` are (n,) whole numbers from 0.
    """
    distinct, place = np.unique(group * (values.max() + 1) + values, return_inverse=True)
    running = np.append(0.0, np.cumsum(np.bincount(place, weights)))
    groups = distinct // (values.max() + 1)
    start, stop = np.searchsorted(groups, groups), np.searchsorted(groups, groups, "right")
    return (running[:-1] - running[start] - (running[stop] - running[1:]))[place]


def ordered_pairs(
    opens: Array, closes: Array, predictor: Array, group: Array, weights: Array
) -> Array:
    """Compare each row with those of its group whose outcome is known to be lower or higher.

    A row's outcome lies from ``opens`` to ``closes``. All but the weights are (n,) whole numbers
    from 0.

    Returns
    -------
    (2, n)
        The weight of those that the predictor puts on the right side, less that of those on the
        wrong side; and the weight of them all.
    """
    top = closes.max()
    lower = _against_lower(opens, closes, predictor, group, weights)
    mirrored = top - closes, top - opens, predictor.max() - predictor
    return lower + _against_lower(*mirrored, group, weights)


def _against_lower(
    opens: Array, closes: Array, predictor: Array, group: Array, weights: Array
) -> Array:
    """Do as `ordered_pairs` for the lower outcomes alone. Once sorted, those are a run of rows."""
    floor = group * (closes.max() + 1)
    order = np.argsort(floor + closes)
    keys, values, weights = (floor + closes)[order], predictor[order], weights[order]
    start, stop = np.searchsorted(keys, floor[order]), np.searchsorted(keys, (floor + opens)[order])
    running = np.append(0.0, np.cumsum(weights))
    every = running[stop] - running[start]
    under, equal = _under_and_equal(values, weights, start, stop)
    found = np.empty((2, len(order)))
    found[:, order] = 2 * under + equal - every, every
    return found


def _under_and_equal(
    values: Array, weights: Array, start: Array, stop: Array
) -> tuple[Array, Array]:
    """Return the weight of the values under each one, and equal to it, within its run of rows.

    It takes the values' binary digits from the highest down. At each, the rows with a 0 move ahead
    of those with a 1, and every run narrows to the rows that still agree with its own value.
    """
    own, under = values, np.zeros(len(values))
    for digit in reversed(range(int(values.max()).bit_length())):
        is_zero, own_is_one = (values >> digit) & 1 == 0, (own >> digit) & 1 == 1
        zeros, running = (
            np.append(0, np.cumsum(is_zero)),
            np.append(0, np.cumsum(weights * is_zero)),
        )
        under += np.where(own_is_one, running[stop] - running[start], 0.0)
        before_start, before_stop = zeros[start], zeros[stop]
        start = np.where(own_is_one, zeros[-1] + start - before_start, before_start)
        stop = np.where(own_is_one, zeros[-1] + stop - before_stop, before_stop)
        order = np.argsort(~is_zero, kind="stable")
        values, weights = values[order], weights[order]
    running = np.append(0.0, np.cumsum(weights))
    return under, running[stop] - running[start]
