"""`CPMMResults`, the public face of a fit with random effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.exceptions import warn_of
from cpmgee.figures import diagnostics
from cpmgee.fits.mixed import MixedFit, read_cov_type
from cpmgee.formats.table import Table
from cpmgee.questions.random_effects import simulation, variances
from cpmgee.questions.random_effects.cautions import cautions
from cpmgee.questions.random_effects.forecasts import History
from cpmgee.questions.random_effects.ratio_test import RatioTest, ratio_test
from cpmgee.results.calls import each_one_call, one_call
from cpmgee.results.forecast import Forecast
from cpmgee.results.single import ModelData, SingleResults
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@each_one_call
class CPMMResults(SingleResults):
    """A cumulative probability model with random effects, as `cpmm` returns it.

    It has the slopes, tests, tables, predictions and plots of `CPMGEEResults`. Its slopes and odds
    ratios are within a cluster. Its means, quantiles and probabilities are the population's, and
    `given` has each cluster's own.

    Attributes
    ----------
    model : object
        The formula, and the names and values of the outcome and covariates, as `CPMGEE` has them.
    cov_type : str
        "model" or "robust".
    """

    _fit: MixedFit

    def __init__(self, fit: MixedFit) -> None:
        self._fit, self.cov_type = fit, fit.spec.cov_type
        self.model = ModelData(fit.design, fit.sample)

    @property
    def nodes(self) -> int:
        """The quadrature's nodes for each effect."""
        return self._fit.maximum.nodes

    @property
    def llf(self) -> float:
        """The log-likelihood, with the effects integrated out."""
        return self._fit.maximum.loglike

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the intercepts, so compare fits to the same outcomes."""
        return self._fit.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows, as in R."""
        return self._fit.criterion(np.log(self.nobs))

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects, on the latent scale."""
        return variances.covariance(self._fit)

    @property
    def icc(self) -> float:
        """The latent intraclass correlation: the effects' share of the latent variance.

        With a random slope, their variance is its mean over the rows. Under the cauchit it is NaN.
        """
        return variances.icc(self._fit)

    @property
    def random_effects(self) -> Table:
        """Each cluster's effects: their mean given its rows, with a row for each cluster."""
        return self._effects[0].copy()

    @property
    def random_effects_sd(self) -> Table:
        """Their standard deviations given its rows, with the parameters taken as known."""
        return self._effects[1].copy()

    def variance_components(self, alpha: float = 0.05) -> Table:
        """Return the effects' variances, standard deviations and correlation, and the ICC.

        A variance's interval can reach 0, but to test for 0 use `compare_lr_test`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        return variances.components(self._fit, alpha)

    def compare_lr_test(self, restricted: SingleResults | None = None) -> RatioTest:
        """Test a smaller model by the likelihood ratio.

        If it has fewer random effects, a variance is on its boundary, and the p-value is the mean
        of those on ``df`` and ``df - 1`` degrees of freedom. That is conservative if it lacks both.

        Parameters
        ----------
        restricted : CPMMResults or CPMGEEResults, optional
            A fit to the same rows with fewer terms, fewer random effects or both. One from `cpmgee`
            must be under independence. By default, the same formula with no random effects.

        Returns
        -------
        RatioTest
            ``statistic``, ``pvalue`` and ``df``.

        Raises
        ------
        InputError
            If the fits are not nested.
        """
        if not (restricted is None or isinstance(restricted, SingleResults)):
            raise TypeError(f"restricted must be a single fit, not {type(restricted).__name__}.")
        return ratio_test(self._fit, restricted._fit if restricted else None)

    def test_normality(self, n: int = 400, rng: Any = 0) -> Table:
        """Test whether the random effects are normal, by their skewness and their kurtosis.

        Predicted effects are shrunk, and look normal when the true ones are not. So these are score
        tests, which are held against data sets drawn from the fit.

        Parameters
        ----------
        n : int
            The number of data sets. None is refitted.
        rng : int or numpy.random.Generator
            The seed.

        Returns
        -------
        Table
            ``statistic`` and ``pvalue``, for each effect and each of the two.
        """
        return simulation.normality(self._fit, n, rng)

    def simulate(
        self, new: Any = None, rng: Any = None, *, groups: Any = None, offset: Any = None
    ) -> pd.Series | Table:
        """Draw outcomes from the fitted model, with new random effects for every cluster.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The covariates and the clusters' ids. By default, the rows of the fit.
        rng : int or numpy.random.Generator, optional
            The seed.
        groups, offset : str or array_like, optional
            The clusters and the offset, if `new` does not have the fit's columns for them.

        Returns
        -------
        pandas.Series or Table
            An outcome for each row, which is one that was observed. With ``censored=``, a table of
            the outcomes or limits and their flags.
        """
        return simulation.outcomes(self._fit, new, groups, offset, rng)

    def given(
        self, history: Any = None, *, groups: Any = None, censored: Any = None, offset: Any = None
    ) -> Forecast:
        """Return the forecasts for patients whose rows so far are known.

        Parameters
        ----------
        history : DataFrame or dict, optional
            The ids, covariates and outcomes of those rows. The patients need not be the fit's. A
            row with no outcome is passed over. By default, the rows of the fit.
        groups, censored, offset : str or array_like, optional
            As for `cpmm`, if `history` does not have the fit's columns for them.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> from cpmgee import cpmm, datasets
        >>> res = cpmm("bili ~ years", datasets.load_pbcseq(), groups="id")
        >>> history = {"id": "new", "years": [0, 1], "bili": [1.0, 1.4]}
        >>> list(res.given(history).predict_range({"years": [2]}))
        ['median', 'lower', 'upper']
        """
        return Forecast(self, History.read(self._fit, history, groups, censored, offset))

    def plot_diagnostics(
        self, ax: Any = None, *, labels: Mapping[Any, str] | None = None
    ) -> Figure:
        """Draw the residuals, their calibration, and a normal plot of each random effect.

        The residuals are at each cluster's own effects, so they allow for dropout at random, which
        `resid_prob` does not. They should average 0 all along the linear predictor. The histogram
        of fitted probabilities should be flat; a hump points to another link. The predicted
        effects, each over its own standard deviation under the model, should follow the line, but
        `test_normality` is the sharper check.

        Parameters
        ----------
        ax : sequence of Axes, optional
            Where to draw: three, or four with a random slope.
        labels : dict, optional
            As for `table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostics.mixed_overview(self._fit, Labels(labels), ax)

    def get_robustcov_results(self, cov_type: str = "robust") -> CPMMResults:
        """Return the same estimates with another covariance.

        Parameters
        ----------
        cov_type : {"robust", "model"}
            As for `cpmm`.

        Returns
        -------
        CPMMResults
        """
        spec = replace(self._fit.spec, cov_type=read_cov_type(cov_type))
        return announce(replace(self._fit, spec=spec))

    @cached_property
    def _effects(self) -> tuple[Table, Table]:
        fit = self._fit
        return variances.of_clusters(fit, fit.layout, fit.rule, fit.design.group_labels)

    def __deepcopy__(self, memo: Any = None) -> CPMMResults:
        return CPMMResults(self._fit)

    __copy__ = __deepcopy__


@one_call
def announce(fit: MixedFit) -> CPMMResults:
    """Issue the warnings of a new fit or covariance, and return its results."""
    warn_of(cautions(fit))
    return CPMMResults(fit)
