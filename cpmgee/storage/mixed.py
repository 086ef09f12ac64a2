"""What a saved fit with random effects holds, beside its data. The names here are the format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cpmgee.design.effects import EffectDesign
from cpmgee.fits.mixed import MixedFit, MixedSpecification
from cpmgee.mixed.maximum import Maximum
from cpmgee.mixed.posterior import Parameters
from cpmgee.storage import fields
from cpmgee.storage.migrations import Sections

#: For each section, the attributes that are saved under their own names.
_PLAIN = {
    "specification": ("link_name", "cov_type", "nodes", "maxiter", "groups", "censored"),
    "effects": ("names", "directions", "transform"),
    "parameters": ("intercepts", "slopes", "root"),
    "maximum": (
        "loglike", "nodes", "covariance", "converged", "n_steps", "drift", "separation_direction",
    ),
}  # fmt: skip


def of_fit(fit: MixedFit) -> Sections:
    """Take a fit apart."""
    owners = fit.spec, fit.effects, fit.parameters, fit.maximum
    return fields.of_data(fit.design, fit.sample) | {
        section: {name: getattr(owner, name) for name in names}
        for (section, names), owner in zip(_PLAIN.items(), owners, strict=True)
    }


def to_fit(saved: Sections, names: Mapping[str, Any]) -> MixedFit:
    """Undo `of_fit`."""
    return MixedFit(
        *fields.to_data(saved, names),
        EffectDesign(**saved["effects"]),
        MixedSpecification(**saved["specification"]),
        Maximum(Parameters.of(**saved["parameters"]), **saved["maximum"]),
    )
