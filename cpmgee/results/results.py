"""The results of a fit, put together from their parts."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from cpmgee import options
from cpmgee.covariances import Bootstrap, CovType, read_cov_type
from cpmgee.design.assemble import Design
from cpmgee.estimators.base import Estimate
from cpmgee.exceptions import warn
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
        chosen = read_cov_type(cov_type, self._fit.spec, self._fit.sample)
        prepared = chosen.prepare(self._fit, self._design.group_labels)
        return results_of(self.model, self._design, self._fit, prepared)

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
        refits = Bootstrap.draw(self._fit, n, rng, n_jobs=n_jobs, progress=progress)
        return results_of(self.model, self._design, self._fit, refits)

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
        return CPMGEEResults(self.model, self._design, self._fit, self._cov_type)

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
    cov_type: CovType,
) -> CPMGEEResults:
    """Label a new fit or covariance, and issue its warnings."""
    results = CPMGEEResults(model, design, fit, cov_type)
    for caution in cautions(results):
        if caution.category:
            warn(caution.text, caution.category)
    return results
