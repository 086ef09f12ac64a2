"""The file of a saved fit: a zip of one JSON document and plain arrays, with a version."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
import zlib
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.design.covariates import Unavailable
from cpmgee.design.formula import caller_names, expression
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.results.results import CPMGEEResults
from cpmgee.storage import fields
from cpmgee.storage.values import Unsavable, decode, encode

FORMAT_VERSION = 1
_DOCUMENT = "fit.json"


def load(path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None) -> CPMGEEResults:
    """Open a fit that `CPMGEEResults.save` wrote.

    A saved fit holds a formula, which is Python code that predictions evaluate, and it imports
    the modules that the formula names. Open only files that you trust.

    Parameters
    ----------
    path : str or path-like
        The file.
    namespace : dict, optional
        Functions of your own that the formula calls, by name; a file cannot hold them. By
        default they are looked for among the caller's names. Only predictions need them, and
        they are checked against the fitted rows.

    Returns
    -------
    CPMGEEResults

    Raises
    ------
    InputError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    """
    with open(path, "rb") as file:
        return _read(file, repr(os.fspath(path)), namespace or {})


def save(res: CPMGEEResults, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save the fit: there is no folder {str(target.parent)!r}.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(scratch, "xb") as file:
            _write(res, file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)  # The file holds data that may be private.
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def to_bytes(res: CPMGEEResults) -> bytes:
    """Return the file's content, which is also what `pickle` holds."""
    file = io.BytesIO()
    _write(res, file)
    return file.getvalue()


def from_bytes(content: bytes) -> CPMGEEResults:
    """Undo `to_bytes`. Pickles refer to this function by its name and module."""
    return _read(io.BytesIO(content), "This pickle", {})


def _write(res: CPMGEEResults, file: IO[bytes]) -> None:
    arrays: dict[str, Array] = {}
    covariates, names, lost = res._design.covariates, {}, []
    parts = [expression(code) for code in covariates.formula.factors]
    for name, value in covariates.names.items():
        if any(name in (*part.values, *part.calls) for part in parts):
            try:
                names[name] = encode(value, arrays)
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
        "written_by": import_module("cpmgee").__version__,
        "names": names,
        "lost_names": lost,
        "sections": {
            section: {key: encode(value, arrays) for key, value in values.items()}
            for section, values in fields.sections(res).items()
        },
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED)
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _read(file: IO[bytes], source: str, namespace: Mapping[str, Any]) -> CPMGEEResults:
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
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        available = ChainMap(dict(namespace), dict(caller_names()))
        names = {
            name: available.get(name, Unavailable())
            for name in (*document["lost_names"], *document["names"])
        }
        for name in document["names"].keys() - namespace.keys():
            with suppress(ImportError):
                names[name] = decode(document["names"][name], arrays)
        saved = {
            section: {key: decode(value, arrays) for key, value in values.items()}
            for section, values in document["sections"].items()
        }
        return fields.results(saved, names)
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        NotImplementedError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{source} is not a whole cpmgee fit: it is truncated or damaged, or was not written "
            f"by res.save ({type(error).__name__}: {error}). Open a pickle with pickle.load."
        ) from error
