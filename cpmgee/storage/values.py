"""Python values as JSON and plain arrays, so that a saved fit depends on no library's classes."""

from __future__ import annotations

import datetime
import importlib
import pickle
import sys
from collections.abc import Mapping
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from cpmgee.arrays import Array

_PUBLIC = ("numpy", "scipy.special")
_CONTRASTS = {
    name: getattr(patsy.builtins, name)
    for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")
}


class Unsavable(TypeError):
    """A value has no plain form."""


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """Return a value as JSON, moving its arrays into ``arrays``.

    A JSON object always has one key, which says what kind of value it holds.
    """

    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {kind: [encode(part, arrays) for part in parts]}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return tagged("float", str(value))
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list | dict) and type(value) not in (tuple, list, dict):
        raise Unsavable(type(value).__name__)  # A named tuple would come back without its names.
    if type(value) in _CONTRASTS.values():
        return tagged("contrast", type(value).__name__, vars(value))
    if isinstance(value, list | range):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple | set | frozenset):
        return tagged("tuple" if isinstance(value, tuple) else "set", *value)
    if isinstance(value, dict):
        return {
            "dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]
        }
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays[key := f"array{len(arrays)}"] = value
        return {"array": [key]}
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime | np.datetime64):
        return tagged("timestamp", pd.Timestamp(value).isoformat())
    if isinstance(value, datetime.date):
        return tagged("date", value.isoformat())
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return tagged("timedelta", pd.Timedelta(value).isoformat())
    if isinstance(value, pd.Interval):
        return tagged("interval", value.left, value.right, value.closed)
    if isinstance(value, pd.Period):
        return tagged("period", str(value), value.freqstr)
    if isinstance(value, pd.Series):
        return tagged("series", pd.Index(value.array), value.index, value.name)
    if isinstance(value, pd.Index):
        return tagged(*_index_parts(value))
    if isinstance(value, np.ndarray):
        return tagged("objects", value.tolist())
    if isinstance(value, ModuleType):
        return tagged("import", value.__name__, "")
    name = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    if name and "<" not in name:
        # A library's private modules change between its releases, so its public name comes first.
        home = pickle.whichmodule(value, name)  # type: ignore[attr-defined]
        for module in (*_PUBLIC, *reversed(_parents(home))):
            if module != "__main__" and _attribute(sys.modules.get(module), name) is value:
                return tagged("import", module, name)
    for name in patsy.builtins.__all__:  # Its transforms go by their classes' names.
        if value is getattr(patsy.builtins, name):
            return tagged("import", "patsy.builtins", name)
    raise Unsavable(type(value).__name__)


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    """Undo `encode`. Raises `ImportError` for a module or function that is not there."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    parts = decode(parts, arrays)
    if kind == "array":
        return arrays[parts[0]]
    return _BUILDERS[kind](*parts)


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.MultiIndex):
        return "multiindex", *(index.get_level_values(level) for level in range(index.nlevels))
    name = _label(index.name)
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, name
    if isinstance(index, pd.CategoricalIndex):
        return "categorical", np.asarray(index.codes), index.categories, bool(index.ordered), name
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return "zoned", index.tz_convert(None).to_numpy(), str(index.tz), name
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "index", index.to_numpy(), name
    return "index", [_label(label) for label in index], name


def _label(value: Any) -> Any:
    """Return a label as it is, or as text if it has no plain form."""
    try:
        encode(value, {})
    except Unsavable:
        return str(value)
    return value


def _parents(module: str) -> list[str]:
    """Return a module's name, then those of the packages that hold it."""
    return [module.rsplit(".", cut)[0] for cut in range(module.count(".") + 1)]


def _attribute(module: Any, name: str) -> Any:
    return reduce(
        lambda owner, part: getattr(owner, part, None), filter(None, name.split(".")), module
    )


def _imported(module: str, name: str) -> Any:
    """Import a module, or a name from it or from a package that holds it."""
    causes = []
    for place in _parents(module) if name else [module]:
        try:
            if (found := _attribute(importlib.import_module(place), name)) is not None:
                return found
            causes.append(f"{place} has no {name}")
        except (Exception, SystemExit) as error:  # The module is the user's, and may do anything.
            causes.append(f"importing {place} raised {type(error).__name__}: {error}")
    raise ImportError(causes[0])


def _contrast(name: str, attributes: dict[str, Any]) -> Any:
    contrast = object.__new__(_CONTRASTS[name])
    vars(contrast).update(attributes)
    return contrast


def _zoned(values: Array, zone: str, name: Any) -> pd.Index:
    index = pd.DatetimeIndex(values, name=name).tz_localize("UTC")
    try:
        return index.tz_convert(zone)
    except (KeyError, ValueError):  # A zone that this machine cannot name; the instants stand.
        return index


_BUILDERS: dict[str, Any] = {
    "float": float,
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "dict": lambda *pairs: dict(pairs),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "interval": pd.Interval,
    "period": pd.Period,
    "objects": lambda items: np.array(items, dtype=object),
    "series": lambda values, index, name: pd.Series(values.array, index, name=name),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "categorical": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "zoned": _zoned,
    "import": _imported,
    "contrast": _contrast,
}
