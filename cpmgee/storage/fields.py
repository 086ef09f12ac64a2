"""What a saved fit holds. The names here are the file format: to change one, add a version."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cpmgee.core.clusters import Clusters
from cpmgee.core.levels import Levels
from cpmgee.core.likelihood import Control
from cpmgee.core.sample import Sample
from cpmgee.cov_struct import STRUCTURES
from cpmgee.design.assemble import Design
from cpmgee.design.covariates import Covariates
from cpmgee.design.formula import Formula
from cpmgee.design.matrix import Variables
from cpmgee.design.outcome import Outcome
from cpmgee.design.scaling import Scaling
from cpmgee.estimators.estimate import Estimate, Estimator
from cpmgee.inference.resampling import Replicates
from cpmgee.model import CPMGEE
from cpmgee.results.results import CPMGEEResults

#: For each section, the attributes that are saved under their own names.
_PLAIN = {
    "estimator": ("link", "method", "correlation", "alpha", "alpha_updates"),
    "control": ("maxiter", "tol"),
    "estimate": (
        "intercepts",
        "slopes",
        "converged",
        "steps",
        "equations",
        "tuning",
        "alpha",
        "resid_corr",
        "escape",
        "reduced",
    ),
    "sample": ("exog", "offset", "weights", "rank", "status"),
    "levels": ("first", "last"),
    "clusters": ("starts", "time", "unit"),
    "outcome": ("name", "values", "categories", "rounding"),
    "formula": ("text", "outcome", "terms"),
    "scaling": ("kept", "centre", "transform", "constants"),
    "covariates": ("order", "column_names", "offset_name", "offset_centre"),
    "design": ("index", "rows", "group_labels", "visits", "mean_weight", "n_dropped", "notes"),
}


def sections(res: CPMGEEResults) -> dict[str, dict[str, Any]]:
    """Take a fit apart, leaving out the names that its formula took from the caller."""
    fit, design, covariates = res._fit, res._design, res._design.covariates
    owners = {
        "estimator": fit.estimator,
        "control": fit.estimator.control,
        "estimate": fit,
        "sample": fit.sample,
        "levels": fit.sample.levels,
        "clusters": fit.sample.clusters,
        "outcome": design.outcome,
        "formula": covariates.formula,
        "scaling": covariates.scaling,
        "covariates": covariates,
        "design": design,
    }
    return {
        **{
            section: {name: getattr(owners[section], name) for name in names}
            for section, names in _PLAIN.items()
        },
        "variables": dict(covariates.variables),
        "terms": {name: (span.start, span.stop) for name, span in covariates.term_slices.items()},
        "results": {
            "cov_type": res.cov_type,
            "replicates": res._replicates and res._replicates.values,
            "fixed_alpha": getattr(res.model.cov_struct, "alpha", None),
        },
    }


def results(saved: Mapping[str, dict[str, Any]], names: Mapping[str, Any]) -> CPMGEEResults:
    """Put a fit together again."""
    sample = Sample(
        **saved["sample"], levels=Levels(**saved["levels"]), clusters=Clusters(**saved["clusters"])
    )
    estimator = Estimator(**saved["estimator"], control=Control(**saved["control"]))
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
    cov_type, values, alpha = (
        saved["results"][name] for name in ("cov_type", "replicates", "fixed_alpha")
    )
    structure = STRUCTURES[estimator.correlation](**({} if alpha is None else {"alpha": alpha}))
    model = CPMGEE._restore(
        design, sample.with_all_levels(), structure, estimator.link, estimator.method
    )
    fit = Estimate(estimator, sample, **saved["estimate"])
    return CPMGEEResults(
        model, design, fit, cov_type, None if values is None else Replicates(cov_type, values)
    )
