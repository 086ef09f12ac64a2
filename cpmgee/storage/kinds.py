"""The kinds of fit that a file can hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from cpmgee.design.record import Design
from cpmgee.fits.deaths import JoinedFit
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.storage import deaths, fields, mixed
from cpmgee.storage.migrations import Sections


class Kind(NamedTuple):
    """A class of fit, the function that takes one apart, and the one that puts it together.

    ``designs`` gives those whose formulas may use names of the caller's.
    """

    record: type
    of_fit: Callable[[Any], Sections]
    to_fit: Callable[[Sections, Mapping[str, Any]], Any]
    designs: Callable[[Any], list[Design]] = lambda fit: [fit.design]


#: By the name in the file's section "kind".
KINDS = {
    "gee": Kind(Fit, fields.of_fit, fields.to_fit),
    "mixed": Kind(MixedFit, mixed.of_fit, mixed.to_fit),
    "deaths": Kind(JoinedFit, deaths.of_fit, deaths.to_fit, deaths.designs),
}


def of_fit(fit: Any) -> tuple[Sections, list[Design]]:
    """Take a fit of any kind apart."""
    name, kind = next(one for one in KINDS.items() if isinstance(fit, one[1].record))
    return {"kind": {"name": name}} | kind.of_fit(fit), kind.designs(fit)


def to_fit(saved: Sections, names: Mapping[str, Any]) -> Any:
    """Undo `of_fit`."""
    return KINDS[saved["kind"]["name"]].to_fit(saved, names)
