"""The caller's table: its columns by name, and arguments that run along its rows."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design.columns import strip, tidy
from cpmgee.exceptions import InputError, quoted, suggestion, warn

#: A UTF-8 byte-order mark, as it looks when read in a Western code page.
_MISREAD_MARK = "\u00ef\u00bb\u00bf"
#: From pandas 3 on, a shallow copy costs nothing until one side is written to.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Frame:
    """Read-only access to a pandas or polars frame, an Arrow table or a dict of arrays.

    Parameters
    ----------
    data : table
    called : str
        What error messages call it.

    Attributes
    ----------
    index : pandas.Index
    """

    def __init__(self, data: Any, called: str = "data") -> None:
        self.called = called
        self._labelled = isinstance(data, pd.DataFrame)
        if isinstance(data, pd.DataFrame):
            self.index, names, self._table = data.index, list(data.columns), data
        else:
            columns = _columns(data, called)
            names, self._table = list(columns), self._align(columns)
        self._places: dict[Any, list[int]] = {}
        for place, name in enumerate(names):
            self._places.setdefault(_clean(name), []).append(place)

    def snapshot(self) -> Frame:
        """Return a copy that later changes to the caller's table do not reach."""
        frozen = copy.copy(self)
        if isinstance(self._table, pd.DataFrame):
            frozen._table = self._table.copy(deep=not _COPY_ON_WRITE)
        else:
            frozen._table = [copy.copy(column) for column in self._table]
        return frozen

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return _clean(name) in self._places or self._index_level(name) is not None

    @property
    def names(self) -> list[Any]:
        """The column names."""
        return list(self._places)

    def column(self, name: Any, role: str = "") -> pd.Series:
        """Return a column, or a named level of the index, made tidy."""
        places = self._places.get(_clean(name))
        if places is None:
            if (level := self._index_level(name)) is None:
                raise self.unknown(name, role)
            return tidy(level, f"Column {name!r}")
        if len(places) > 1:
            raise InputError(
                f"{self.called} has {len(places)} columns named {name!r}. Rename or drop all but "
                "one."
            )
        return tidy(self._read(places[0]), f"Column {name!r}")

    def argument(self, value: Any, role: str) -> pd.Series:
        """Return an argument that names a column or has a value for each row, made tidy."""
        if isinstance(value, str):
            return self.column(value, role)
        if np.isscalar(value):
            raise TypeError(
                f"{role} must be a column name or an array with one value a row, not {value!r}."
            )
        labelled = isinstance(value, pd.Series) and self._labelled
        column = tidy(_aligned(value, self.index, role, self.called) if labelled else value, role)
        if len(column) != len(self):
            raise InputError(
                f"{role} has {len(column):,} values, but {self.called} has {len(self):,} rows."
            )
        if labelled and self._is_from_elsewhere(value, column):
            warn(
                f"{role} is a Series that seems to come from another frame than {self.called}: "
                "matched by the index, its values may belong to other rows. That happens after "
                "reset_index() or a merge. Pass the name of a column instead."
            )
        return column

    def _is_from_elsewhere(self, series: pd.Series, aligned: pd.Series) -> bool:
        """Say whether a Series lines up with this table only because that was numbered anew."""
        if not self.index.equals(pd.RangeIndex(len(self))):
            return False
        if len(self._places.get(_clean(series.name), ())) != 1:
            return len(series) > len(self)
        both = pd.concat([self.column(series.name), aligned]).astype(object)
        ours, theirs = np.split(pd.factorize(both)[0], 2)
        rearranged = np.array_equal(np.sort(ours), np.sort(theirs))
        return (len(series) > len(self) or rearranged) and not np.array_equal(ours, theirs)

    def subset(self, subset: Any) -> Array:
        """Return the mask (n,) that a boolean array or column, or index labels, describe."""
        if subset is None:
            return np.ones(len(self), dtype=bool)
        column = (self.column if isinstance(subset, str) else tidy)(subset, "subset")
        if column.dtype.kind == "b":
            return self.argument(subset, "subset").to_numpy(dtype=bool, na_value=False)
        labels = pd.Index(column if isinstance(subset, str) else subset)
        repeated = labels.has_duplicates and self.index.is_unique
        if isinstance(subset, str) or repeated or not labels.isin(self.index).all():
            raise InputError(
                "subset must hold True and False, or distinct labels of the index. "
                'For a condition, pass it as booleans, such as subset=data["age"] > 50.'
            )
        return self.index.isin(labels)

    def unknown(self, name: Any, role: str = "") -> InputError:
        """Return the error for a missing column, with the likeliest reason."""
        names = [str(known) for known in self._places]
        message = f"{self.called} has no column {name!r}{f' (for {role})' if role else ''}."
        fused = re.findall(r"[;\t|,]", "".join(known for known in names if str(name) in known))
        unnamed = sum(known.startswith("Unnamed: ") for known in names)
        if fused and len(names) <= 2:
            hint = f" Its header was not split into columns: read the file with sep={fused[0]!r}."
        elif names and names[0].startswith("sep="):
            hint = " The file starts with a sep= line: read it with skiprows=1 and that separator."
        elif (len(names) > 1 and 2 * unnamed >= len(names)) or self._header_in_rows(name):
            hint = (
                " The header seems to lie lower in the file, under a title: read it with "
                "skiprows= or header=."
            )
        elif any("\x00" in known or "\u00c3" in known or "\ufffd" in known for known in names):
            hint = " Its names look misread: read the file with the encoding= that it was saved in."
        elif not role and (
            longer := [one for one in names if re.match(rf"{re.escape(str(name))}\W", one)]
        ):
            hint = f' In a formula, write Q("{longer[0]}").'
        else:
            hint = suggestion(name, names)
        return InputError(f"{message}{hint} Its columns are {quoted(names, 12) or 'none'}.")

    def _read(self, place: int) -> Any:
        table = self._table
        return table.iloc[:, place] if isinstance(table, pd.DataFrame) else table[place]

    def _header_in_rows(self, name: Any) -> bool:
        cells = [
            np.asarray(self._read(places[0])[:10], dtype=object) for places in self._places.values()
        ]
        pattern = re.compile(rf"(^|\W){re.escape(str(name))}($|\W)")
        return any(pattern.search(str(cell)) for part in [*cells, self.index[:10]] for cell in part)

    def _index_level(self, name: Any) -> pd.Index | None:
        return self.index.get_level_values(name) if name in self.index.names and name else None

    def _align(self, columns: dict[Any, Any]) -> list[Any]:
        """Find the rows of a dict: Series line up by label, and single values repeat."""
        lengths = {name: len(values) for name, values in columns.items() if _is_column(values)}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name!r} has {length:,}" for name, length in lengths.items())
            raise InputError(f"The columns of {self.called} differ in length: {listed}.")
        series = [values for values in columns.values() if isinstance(values, pd.Series)]
        self._labelled = bool(series)
        self.index = series[0].index if series else pd.RangeIndex(max(lengths.values(), default=1))
        return [
            _aligned(values, self.index, f"Column {name!r}", self.called)
            if isinstance(values, pd.Series)
            else values
            if name in lengths
            else [values] * len(self.index)
            for name, values in columns.items()
        ]


def _columns(data: Any, called: str) -> dict[Any, Any]:
    if isinstance(data, Mapping | pd.Series):
        return dict(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if hasattr(data, "column_names") or hasattr(data, "get_columns"):
        return {name: data[name] for name in getattr(data, "column_names", None) or data.columns}
    raise TypeError(
        f"{called} must be a pandas or polars DataFrame or a dict of columns, not "
        f"{type(data).__name__}."
    )


def _is_column(values: Any) -> bool:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return sized and not isinstance(values, str | bytes)


def _clean(name: Any) -> Any:
    return strip(name.removeprefix(_MISREAD_MARK)) if isinstance(name, str) else name


def _aligned(series: pd.Series, index: pd.Index, what: str, called: str) -> pd.Series:
    """Put a Series in the order of an index, as pandas would, but never by guesswork."""
    if series.index.equals(index):
        return series
    if series.index.is_unique and index.is_unique and index.isin(series.index).all():
        return series.reindex(index)
    if len(series) != len(index):
        raise InputError(
            f"{what} has {len(series):,} values, but {called} has {len(index):,} rows."
        )
    raise InputError(
        f"{what} is a Series whose index does not match that of {called}. Give it the same index, "
        "or pass .to_numpy() if its values are already in the same order."
    )
