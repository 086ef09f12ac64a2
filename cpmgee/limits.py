"""Size limits. Each is checked before the memory that it guards is taken."""

from __future__ import annotations

from collections.abc import Mapping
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
STRATA = Limit(200, "strata")
FULL_COVARIANCE = Limit(5_000, "parameters")
PROBABILITY_CELLS = Limit(50_000_000, "cells (rows x levels)")
SHORT_SCALE = Limit(20, "levels")
ITERATED_LEVELS = Limit(2_000, "levels")
ITERATED_CELLS = Limit(200_000_000, "cells (rows x levels)")
UNSTRUCTURED_TIMES = Limit(30, "distinct times")
JACKKNIFE_CLUSTERS = Limit(2_000, "clusters")
REPLICATE_CELLS = Limit(50_000_000, "cells (refits x levels)")
GRID_ROWS = Limit(10_000_000, "rows")
EXPANDED_ROWS = Limit(10_000_000, "rows once repeated")
PREDICTIONS = Limit(5_000_000, "predictions (rows x values)")
PREDICTION_CELLS = Limit(50_000_000, "cells (predictions x slopes)")
MARGINAL_ROWS = Limit(1_000, "rows")
MARGINAL_CELLS = Limit(50_000_000, "cells (rows x (levels + clusters))")
JOINT_TEST_CELLS = Limit(2_500, "cells (constraints x columns)")
QUADRATURE_CELLS = Limit(500_000_000, "cells (rows x nodes)")
PLANNED_VISITS = Limit(100, "planned visits")
IMPUTED_CELLS = Limit(50_000_000, "cells (imputations x patients x visits)")


def check_design(widths: Mapping[str, int], rows: int) -> None:
    """Refuse a design whose terms have these numbers of columns, if it is too large."""
    if widths:
        widest, total = max(widths, key=widths.__getitem__), sum(widths.values())
        advice = "Use fewer terms or fewer rows."
        if widths[widest] > 20:
            advice = (
                f"The term {widest!r} alone has {widths[widest]:,} columns. An id belongs in "
                "groups=, not in the formula, and a spline seldom needs more than a few."
            )
        DESIGN_COLUMNS.check(total, "The design", advice)
        DESIGN_CELLS.check(total * rows, "The design", advice)
