"""What a saved fit holds. The names here are the file format: to change one, add a version."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from cpmgee.core.clusters import Clusters
from cpmgee.core.levels import Levels
from cpmgee.core.likelihood import Control, Point
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import STRUCTURES
from cpmgee.covariances import COV_TYPES
from cpmgee.design.assemble import Design
from cpmgee.design.covariates import Covariates
from cpmgee.design.formula import Formula
from cpmgee.design.matrix import Variables
from cpmgee.design.outcome import Outcome
from cpmgee.design.scaling import Scaling
from cpmgee.estimators import METHODS, MaximumLikelihood
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.estimators.transformation import Transformation
from cpmgee.exceptions import NoSolutionError
from cpmgee.fit import Fit

#: For each section, the attributes that are saved under their own names.
_PLAIN = {
    "specification": ("link_name", "method", "alpha_updates", "weight_intercepts"),
    "control": ("maxiter", "tol"),
    "estimate": ("converged", "steps", "alpha", "resid_corr", "weakened", "separation_direction"),
    "point": ("intercepts", "slopes"),
    "covariance": ("name", "replicates"),
    "sample": ("exog", "offset", "weights", "rank", "status"),
    "levels": ("first", "last"),
    "clusters": ("starts", "time", "unit", "least_gap"),
    "outcome": ("name", "values", "categories", "rounding"),
    "formula": ("text", "outcome", "terms"),
    "scaling": ("kept", "centre", "transform", "constants"),
    "covariates": ("order", "column_names", "offset_name", "offset_centre"),
    "design": (
        "index", "rows", "group_labels", "visits", "mean_weight", "n_dropped", "notes", "time_name",
        "times",
    ),
}  # fmt: skip


def sections(fit: Fit) -> dict[str, dict[str, Any]]:
    """Take a fit apart, leaving out the names that its formula took from the caller."""
    estimate, design, covariates = fit.estimate, fit.design, fit.design.covariates
    spec, sample = estimate.spec, estimate.sample
    owners = {
        "specification": spec, "control": spec.control, "estimate": estimate,
        "point": estimate.point, "covariance": fit.cov_type, "sample": sample,
        "levels": sample.levels, "clusters": sample.clusters, "outcome": design.outcome,
        "formula": covariates.formula, "scaling": covariates.scaling, "covariates": covariates,
        "design": design,
    }  # fmt: skip
    saved = {
        section: {name: getattr(owners[section], name) for name in names}
        for section, names in _PLAIN.items()
    }
    with suppress(NoSolutionError):  # A fit that gives no predictions still has its slopes.
        found = estimate.transformation
        saved["transformation"] = {**vars(found.levels), "intercepts": found.intercepts}
    return saved | {
        "cov_struct": _variant(spec.cov_struct),
        "estimator": _variant(estimate.estimator),
        "variables": dict(covariates.variables),
        "terms": {name: (span.start, span.stop) for name, span in covariates.term_slices.items()},
    }


def rebuild(saved: Mapping[str, dict[str, Any]], names: Mapping[str, Any]) -> Fit:
    """Put a fit together again."""
    sample = Sample(
        **saved["sample"], levels=Levels(**saved["levels"]), clusters=Clusters(**saved["clusters"])
    )
    covariates = Covariates(
        **saved["covariates"],
        formula=Formula(**saved["formula"]),
        names=names,
        variables=Variables(saved["variables"], len(sample.rank)),
        term_slices={name: slice(*span) for name, span in saved["terms"].items()},
        scaling=Scaling(**saved["scaling"]),
        exog=sample.exog,
    )
    design = Design(**saved["design"], outcome=Outcome(**saved["outcome"]), covariates=covariates)
    cov_type = COV_TYPES[saved["covariance"]["name"]](saved["covariance"]["replicates"])
    return Fit(design, _estimate(saved, sample), cov_type)


def _variant(one: Any) -> dict[str, Any]:
    """Return the name of a working correlation or an estimator, and its constructor's arguments."""
    names = [field.name for field in fields(one) if field.compare]
    return {"name": one.name, "arguments": {name: getattr(one, name) for name in names}}


def _estimate(saved: Mapping[str, dict[str, Any]], sample: Sample) -> Estimate:
    structure = STRUCTURES[saved["cov_struct"]["name"]](**saved["cov_struct"]["arguments"])
    control = Control(**saved["control"])
    spec = Specification(**saved["specification"], cov_struct=structure, control=control)
    kind = METHODS.get(saved["estimator"]["name"], MaximumLikelihood)
    estimator, found = kind(**saved["estimator"]["arguments"]), dict(saved["estimate"])
    with np.errstate(all="ignore"):
        point = Point.at(sample.rows, spec.link, **saved["point"])
        influence = estimator.linearise(spec, sample, found["alpha"], point)
    if reported := saved.get("transformation"):
        levels = Levels(reported["first"], reported["last"])
        found["saved_transformation"] = Transformation(levels, reported["intercepts"])
    return Estimate(spec, sample, estimator, point, influence, **found)
