"""`DeathResults`: a fit to the living, joined with a model of survival."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from cpmgee.figures import deaths as figures
from cpmgee.fits.deaths import JoinedFit
from cpmgee.formats.fit_summary import FitSummary
from cpmgee.formats.table import Table
from cpmgee.formats.view import View, Viewable
from cpmgee.questions.deaths import calibration
from cpmgee.questions.deaths.cautions import warn_of_one_sided
from cpmgee.questions.deaths.states import states
from cpmgee.results.averages import Marginal
from cpmgee.results.calls import each_one_call
from cpmgee.results.predicting import Predicting
from cpmgee.storage import container
from cpmgee.tables.deaths import summary, view
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cpmgee.results.results import CPMGEEResults


@each_one_call
class DeathResults(Predicting, Viewable):
    """A model in which death is the worst outcome, as `CPMGEEResults.with_death` returns it.

    It has `marginal`, `grid`, `contrast`, `plot_conditional` and the ``predict`` methods of any
    fit, and they describe all the patients who entered, dead or alive. New rows give the time, and
    the covariates of both models. ``which`` may be ``"dead"``, for the share dead, and may not be
    ``"mean"``. A quantile or a limit that falls among the dead reads ``"dead"``.

    Attributes
    ----------
    survival : CPMGEEResults or None
        The model of the time of death, whose `~CPMGEEResults.odds_ratios` are hazard ratios. It is
        None if nobody died.
    """

    _fit: JoinedFit

    def __init__(self, fit: JoinedFit, survival: CPMGEEResults | None) -> None:
        self._fit, self.survival = fit, survival

    def summary(self, alpha: float = 0.05) -> FitSummary:
        """Summarise both models, and what joining them assumes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summary(self._fit, alpha)

    def marginal(
        self,
        variable: str | None = None,
        by: str | list[str] | None = None,
        which: str = "median",
        q: Any = None,
        y: Any = None,
        at: Any = None,
        over: str | None = None,
        *,
        discrete: bool | None = None,
        within: Any = None,
        population: Any = None,
        population_weights: Any = None,
    ) -> Marginal:
        """Average over all the patients who entered, in each arm and at each time.

        Parameters
        ----------
        variable, by, q, y, at, discrete, within, population, population_weights
            As for `CPMGEEResults.marginal`. Visits that have no schedule need their time set.
        which : {"median", "quantile", "cdf", "exceedance", "prob", "dead"}
            The quantity. If death is highest, "cdf" is the chance of being alive with at most `y`,
            and "exceedance" that of being dead or over it. If it is lowest, the dead are in "cdf".
            With "prob", the dead are one more level.
        over : {"clusters"}, optional
            Each patient counts once. The dead have no rows to count.

        Returns
        -------
        Marginal

        Examples
        --------
        >>> from cpmgee import cpmgee, datasets
        >>> pbc = datasets.load_pbcseq().eval("end = futime / 365.25")
        >>> living = cpmgee("bili ~ trt * years + age", pbc, groups="id", time="years")
        >>> both = living.with_death("end ~ trt + age", pbc, event=pbc.status > 0, worst="high")
        >>> medians = both.marginal("trt", by="years", at={"years": [2, 10]}).summary_frame()
        >>> medians.loc[10, "estimate"].tolist()
        ['dead', 'dead']
        """
        found = super().marginal(
            variable,
            by,
            which,
            q,
            y,
            at,
            over,
            discrete=discrete,
            within=within,
            population=population,
            population_weights=population_weights,
        )
        warn_of_one_sided(self._fit, variable)
        return found

    def plot_states(
        self,
        variable: str | None = None,
        cuts: Any = 3,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Mapping[Any, str] | None = None,
        ax: Any = None,
    ) -> Figure:
        """Stack the shares of patients who are dead, and alive in each band, over time.

        Parameters
        ----------
        variable : str, optional
            The covariate, such as the arm, that has a panel for each value. As in `marginal`, every
            patient is given each value in turn.
        cuts : int or list
            The outcomes that divide the bands, or how many to spread evenly over the visits.
        at : dict, optional
            The values of `variable` and the times to use, and one value for any other covariate.
        labels : dict, optional
            As for `CPMGEEResults.table`.
        ax : Axes or sequence of Axes, optional
            One for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = states(self._fit, variable, cuts, at)
        warn_of_one_sided(self._fit, variable)
        return figures.stacked(self._fit, found, Labels(labels), ax)

    def calibration(
        self, by: str | None = None, cuts: Any = 3, *, bins: int = 10, alpha: float = 0.05
    ) -> Table:
        """Set the fitted shares beside Kaplan and Meier's estimate and the raw shares, over time.

        If the share dead departs from Kaplan and Meier's, the hazards may not be proportional: name
        the arm in ``strata``. If only the other shares depart, look to the fit of the living.

        Parameters
        ----------
        by : str, optional
            A covariate, such as the arm, that puts the patients into a few groups.
        cuts : int or list
            As for `plot_states`.
        bins : int
            Visits at more times than this are cut into about this many windows of equal size, each
            labelled by its mean time.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            For each group, state and time: the patients ``at_risk`` and their ``visits``; the
            ``observed`` share, with ``ci_lower`` and ``ci_upper``; and the ``fitted`` one. The
            states are dead, and alive on the better side of each cut.
        """
        return calibration.table(self._fit, by, cuts, bins, alpha)

    def plot_calibration(
        self,
        by: str | None = None,
        cuts: Any = 3,
        *,
        bins: int = 10,
        alpha: float = 0.05,
        labels: Mapping[Any, str] | None = None,
        ax: Any = None,
    ) -> Figure:
        """Plot `calibration`, with a panel for each group.

        Parameters
        ----------
        by, cuts, bins, alpha
            As for `calibration`.
        labels, ax
            As for `plot_states`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = self.calibration(by, cuts, bins=bins, alpha=alpha)
        return figures.calibration(self._fit, found, Labels(labels), alpha, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write both fits to a file that `cpmgee.load` opens in this and every later release.

        The file holds the formulas, the visits used, and each patient's id and follow-up.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced whole or not at all.
        """
        container.save(self._fit, path)

    def _view(self) -> View:
        return view(self._fit)
