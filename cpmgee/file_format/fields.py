"""What a saved fit holds. The names here are the file format: to change one, add a version."""

from __future__ import annotations

from collections.abc import Mapping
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
from cpmgee.fit import Fit

#: For each section, the attributes that are saved under their own names.
_PLAIN = {
    "control": ("maxiter", "tol"),
    "estimate": ("converged", "steps", "alpha", "resid_corr"),
    "sample": ("exog", "offset", "weights", "rank", "status"),
    "levels": ("first", "last"),
    "clusters": ("starts", "time", "unit"),
    "outcome": ("name", "values", "categories", "rounding"),
    "formula": ("text", "outcome", "terms"),
    "scaling": ("kept", "centre", "transform", "constants"),
    "covariates": ("order", "column_names", "offset_name", "offset_centre"),
    "design": ("index", "rows", "group_labels", "visits", "mean_weight", "n_dropped", "notes"),
}


def sections(fit: Fit) -> dict[str, dict[str, Any]]:
    """Take a fit apart, leaving out the names that its formula took from the caller."""
    estimate, design, covariates = fit.estimate, fit.design, fit.design.covariates
    spec, sample, estimator = estimate.spec, estimate.sample, estimate.estimator
    owners = {"control": spec.control, "estimate": estimate, "sample": sample, "design": design}
    owners |= {"levels": sample.levels, "clusters": sample.clusters, "outcome": design.outcome}
    owners |= {"covariates": covariates, "formula": covariates.formula}
    owners["scaling"] = covariates.scaling
    saved = {
        section: {name: getattr(owners[section], name) for name in names}
        for section, names in _PLAIN.items()
    }
    saved["estimate"] |= {
        "intercepts": estimate.point.intercepts,
        "slopes": estimate.slopes,
        "equations": estimator.name,
        "tuning": {field.name: getattr(estimator, field.name) for field in fields(estimator)},
        "escape": estimate.separation_direction,
        "reduced": estimate.weakened,
    }
    return saved | {
        "estimator": {
            "link": spec.link_name,
            "method": spec.method,
            "correlation": spec.cov_struct.name,
            "alpha": spec.cov_struct.fixed_alpha(sample.clusters),
            "alpha_updates": spec.alpha_updates,
        },
        "variables": dict(covariates.variables),
        "terms": {name: (span.start, span.stop) for name, span in covariates.term_slices.items()},
        "results": {
            "cov_type": fit.cov_type.name,
            "replicates": fit.cov_type.replicates,
            "fixed_alpha": getattr(spec.cov_struct, "alpha", None),
        },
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
    cov_type = COV_TYPES[saved["results"]["cov_type"]](saved["results"]["replicates"])
    return Fit(design, _estimate(saved, sample), cov_type)


def _estimate(saved: Mapping[str, dict[str, Any]], sample: Sample) -> Estimate:
    chosen, found, fixed = saved["estimator"], saved["estimate"], saved["results"]["fixed_alpha"]
    structure = STRUCTURES[chosen["correlation"]](**({} if fixed is None else {"alpha": fixed}))
    stopping = chosen["alpha_updates"], Control(**saved["control"])
    spec = Specification(chosen["link"], chosen["method"], structure, *stopping)
    estimator = METHODS.get(found["equations"], MaximumLikelihood)(**found["tuning"])
    point = Point.at(sample.rows, spec.link, found["intercepts"], found["slopes"])
    with np.errstate(all="ignore"):
        influence = estimator.linearise(spec, sample, found["alpha"], point)
    plain = {name: found[name] for name in _PLAIN["estimate"]}
    plain |= {"weakened": found["reduced"], "separation_direction": found["escape"]}
    return Estimate(spec, sample, estimator, point, influence, **plain)
