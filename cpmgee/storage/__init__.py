"""Saved fits."""

from cpmgee.storage.archive import from_bytes, load, save, to_bytes

__all__ = ["from_bytes", "load", "save", "to_bytes"]
