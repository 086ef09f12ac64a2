"""What a saved fit holds. The names here are the file format: to change one, add a version."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from cpmgee.core.clusters import Clusters
from cpmgee.core.levels import Levels
from cpmgee.core.likelihood import Point
from cpmgee.core.newton import Control
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import STRUCTURES
from cpmgee.covariances import COV_TYPES
from cpmgee.design.columns import tidy
from cpmgee.design.covariates import Covariates
from cpmgee.design.evaluation import Scope
from cpmgee.design.formula import Formula
from cpmgee.design.outcome import Outcome
from cpmgee.design.record import Design
from cpmgee.design.scaling import Scaling
from cpmgee.design.strata import Strata
from cpmgee.design.terms import Terms
from cpmgee.estimators import METHODS, MaximumLikelihood
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.estimators.transformation import Transformation
from cpmgee.exceptions import InputError, NoSolutionError
from cpmgee.fits.gee import Fit
from cpmgee.storage.migrations import Sections

#: For each section, the attributes that are saved under their own names.
_PLAIN = {
    "specification": ("link_name", "method", "alpha_updates", "weight_intercepts"),
    "control": ("maxiter", "tol"),
    "estimate": (
        "converged", "steps", "alpha", "resid_corr", "weakened", "separation_direction",
        "corrected_slopes",
    ),
    "point": ("intercepts", "slopes"),
    "covariance": ("name", "replicates"),
    "sample": ("exog", "offset", "weights", "rank", "status", "scale_exog", "stratum"),
    "levels": ("first", "last", "stratum"),
    "clusters": ("starts", "time", "unit", "least_gap", "nesting", "names"),
    "outcome": ("name", "values", "categories", "rounding"),
    "formula": ("text", "outcome", "terms", "scale_terms"),
    "scaling": ("kept", "centre", "transform", "constants"),
    "source": ("constants", "detached"),
    "scope": ("wraps",),
    "covariates": ("order", "column_names", "offset_name", "offset_centre"),
    "design": (
        "index", "rows", "group_labels", "visits", "mean_weight", "n_dropped", "notes", "time_name",
        "times",
    ),
    "study": ("options", "n_unseen", "inner_ids"),
}  # fmt: skip


def of_data(design: Design, sample: Sample) -> Sections:
    """Take the data apart, leaving out the names that the formula took from the caller."""
    covariates = design.covariates
    return _plain(
        sample=sample, levels=sample.levels,
        clusters=sample.clusters, outcome=design.outcome, formula=covariates.formula,
        source=covariates.source, scope=covariates.source.scope, scaling=covariates.scaling,
        covariates=covariates, design=design, study=design,
    ) | {
        "strata": vars(covariates.strata) if covariates.strata else {},
        "variables": dict(covariates.variables),
        "terms": {name: (span.start, span.stop) for name, span in covariates.term_slices.items()},
    }  # fmt: skip


def of_model(design: Design, sample: Sample, spec: Specification) -> Sections:
    """Do the same for a model, with its options."""
    kind = type(spec.cov_struct)
    if kind is not STRUCTURES.get(kind.name):
        raise InputError(
            f"A fit with the working correlation {kind.__name__} cannot be saved or pickled: a "
            "file holds no code, so it could not be opened without your class. Save its tables, "
            "or fit with one of cpmgee's own working correlations."
        )
    options = _plain(specification=spec, control=spec.control)
    return of_data(design, sample) | options | {"cov_struct": _variant(spec.cov_struct)}


def of_fit(fit: Fit) -> Sections:
    """Do the same for a fit."""
    estimate = fit.estimate
    saved = of_model(fit.design, estimate.sample, estimate.spec)
    saved |= _plain(estimate=estimate, point=estimate.point, covariance=fit.cov_type)
    with suppress(NoSolutionError):  # A fit that gives no predictions still has its slopes.
        found = estimate.transformation
        saved["transformation"] = {
            **_plain(levels=found.levels)["levels"],
            "intercepts": found.intercepts,
        }
    return saved | {"estimator": _variant(estimate.estimator)}


def to_data(saved: Sections, names: Mapping[str, Any]) -> tuple[Design, Sample]:
    """Undo `of_data`."""
    levels, clusters = Levels(**saved["levels"]), Clusters(**saved["clusters"])
    sample = Sample(**saved["sample"], levels=levels, clusters=clusters)
    columns = {
        k: tidy(one, k) if one.dtype == object else one for k, one in saved["variables"].items()
    }
    scope = Scope(columns, len(sample.rank), names, **saved["scope"])
    covariates = Covariates(
        **saved["covariates"],
        source=Terms(Formula(**saved["formula"]), scope, **saved["source"]),
        term_slices={name: slice(*span) for name, span in saved["terms"].items()},
        scaling=Scaling(**saved["scaling"]),
        exog=sample.exog
        if sample.scale_exog is None
        else np.hstack([sample.exog, sample.scale_exog]),
        strata=Strata(**saved["strata"]) if saved.get("strata") else None,
    )
    design = Design(
        **saved["design"],
        **saved.get("study", {}),
        outcome=Outcome(**saved["outcome"]),
        covariates=covariates,
    )
    return design, sample


def to_model(saved: Sections, names: Mapping[str, Any]) -> tuple[Design, Sample, Specification]:
    """Undo `of_model`."""
    design, sample = to_data(saved, names)
    if (name := saved["cov_struct"]["name"]) not in STRUCTURES:
        raise InputError(
            f"This fit has the working correlation {name!r}, which is not one of cpmgee's own, so "
            "it cannot be opened. Fit the model again."
        )
    structure = STRUCTURES[name](**saved["cov_struct"]["arguments"])
    control = Control(**saved["control"])
    return (
        design,
        sample,
        Specification(**saved["specification"], cov_struct=structure, control=control),
    )


def to_fit(saved: Sections, names: Mapping[str, Any]) -> Fit:
    """Undo `of_fit`."""
    design, sample, spec = to_model(saved, names)
    kind = METHODS.get(saved["estimator"]["name"], MaximumLikelihood)
    estimator, found = kind(**saved["estimator"]["arguments"]), dict(saved["estimate"])
    with np.errstate(all="ignore"):
        point = Point.at(sample.rows, spec.link, **saved["point"])
        influence = estimator.linearise(spec, sample, found["alpha"], point)
    if reported := saved.get("transformation"):
        levels = Levels(reported["first"], reported["last"], reported.get("stratum"))
        found["saved_transformation"] = Transformation(levels, reported["intercepts"])
    cov_type = COV_TYPES[saved["covariance"]["name"]](saved["covariance"]["replicates"])
    return Fit(design, Estimate(spec, sample, estimator, point, influence, **found), cov_type)


def _plain(**owners: Any) -> Sections:
    return {
        section: {name: getattr(owner, name) for name in _PLAIN[section]}
        for section, owner in owners.items()
    }


def _variant(one: Any) -> dict[str, Any]:
    """Return the name of a working correlation or an estimator, and its constructor's arguments."""
    names = [field.name for field in fields(one) if field.compare]
    return {"name": one.name, "arguments": {name: getattr(one, name) for name in names}}
