"""Which options go together, and the nearest ones that do when they do not."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from cpmgee import limits
from cpmgee.core.sample import Sample
from cpmgee.estimators.estimate import Estimator
from cpmgee.exceptions import InputError, check_choice, suggestion

METHODS = ("onestep", "iterated", "scores")
COV_TYPES = ("robust", "naive", "bias_reduced", "jackknife", "repolr")


def choose_method(
    method: str | None, link: str, correlation: str, weighted: bool, censored: bool
) -> str:
    """Return the method asked for, or the default for these options."""
    obstacles = {
        f"the {link} link": link != "logit",
        "weights": weighted,
        "detection limits": censored,
        "an unstructured correlation": correlation == "unstructured",
    }
    present = [name for name, found in obstacles.items() if found]
    if method is None:
        return "scores" if present else "onestep"
    method = check_choice("method", method, METHODS)
    if present and method != "scores":
        raise InputError(
            f'method="{method}" is not defined with {" or ".join(present)}: the repolr equations '
            "are those of an unweighted, fully observed logit model with an exchangeable or AR1 "
            'correlation. Use method="scores".'
        )
    return method


def check_estimator(estimator: Estimator, sample: Sample) -> None:
    """Refuse an estimator that is undefined or too large for the sample."""
    if estimator.alpha_updates is not None:
        check_count("alpha_updates", estimator.alpha_updates, 1)
        if estimator.method != "iterated":
            raise InputError(
                'alpha_updates belongs to method="iterated"; the other methods estimate alpha once.'
            )
        if estimator.alpha is not None or estimator.correlation == "independence":
            raise InputError(
                "alpha_updates needs an alpha to estimate: use Exchangeable() or Autoregressive() "
                "without one."
            )
    check_count("maxiter", estimator.control.maxiter, 1)
    check_fraction("tol", estimator.control.tol)
    if estimator.method == "iterated" and estimator.correlation != "independence":
        _check_iterated_size(sample, 'method="iterated"')


def check_cov_type(cov_type: str, estimator: Estimator, sample: Sample) -> str:
    """Return the covariance type, if it is defined for this fit."""
    if cov_type == "bootstrap":
        raise InputError("For a bootstrap, fit as usual and call res.bootstrap(n, rng=seed).")
    cov_type = check_choice("cov_type", cov_type, COV_TYPES)
    clusters, slopes = len(sample.clusters), sample.exog.shape[1]
    correlated = estimator.correlation != "independence"
    if cov_type == "repolr":
        if estimator.method != "iterated":
            raise InputError(
                'cov_type="repolr" is the sandwich of the iterated equations. Use '
                'method="iterated", or cov_type="robust".'
            )
        _check_iterated_size(sample, 'cov_type="repolr"')
    if cov_type == "naive" and (sample.weights is not None or (correlated and sample.status.any())):
        raise InputError(
            'cov_type="naive" is not defined with weights, or with detection limits under a '
            "working correlation: the working model does not describe those equations. Use "
            'cov_type="robust".'
        )
    if clusters <= slopes and (cov_type == "bias_reduced" or (cov_type == "naive" and correlated)):
        raise InputError(
            f'cov_type="{cov_type}" needs more clusters than slopes, and there are {clusters} '
            f"clusters for {slopes} slopes. Use fewer terms."
        )
    if cov_type == "jackknife":
        advice = 'Use cov_type="bias_reduced", which approximates it without refitting.'
        limits.JACKKNIFE_CLUSTERS.check(clusters, "The jackknife", advice)
        limits.REPLICATE_CELLS.check(clusters * len(sample.levels), "The jackknife", advice)
    return cov_type


def check_count(argument: str, value: Any, least: float = -np.inf) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        floor = f" of at least {least}" if np.isfinite(least) else ""
        raise InputError(f"{argument} must be a whole number{floor}; it is {value!r}.")


def check_fraction(argument: str, value: Any) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{argument} must lie strictly between 0 and 1; it is {value!r}.")


def refuse_keywords(unknown: Mapping[str, Any], *functions: Callable[..., Any]) -> None:
    """Refuse keywords that the first function does not take, pointing to the nearest of any."""
    for name in unknown:
        known = [
            parameter.name
            for function in functions
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind != parameter.VAR_KEYWORD and parameter.name != "self"
        ]
        elsewhere = {"family": "link", "id": "groups", "cluster": "groups", "corstr": "cov_struct"}
        hint = suggestion(elsewhere.get(name, name), known)
        if name in known:
            owner = next(f for f in functions if name in inspect.signature(f).parameters)
            hint = f" It belongs to {owner.__qualname__}()."
        raise TypeError(f"Unknown keyword {name!r}.{hint}")


def _check_iterated_size(sample: Sample, request: str) -> None:
    advice = 'Pass bins=, or use method="onestep" or "scores", which need no bins.'
    limits.ITERATED_LEVELS.check(len(sample.levels), request, advice)
    limits.ITERATED_CELLS.check(len(sample.levels) * len(sample.rank), request, advice)
