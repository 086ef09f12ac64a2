"""The results of a fit, put together from their parts."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from cpmgee import options
from cpmgee.design.assemble import Design
from cpmgee.estimators.estimate import Estimate
from cpmgee.exceptions import InputError, NoSolutionError, warn
from cpmgee.inference import resampling
from cpmgee.inference.resampling import Replicates
from cpmgee.results.cautions import cautions
from cpmgee.results.hypotheses import Hypotheses
from cpmgee.results.plots import Plots

if TYPE_CHECKING:
    from cpmgee.model import CPMGEE


class CPMGEEResults(Hypotheses, Plots):
    """A fitted cumulative probability model, as `cpmgee` and `CPMGEE.fit` return it.

    `params` and all that is named as in statsmodels refer to the slopes alone.

    Attributes
    ----------
    model : CPMGEE
    cov_type : str
        The covariance behind every standard error, interval and test.
    """

    def get_robustcov_results(self, cov_type: str = "robust") -> CPMGEEResults:
        """Return the same estimates with another covariance.

        Parameters
        ----------
        cov_type : {"robust", "bias_reduced", "jackknife", "naive", "repolr"}
            As for `cpmgee`. Only the jackknife fits anything again.

        Returns
        -------
        CPMGEEResults
        """
        cov_type = options.check_cov_type(cov_type, self._fit.estimator, self._fit.sample)
        return results_of(self.model, self._design, self._fit, cov_type)

    def bootstrap(
        self, n: int = 500, rng: Any = None, n_jobs: int | None = 1, progress: bool = True
    ) -> CPMGEEResults:
        """Return the same estimates with a covariance from resampling clusters.

        Each refit repeats the whole estimator, alpha included, with the bins, spline knots and
        weights held fixed. Intervals use t with one degree of freedom fewer than there are
        clusters. For percentile intervals, take quantiles of the result's `replicates`.

        Parameters
        ----------
        n : int
            The number of refits.
        rng : int or numpy.random.Generator, optional
            The seed. One seed gives one result, whatever `n_jobs` is.
        n_jobs : int
            The number of processes, as in joblib; -1 uses every core.
        progress : bool
            Show a progress bar.

        Returns
        -------
        CPMGEEResults
        """
        options.check_count("n", n, 2)
        _need_convergence(self._fit, "bootstrap")
        replicates = resampling.bootstrap(
            self._fit, n, np.random.default_rng(rng), n_jobs, progress
        )
        if 2 * replicates.failed.sum() >= n:
            raise NoSolutionError(
                f"{replicates.failed.sum():,} of {n:,} bootstrap refits failed, by separation or "
                'a lost category. Merge rare categories, or use cov_type="bias_reduced".'
            )
        return results_of(self.model, self._design, self._fit, "bootstrap", replicates)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `cpmgee.load` opens in this and every later release.

        The file holds the formula and the rows used: outcomes, covariates, ids and times.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced whole or not at all.
        """
        from cpmgee import storage  # It builds models, which sit above results.

        storage.save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        from cpmgee import storage

        return storage.from_bytes, (storage.to_bytes(self),)

    def __deepcopy__(self, memo: Any = None) -> CPMGEEResults:
        return CPMGEEResults(self.model, self._design, self._fit, self.cov_type, self._replicates)

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        return (
            f"<CPMGEEResults: {self.model.formula or self.model.endog_names}; {self.link}, "
            f"{self.model.cov_struct.name}, {self.nobs} rows in {self.n_groups} clusters>"
        )


def results_of(
    model: CPMGEE,
    design: Design,
    fit: Estimate,
    cov_type: str,
    replicates: Replicates | None = None,
) -> CPMGEEResults:
    """Label a new fit or covariance, and issue its warnings."""
    if cov_type == "jackknife":
        _need_convergence(fit, "jackknife")
        replicates = resampling.jackknife(fit)
        if replicates.failed.any():
            raise NoSolutionError(
                "The jackknife needs a fit without each cluster, and there is none without "
                f"cluster {design.group_labels[replicates.failed.argmax()]}: a term separates the "
                "outcomes or loses a category. Merge rare categories, or use "
                'cov_type="bias_reduced".'
            )
    results = CPMGEEResults(model, design, fit, cov_type, replicates)
    for caution in cautions(results):
        if caution.category:
            warn(caution.text, caution.category)
    return results


def _need_convergence(fit: Estimate, what: str) -> None:
    if not fit.converged:
        raise InputError(
            f'The {what} needs a fit that has converged. Fit with cov_type="robust" to see why '
            "this one has not."
        )
