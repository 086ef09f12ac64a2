"""One column, from whatever dtype it arrives in to one of a few plain ones.

A tidy column is a Series with a default index that holds numbers, booleans, datetimes,
timedeltas, a declared Categorical, or text. Text is a Categorical too, for speed, and is
marked in the Series' name so that it can be told from a declared one. Floats that were
narrow are marked there too.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cpmgee.arrays import Array
from cpmgee.exceptions import InputError, quoted

_TEXT, _NARROW = "text", "narrow"
#: What pandas makes of a zero in a SAS transport file.
_SAS_ZERO = 16.0**-65
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER_LIKE = re.compile(
    r"[-+\u2212(]?\s*[$\u20ac\u00a3']?\s*[-+\u2212]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%\u20ac)-]?"
)
_BOUND = re.compile(r"[<>\u2264\u2265]=?\s*-?[\d.,]+")
_SPACES = " \t\r\n\u00a0\u202f\ufeff\u200b"
#: Up to this many distinct numbers may well be the codes of categories.
MOST_CODES = 20
#: How many rows are looked at first, in the hope of an answer.
_FIRST_ROWS = 1000
_TRUTHS = {"true": True, "false": False}


def tidy(values: Any, name: str) -> pd.Series:
    """Return a column in a plain dtype, with nullable integers and booleans kept so."""
    if isinstance(values, pd.MultiIndex):
        values = np.where(values.to_frame().isna().any(axis=1), None, values.to_numpy())
    if not isinstance(values, pd.Series | pd.Categorical | pd.Index):
        values = _from_foreign(values, name)
    plain = isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype)
    if plain and values.dtype.kind == "i":
        return pd.Series(values.to_numpy(np.int64, copy=True), copy=False)
    column = values  # A column of floats is made anew below.
    if not (plain and values.dtype.kind == "f"):
        column = pd.Series(values, copy=False).reset_index(drop=True).rename(None)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _tidy_categories(column)
    if isinstance(dtype, pd.SparseDtype):
        return tidy(column.sparse.to_dense(), name)
    if types.is_complex_dtype(dtype):
        raise InputError(f"{name} holds complex numbers. Take their real part or modulus.")
    if dtype.kind == "f":
        stored = getattr(dtype, "numpy_dtype", dtype)
        values = widen(column.to_numpy(dtype=stored, na_value=np.nan)).astype(float, copy=False)
        if (zeros := np.abs(values - _SAS_ZERO) < 1e-6 * _SAS_ZERO).any():
            values = np.where(zeros, 0.0, values)
        return pd.Series(values, name=_NARROW if stored.itemsize < 8 else None, copy=False)
    if dtype.kind in "iub":
        kind, nullable = ("bool", "boolean") if dtype.kind == "b" else ("int64", "Int64")
        if dtype.kind == "u" and column.notna().any() and column.max() >= 2**63:
            kind, nullable = "uint64", "UInt64"
        if not column.hasnans:
            return column.astype(np.dtype(kind))
        filled = column.fillna(column.dtype.numpy_dtype.type(0).item()).to_numpy(kind)
        return pd.Series(filled).astype(nullable).mask(column.isna())  # Never by way of floats.
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return column
    return _tidy_objects(column, name)


def widen(value: Any) -> Any:
    """Return narrow floats as the decimals that they print as, and anything else as it is."""
    dtype = getattr(value, "dtype", None)
    if not (isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8):
        return value
    distinct, index = np.unique(np.asarray(value), return_inverse=True)
    wide = distinct.astype(str).astype(float)[index].reshape(np.shape(value))[()]
    return pd.Series(wide, value.index, name=value.name) if isinstance(value, pd.Series) else wide


def exact_up_to(column: pd.Series) -> int:
    """Return the size at which a tidy column of floats stops holding every whole number."""
    return 2**24 if column.name == _NARROW else 2**53


def take(column: pd.Series, rows: Array) -> pd.Series:
    """Copy the given rows of a tidy column, which stays nullable only if it must."""
    if column.dtype.kind in "iuf" and isinstance(column.dtype, np.dtype):
        return pd.Series(column.to_numpy().take(rows), name=column.name, copy=False)
    values = column.array.take(rows)
    if (
        isinstance(values, pd.arrays.IntegerArray | pd.arrays.BooleanArray)
        and not values.isna().any()
    ):
        values = values.to_numpy(values.dtype.numpy_dtype)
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


def sorted_codes(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's place among a column's distinct values in order, and those values."""
    if column.dtype == np.int64 and column.is_monotonic_increasing:  # As ids mostly are.
        values = column.to_numpy()
        new = np.append(True, values[1:] != values[:-1])[: len(values)]
        return np.cumsum(new) - 1, pd.Index(values[new])
    codes, labels = pd.factorize(column, sort=True)
    return codes, pd.Index(np.asarray(labels) if is_categorical(column) else labels)


def kinds(columns: Sequence[Any]) -> Array:
    """Number the distinct rows of some columns."""
    kind, count = np.zeros(len(columns[0]), dtype=np.intp), 1
    for column in columns:
        if count == len(kind):
            break
        codes, values = pd.factorize(column)
        if count > 1 or codes.min(initial=0) < 0:
            codes, values = pd.factorize(kind * (len(values) + 1) + codes)
        kind, count = codes, len(values)
    return kind


