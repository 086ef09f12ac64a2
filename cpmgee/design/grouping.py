"""Cluster ids and times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core import ties
from cpmgee.core.clusters import Clusters
from cpmgee.cov_struct import CovStruct
from cpmgee.design import columns as tidying
from cpmgee.exceptions import InputError


@dataclass(frozen=True)
class Grouping:
    """Rows arranged into clusters.

    Attributes
    ----------
    clusters : Clusters
    order : (n,) int
        The rows given, as they stand in ``clusters``.
    labels : pandas.Index
        The clusters' ids.
    visits : pandas.Index or None
        The distinct times, if the working correlation has an entry for each pair of them.
    """

    clusters: Clusters
    order: Array
    labels: pd.Index
    visits: pd.Index | None

    @classmethod
    def of(
        cls, groups: pd.Series, time: pd.Series, structure: CovStruct, copies: Any = None
    ) -> Grouping:
        """Sort by cluster, then by time. ``copies`` tells apart the clusters that share an id."""
        codes, labels = pd.factorize(groups, sort=True)
        labels = pd.Index(np.asarray(labels) if tidying.is_categorical(groups) else labels)
        if copies is not None:
            width = copies.max() + 1
            codes, both = pd.factorize(codes * width + copies, sort=True)
            labels = (
                labels[both // width].astype(str) + "#" + pd.Index(both % width + 1).astype(str)
            )
        if len(labels) < 2:
            raise InputError(
                "groups has only one cluster in the rows used, and robust errors come from "
                "comparing clusters. Leave groups out if the rows are independent."
            )
        times, visits = read_times(time), None
        if structure.visit_limit:
            distinct, visit = ties.rank(times)
            advice = "Give time= the planned visit, or use Serial()."
            structure.visit_limit.check(len(distinct), structure.phrase.capitalize(), advice)
            visits = pd.Index(time.iloc[np.unique(visit, return_index=True)[1]].array)
            times = distinct[visit]
        steps = np.diff(codes)
        in_order = (steps >= 0).all() and ((steps > 0) | (np.diff(times) >= 0)).all()
        order = np.arange(len(codes)) if in_order else _order(codes, times)
        clusters = Clusters(np.append(0, np.cumsum(np.bincount(codes))), times[order])
        if structure.uses_gaps or structure.distinct_times:
            gaps = clusters.gaps[np.isfinite(clusters.gaps)]
            apart = gaps[gaps > 1e-12 * times.max()]
            unit = float(np.median(apart)) if len(apart) else 1.0
            repeated = np.flatnonzero(clusters.gaps <= 1e-9 * unit)
            if structure.distinct_times and len(repeated):
                row = order[repeated[0]]
                raise InputError(
                    f"Cluster {groups.iloc[row]} has two rows at time {time.iloc[row]}, and the "
                    f"{structure.name} correlation needs distinct times ({len(repeated):,} "
                    "repeated in all). Remove the repeats, or use Serial() or Exchangeable()."
                )
            clusters = replace(clusters, unit=unit, least_gap=structure.least_gap)
        return cls(clusters, order, labels, visits)


def positions(groups: pd.Series, copies: pd.Series | None) -> pd.Series:
    """Number each cluster's rows from 0, in the order given."""
    keys = [pd.factorize(groups)[0], *([] if copies is None else [copies])]
    return groups.groupby(keys, sort=False).cumcount()


def read_times(column: pd.Series) -> Array:
    """Return a column of times as floats from 0, with dates in days."""
    if tidying.is_categorical(column) and not tidying.is_text(column):
        categories, codes = column.cat.categories, column.cat.codes.to_numpy()
        timed = categories.dtype.kind in "iufmM"
        if timed and (categories.is_monotonic_increasing or not column.cat.ordered):
            return read_times(pd.Series(categories.take(codes)))
        if column.cat.ordered:
            return codes.astype(float)
    if column.dtype.kind == "M":
        column = column - column.min()
    advice = "Convert dates with pd.to_datetime, and named visits to an ordered pd.Categorical."
    times = tidying.numbers(column, "time", advice)
    return (times - times.min()).astype(float)


def _order(codes: Array, times: Array) -> Array:
    by_time = np.argsort(times, kind="stable")
    return by_time[np.argsort(codes[by_time], kind="stable")]
