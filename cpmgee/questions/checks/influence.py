"""Each cluster's influence on the slopes."""

from __future__ import annotations

import numpy as np

from cpmgee.arrays import row_dot
from cpmgee.covariances.bias_reduced import deletion_influence
from cpmgee.fits.gee import Fit
from cpmgee.formats.table import Table


def cluster_influence(fit: Fit, standardized: bool = False) -> Table:
    """Return each cluster's influence on the slopes, and its Cook's distance."""
    moves = deletion_influence(fit.centred.estimate)
    distance = row_dot(moves @ np.linalg.pinv(fit.centred.covariance.slopes), moves)
    moves = moves if fit.centred is fit else deletion_influence(fit.estimate)
    values = (
        moves @ fit.covariates.transform.T / (fit.coefficients.errors.se if standardized else 1.0)
    )
    table = Table(values, fit.design.group_labels, fit.covariates.slope_names)
    return table.assign(cooks_distance=distance / max(moves.shape[1], 1))