def is_function_of(column: pd.Series, others: Sequence[Any]) -> bool:
    """Say whether a column has one value wherever some others do. Its first rows mostly say no."""
    for rows in (slice(_FIRST_ROWS), slice(None)):
        kind = kinds([one[rows] for one in others])
        if kinds([kind, column[rows]]).max() > kind.max():
            return False
    return True


def find_labels(known: Iterable[Any], labels: Iterable[Any]) -> Array:
    """Find each label among the known ones, by value or else by its text; -1 if it is not there."""
    known = list(known)
    starts = [getattr(one, "start_time", one) for one in known]  # A period is tidied into that.
    lookup = {key: at for keys in (map(str, known), starts, known) for at, key in enumerate(keys)}
    return np.array([lookup.get(label, lookup.get(str(label), -1)) for label in labels], dtype=int)


def places_among(known: Iterable[Any], column: pd.Series) -> Array:
    """Do as `find_labels` for each row of a column; -1 too where it is missing."""
    codes, labels = pd.factorize(column)
    return np.append(find_labels(known, labels), -1)[codes]


def floats(column: pd.Series, what: str = "A column") -> Array:
    """Return a tidy column as floats, with NaN where it is missing, and dates in days."""
    if is_categorical(column):
        values, present = np.full(len(column), np.nan), column.notna().to_numpy()
        values[present] = numbers(column[present], what) if present.any() else 0.0
        return values
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz="UTC" if column.dt.tz else None).as_unit("s")
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy(float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def numbers(column: pd.Series, what: str, advice: str = "") -> Array:
    """Return a tidy column without gaps as finite numbers, with dates and durations in days."""
    if is_categorical(column):
        values = used_categories(column)
        labels = [str(label) for label in values.categories]
        if is_text(column) and all(_PLAIN.fullmatch(label) for label in labels):
            return np.array(labels, dtype=float)[values.codes]
        if is_text(column) and (mostly_numbers(labels) or any(map(_BOUND.fullmatch, labels))):
            raise InputError(_almost_numeric(labels, what))
        kind = "text" if is_text(column) else "categories"
        raise InputError(
            f"{what} must be numeric, but it holds {kind}: {quoted(labels)}. {advice}".strip()
        )
    if column.dtype.kind in "mM":
        return floats(column)
    values = column.to_numpy()
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise InputError(
            f"{what} is infinite in {np.isinf(values).sum():,} of {len(values):,} rows. "
            "Look for a log of zero or a division by zero, or set those values to NaN."
        )
    return values.astype(np.int64) if values.dtype.kind == "b" else values


def refuse_numeric_text(column: pd.Series, name: str) -> None:
    """Refuse text that is about to become dummies but was meant as numbers."""
    labels = [str(label) for label in used_categories(column).categories]
    codes = len(labels) <= MOST_CODES and all(label.isdigit() for label in labels)
    if mostly_numbers(labels) and not codes:
        raise InputError(
            f"{_almost_numeric(labels, f'Column {name!r}')} If these are categories, wrap the "
            "column in C()."
        )


def strip(label: Any) -> Any:
    """Remove the spaces and invisible marks around a name or label, and compose its accents."""
    return unicodedata.normalize("NFC", label.strip(_SPACES)) if isinstance(label, str) else label


def mostly_numbers(labels: list[str]) -> bool:
    """Say whether at least half of some labels read as numbers."""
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
        return _from_foreign(values.to_list(), name) if with_gaps else values.to_numpy()
    if type(values).__module__.startswith("pyarrow"):
        return pd.arrays.ArrowExtensionArray(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, list | tuple) and not any(
        isinstance(item, list | np.ndarray) for item in values[:1]
    ):
        plain = len(set(map(type, values))) == 1  # A mixture would pass through floats.
        return list(values) if plain else pd.Series(values, dtype=object)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if np.ma.is_masked(values) and values.dtype.kind in "iu":
        return _from_foreign(values.ravel().tolist(), name)
    array = np.asanyarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(f"{name} must be one column of values, but its shape is {array.shape}.")
    return array.astype(array.dtype.newbyteorder("=")) if not array.dtype.isnative else array


def _tidy_categories(column: pd.Series) -> pd.Series:
    """Merge declared categories that differ only by surrounding spaces."""
    if column.cat.categories.dtype.kind == "f":
        return column.cat.rename_categories(widen(column.cat.categories.to_numpy()))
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
    labels = [_plain_label(label, name) for label in found]
    present = [label for label in labels if label is not None]
    kind = types.infer_dtype(present)
    if kind in ("decimal", "mixed-integer-float", "mixed-integer") and _are_large_integers(present):
        labels, kind = [None if label is None else int(label) for label in labels], "integer"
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


def _plain_label(label: Any, name: str) -> Any:
    """Return one distinct value of a column of objects, tidied; None if it is empty."""
    if isinstance(label, bytes):
        try:
            label = label.decode()
        except UnicodeDecodeError:
            raise InputError(
                f"{name} holds bytes that are not UTF-8, such as {label!r}. Read the file with its "
                'encoding=, or decode the column: .str.decode("latin-1").'
            ) from None
    return strip(label) or None if isinstance(label, str) else widen(label)


def _are_large_integers(labels: list[Any]) -> bool:
    """Say whether numbers are all whole, with some too large for a float to hold."""
    if not all(isinstance(label, Real | Decimal) and math.isfinite(label) for label in labels):
        return False
    return all(label == int(label) for label in labels) and max(map(abs, labels)) >= 2**53
