"""Covariates that were made from others, and so cannot keep their values when those change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.columns import kinds

#: One variable is taken to follow from another once this many clusters have borne that out.
_CONFIRMATIONS = 50
#: Or once it traces a curve with at most this many turns, through at least this many points.
_TURNS, _POINTS = 3, 20
#: The search for products looks at about this many rows.
_ROWS = 500


def followers(
    changed: Mapping[Any, pd.Series], kept: Mapping[Any, pd.Series], cluster: Array
) -> list[Any]:
    """Return the names of the columns kept that follow from those changed."""
    if not (changed and kept):
        return []
    products, found = _products(changed, kept), []
    for name, column in kept.items():
        follows = tidying.is_function_of(column, list(changed.values())) and column.nunique() > 1
        curves = (_traces_a_curve(one, column) for one in changed.values())
        if name in products or (follows and (_is_confirmed(changed, cluster) or any(curves))):
            found.append(name)
    return found


def _is_confirmed(changed: Mapping[Any, pd.Series], cluster: Array) -> bool:
    """Say whether enough clusters share values of these columns to bear out a function of them."""
    setting = kinds(list(changed.values()))
    if setting.max() >= _POINTS:  # Copies of a cluster, as counts make, would confirm anything.
        cluster = np.bincount(cluster, np.sqrt(1 + setting))[cluster]
    return bool(kinds([setting, cluster]).max() - setting.max() >= _CONFIRMATIONS)


def _traces_a_curve(x: pd.Series, y: pd.Series) -> bool:
    """Say whether y, in the order of x, is too smooth for chance."""
    across, up = (pd.factorize(one, sort=True)[0] for one in (x, y))
    first = np.unique(across, return_index=True)[1]
    if len(first) < _POINTS or kinds([across, up]).max() >= len(first):
        return False
    steps = np.sign(np.diff(up[first]))
    turns, moves = int(np.count_nonzero(np.diff(steps[steps != 0]))), int(np.count_nonzero(steps))
    if turns:  # A rare category rises and falls once by chance.
        return turns <= _TURNS and moves >= _POINTS / 2
    return moves > 0 and len(first) - int(np.bincount(up[first] + 1).max()) >= _POINTS / 4


def _products(changed: Mapping[Any, pd.Series], kept: Mapping[Any, pd.Series]) -> list[Any]:
    """Return the columns kept that are the product of a changed one and any other number."""
    size = len(next(iter(changed.values())))
    rows = np.unique(np.linspace(0, size - 1, _ROWS).astype(int))
    every = {name: tidying.take(one, rows) for name, one in {**kept, **changed}.items()}
    numeric = [name for name, one in every.items() if one.dtype.kind in "iufb" and not one.hasnans]
    if len(rows) < _POINTS or not kept.keys() & set(numeric):
        return []
    numbers, found = np.array([every[name] for name in numeric], float).T, []
    numbers /= np.maximum(np.abs(numbers).max(axis=0), 1e-300)
    for name in changed:
        if name in numeric:
            factors = numbers[:, [numeric.index(name)]]
        else:
            factors = pd.get_dummies(every[name]).to_numpy(float)[:, :_POINTS]
        for factor in factors.T:
            basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), factor]))[0]
            own, product = (_direction(one, basis) for one in (numbers, numbers * factor[:, None]))
            same = np.abs(own.T @ product) > 1 - 1e-10
            # A number that is 0 wherever the factor is, such as a dose, is its own product.
            same &= np.abs(own.T @ own) < 1 - 1e-10
            found += [numeric[place] for place in np.flatnonzero(same.any(axis=1))]
    return found


def _direction(columns: Array, basis: Array) -> Array:
    """Return unit columns along what an orthonormal basis leaves of these; 0 if it leaves none."""
    left = columns - basis @ (basis.T @ columns)
    lengths = np.linalg.norm(left, axis=0)
    return left / np.where(lengths > 1e-9, lengths, np.inf)
