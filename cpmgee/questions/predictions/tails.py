"""Tails in which a few measured values stand in for all the rows beyond a detection limit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.levels import ABOVE, BELOW, MEASURED, OPEN_END
from cpmgee.fits.protocol import Member

#: A tail is thin if it has at most this many measured values, and at least as many censored rows.
_FEW = 5


class ThinTail(NamedTuple):
    """The outcomes beyond a ``limit``, on its ``side``, with the rows that lie there."""

    side: int
    limit: float
    measured: int
    censored: int

    @property
    def text(self) -> str:
        """What to say of it."""
        beyond = "above" if self.side == ABOVE else "below"
        values = "one measured value" if self.measured == 1 else f"{self.measured} measured values"
        return (
            f"The tail {beyond} {self.limit:g} rests on {values}, which the fit gives to all the "
            f"{self.censored:,} rows censored there. So the mean, and any quantile or probability "
            "beyond that limit, is unreliable. Report those within it, or censor every value "
            "beyond it at the limit and fit again."
        )


def thin_tails(fit: Member, strata: Array | None = None) -> Iterator[ThinTail]:
    """Yield the thin tails of these strata, or of all."""
    sample, levels, stratum = fit.sample, fit.sample.levels, fit.sample.stratum_or_zero
    for side in (BELOW, ABOVE):
        having = np.unique(stratum[sample.status == side])
        for one in having if strata is None else np.intersect1d(having, strata):
            ranks, status = side * sample.rank[stratum == one], sample.status[stratum == one]
            censored, measured = (np.sort(ranks[status == kind]) for kind in (side, MEASURED))
            beyond = len(measured) - np.searchsorted(measured, censored, "right")
            there = len(censored) - np.searchsorted(censored, censored)
            thin = (beyond > 0) & (beyond <= _FEW) & (there >= np.maximum(beyond, 2))
            # Where a level that limits hide lies beyond, it takes its share of those rows.
            own = slice(*levels.starts[one : one + 2])
            hidden = side * levels.first[own][levels.hidden[own]]
            if (thin := thin & (2 * censored > hidden.max(initial=-OPEN_END))).any():
                at = thin.argmax()
                yield ThinTail(side, fit.outcome.values[side * censored[at]], beyond[at], there[at])
