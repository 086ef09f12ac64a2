"""The estimators, one to a file; the table of their names; and the run of the chosen one."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cpmgee.core import threads
from cpmgee.core.maximum import Guide
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import CovStruct
from cpmgee.estimators.base import Estimate, Method, Specification
from cpmgee.estimators.centring import spread_centre
from cpmgee.estimators.independence import MaximumLikelihood
from cpmgee.estimators.iterated import Iterated
from cpmgee.estimators.onestep import OneStep
from cpmgee.estimators.scores import Scores
from cpmgee.exceptions import InputError, NoSolutionError, check_choice

#: The default method is the first that supports the model's features.
METHODS: dict[str, type[Method]] = {one.name: one for one in (OneStep, Iterated, Scores)}

#: A log sigma at the data that only an origin far from them gives.
_FAR = 20


def features(link: str, cov_struct: CovStruct, sample: Sample, censored: bool) -> dict[str, str]:
    """Return the features of a model that only some estimators support, with words for each."""
    every = [
        ("link", link != "logit", f"the {link} link"),
        ("weights", sample.weights is not None, "weights"),
        ("censored", censored, "detection limits"),
        ("scale", sample.scale_exog is not None, "a scale term"),
        ("strata", sample.stratum is not None, "strata"),
        ("nested", sample.clusters.nesting is not None, "nested groups"),
        ("cov_struct", not cov_struct.suits_repolr, cov_struct.phrase),
    ]
    return {feature: words for feature, present, words in every if present}


def choose_method(method: str | None, needed: Mapping[str, str]) -> str:
    """Return the method asked for, or the default, if it supports the `features` needed."""
    default = next(name for name, one in METHODS.items() if set(needed) <= set(one.supports))
    method = check_choice("method", default if method is None else method, METHODS)
    if obstacles := [words for one, words in needed.items() if one not in METHODS[method].supports]:
        raise InputError(
            f'method="{method}" is not defined with {" or ".join(obstacles)}: the repolr equations '
            "are those of an unweighted, fully observed logit model with one transformation, one "
            f'spread, and an exchangeable or AR1 correlation. Use method="{default}".'
        )
    return method


def solve(spec: Specification, sample: Sample, guide: Guide | None = None) -> Estimate:
    """Fit, dropping any level between detection limits that turns out to have no mass."""
    while True:
        try:
            # Trial steps may overflow; the solvers reject those.
            with np.errstate(all="ignore"), threads.own_cores(len(sample.rank)):
                estimate = _solve_from_independence(spec, sample, guide)
        except np.linalg.LinAlgError as error:
            _blame_origin(spec, sample)
            failed = METHODS[spec.method] if spec.cov_struct.correlated else MaximumLikelihood
            raise failed.failure(sample) from error
        if not estimate.converged:
            _blame_origin(spec, sample)
        if not (emptied := sample.levels.emptied(estimate.point.intercepts)).any():
            return estimate
        sample = sample.without_levels(emptied)


def _blame_origin(spec: Specification, sample: Sample) -> None:
    """Name the cause of a failure, if it is that sigma is 1 absurdly far from the data."""
    if sample.scale_exog is None or not len(centre := spread_centre(sample)):
        return
    centred = replace(sample, scale_exog=sample.scale_exog - centre)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        found = MaximumLikelihood.solve(spec.without_errors(), centred, None)
        if found.converged and abs(centre @ found.slopes[-len(centre) :]) > _FAR:
            raise NoSolutionError(
                "The slopes are those where the covariates in scale= are 0, which lies so far "
                "outside the data that they cannot be computed. Centre those covariates, as in "
                "I(year - 2000)."
            ) from None


def _solve_from_independence(spec: Specification, sample: Sample, guide: Guide | None) -> Estimate:
    method, structure = METHODS[spec.method], spec.cov_struct
    paired = structure.correlated and structure.units(sample.clusters).sizes.max() > 1
    if not (paired and method.has_work(sample)):
        return MaximumLikelihood.solve(spec, sample, guide)
    first = MaximumLikelihood.solve(spec.without_errors(), sample, guide)
    if not first.converged or sample.levels.crossed(first.point.intercepts).any():
        return replace(first, spec=spec)
    estimate = method.solve(spec, sample, first.point)
    return replace(estimate, steps=first.steps + estimate.steps)
