"""Checks of a fitted model that respect its clusters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array, row_dot
from cpmgee.core.links import LINKS
from cpmgee.core.ties import count_at_or_below
from cpmgee.covariances.bias_reduced import deletion_influence
from cpmgee.covariances.robust import Robust
from cpmgee.exceptions import FewClustersWarning, InputError, check_choice, quoted, warn
from cpmgee.inference import diagnostics
from cpmgee.results import drawing
from cpmgee.results.predictions import Predictions
from cpmgee.results.rendering import Table, TableReport

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ProportionalOddsTest(TableReport):
    """The result of `CPMGEEResults.test_proportional_odds`. Print it, or call `plot`.

    Attributes
    ----------
    table : Table
        ``statistic`` (an F), ``df_num``, ``df_denom`` and ``pvalue``: overall, then by term.
    statistic, pvalue : float
        Those of the overall test.
    slopes : Table
        Each slope's ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` at each cut.
    """

    def __init__(self, table: Table, slopes: Table, common: pd.Series, outcome: str) -> None:
        self.table, self.slopes = table, slopes
        self.statistic, self.pvalue = table[["statistic", "pvalue"]].iloc[0]
        self._common, self._outcome = common, outcome

    def __repr__(self) -> str:
        return self.as_text()

    def plot(self, ax: Any = None) -> Figure:
        """Plot each slope across the cuts, with 95% intervals, against its one value.

        That value, the dashed line, is the independence fit's, since the cuts are fitted so.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each slope.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, axes = drawing.panels(ax, len(self._common))
        for axis, (name, common) in zip(axes, self._common.items(), strict=True):
            rows = self.slopes.loc[name]
            drawing.points(axis, np.arange(len(rows)), rows, 0)
            axis.axhline(common, **drawing.GUIDE)
            drawing.name_ticks(axis.xaxis, rows.index)
            drawing.label(axis, f"Cut point of {self._outcome}", "Slope", str(name))
        return figure


