"""`CPMGEEResults`, the public face of a fit: docstrings, and calls to the functions of a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import pandas as pd

from cpmgee.cov_struct import CovStruct
from cpmgee.covariances import Bootstrap, read_cov_type
from cpmgee.exceptions import warn_of
from cpmgee.figures import diagnostics
from cpmgee.fits.gee import Fit
from cpmgee.formats.table import Table, noted
from cpmgee.formats.text import level_words
from cpmgee.questions.checks import criteria, influence, residuals
from cpmgee.questions.checks.cautions import cautions
from cpmgee.questions.slopes import coefficients
from cpmgee.questions.slopes.changes import requested, unless_covariates
from cpmgee.questions.slopes.odds_ratios import side_by_side
from cpmgee.results.base import Reporting
from cpmgee.results.calls import each_one_call, one_call
from cpmgee.results.checks import ProportionalOddsTest, WorkingCorrelationTest
from cpmgee.results.single import SingleResults
from cpmgee.tables import effects as journal
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cpmgee.model import CPMGEE


@each_one_call
class CPMGEEResults(SingleResults):
    """A fitted cumulative probability model, as `cpmgee` and `CPMGEE.fit` return it.

    `params` and all that is named as in statsmodels refer to the slopes alone.

    Attributes
    ----------
    model : CPMGEE
    cov_type : str
        The covariance behind every standard error, interval and test.
    scale : float
        Always 1. statsmodels' ``MICE`` reads it.

    Notes
    -----
    New rows to predict for are refused if they have a category or a stratum that the fit did not
    see, a value beyond the outer knots of a ``bs()`` spline, or another value of a covariate that
    was absorbed as a constant; or if a term reads other rows, as a rank or a lag does.

    A term made of arithmetic, NumPy's elementwise functions and patsy's is known to treat each row
    on its own. Any other, such as a function of yours, is tested: each distinct fitted and new row
    must get the same value alone as in company, and the fitted rows the values that they had. Past
    5,000 distinct fitted rows or 200 new ones, that many are tried alone, with each column's
    extremes among them. If one call shows that the function takes only row-wise steps, the only
    fitted rows tried alone are those extremes.
    """

    scale = 1.0
    model: CPMGEE
    _fit: Fit

    def __init__(self, model: CPMGEE, fit: Fit) -> None:
        self.model, self._fit, self.cov_type = model, fit, fit.cov_type.name

    @property
    def method(self) -> str:
        """The method: "onestep", "iterated" or "scores"."""
        return self._fit.estimate.spec.method

    @property
    def cov_struct(self) -> CovStruct:
        """The working correlation, with the parameter used in ``dep_params``.

        That is alpha, per unit of time for AR1; a Series for `Serial`; or a DataFrame for
        `Unstructured`.
        """
        return coefficients.working_correlation(self._fit)

    @property
    def resid_corr(self) -> float:
        """The within-cluster correlation of the score residuals, at the independence fit.

        Under AR1 it is that of neighbours at the median gap, and otherwise that of all pairs.
        It is not the intraclass correlation of the outcome: `rank_icc` gives that.
        """
        return self._fit.estimate.residual_correlation

    @property
    def fit_history(self) -> dict[str, int | list[float]]:
        """The number of ``iterations``, and the size of each ``step``, over all stages."""
        return {"iterations": len(self._fit.estimate.steps), "step": list(self._fit.estimate.steps)}

    @property
    def llf(self) -> float:
        """The independence log-likelihood at the slopes. It supports no ratio test.

        Under the one-step and scores methods it is taken at the intercepts that maximise it
        there, and not at `intercepts`, so that it does not depend on how the rows are weighted.
        """
        return self._fit.estimate.point.loglike * self._fit.design.mean_weight

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The slopes of each bootstrap or jackknife refit, NaN where it failed; else None."""
        return coefficients.replicates(self._fit)

    def resid_corr_by_lag(self, max_lag: int = 10, alpha: float = 0.05) -> Table:
        """Correlate `resid_prob` within clusters, by the time between rows.

        A flat profile suits `Exchangeable`, one that decays toward zero `Autoregressive`, and
        either or anything between them `Serial`.

        Parameters
        ----------
        max_lag : int
            The longest lag. A lag is the gap in time, rounded to a multiple of the median gap.
            Rows at the same time have lag 0.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            For each lag: ``mean_gap``, ``pairs``, ``correlation``, ``se``, ``ci_lower`` and
            ``ci_upper``. It is empty if no cluster has two rows.
        """
        return noted(
            residuals.correlation_by_lag(self._fit, max_lag, alpha),
            f"The correlation of two residuals of one cluster, with its {level_words(alpha)}. "
            "A lag is the time between them, in median gaps.",
        )

    def test_proportional_odds(self, cuts: Any = 4) -> ProportionalOddsTest:
        """Test whether the slopes are the same at every cut point of the outcome.

        A binary model is fitted at each of a few cuts, with this fit's link and weights and
        under working independence. Their slopes are compared by a Wald test whose covariance
        comes from the clusters, corrected for their leverage. Under ``cov_type="small_sample"`` its
        degrees of freedom also allow for clusters of unequal size. Under another link than the
        logit, this tests that link's parallel slopes.

        Parameters
        ----------
        cuts : int or list
            How many cuts to spread evenly over the outcomes, or the outcomes to cut at. With
            detection limits, only cuts at which every row's side is known can be used.

        Returns
        -------
        ProportionalOddsTest
        """
        return ProportionalOddsTest(self._fit, cuts)

    def test_working_correlation(self) -> WorkingCorrelationTest:
        """Test whether the slopes agree with those of the independence fit.

        The two estimate the same thing if dropout is unrelated to the outcome, and each visit's
        covariates are unrelated to the other visits' errors. A small p-value says that one of
        those fails, or that the formula is wrong; it does not say that the correlation has the
        wrong form. The errors compare clusters, whatever the fit's covariance type; under
        "small_sample" the degrees of freedom are the slopes' own. Where the
        two fits coincide, as when alpha is 0, the p-value is 1.

        Returns
        -------
        WorkingCorrelationTest
        """
        return WorkingCorrelationTest(self._fit)

    def compare_links(self, links: list[str] | None = None) -> Table:
        """Fit the model under several links, and compare their independence log-likelihoods.

        Parameters
        ----------
        links : list of str, optional
            By default, all five.

        Returns
        -------
        Table
            Best first: ``llf``, its ``difference`` from the best, and that difference's ``se``
            over clusters. A difference under two standard errors is no reason to switch. A link
            whose fit fails has NaN. Weights are scaled to average 1.
        """
        return noted(
            criteria.compare_links(self._fit, links),
            "Each link's log-likelihood under independence, and its difference from the best. One "
            "under two standard errors is no reason to switch.",
        )

    def qic(self) -> pd.Series:
        """Return Pan's QIC and Hin and Wang's CIC. Smaller is better.

        CIC is the trace of the slopes' independence information times their covariance, and
        compares working correlations. QIC is ``-2 llf + 2 CIC`` and QICu ``-2 llf + 2 p``; they
        compare sets of terms on the same rows and levels. The intercepts, common to all such
        models, are not counted, and weights are scaled to average 1.

        Returns
        -------
        pandas.Series
            ``qic``, ``qicu`` and ``cic``.
        """
        return criteria.qic(self._fit.centred)

    def cluster_influence(self, standardized: bool = False) -> Table:
        """Return each cluster's influence on the slopes, without refitting.

        Parameters
        ----------
        standardized : bool
            Divide by the slopes' standard errors.

        Returns
        -------
        Table
            A row for each cluster: for each slope, about how much higher it is with the cluster
            than without; then ``cooks_distance``, which sums that up over the slopes.
        """
        units = ", in standard errors" if standardized else ""
        return noted(
            influence.cluster_influence(self._fit, standardized),
            f"About how much higher each slope is with the cluster than without it{units}.",
        )

    def plot_diagnostics(
        self, ax: Any = None, *, labels: Mapping[Any, str] | None = None
    ) -> Figure:
        """Draw four checks of the fit.

        Residuals against the linear predictor should average 0 everywhere. The histogram of
        fitted probabilities should be flat; a hump points to another link. (Under dropout that
        depends on the outcome both lean, because a fit with a working correlation describes
        everyone: see `calibration`.) The correlation by lag suggests a working correlation.
        Cook's distance finds clusters that move the slopes.

        Parameters
        ----------
        ax : sequence of four Axes, optional
            Where to draw.
        labels : dict, optional
            As for `table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostics.overview(self._fit, Labels(labels), ax)

    def get_robustcov_results(
        self, cov_type: str = "robust", *, n_jobs: int | None = 1, progress: bool | None = None
    ) -> CPMGEEResults:
        """Return the same estimates with another covariance.

        Parameters
        ----------
        cov_type : {"robust", "small_sample", "bias_reduced", "jackknife", "naive", "repolr"}
            As for `cpmgee`. Only the jackknife fits anything again.
        n_jobs, progress
            As for `cpmgee`.

        Returns
        -------
        CPMGEEResults
        """
        estimate, labels = self._fit.estimate, self._fit.design.group_labels
        chosen = read_cov_type(cov_type, estimate.spec, estimate.sample)
        prepared = chosen.prepare(estimate, labels, n_jobs=n_jobs, progress=progress)
        return announce(self.model, replace(self._fit, cov_type=prepared))

    def bias_corrected(self, *, n_jobs: int | None = 1, progress: bool = True) -> CPMGEEResults:
        """Return a fit whose slopes have the jackknife's correction for small-sample bias.

        With few clusters, or many covariates, the slopes are too far from 0. This refits without
        each cluster in turn, unless the jackknife covariance already has, and takes N times the
        slopes less N - 1 times the refits' mean. The intercepts are solved again at those slopes,
        so every prediction follows them. The standard errors, `llf` and the model checks that fit
        anything again stay those of the uncorrected fit.

        Parameters
        ----------
        n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        CPMGEEResults
        """
        return announce(self.model, self._fit.bias_corrected(n_jobs=n_jobs, progress=progress))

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
        refits = Bootstrap.draw(self._fit.estimate, n, rng, n_jobs=n_jobs, progress=progress)
        return announce(self.model, replace(self._fit, cov_type=refits))

    @property
    def _results(self) -> SimpleNamespace:
        """The unlabelled results that statsmodels' ``MICE`` reads under this name."""
        return SimpleNamespace(params=self.params.to_numpy(), cov_params=self.cov_params().to_numpy)

    def __deepcopy__(self, memo: Any = None) -> CPMGEEResults:
        return CPMGEEResults(self.model, self._fit)

    __copy__ = __deepcopy__


