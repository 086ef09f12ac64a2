"""The notes of a fit's summary and view, gathered over its members."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cpmgee.exceptions import Caution, NoSolutionError, gist
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.single import SingleFit
from cpmgee.questions.checks import agreement, cluster_size, dropout
from cpmgee.questions.checks.cautions import cautions as of_gee
from cpmgee.questions.random_effects.cautions import cautions as of_mixed

#: The most members of a pooled fit on which a test of the data is made.
_MOST_TESTED = 5


def kind(fit: SingleFit) -> str:
    """Name a kind of fit."""
    return "GEE" if isinstance(fit, Fit) else "mixed"


def of_fit(fit: SingleFit | PooledFit, refit: bool) -> list[Caution]:
    """Return a fit's own cautions, and then those from tests of its data.

    ``refit`` allows the test that costs an independence fit. If missed visits were imputed,
    whoever still leaves was meant to, so dropout is not tested.
    """
    found = list(_merged([own(one) for one in fit.members], len(fit.members)))
    tests: list[Callable[[Fit], Iterable[Caution]]] = [cluster_size.cautions]
    if refit:
        tests.insert(0, lambda one: agreement.cautions(one.centred))
    if not isinstance(fit, PooledFit) or fit.imputed is None:
        tests.append(dropout.cautions)
    tested = [one for one in fit.members[:_MOST_TESTED] if isinstance(one, Fit)]
    for test in tests:
        with suppress(NoSolutionError):  # A fit that has no residuals still has its slopes.
            found += _by_majority([list(test(one)) for one in tested], len(fit.members))
    slopes = [one.coefficients.values for one in fit.members]
    if len(slopes) > 1 and len(fit.slopes) and not np.ptp(slopes, axis=0).any():
        found.append(Caution("The fits have the same slopes, so nothing in them was imputed."))
    return found


def own(fit: SingleFit) -> list[Caution]:
    """Return what a fit had to say when it was made."""
    if isinstance(fit, MixedFit):
        return list(of_mixed(fit))
    assert isinstance(fit, Fit)
    return list(of_gee(fit))


def _merged(each: Sequence[Sequence[Caution]], members: int) -> Iterator[Caution]:
    """Yield once each caution that any member has, however its figures differ between them."""
    alike: dict[Any, list[Caution]] = {}
    for cautions in each:
        keys = [(one.category, gist(one.text)) for one in cautions]
        for place, (key, one) in enumerate(zip(keys, cautions, strict=True)):
            # Two cautions of one member are never the same one.
            alike.setdefault((key, keys[:place].count(key)), []).append(one)
    return (_counted(cautions, len(each), members) for cautions in alike.values())


def _by_majority(each: Sequence[Sequence[Caution]], members: int) -> list[Caution]:
    """Return a test's note if most of the members tested have it: one may have it by chance."""
    found = [cautions[0] for cautions in each if cautions]
    return [_counted(found, len(each), members)] if 2 * len(found) > len(each) else []


def _counted(alike: Sequence[Caution], asked: int, members: int) -> Caution:
    """Return the first of some members' cautions, saying how many have it unless all agree."""
    first, same = alike[0], len(set(alike)) == 1
    if same and len(alike) == members:
        return first
    among = f"{asked} fits" if asked == members else f"first {asked} fits"
    details = "" if same else "; the details are of one"
    return first._replace(text=f"{first.text} (In {len(alike)} of the {among}{details}.)")
