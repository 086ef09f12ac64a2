"""What a saved fit with deaths holds: its fits, each under a prefix, and the follow-up."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cpmgee.design.enrolment import Enrolment
from cpmgee.design.follow_up import FollowUp
from cpmgee.design.record import Design
from cpmgee.fits.deaths import JoinedFit
from cpmgee.fits.gee import Fit
from cpmgee.fits.pooled import PooledFit
from cpmgee.storage import fields
from cpmgee.storage.migrations import Sections

_FOLLOW_UP = ("ids", "columns", "variables", "strata", "end", "died")
_IMPUTATION = ("assumed", "imputed")


def of_fit(fit: JoinedFit) -> Sections:
    """Take a fit apart."""
    pooled = _IMPUTATION if isinstance(fit.living, PooledFit) else ()
    saved: Sections = {
        "death": {"side": fit.side, "by_time": fit.by_time, "fits": len(fit.living.members)},
        "imputation": {name: getattr(fit.living, name) for name in pooled},
        "follow_up": {name: getattr(fit.study, name) for name in _FOLLOW_UP},
    }
    for part, one in _parts(fit).items():
        saved |= {f"{part}/{name}": section for name, section in fields.of_fit(one).items()}
    return saved


def to_fit(saved: Sections, names: Mapping[str, Any]) -> JoinedFit:
    """Undo `of_fit`."""

    def part(prefix: str) -> Fit:
        own = {k.removeprefix(prefix): one for k, one in saved.items() if k.startswith(prefix)}
        return fields.to_fit(own, names)

    study, death = FollowUp(**saved["follow_up"]), saved["death"]
    fits = [part(f"living {place}/") for place in range(death["fits"])]
    living = fits[0] if len(fits) == 1 else PooledFit(fits, False, **saved["imputation"])
    survival = part("survival/") if study.died.any() else None
    enrolments = [Enrolment(study, one.design, one.sample) for one in fits]
    return JoinedFit(living, survival, enrolments, death["side"], death["by_time"])


def designs(fit: JoinedFit) -> list[Design]:
    """Return the designs of its two formulas."""
    return [one.design for one in (fit.living.members[0], fit.survival) if one]


def _parts(fit: JoinedFit) -> dict[str, Any]:
    living = {f"living {place}": one for place, one in enumerate(fit.living.members)}
    return living | ({"survival": fit.survival} if fit.survival else {})
