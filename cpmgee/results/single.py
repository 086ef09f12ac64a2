"""What every kind of fit to one data set reports: docstrings, and calls to the questions."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.sample import Sample
from cpmgee.design.record import Design
from cpmgee.exceptions import Caution
from cpmgee.figures import diagnostics
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table, noted
from cpmgee.formats.text import level_words
from cpmgee.formats.view import View, Viewable
from cpmgee.questions.checks import calibration, residuals
from cpmgee.questions.slopes import coefficients
from cpmgee.results.base import Reporting
from cpmgee.results.calls import each_one_call
from cpmgee.storage import container
from cpmgee.tables import notes, views
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModelData(Viewable):
    """The names and the rows of a model, under statsmodels' names for them."""

    def __init__(self, design: Design, sample: Sample) -> None:
        self._design, self._sample = design, sample

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._design.covariates.formula.text

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._design.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The slopes' names."""
        return list(self._design.covariates.slope_names)

    @property
    def endog(self) -> Array:
        """The outcomes of the rows used, after any binning."""
        outcome = self._design.outcome
        return np.asarray(outcome.decode(outcome.values[self._sample.rank[self._design.rows]]))

    @property
    def exog(self) -> Array:
        """The design of the rows used, with a column for each slope."""
        return self._design.covariates.scaling.undo(self._design.covariates.exog[self._design.rows])

    @property
    def groups(self) -> Array:
        """The clusters of the rows used; if they are nested, the outermost."""
        return self._design.group_labels.to_numpy()[self._sample.clusters.index[self._design.rows]]

    def _view(self) -> View:
        facts = [views.formula(self._design), views.rows(self._design, self._sample)]
        return View("The data of a cumulative probability model", facts)


