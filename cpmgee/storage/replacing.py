"""Replace a file whole or not at all, and never with one that more people can read."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a scratch file beside the target, and rename it once it is written."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save the fit: there is no folder {str(target.parent)!r}.")
    old = target.stat() if target.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(f"Cannot save the fit: {str(target)!r} is a folder or a device, not a file.")
    if old and not (old.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot save the fit: {str(target)!r} is read-only.")
    scratch, mode = target.with_name(f".{uuid.uuid4().hex}.part"), 0o600 if old else 0o666
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_access(target, old, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_access(target: Path, old: os.stat_result, scratch: Path) -> None:
    """Give the empty scratch file the target's owner, group, access list and mode."""
    if hasattr(os, "chown"):
        with suppress(PermissionError):  # Only an administrator may give a file away.
            os.chown(scratch, old.st_uid, -1)
        with suppress(PermissionError):
            os.chown(scratch, -1, old.st_gid)
        if scratch.stat().st_gid != old.st_gid:
            raise PermissionError(
                f"Cannot save the fit: a new {str(target)!r} could not keep the old one's group, "
                "and so might be open to other people. Save under another name."
            )
    if hasattr(os, "listxattr"):
        with suppress(OSError):  # The folder may have handed down a list that the target lacks.
            os.removexattr(scratch, _ACCESS_LIST)
        listed = []
        with suppress(OSError):
            listed = os.listxattr(target)
        if _ACCESS_LIST in listed:
            os.setxattr(scratch, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    scratch.chmod(stat.S_IMODE(old.st_mode))