@one_call
def announce(model: CPMGEE, fit: Fit) -> CPMGEEResults:
    """Issue the warnings of a new fit or covariance, and return its results."""
    warn_of(cautions(fit))
    return CPMGEEResults(model, fit)


@one_call
def compare(
    results: Mapping[str, Reporting],
    changes: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    labels: Mapping[Any, str] | None = None,
    digits: int | None = None,
    **named: Any,
) -> Table:
    """Set the odds ratios of several fits side by side.

    A row compares the same thing in every fit: they share references, quartiles and the values at
    which effects are taken. Slopes that have one name but different meanings get separate rows.

    Parameters
    ----------
    results : dict of CPMGEEResults, CPMMResults or PooledResults
        The fits, by the names to show. The first is the reference. A fit that lacks a covariate
        has a gap in its row.
    changes, at, alpha, **named
        As for `CPMGEEResults.odds_ratios`.
    labels, digits : optional
        Give either to get the form of `CPMGEEResults.table`, with two columns for each fit. A dict
        of `changes` then says how to show those variables, and a name or a list shows only those.
        The counts have labels too, as in ``{"Clusters": "Patients"}``.

    Returns
    -------
    Table
        Under each fit's name: the effect, ``ci_lower``, ``ci_upper`` and ``variance_ratio``. That
        is the variance of its slope over the first fit's, so under 1 means more precise. It is
        NaN between links, and between `cpmgee` and `cpmm`, whose slopes are on different scales.
    """
    given = results.values() if isinstance(results, Mapping) else []
    if not (given and all(isinstance(res, Reporting) for res in given)):
        raise TypeError(
            'compare takes a dict of fits, such as {"independence": res1, "exchangeable": res2}.'
        )
    fits = {name: res._fit for name, res in results.items()}
    given_as = unless_covariates(fits.values(), named, labels=labels, digits=digits)
    wanted = requested(changes, named)
    if not given_as:
        return side_by_side(fits, wanted, at, alpha)
    only = not (changes is None or isinstance(changes, Mapping))
    names = Labels(given_as.get("labels"))
    return journal.table(fits, wanted, at, names, given_as.get("digits", 2), alpha, only)
