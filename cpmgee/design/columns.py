"""One column, from whatever dtype it arrives in to one of a few plain ones.

A tidy column is a Series with a default index that holds numbers, booleans, datetimes,
timedeltas, a declared Categorical, or text. Text is a Categorical too, for speed, and is
marked in the Series' name so that it can be told from a declared one.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cpmgee.arrays import Array
from cpmgee.exceptions import InputError, quoted, warn

_TEXT = "text"
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER_LIKE = re.compile(
    r"[-+\u2212(]?\s*[$\u20ac\u00a3']?\s*[-+\u2212]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%\u20ac)-]?"
)
_BOUND = re.compile(r"[<>\u2264\u2265]=?\s*-?[\d.,]+")
_SPACES = " \t\r\n\u00a0\u202f\ufeff\u200b"
_TRUTHS = {"true": True, "false": False}


def tidy(values: Any, name: str) -> pd.Series:
    """Return a column in a plain dtype, with nullable integers and booleans kept so."""
    if not isinstance(values, pd.Series | pd.Categorical | pd.Index):
        values = _from_foreign(values, name)
    column = pd.Series(values, copy=False).reset_index(drop=True).rename(None)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _tidy_categories(column)
    if isinstance(dtype, pd.SparseDtype):
        return tidy(column.sparse.to_dense(), name)
    if types.is_complex_dtype(dtype):
        raise InputError(f"{name} holds complex numbers. Take their real part or modulus.")
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    if dtype.kind in "iub":
        plain, nullable = ("bool", "boolean") if dtype.kind == "b" else ("int64", "Int64")
        if dtype.kind == "u" and column.notna().any() and column.max() >= 2**63:
            plain, nullable = "uint64", "UInt64"
        return column.astype(nullable if column.hasnans else plain)
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return column
    return _tidy_objects(column, name)


def settle(column: pd.Series, rows: Array) -> pd.Series:
    """Copy the given rows of a tidy column into a NumPy dtype or a Categorical."""
    values = column.array.take(rows)
    if isinstance(values, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        missing, plain = values.isna().any(), values.dtype.numpy_dtype
        values = values.to_numpy(float, na_value=np.nan) if missing else values.to_numpy(plain)
    return pd.Series(values, name=column.name, copy=False)


def is_categorical(column: pd.Series) -> bool:
    """Say whether a tidy column holds text or declared categories."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_text(column: pd.Series) -> bool:
    """Say whether a tidy column holds text that was not declared categorical."""
    return is_categorical(column) and column.name == _TEXT


def used_categories(column: pd.Series) -> pd.Categorical:
    """Return a categorical column without the categories that no row has."""
    values = column.array
    used = np.bincount(values.codes.astype(np.intp) + 1, None, len(values.categories) + 1)[1:] > 0
    return values if used.all() else values.remove_unused_categories()


def find_labels(known: Iterable[Any], labels: Iterable[Any]) -> Array:
    """Find each label among the known ones, by value or else by its text; -1 if it is not there."""
    known = list(known)
    lookup = {key: place for keys in (map(str, known), known) for place, key in enumerate(keys)}
    return np.array([lookup.get(label, lookup.get(str(label), -1)) for label in labels], dtype=int)


def numbers(column: pd.Series, what: str, advice: str = "") -> Array:
    """Return a settled column as finite numbers, with dates and durations in days."""
    if is_categorical(column):
        values = used_categories(column)
        labels = [str(label) for label in values.categories]
        if is_text(column) and all(_PLAIN.fullmatch(label) for label in labels):
            return np.array(labels, dtype=float)[values.codes]
        if is_text(column) and (_mostly_numbers(labels) or any(map(_BOUND.fullmatch, labels))):
            raise InputError(_almost_numeric(labels, what))
        kind = "text" if is_text(column) else "categories"
        raise InputError(
            f"{what} must be numeric, but it holds {kind}: {quoted(labels)}. {advice}".strip()
        )
    if column.dtype.kind in "mM":
        return days(column)
    values = column.to_numpy()
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise InputError(
            f"{what} is infinite in {np.isinf(values).sum():,} of {len(values):,} rows. "
            "Look for a log of zero or a division by zero, or set those values to NaN."
        )
    return values.astype(np.int64) if values.dtype.kind == "b" else values


def days(column: pd.Series) -> Array:
    """Return durations in days, and dates in days since 1970."""
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz="UTC" if column.dt.tz else None).as_unit("s")
    return (column / pd.Timedelta(days=1)).to_numpy(dtype=float)


