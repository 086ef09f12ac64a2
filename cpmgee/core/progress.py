"""The bar that shows the progress of refits and imputations."""

from __future__ import annotations

from typing import Any


def progress_bar(total: int, what: str, progress: bool | None) -> Any:
    """Return a bar, which with ``progress=None`` appears only after a few seconds."""
    from tqdm import tqdm  # It is slow to import.

    class Bar(tqdm):
        monitor_interval = 0  # No thread watches it, since some hosts can start none.

    return Bar(total=total, desc=what, disable=progress is False, delay=0 if progress else 3)
