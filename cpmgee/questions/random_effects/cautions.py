"""What a reader must know before trusting a fit with random effects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cpmgee.exceptions import Caution, FewClustersWarning
from cpmgee.fits.mixed import MixedFit
from cpmgee.questions.checks.cautions import separation
from cpmgee.questions.predictions.tails import thin_tails
from cpmgee.questions.random_effects.variances import boundary_notes

#: The coverage of a 95% interval under which to warn, and the clusters that a sandwich needs.
_LEAST_COVERAGE, _SANDWICH_CLUSTERS = 0.925, 30


def cautions(fit: MixedFit) -> Iterator[Caution]:
    """Yield everything that needs saying about a fit."""
    yield from _convergence(fit)
    yield from _few_clusters(fit)
    yield from (Caution(tail.text) for tail in thin_tails(fit))
    yield from map(Caution, [*boundary_notes(fit), *fit.design.notes])


def _convergence(fit: MixedFit) -> Iterator[Caution]:
    found = fit.maximum
    if found.separation_direction is not None:
        yield separation(fit)
    elif not found.converged:
        yield Caution(
            f"The fit did not converge in {found.n_steps} steps, and its results are not reliable. "
            "Raise maxiter or nodes, or use fewer terms or no random slope.",
            ConvergenceWarning,
        )
    elif found.drift is None:
        yield Caution(
            f"The {found.nodes} nodes were given, and not checked. Too few give good slopes but "
            "wrong standard errors."
        )
    elif not found.settled:
        moved = "the fit with fewer did not converge"
        if np.isfinite(found.drift).all():
            moved = (
                f"the last rise moved an estimate by {found.drift[0]:.2g} standard errors, and a "
                f"standard error by {found.drift[1]:.1%}"
            )
        yield Caution(
            f"The quadrature had not settled at {found.nodes} nodes: {moved}. Compare with a "
            "larger nodes=.",
            ConvergenceWarning,
        )


def _few_clusters(fit: MixedFit) -> Iterator[Caution]:
    """Maximum likelihood divides by the clusters where it should divide by their df."""
    count, df = len(fit.sample.clusters), fit.covariance.df or 0
    coverage = 2 * special.stdtr(df, fit.covariance.critical_value(0.05) * np.sqrt(df / count)) - 1
    if coverage < _LEAST_COVERAGE:
        yield Caution(
            f"Few clusters inform the random effects: {count}, which leave {df:g} degrees of "
            "freedom. Their variance is then too small on average, and the 95% intervals of what "
            f"differs between clusters may cover only {coverage:.0%}.",
            FewClustersWarning,
        )
    elif fit.compares_clusters and count < _SANDWICH_CLUSTERS:
        yield Caution(
            f"Few clusters inform the robust errors: with {count} they may be too small. Use "
            'cov_type="model", or cpmgee with cov_type="small_sample".',
            FewClustersWarning,
        )
