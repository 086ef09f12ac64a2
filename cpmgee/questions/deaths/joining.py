"""Which fits can be joined with a model of survival, and the data to which that is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.design.enrolment import Enrolment
from cpmgee.design.follow_up import read_follow_up
from cpmgee.design.formula import Formula
from cpmgee.design.frame import Frame
from cpmgee.exceptions import InputError, quoted
from cpmgee.fits.gee import Fit
from cpmgee.fits.protocol import Fitted
from cpmgee.questions.checks.cautions import separated_terms
from cpmgee.questions.predictions.levels import DEAD_LABEL

#: The covariances that have an influence for each cluster, to add to that on the other fit.
_SANDWICHES = ("robust", "small_sample", "bias_reduced")
_AS_IF_ALIVE = "describes patients as if the dead had lived on, and not the living"


def enrolled(
    living: Fitted, text: str, data: Any, event: Any, groups: Any, strata: Any,
    caller: Mapping[str, Any],
) -> list[Enrolment]:  # fmt: skip
    """Read the table of deaths, and match it to the visits of each of a fit's data sets."""
    members = [_checked(one) for one in living.members]
    groups = _groups(members[0], groups)
    formula, design = Formula.parse(text), members[0].design
    study = read_follow_up(formula, Frame(data), event, groups, strata, design, caller)
    if len(study.ids) != 1 + len(design.inner_ids):
        raise InputError(
            f"groups gives {len(study.ids)} levels of ids, and the fit has "
            f"{1 + len(design.inner_ids)}. Give the same ones, outermost first."
        )
    each = [Enrolment(study, one.design, one.sample) for one in members]
    for one in each:
        one.check()
    return each


def survival_data(enrolment: Enrolment) -> dict[str, Any]:
    """Return the arguments of a model that is Cox's, for the strata that have deaths."""
    study, weights = enrolment.study, enrolment.weights
    fitted = study.has_deaths[study.stratum[0]]
    return {
        "data": pd.DataFrame(study.columns)[fitted],
        "groups": np.asarray(next(iter(study.ids.values())))[fitted],
        "censored": 1 - study.died[fitted],
        "weights": None if weights is None else weights[fitted] * enrolment.design.mean_weight,
        "strata": study.strata,
        "link": "cloglog",
        "missing": "raise",
    }


def check_survival(fit: Fit) -> None:
    """Refuse a model of survival that has no solution."""
    if not fit.converged:
        terms = separated_terms(fit)
        cause = f": the deaths are too few to give {quoted(terms)} a finite slope" if terms else ""
        raise InputError(
            f"The model of survival did not converge{cause}. Use fewer terms. If an arm has no "
            "deaths, name the arm in strata= instead."
        )


def _checked(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(
            f"A model with random effects {_AS_IF_ALIVE}, so it cannot be joined with survival. "
            "Fit the living with cpmgee(), under independence."
        )
    if (structure := fit.estimate.spec.cov_struct).correlated:
        raise InputError(
            f"A fit with a working correlation ({structure.name}) {_AS_IF_ALIVE}, so it cannot be "
            "joined with survival. Fit again without cov_struct=."
        )
    if fit.cov_type.name not in _SANDWICHES:
        raise InputError(
            f"The errors add up each patient's influence on both fits, which cov_type="
            f'"{fit.cov_type.name}" does not give. Use one of {quoted(_SANDWICHES)}.'
        )
    if not fit.converged:
        raise InputError("The fit to the living did not converge. Its own warning says why.")
    if fit.design.options.get("freq_weights"):
        raise InputError(
            "With freq_weights, one id stands for several patients, who have no deaths of their "
            "own. Write the rows out with an id for each, or use weights=."
        )
    if fit.sample.clusters.names and not fit.design.inner_ids:
        raise InputError(
            "This fit was saved by a release that did not keep the ids of nested groups, which "
            "match patients to their deaths. Fit it again from the data."
        )
    if fit.outcome.categories is not None and DEAD_LABEL in fit.outcome.categories:
        raise InputError(
            f"The outcome already has the category {DEAD_LABEL!r}. Fit the visits of the living "
            "alone, without it."
        )
    return fit


def _groups(fit: Fit, given: Any) -> Any:
    """Return the ids given, or else the columns that named the fit's clusters."""
    clusters = fit.sample.clusters
    names = fit.design.group_names(clusters)
    if not names and clusters.sizes.max() == 1:
        raise InputError(
            "The fit has no ids by which to match its rows to the deaths. Fit with groups= naming "
            "the patients' column, even if each has one row."
        )
    if not names and given is None:
        raise InputError(
            "The fit does not know the name of its ids. Say which column of the table of deaths "
            "holds them: with_death(..., groups=...)."
        )
    return names if given is None else given
