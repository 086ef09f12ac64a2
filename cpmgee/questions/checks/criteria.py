"""Criteria that compare models: the links by their likelihood, and QIC."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpmgee.core import likelihood
from cpmgee.core.links import LINKS
from cpmgee.covariances.robust import Robust
from cpmgee.exceptions import check_choice
from cpmgee.fits.gee import Fit
from cpmgee.formats.table import Table
from cpmgee.inference import diagnostics


def compare_links(fit: Fit, links: list[str] | None) -> Table:
    """Rank the links by their independence log-likelihoods."""
    sample = fit.estimate.sample.with_all_levels()
    values = pd.DataFrame(index=range(len(sample.clusters)))
    for name in links or LINKS:
        other = diagnostics.independence_fit(sample, check_choice("link", name, LINKS))
        values[name] = sample.clusters.sum(other.point.terms.log_prob) if other else np.nan
    totals = values.sum(skipna=False).sort_values(ascending=False)
    se = values.sub(values[totals.index[0]], axis=0).std() * np.sqrt(len(values))
    return Table({"llf": totals, "difference": totals - totals.iloc[0], "se": se}, totals.index)


def qic(fit: Fit) -> pd.Series:
    """Return QIC, QICu and CIC, which needs a covariance that compares clusters."""
    estimate, deviance = fit.estimate, -2 * fit.estimate.point.loglike
    robust = fit.covariance if fit.cov_type.compares_clusters else Robust().covariance(estimate)
    information = likelihood.information(estimate.sample.rows, estimate.point.terms)[0].slope_block
    cic, width = float(np.sum(information * robust.slopes)), len(estimate.slopes)
    return pd.Series({"qic": deviance + 2 * cic, "qicu": deviance + 2 * width, "cic": cic})
