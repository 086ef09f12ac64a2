"""What a reader must know before trusting a fit that is joined with a model of survival."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmgee.design.enrolment import Enrolment
from cpmgee.exceptions import Caution, CPMGEEWarning, warn
from cpmgee.fits.deaths import JoinedFit

#: A model of survival needs this many deaths for each slope, and for its baseline.
_DEATHS_EACH = 5
#: Follow-up this many times as long as the visits span suggests other units.
_FAR_LONGER = 5
#: More than this share of patients who were alive and yet never seen suggests two populations.
_NEVER_SEEN = 0.05


def cautions(fit: JoinedFit) -> Iterator[Caution]:
    """Yield everything that needs saying about the joining."""
    if fit.survival is None:
        yield Caution("Nobody died, so every result is that of the fit to the living.")
        return
    yield Caution(
        "Given the covariates, censoring is taken to be unrelated to death, and the visits that "
        "the living miss to be unrelated to their outcome."
        if len(fit.members) == 1
        else "Given the covariates, censoring is taken to be unrelated to death."
    )
    deaths, slopes = fit.study.died.sum(), len(fit.survival.slopes)
    if deaths < _DEATHS_EACH * (slopes + 1):
        yield Caution(
            f"Only {deaths} patients died, and the model of survival has {slopes} slopes. The "
            "intervals of the share dead are unreliable with so few, though the other results "
            "depend little on them.",
            CPMGEEWarning,
        )
    yield from _matching(fit.enrolments[0])


def warn_of_one_sided(fit: JoinedFit, variable: str | None) -> None:
    """Warn that a variable to be compared is in only one of the two models."""
    covariates, enrolment = fit.covariates, fit.enrolments[0]
    if fit.survival is None or variable in (None, covariates.clock.name):
        return
    own = enrolment.visits.columns.get(variable)
    if own is None:
        lacks = "The fit to the living", "their outcome"
    elif variable not in fit.study.variables and not enrolment.visits.varies(own):
        lacks = "The model of survival", "death"
    else:
        return
    warn(
        f"{lacks[0]} does not have {variable!r}, so this comparison assumes that it has no effect "
        f"on {lacks[1]}. Put it in both formulas."
    )


def _matching(enrolment: Enrolment) -> Iterator[Caution]:
    study, times, unseen = enrolment.study, enrolment.clock.times, enrolment.unseen
    if np.median(study.end) > _FAR_LONGER * times.max() > 0:
        yield Caution(
            f"Half of the patients were followed past time {np.median(study.end):g}, and the last "
            f"visit is at {times.max():g}. Check that those are in the same units.",
            CPMGEEWarning,
        )
    if len(unseen):
        alive = (study.end[unseen] > times.min()).sum()
        many = alive > max(_NEVER_SEEN * len(study.end), 2)
        text = f"{len(unseen):,} patients have no visit in the fit, and count all the same."
        if many:
            text += (
                f" {alive:,} of them were alive at the first visit. If the fit was of a subset of "
                "the patients, give that subset as the table of deaths too."
            )
        yield Caution(text, CPMGEEWarning if many else None)
    if lacking := enrolment.roster.unseen:
        yield Caution(
            f"{lacking:,} patients with no visit lack a covariate of the living, or have a "
            "category that the fit has not seen. They are in the model of survival, but in no "
            "average.",
            CPMGEEWarning,
        )
    weights = enrolment.weights
    if weights is not None and not np.allclose(enrolment.row_weights, weights[enrolment.patient]):
        yield Caution(
            "The weights change over the visits. They must stand for the living who missed a "
            "visit, and not for the dead. Those of dropout_weights() stand for both, so use "
            "impute_visits(until=...) in their place.",
            CPMGEEWarning,
        )
