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
from pathlib import Path
from typing import IO, Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.design.covariates import Unavailable
from cpmgee.design.formula import caller_names, expression
from cpmgee.exceptions import InputError, quoted, warn
from cpmgee.file_format import fields
from cpmgee.file_format.migrations import MIGRATIONS
from cpmgee.file_format.values import Unsavable, decode, encode
from cpmgee.fit import Fit
from cpmgee.version import __version__

FORMAT_VERSION = len(MIGRATIONS) + 1
_DOCUMENT = "fit.json"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save the fit: there is no folder {str(target.parent)!r}.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(scratch, "xb") as file:
            write(fit, file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)  # The file holds data that may be private.
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write(fit: Fit, file: IO[bytes]) -> None:
    """Write a fit to an open file."""
    arrays: dict[str, Array] = {}
    covariates, names, lost = fit.design.covariates, {}, []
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
        "written_by": __version__,
        "names": names,
        "lost_names": lost,
        "sections": {
            section: {key: encode(value, arrays) for key, value in values.items()}
            for section, values in fields.sections(fit).items()
        },
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED)
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(file: IO[bytes], source: str, namespace: Mapping[str, Any]) -> Fit:
    """Read a fit from an open file, which messages call ``source``."""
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
        available = ChainMap(dict(namespace), dict(caller_names()))
        wanted = (*document["lost_names"], *document["names"])
        names = {name: available.get(name, Unavailable()) for name in wanted}
        for name in document["names"].keys() - namespace.keys():
            with suppress(ImportError):
                names[name] = decode(document["names"][name], arrays)
        saved = {
            section: {key: decode(value, arrays) for key, value in values.items()}
            for section, values in document["sections"].items()
        }
        for migrate in MIGRATIONS[document["version"] - 1 :]:
            saved = migrate(saved)
        return fields.rebuild(saved, names)
    except InputError:
        raise
    except (*_UNREADABLE, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is not a whole cpmgee fit: it is truncated or damaged, or was not written "
            f"by res.save ({type(error).__name__}: {error}). Open a pickle with pickle.load."
        ) from error
