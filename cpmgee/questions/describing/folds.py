"""Cross-validation by cluster: the folds, and the slopes without each."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.covariances.refits import is_collinear, refitted_slopes
from cpmgee.exceptions import InputError, NoSolutionError
from cpmgee.fits.gee import Fit
from cpmgee.fits.mixed import MixedFit
from cpmgee.fits.single import SingleFit
from cpmgee.mixed.maximum import maximize


def deal(n_clusters: int, folds: int, seed: int) -> Array:
    """Return each cluster's fold, (N,). The folds have as nearly as possible equally many."""
    options.check_count("folds", folds, 2)
    if 2 * folds > n_clusters:
        raise InputError(
            f"folds={folds} is too many for {n_clusters} clusters: c compares the clusters of a "
            "fold with one another, so each fold needs two."
        )
    return np.random.default_rng(seed).permutation(n_clusters) % folds


def slopes_without(fit: SingleFit, fold: Array) -> Array:
    """Return the slopes fitted without each fold, (folds, p), on the solver's scale."""
    choices = [np.flatnonzero(fold != one) for one in range(fold.max() + 1)]
    if not len(fit.slopes):
        return np.empty((len(choices), 0))
    if isinstance(fit, MixedFit):
        slopes = np.array([_mixed_slopes(fit, chosen) for chosen in choices])
    else:
        assert isinstance(fit, Fit)
        if fit.estimate.corrected_slopes is not None:
            raise InputError(
                "folds cannot repeat the bias correction in each fold. Cross-validate the fit "
                "from before bias_corrected()."
            )
        slopes = refitted_slopes(fit.estimate, choices)
    if failed := np.isnan(slopes).any(axis=1).sum():
        raise NoSolutionError(
            f"The model has no fit without {failed} of the {len(choices)} folds: a term separates "
            "the outcomes or loses a category, or the fit does not converge. Use more folds, or "
            "merge rare categories."
        )
    return slopes


def _mixed_slopes(fit: MixedFit, chosen: Array) -> Array:
    """Refit to some clusters with the fit's nodes, or else with more; NaN if that fails."""
    part, failed = fit.sample.resample(chosen), np.full(len(fit.slopes), np.nan)
    if len(part.levels) < 2 or is_collinear(part):
        return failed
    for nodes in (fit.maximum.nodes, None):
        with suppress(np.linalg.LinAlgError):
            _, found = maximize(
                part, fit.link, fit.effects.exog(part.exog), nodes, fit.spec.maxiter
            )
            if found.converged and found.separation_direction is None and not found.has_run_off:
                return found.parameters.slopes
    return failed
