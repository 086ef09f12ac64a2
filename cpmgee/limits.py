"""Size limits. Each is checked before the memory that it guards is taken."""

from __future__ import annotations

from dataclasses import dataclass

from cpmgee.exceptions import SizeLimitError


@dataclass(frozen=True)
class Limit:
    """The most of something that a request may need."""

    most: int
    unit: str

    def check(self, needed: int, request: str, advice: str) -> None:
        """Refuse ``request`` if it needs more than the limit."""
        if needed > self.most:
            raise SizeLimitError(
                f"{request} needs {needed:,} {self.unit}, and the limit is {self.most:,}. {advice}"
            )


DESIGN_COLUMNS = Limit(500, "columns")
DESIGN_CELLS = Limit(200_000_000, "cells (rows x columns)")
FULL_COVARIANCE = Limit(5_000, "parameters")
PROBABILITY_CELLS = Limit(50_000_000, "cells (rows x levels)")
ITERATED_LEVELS = Limit(2_000, "levels")
ITERATED_CELLS = Limit(200_000_000, "cells (rows x levels)")
UNSTRUCTURED_TIMES = Limit(30, "distinct times")
JACKKNIFE_CLUSTERS = Limit(2_000, "clusters")
REPLICATE_CELLS = Limit(50_000_000, "cells (refits x levels)")
GRID_ROWS = Limit(10_000_000, "rows")
PLANNED_VISITS = Limit(100, "planned visits")
