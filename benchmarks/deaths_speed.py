"""Time the joining of a fit with survival, as :mod:`benchmarks.speed` does the fits themselves."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import speed
from benchmarks.deaths import LIVING, SURVIVAL, Mortal
from benchmarks.speed import MILLION, against_first
from cpmgee import cpmgee

#: A patient of this design attends about this many visits.
_VISITS_EACH = 3.354


def trial(visits: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return about so many visits, and their patients."""
    return Mortal().draw(np.random.default_rng(0), round(visits / _VISITS_EACH))


def living(visits: pd.DataFrame) -> Any:
    """Fit the living, as far as the slopes' errors."""
    res = cpmgee(LIVING, visits, groups="id", time="t")
    return res, res.bse


def analyse(res: Any, patients: pd.DataFrame, **options: Any) -> Any:
    """Join a fit with survival, and ask for both arms' medians and the win odds at four times."""
    both = res.with_death(SURVIVAL, patients, event="died", worst="high", **options)
    medians = both.marginal("arm", by="t", at=[1, 2, 3, 4])
    return medians.summary_frame(), medians.pairwise(kind="win_odds")


def joined() -> pd.DataFrame:
    """100,000 visits: the joined fit, with medians and win odds at four times."""
    visits, patients = trial(10**5)
    whole = partial(analyse, living(visits)[0], patients)
    calls = {
        "the living fit": partial(living, visits),
        "joined": whole,
        "joined, earlier is worse": partial(whole, earlier_is_worse=True),
    }
    return against_first(calls, 7)


def memory() -> pd.DataFrame:
    """Peak memory of both fits and those results, in GiB."""
    sizes = [10**5, MILLION // 2, MILLION]
    peaks = [f"{speed.apart(_peak, size):.2f}" for size in sizes]
    return pd.DataFrame({"visits": [f"{size:,}" for size in sizes], "peak": peaks})


def _peak(size: int) -> float:
    visits, patients = trial(size)
    return speed.peak(lambda: analyse(living(visits)[0], patients))


if __name__ == "__main__":
    speed.main("deaths_speed", [[joined], [memory]], memory)
