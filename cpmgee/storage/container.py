"""The file of a saved fit: a zip of one JSON document and plain arrays, with a version."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, TypeVar

import numpy as np
from pandas.api.types import is_list_like

from cpmgee.arrays import Array
from cpmgee.design.formula import caller_names
from cpmgee.design.record import Design
from cpmgee.design.terms import Unavailable
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.storage import kinds
from cpmgee.storage.migrations import MIGRATIONS, Sections
from cpmgee.storage.replacing import replacing
from cpmgee.storage.values import Unsavable, decode, encode
from cpmgee.version import __version__

FORMAT_VERSION = len(MIGRATIONS) + 1
_DOCUMENT = "fit.json"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError)
_Built = TypeVar("_Built")


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit of any of the `kinds.KINDS` to a file."""
    with replacing(path) as file:
        write(*kinds.of_fit(fit), file)


def write(sections: Sections, designs: Sequence[Design], file: IO[bytes]) -> None:
    """Write sections, and the names that the designs' formulas need, to an open file."""
    arrays: dict[str, Array] = {}
    names, lost = {}, []
    rows = min(len(one.rows) for one in designs)
    for name, value in ChainMap(
        *(dict(one.covariates.source.scope.names) for one in designs)
    ).items():
        own = dict(arrays)  # A value that fails halfway must leave none of its arrays behind.
        try:
            names[name], arrays = encode(_without_records(value, rows), own), own
        except Unsavable:
            lost.append(name)
    if lost:
        warn(
            f"A saved fit cannot hold {quoted(lost)}, which the formula uses. To predict from it, "
            "define the same again before loading, or pass it in cpmgee.load(path, namespace=...)."
        )
    document = {
        "format": "cpmgee",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "names": names,
        "lost_names": lost,
        "sections": {
            section: {key: encode(value, arrays) for key, value in values.items()}
            for section, values in sections.items()
        },
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED)
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(
    file: IO[bytes],
    source: str,
    namespace: Mapping[str, Any],
    build: Callable[[Sections, Mapping[str, Any]], _Built],
) -> _Built:
    """Read an open file, which messages call ``source``, and build from its sections and names."""
    try:
        with zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{source} was saved by cpmgee {document.get('written_by')} in format "
                    f"{document['version']}, and this release reads formats up to "
                    f"{FORMAT_VERSION}. It needs a newer release: upgrade cpmgee."
                )
            arrays = {
                name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        saved = {
            section: {key: decode(value, arrays) for key, value in values.items()}
            for section, values in document["sections"].items()
        }
        for migrate in MIGRATIONS[document["version"] - 1 :]:
            saved = migrate(saved)
        return build(saved, _names(document, arrays, namespace))
    except InputError:
        raise
    except (*_UNREADABLE, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is not a whole cpmgee fit: it is truncated or damaged, or was not written "
            f"by res.save ({type(error).__name__}: {error}). Open a pickle with pickle.load."
        ) from error


def _names(document: Any, arrays: Mapping[str, Array], given: Mapping[str, Any]) -> dict[str, Any]:
    """Find the formula's names: those given, then those in the file, then the caller's."""
    available, names = ChainMap(dict(given), dict(caller_names())), {}
    for name in (*document["lost_names"], *document["names"]):
        names[name] = available.get(name, Unavailable())
        try:
            if name in document["names"] and name not in given:
                names[name] = decode(document["names"][name], arrays)
        except ImportError as error:
            if name not in available:
                names[name] = Unavailable(f"which could not be imported ({error})")
                warn(f"The formula needs {name!r}, {names[name].reason}. The fit cannot predict.")
    return names


def _without_records(value: Any, rows: int) -> Any:
    """Refuse a table, or a dict of columns, that is long enough to be the study's records."""
    parts = value.values() if isinstance(value, Mapping) else []
    if any(is_list_like(part) and len(part) >= rows for part in parts):
        raise Unsavable("a table")
    return value
