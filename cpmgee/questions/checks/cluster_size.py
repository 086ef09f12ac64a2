"""Whether the size of a cluster predicts its outcomes. A fit must then say whom it describes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpmgee.covariances.forms import Errors
from cpmgee.design.schedule import Visits
from cpmgee.exceptions import Caution
from cpmgee.fits.gee import Fit
from cpmgee.fits.single import once_a_fit
from cpmgee.inference import diagnostics

#: The level of the test, and the fewest clusters for which it is made.
_CLEAR_P, _FEWEST = 0.015, 10


@once_a_fit
def cautions(fit: Fit) -> Iterator[Caution]:
    """Note that size predicts the outcome, with the fit for each target."""
    sample, correlated = fit.sample, fit.estimate.estimator.uses_correlation
    clusters, sizes = sample.clusters, sample.clusters.sum(sample.observed.astype(float))
    if len(sizes) < _FEWEST or not fit.converged or (sample.weights is not None and not correlated):
        return  # Under independence, weights have said whom the fit describes.
    members = sizes
    if np.ptp(sizes) and Visits.of(fit.design, sample):  # Missed visits are dropout, and not size.
        members = np.bincount(clusters.index[clusters.innermost.starts[:-1]])
    if not np.ptp(members):
        return
    means = clusters.sum(diagnostics.probability_residuals(fit.estimate) * sample.observed) / sizes
    x = np.log(members) - np.log(members).mean()
    slope, leverage = x @ means / (x @ x), 1 / len(x) + x**2 / (x @ x)
    deleted = (means - means.mean() - slope * x) / np.maximum(1 - leverage, 1e-12)
    if Errors(np.linalg.norm(x * deleted) / (x @ x), len(x) - 2).p_values(slope) < _CLEAR_P:
        whom = "This fit describes the typical member of a cluster, and not the typical cluster."
        if correlated and fit.estimate.units is clusters:
            whom = "A working correlation then describes neither their members nor the clusters."
        side = "higher" if slope > 0 else "lower"
        yield Caution(
            f"Cluster size predicts the outcome: larger clusters have {side} values. {whom} For "
            "the members, fit Independence() with no weights; for the clusters, Independence() "
            "with weights of 1/size."
        )