@each_one_call
class SingleResults(Reporting, Viewable):
    """The intercepts, residuals and checks of a fit to one data set, and its file."""

    model: ModelData
    cov_type: str
    _fit: SingleFit

    @property
    def method(self) -> str:
        """How it was estimated."""
        return "likelihood"

    @property
    def levels(self) -> pd.Index:
        """The outcome's levels. One that detection limits hide is text, such as ``"< 0.5"``."""
        return coefficients.levels(self._fit)

    @property
    def intercepts(self) -> pd.Series:
        """The intercept of each level but the last: P(Y <= level) = F(intercept - x'params)."""
        return coefficients.intercepts(self._fit)

    @property
    def intercepts_bse(self) -> pd.Series:
        """The intercepts' standard errors."""
        return coefficients.intercept_errors(self._fit)

    @property
    def converged(self) -> bool:
        """Whether the iteration reached a solution."""
        return self._fit.converged

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._fit.design.n_dropped

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the intervals; infinite for normal ones.

        Under ``cov_type="small_sample"`` each estimate has its own, and this is the slopes' least.
        """
        df = self._fit.coefficients.errors.df
        return np.inf if df is None else float(np.min(df, initial=self.n_groups))

    def cov_params(self, intercepts: bool = False) -> pd.DataFrame:
        """Return the covariance of the slopes.

        Parameters
        ----------
        intercepts : bool
            Return the whole matrix, intercepts first. Its size is limited.

        Returns
        -------
        pandas.DataFrame
        """
        return coefficients.covariance_matrix(self._fit, intercepts)

    @property
    def fittedvalues(self) -> pd.Series:
        """The conditional mean of each row used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`, as in statsmodels; NaN for a censored row.

        It is as skewed as the outcome. For checking the model, use `resid_prob`.
        """
        return residuals.response_residuals(self._fit)

    @property
    def resid_prob(self) -> pd.Series:
        """Probability-scale residuals: the fitted P(Y < y) - P(Y > y), between -1 and 1.

        They have mean 0 under the model, and are uniform for a continuous outcome. Like `resid` and
        `fittedvalues`, they carry the index of the rows used.
        """
        return residuals.probability_residuals(self._fit)

    def calibration(
        self, by: Any = None, cuts: Any = 3, *, bins: int = 10, alpha: float = 0.05
    ) -> Table:
        """Set the observed share of rows above each cut beside the fitted probability.

        If patients with high outcomes leave, a fit with a working correlation or random effects
        describes everyone and the rows describe those who stayed. The two should then agree at the
        first visit, and are expected to part later. With weights, both are weighted.

        Parameters
        ----------
        by : str or array_like, optional
            What to group the rows by: a column of the data, or a value for each row. A loaded
            fit has only its time and covariates as columns. By default the time, or the linear
            predictor if the fit was given no time.
        cuts : int or list
            How many cuts to spread evenly over the outcomes, or the outcomes to cut at.
        bins : int
            A numeric `by` with more values than this is cut into about this many bins of equal
            size, each labelled by its mean. A first visit at a common time is a bin of its own.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            For each cut and group: ``rows``; the ``observed`` share, with the limits ``ci_lower``
            and ``ci_upper`` that allow for the clusters; and the mean ``fitted`` probability.
        """
        return noted(
            calibration.table(self._fit, by, cuts, bins, alpha),
            f"The observed share of rows with {self.model.endog_names} over each cut, with its "
            f"{level_words(alpha)}, beside the mean fitted probability.",
        )

    def plot_transformation(
        self, alpha: float = 0.05, ax: Any = None, *, labels: Mapping[Any, str] | None = None
    ) -> Figure:
        """Plot the estimated transformation of the outcome, with a pointwise band.

        It is the intercepts against the levels, shifted to the mean covariates. Were it
        straight, a linear model of the outcome would do; on a log axis, one of its log.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            As for `table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostics.transformation(self._fit.centred, Labels(labels), alpha, ax)

    def plot_calibration(
        self,
        by: Any = None,
        cuts: Any = 3,
        *,
        bins: int = 10,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Figure:
        """Plot `calibration`: observed shares with their intervals, and fitted probabilities.

        Parameters
        ----------
        by, cuts, bins, alpha
            As for `calibration`, which also says what to expect under dropout.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            As for `table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = self.calibration(by, cuts, bins=bins, alpha=alpha)
        return diagnostics.calibration(found, self.model.endog_names, Labels(labels), ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `cpmgee.load` opens in this and every later release.

        The file holds the formula and the rows used: outcomes, covariates, ids and times.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced whole or not at all. A read-only file is refused.

        Raises
        ------
        InputError
            If the working correlation is a class of your own. Such a fit can be copied, but not
            pickled either.

        Warns
        -----
        CPMGEEWarning
            If the formula uses a lambda, a function from a script or notebook, or an object of
            your own class. `cpmgee.load` says how to supply it.

        Notes
        -----
        For every row in the fit, missed visits of weight 0 included, the file has:

        - the outcome, if observed, after any binning or rounding, and its censoring flag;
        - every column that the right side of the formula or ``scale`` reads, untransformed;
        - the ids at every level, the stratum, the time or date, the weight and the offset;
        - the row's index label, unless it is a missed visit.

        It also has any variable of yours that the formula needs whole, such as a list of knots or a
        lookup table, but never a dict of columns. It has what the formula computed from whole
        columns before incomplete rows were dropped, such as ``age.median()``, and all of a
        Categorical's declared categories. It has nothing else of the rows that were dropped or left
        out by ``subset``. A fit joined with survival adds, for every patient in the table of
        deaths, the ids, the time, the event and any column there that either fit reads.

        A temporary file in the same folder is filled and then renamed. On Linux a replaced file
        keeps its mode, group and access list, and the temporary one is never more open than it. On
        macOS it keeps only its mode and group, and on Windows it takes its folder's permissions.
        """
        container.save(self._fit, path)

    @cached_property
    def _shown_cautions(self) -> list[Caution]:
        return notes.of_fit(self._fit, refit=False)

    def _view(self) -> View:
        return views.of_fit(self._fit, self._shown_cautions)