def check_labels(column: pd.Series, name: str) -> None:
    """Refuse text that is about to become dummies but was meant as numbers."""
    labels = [str(label) for label in used_categories(column).categories]
    codes = len(labels) <= 20 and all(label.isdigit() for label in labels)
    if _mostly_numbers(labels) and not codes:
        raise InputError(
            f"{_almost_numeric(labels, f'Column {name!r}')} If these are categories, wrap the "
            "column in C()."
        )
    folded = pd.Series(labels, dtype=object).str.normalize("NFKC").str.casefold()
    if folded.duplicated().any():
        twins = pd.Series(labels)[folded.duplicated(keep=False)]
        warn(
            f"Column {name!r} has labels that differ only in case, and each is a category of its "
            f"own: {quoted(twins)}. Make them uniform, or wrap the column in C() if they do "
            "differ."
        )


def strip(label: Any) -> Any:
    """Remove the spaces and invisible marks around a name or label, and compose its accents."""
    return unicodedata.normalize("NFC", label.strip(_SPACES)) if isinstance(label, str) else label


def _mostly_numbers(labels: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER_LIKE.fullmatch(label)) for label in labels) >= len(labels) > 0


def _almost_numeric(labels: list[str], what: str) -> str:
    odd = [label for label in labels if not _PLAIN.fullmatch(label)]
    if not odd:
        return (
            f"{what} holds numbers stored as text, such as {quoted(labels, 3)}. Convert it with "
            "pd.to_numeric."
        )
    bounds = [label for label in odd if _BOUND.fullmatch(label)]
    spelled = [label for label in odd if _NUMBER_LIKE.fullmatch(label)]
    explained = {*bounds, *spelled}
    words = [label for label in odd if label not in explained]
    advice = [
        (spelled, 'read the file with decimal="," or thousands=, and use plain signs and no units'),
        (bounds, "give an outcome's limit as its value, and mark the row with censored="),
        (
            words,
            "if that means missing, read the file with na_values=; if it is a heading or a total, "
            "drop its row",
        ),
    ]
    parts = [f"for {quoted(found, 3)}, {text}" for found, text in advice if found]
    return f"{what} is text that is almost numeric: {'; '.join(parts)}."


def _from_foreign(values: Any, name: str) -> Any:
    """Convert a polars or Arrow column, a masked array, or any other one-dimensional thing."""
    if type(values).__module__.startswith("polars") and hasattr(values, "dtype"):
        if type(values.dtype).__name__ == "Enum":
            return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
        with_gaps = values.dtype.is_integer() and values.has_nulls()
        return values.to_list() if with_gaps else values.to_numpy()
    if type(values).__module__.startswith("pyarrow"):
        return values.to_pandas()
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, list | tuple) and not any(
        isinstance(item, list | np.ndarray) for item in values[:1]
    ):
        return list(values)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    array = np.asanyarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(f"{name} must be one column of values, but its shape is {array.shape}.")
    return array.astype(array.dtype.newbyteorder("=")) if not array.dtype.isnative else array


def _tidy_categories(column: pd.Series) -> pd.Series:
    """Merge declared categories that differ only by surrounding spaces."""
    labels = list(column.cat.categories)
    stripped = [strip(label) for label in labels]
    if stripped == labels:
        return column
    codes, merged = pd.factorize(pd.Series(stripped, dtype=object))
    codes = np.append(codes, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, merged, ordered=column.cat.ordered))


def _tidy_objects(column: pd.Series, name: str) -> pd.Series:
    """Work out what a column of objects holds, from its distinct values."""
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        # An unordered dictionary lists its labels as they happen to come, so it is only text.
        decoded = column.array.__arrow_array__().to_pandas()
        return tidy(decoded if decoded.cat.ordered else decoded.astype(object), name)
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{name} holds lists or other containers; each row needs one value."
        ) from None
    labels = [strip(label.decode() if isinstance(label, bytes) else label) for label in found]
    labels = [None if isinstance(label, str) and not label else label for label in labels]
    present = [label for label in labels if label is not None]
    kind = types.infer_dtype(present)
    distinct = pd.Series([*labels, None], dtype=object)
    if kind == "string" and all(label.lower() in _TRUTHS for label in present):
        distinct = distinct.str.lower().map(_TRUTHS).astype("boolean")
    elif kind == "boolean" or (kind == "integer" and max(map(abs, present)) < 2**63):
        distinct = distinct.astype("boolean" if kind == "boolean" else "Int64")
    elif kind != "integer" and all(isinstance(label, Real | Decimal) for label in present):
        distinct = distinct.astype(float)
    elif kind in ("date", "datetime", "datetime64"):
        distinct = pd.to_datetime(distinct, utc=getattr(present[0], "tzinfo", None) is not None)
    elif kind in ("timedelta", "timedelta64"):
        distinct = pd.to_timedelta(distinct)
    elif kind == "period":
        distinct = pd.Series(pd.PeriodIndex(distinct).to_timestamp())
    else:
        text = pd.Categorical([None if label is None else str(label) for label in distinct])
        return pd.Series(text.take(codes), name=_TEXT)
    return tidy(distinct.array.take(codes), name)