class Checks(Predictions):
    """The part of `CPMGEEResults` that checks the model."""

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`, as in statsmodels; NaN for a censored row.

        For checking the model, use `resid_prob`.
        """
        measured = self._fit.sample.status[self._design.rows] == 0
        fitted = self.fittedvalues
        return np.where(measured, self.model.endog, np.nan) - fitted

    @property
    def resid_prob(self) -> pd.Series:
        """Probability-scale residuals: the fitted P(Y < y) - P(Y > y), between -1 and 1.

        They have mean 0 under the model, and are uniform for a continuous outcome.
        """
        return self._by_row(diagnostics.probability_residuals(self._fit))

    def resid_corr_by_lag(self, max_lag: int = 10, alpha: float = 0.05) -> Table:
        """Correlate `resid_prob` within clusters, by the time between rows.

        A flat profile suits `Exchangeable`, and one that decays toward zero `Autoregressive`.

        Parameters
        ----------
        max_lag : int
            The longest lag. A lag is the gap in time, rounded to a multiple of the median gap.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            For each lag: ``mean_gap``, ``pairs``, ``correlation``, ``se``, ``ci_lower`` and
            ``ci_upper``. It is empty if no cluster has two rows.
        """
        options.check_count("max_lag", max_lag, 1)
        options.check_fraction("alpha", alpha)
        table = Table(diagnostics.lag_correlations(self._fit, max_lag)).astype(
            {"lag": int, "pairs": int}
        )
        margin = self._covariance.critical_value(alpha) * table["se"]
        table["ci_lower"] = (table["correlation"] - margin).clip(-1, 1)
        table["ci_upper"] = (table["correlation"] + margin).clip(-1, 1)
        return table.set_index("lag")

    def test_proportional_odds(self, cuts: Any = 4) -> ProportionalOddsTest:
        """Test whether the slopes are the same at every cut point of the outcome.

        A binary model is fitted at each of a few cuts, with this fit's link and weights and
        under working independence. Their slopes are compared by a Wald test whose covariance
        comes from the clusters, with the small-sample correction. Under another link than the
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
        chosen = self._cuts(cuts)
        fits = (
            {cut: diagnostics.binary_fit(self._fit, cut) for cut in chosen} if self.df_model else {}
        )
        good = {cut: fit for cut, fit in fits.items() if fit is not None}
        if len(good) < 2:
            raise InputError(
                "The test compares slopes between cut points, so it needs a slope and two cuts "
                f"with no separation, inside any detection limits. This fit has {self.df_model} "
                f"slopes and {len(good)} such cuts among the {len(chosen)} tried."
            )
        if len(good) < len(fits):
            lost = self.levels[[cut for cut in fits if cut not in good]]
            warn(
                f"A term separates the outcomes at the cuts {quoted(lost)}, so the test leaves "
                "those out."
            )
        slopes = np.array([fit.slopes for fit in good.values()])
        moves = np.array([deletion_influence(fit) for fit in good.values()])
        tests = [("overall", diagnostics.equality_test(slopes, moves))]
        slopes, moves = slopes @ self._transform.T, moves @ self._transform.T
        for name, columns in self._design.covariates.terms.items():
            tests.append(
                (name, diagnostics.equality_test(slopes[:, columns], moves[:, :, columns]))
            )
        table = Table(
            [test for _, test in tests],
            [name for name, _ in tests],
            ["statistic", "df_num", "df_denom", "pvalue"],
        )
        if table["pvalue"].isna().any():
            warn(
                f"{self.n_groups} clusters cannot support every test; those are NaN. Try fewer "
                "cuts.",
                FewClustersWarning,
            )
        estimate, se = slopes.T.ravel(), np.linalg.norm(moves, axis=1).T.ravel()
        margin = self._covariance.critical_value(0.05) * se
        index = pd.MultiIndex.from_product(
            [self.model.exog_names, self.levels[list(good)]], names=["slope", "cut"]
        )
        by_cut = Table(
            {
                "estimate": estimate,
                "se": se,
                "ci_lower": estimate - margin,
                "ci_upper": estimate + margin,
            },
            index,
        )
        pooled = diagnostics.independence_fit(self._fit.sample, self.link) or self._fit
        return ProportionalOddsTest(
            table, by_cut, self._by_slope(self._transform @ pooled.slopes), self.model.endog_names
        )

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
        sample = self._fit.sample.with_all_levels()
        by_cluster = {}
        for name in links or LINKS:
            fit = diagnostics.independence_fit(sample, check_choice("link", name, LINKS))
            by_cluster[name] = (
                sample.clusters.sum(fit.point.terms.log_prob)
                if fit
                else np.full(self.n_groups, np.nan)
            )
        values = pd.DataFrame(by_cluster)
        totals = values.sum(skipna=False).sort_values(ascending=False)
        se = values.sub(values[totals.index[0]], axis=0).std() * np.sqrt(self.n_groups)
        return Table({"llf": totals, "difference": totals - totals.iloc[0], "se": se}, totals.index)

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
        robust = (
            self._covariance if self._cov_type.compares_clusters else Robust().covariance(self._fit)
        )
        cic, deviance = (
            diagnostics.information_criterion(self._fit, robust.slopes),
            -2 * self._fit.point.loglike,
        )
        return pd.Series(
            {"qic": deviance + 2 * cic, "qicu": deviance + 2 * self.df_model, "cic": cic}
        )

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
        moves = deletion_influence(self._fit)
        distance = row_dot(moves @ np.linalg.pinv(self._covariance.slopes), moves) / max(
            self.df_model, 1
        )
        table = Table(moves @ self._transform.T, self._design.group_labels, self.model.exog_names)
        return (table / self.bse if standardized else table).assign(cooks_distance=distance)

    def _cuts(self, cuts: Any) -> Array:
        sample = self._fit.sample
        if not np.ndim(cuts):
            options.check_count("cuts", cuts, 2)
            return diagnostics.spread_cuts(sample, cuts)
        chosen = count_at_or_below(self._support.high, self._design.outcome.encode(cuts)) - 1
        usable = np.isin(chosen, diagnostics.usable_cuts(sample))
        if not usable.all():
            raise InputError(
                f"The cuts {quoted(np.asarray(cuts)[~usable])} do not split the rows in two: they "
                "lie outside the observed outcomes, or beyond a detection limit."
            )
        return np.unique(chosen)
