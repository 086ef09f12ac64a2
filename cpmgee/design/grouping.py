"""Cluster ids and times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core import ties
from cpmgee.core.clusters import Clusters
from cpmgee.cov_struct import CovStruct
from cpmgee.design import columns as tidying
from cpmgee.design import plausibility
from cpmgee.design.frame import Frame
from cpmgee.exceptions import InputError, warn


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
    notes : list of str
        What the summary should say about nested ids.
    inner_ids : dict of pandas.Series
        For each level but the outermost, the id of every innermost unit.
    """

    clusters: Clusters
    order: Array
    labels: pd.Index
    visits: pd.Index | None
    notes: list[str]
    inner_ids: dict[str, pd.Series]

    @classmethod
    def of(
        cls,
        groups: pd.Series,
        inner: Mapping[str, pd.Series],
        time: pd.Series,
        structure: CovStruct,
        copies: Any,
        name: str,
    ) -> Grouping:
        """Sort by cluster, by each ``inner`` level, and then by time.

        ``copies`` tells apart the clusters that share an id, and ``name`` is the outermost level's.
        """
        codes, labels = tidying.sorted_codes(groups)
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
        units = [codes]
        for column in inner.values():
            own, values = pd.factorize(column, sort=True)
            units.append(pd.factorize(units[-1] * len(values) + own, sort=True)[0])
        steps = np.diff(units[-1])
        in_order = (steps >= 0).all() and ((steps > 0) | (np.diff(times) >= 0)).all()
        order = np.arange(len(codes)) if in_order else _order(units[-1], times)
        clusters, notes = Clusters(np.append(0, np.cumsum(np.bincount(codes))), times[order]), []
        if inner:
            nesting = np.append(0, sum(np.diff(one[order]) == 0 for one in units)).astype(np.int8)
            clusters = replace(clusters, nesting=nesting, names=(name, *inner))
            notes = _recurring(clusters, inner)
        if structure.uses_gaps or structure.distinct_times:
            every = clusters.innermost.gaps
            gaps = every[np.isfinite(every)]
            apart = gaps[gaps > 1e-12 * times.max()]
            unit = float(np.median(apart)) if len(apart) else 1.0
            repeated = np.flatnonzero(every <= 1e-9 * unit)
            if structure.distinct_times and len(repeated):
                row = order[repeated[0]]
                unit_id = ":".join(str(one.iloc[row]) for one in (groups, *inner.values()))
                raise InputError(
                    f"Cluster {unit_id} has two rows at time {time.iloc[row]}, and the "
                    f"{structure.name} correlation needs distinct times ({len(repeated):,} "
                    "repeated in all). Remove the repeats, or use Serial() or Exchangeable()."
                )
            clusters = replace(clusters, unit=unit, least_gap=structure.least_gap)
        first = order[clusters.innermost.starts[:-1]]
        ids = {level: tidying.take(column, first) for level, column in inner.items()}
        return cls(clusters, order, labels, visits, notes, ids)


def read_groups(frame: Frame, given: Any) -> dict[str, pd.Series]:
    """Return each level's name and ids, outermost first."""
    if given is None:
        return {}
    parts = [given]
    if isinstance(given, pd.DataFrame) and given.shape[1] > 1:
        parts = [column for _, column in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] > 1:
        parts = list(given.T)
    elif isinstance(given, list | tuple) and given:
        columns = all(np.ndim(one) == 1 and len(one) == len(frame) for one in given[:2])
        if columns or (len(given) != len(frame) and any(isinstance(one, str) for one in given[:9])):
            named = columns or all(np.ndim(one) or str(one) in frame for one in given[9:])
            parts = list(given) if named else parts
    found = {}
    for place, one in enumerate(parts, 1):
        name = one if isinstance(one, str) else getattr(one, "name", None)
        name = str(name or ("groups" if len(parts) == 1 else f"level {place}"))
        if name in found:
            raise InputError(f"groups names {name!r} twice.")
        combined = isinstance(one, str) and ":" in one and one not in frame
        found[name] = _combinations(frame, one) if combined else frame.argument(one, "groups")
    return found


def positions(levels: list[pd.Series]) -> pd.Series:
    """Number the rows from 0, in the order given, within each combination of some ids."""
    return levels[0].groupby([pd.factorize(one)[0] for one in levels], sort=False).cumcount()


def _combinations(frame: Frame, names: str) -> pd.Series:
    """Return an id such as "A:1" for each combination of the columns in "site:id"."""
    columns = [frame.column(name.strip(), "groups") for name in names.split(":")]
    for column in columns:
        plausibility.check_ids(column.dropna())
    codes = pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(columns))), observed=True)
    codes = codes.ngroup().fillna(-1).to_numpy(int)
    first = np.unique(codes, return_index=True)[1][int((codes < 0).any()) :]
    texts = [tidying.take(column, first).astype(str) for column in columns]
    labels = texts[0].str.cat(texts[1:], ":")
    if not labels.is_unique:  # The ids themselves hold a colon.
        labels = labels + "#" + labels.groupby(labels).cumcount().astype(str)
    return pd.Series(pd.Categorical.from_codes(codes, labels.to_numpy(object)))


def _recurring(clusters: Clusters, inner: Mapping[str, pd.Series]) -> list[str]:
    """Say what was assumed of inner ids that recur in several outer units."""
    notes, counts = [], list(map(len, clusters.levels))
    for place, (name, column) in enumerate(inner.items()):
        outer, distinct = clusters.names[place], column.nunique()
        if distinct < counts[place + 1] == counts[place]:
            warn(
                f"Each {outer!r} has only one {name!r}, and several share it, so the levels seem "
                "to be the wrong way round. The errors compare the units of "
                f"{clusters.names[0]!r}: give the outermost level first."
            )
        elif distinct < counts[place + 1]:
            notes.append(
                f"Ids of {name!r} recur in more than one {outer!r}. They were taken to be nested, "
                f"so its {distinct:,} ids make {counts[place + 1]:,} different units. Crossed "
                f"groups, in which one {name!r} belongs to several, are not supported."
            )
    return notes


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
