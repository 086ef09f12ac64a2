"""The rank ICC and concordance from their definitions, with a matrix of all the pairs of rows."""

import numpy as np


def same(labels):
    labels = np.asarray(labels)
    return labels[:, None] == labels


def signs(values):
    values = np.asarray(values, dtype=float)
    return np.sign(values[:, None] - values)


def mid_ranks(values, w, together=True):
    """Return each row's P(under) - P(over), among the rows that it is ``together`` with."""
    weights = np.asarray(w) * together
    return (signs(values) * weights).sum(axis=-1) / weights.sum(axis=-1)


def correlation(x, y, w):
    matrix = np.cov(x, y, aweights=np.ravel(w))
    return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])


def pair_weights(unit, part, w):
    """Weigh the pairs within a unit and between its parts, so that they weigh as its rows do."""
    pairs = (same(unit) & ~same(part)) * np.outer(w, w)
    totals = same(unit) @ pairs.sum(axis=1)
    return pairs * (same(unit) @ np.asarray(w) / np.where(totals > 0, totals, 1))[:, None]


def icc(values, unit, part, w):
    pairs, values = pair_weights(unit, part, w), np.asarray(values, dtype=float)
    first, second = np.nonzero(pairs)
    return correlation(values[first], values[second], pairs[first, second])


def c_index(eta, y, w, together=True, flag=0):
    """A flag of -1 puts an outcome anywhere under its value, and one of 1 anywhere over it."""
    y = np.asarray(y, dtype=float)
    least = np.where(flag < 0, -np.inf, y + 1e-9 * flag)
    most = np.where(flag > 0, np.inf, y + 1e-9 * flag)
    pairs = (least[:, None] > most) * together * np.outer(w, w)
    return np.sum(pairs * (signs(np.round(eta, 9)) + 1) / 2) / pairs.sum()
