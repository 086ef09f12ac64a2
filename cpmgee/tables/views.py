"""What a fit shows when it is printed, or ends a notebook's cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpmgee.core.levels import ABOVE, BELOW
from cpmgee.core.sample import Sample
from cpmgee.design.record import Design
from cpmgee.exceptions import Caution
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.view import View
from cpmgee.questions.slopes.coefficients import slope_table
from cpmgee.tables import notes
from cpmgee.tables.summary import mean_spreads


def of_fit(fit: SingleFit | PooledFit, cautions: Sequence[Caution]) -> View:
    """Return the model, its data and its slopes, with these cautions."""
    first = fit.members[0]
    title = f"Cumulative probability model ({notes.kind(first)})"
    if isinstance(fit, PooledFit):
        title += f", pooled over {len(fit.members)} imputations"
    facts = [formula(first.design), _estimation(fit), rows(first.design, first.sample)]
    table, see = slope_table(fit).drop(columns="statistic"), "summary(), table() and marginal()"
    table = table[[*table.columns.drop("pvalue"), "pvalue"]]
    if isinstance(first, Fit) and first.estimate.estimator.uses_correlation:
        see = "table(), marginal(), and summary(), which also checks the working correlation"
    return View(title, facts, table if len(table) else None, cautions, see)


def formula(design: Design) -> str:
    """Write a model's formula, with its scale terms, strata and offset."""
    covariates = design.covariates
    text = covariates.formula.text
    if not text:
        terms = [name for name in covariates.terms if not covariates.formula.is_scale(name)]
        text = f"{design.outcome.name} ~ {' + '.join(terms) or 1}"
    parts = [text]
    if covariates.scale_variables:
        parts.append(f"spread by {', '.join(covariates.scale_variables)}")
    if covariates.strata:
        parts.append(f"stratified by {covariates.strata.name}")
    if covariates.offset_name:
        parts.append(f"offset {covariates.offset_name}")
    return "; ".join(parts)


def rows(design: Design, sample: Sample) -> str:
    """Count a model's rows and clusters, and say what sets any apart."""
    parts = [f"{len(design.rows):,} rows in {len(design.group_labels):,} clusters"]
    if censored := np.isin(sample.status, (BELOW, ABOVE)).sum():
        parts.append(f"{censored:,} censored")
    if sample.weights is not None:
        parts.append("weighted")
    if design.n_dropped:
        parts.append(f"{design.n_dropped:,} more dropped for missing values")
    return "; ".join(parts)


def _estimation(fit: SingleFit | PooledFit) -> str:
    first = fit.members[0]
    if isinstance(first, MixedFit):
        spreads = ", ".join(f"{name} = {one}" for name, one in mean_spreads(fit).items())
        dependence, cov_type = f"random effects with {spreads}", first.spec.cov_type
    else:
        assert isinstance(first, Fit)
        dependence = f"{first.estimate.spec.cov_struct.name} working correlation"
        cov_type = first.cov_type.name
    return f"{fit.link.name.capitalize()} link; {dependence}; {cov_type} covariance"
