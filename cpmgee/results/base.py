"""What a single fit and pooled fits both report: docstrings, and calls to the questions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from cpmgee.design.formula import caller_names
from cpmgee.exceptions import check_choice, warn_of
from cpmgee.figures.slopes import forest
from cpmgee.fits.deaths import JoinedFit
from cpmgee.fits.gee import Fit
from cpmgee.fits.pooled import PooledFit
from cpmgee.fits.single import SingleFit
from cpmgee.formats.fit_summary import FitSummary
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table
from cpmgee.questions.deaths import joining
from cpmgee.questions.deaths.cautions import cautions
from cpmgee.questions.describing.concordance import concordance
from cpmgee.questions.describing.rank_icc import rank_icc
from cpmgee.questions.predictions.targets import read_target
from cpmgee.questions.slopes import coefficients
from cpmgee.questions.slopes.anova import anova
from cpmgee.questions.slopes.changes import requested, unless_covariates
from cpmgee.questions.slopes.odds_ratios import odds_ratios
from cpmgee.results.averages import MarginalEffects
from cpmgee.results.calls import each_one_call
from cpmgee.results.deaths import DeathResults
from cpmgee.results.predicting import Predicting
from cpmgee.tables import effects as journal
from cpmgee.tables.labels import Labels
from cpmgee.tables.summary import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults

    from cpmgee.results.hypotheses import TermTests


@each_one_call
class Reporting(Predicting):
    """The slopes, tests, tables and plots of a fit, beside its predictions."""

    _fit: SingleFit | PooledFit

    @property
    def params(self) -> pd.Series:
        """The slopes."""
        return coefficients.by_slope(self._fit, self._fit.coefficients.values)

    @property
    def bse(self) -> pd.Series:
        """The slopes' standard errors; NaN for a slope that separation makes infinite."""
        return coefficients.by_slope(self._fit, self._fit.coefficients.errors.se)

    @property
    def tvalues(self) -> pd.Series:
        """The slopes over their standard errors.

        With ``scale=`` they are those of the model whose spread is 1 at the mean of its covariates,
        so that no test depends on an origin or a reference level.
        """
        return self.summary_frame()["statistic"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the slopes."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def link(self) -> str:
        """The link's name."""
        return self._fit.link.name

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._fit.members[0].design.rows)

    @property
    def n_groups(self) -> int:
        """The number of clusters."""
        return len(self._fit.members[0].design.group_labels)

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use t and F distributions."""
        return self._fit.coefficients.errors.uses_t

    @property
    def df_model(self) -> int:
        """The number of slopes."""
        return len(self._fit.slopes)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the slopes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.
        """
        limits = self.summary_frame(alpha)
        return pd.DataFrame({0: limits["ci_lower"], 1: limits["ci_upper"]})

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FitSummary:
        """Summarise the model and its slopes.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome, the slopes and the table.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_text``, ``as_html`` or ``as_latex``.
        """
        return summary(self._fit, yname, xname, title, alpha)

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Return the slope table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            ``estimate``, ``se``, ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``. A
            pooled fit adds ``df`` and ``fmi``.
        """
        return coefficients.slope_table(self._fit, alpha)

    def odds_ratios(
        self,
        changes: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        **named: Any,
    ) -> Table:
        """Return the effects on the link's own scale, with intervals and p-values.

        The first column is named for the link. Under the logit it is ``odds_ratio``: of a larger
        outcome, at any cut point. Under the cloglog it is ``hazard_ratio``, exp(-slope), and
        under the loglog ``reverse_hazard_ratio``, exp(slope). The probit and cauchit have no
        ratio, and give the ``latent_shift``, the slope itself.

        With ``scale=``, a covariate that changes the spread has no single ratio, and gets NaN. The
        others' depend on the spread: by default they are where its covariates are 0, and for
        `changes`, where `at` puts them.

        Parameters
        ----------
        changes : str, list of str or dict, optional
            Covariates with the change to report: a step (``age=10``), a pair (from, to)
            (``years=(0, 5)``), or a list of those. A step starts from the median, which matters
            only for a nonlinear term. A bare name stands for each category against the reference,
            for one unit, or for the upper quartile against the lower if the term is nonlinear. By
            default, every slope is reported, per unit, and a footnote names those that mean
            nothing alone, such as a spline's.
        at : dict, optional
            Values for the covariates that a changed one interacts with. A list gives a row for
            each. By default, as in `grid`.
        alpha : float
            One minus the confidence level.
        **named
            `changes`, as keywords.

        Returns
        -------
        Table
            The effect, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Examples
        --------
        >>> from cpmgee import cpmgee, datasets
        >>> res = cpmgee("bili ~ age + sex", datasets.load_pbcseq(), groups="id")
        >>> list(res.odds_ratios(age=10, sex=("f", "m")).index)
        ['age (per 10)', 'sex (m vs f)']
        """
        table = odds_ratios(self._fit, requested(changes, named), at, alpha)
        return table.drop(columns="variance")

    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
        *,
        changes: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> JournalTable:
        """Return the effects as a journal prints them, with the numbers of rows and clusters.

        Categories are listed under their reference. A spline or polynomial is shown as its upper
        quartile against its lower, and its interactions as joint tests. A covariate that is in an
        interaction says where its effect is taken. The rows are the same however the formula is
        spelt or coded. With ``scale=``, all are at one spread, which a footnote names.

        Parameters
        ----------
        labels : dict, optional
            Text to show for the outcome, a covariate, a term or a slope, by its name; and for a
            value, by a pair such as ``("trt", 1)``. Names that are not needed are ignored, so
            one dict serves every table and plot. The counts take labels too, as in ``{"Clusters":
            "Patients", "Observations": "Visits"}``.
        digits : int
            The decimals of every estimate and limit. A row gets more if its numbers need them to
            differ.
        changes : dict, optional
            As for `odds_ratios`, for the covariates that are not to be shown in the usual way.
        at : dict, optional
            As for `odds_ratios`. By default, a covariate in an interaction is at its reference
            level, or at 0 if that is within its range. Any other is as in `grid`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        JournalTable
            Print it, or `Table.save` it for LaTeX, Word or Excel.

        Examples
        --------
        >>> from cpmgee import cpmgee, datasets
        >>> res = cpmgee("bili ~ age + sex", datasets.load_pbcseq(), groups="id")
        >>> res.table({"sex": "Sex", "m": "Men"}).loc["Sex", "Men"].tolist()
        ['2.53 (1.53 to 4.19)', '<0.001']
        """
        wanted = requested(changes, {})
        return journal.table({None: self._fit}, wanted, at, Labels(labels), digits, alpha)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear constraints on the slopes, each on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: text such as ``"age = 0, trt = 2 * years"``, a matrix R, or a
            pair (R, q) for ``R @ params = q``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from cpmgee.results import hypotheses

        return hypotheses.t_test(self._fit, r_matrix)

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear constraints on the slopes jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            Use the F distribution, not chi-squared. By default, when intervals use t.
        scalar : bool
            Accepted for statsmodels' sake. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With a NaN statistic, and a warning, if the clusters are too few for the test.
        """
        from cpmgee.results import hypotheses

        return hypotheses.wald_test(self._fit, r_matrix, use_f)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> TermTests:
        """Test each term of the formula: all of a factor's dummies, or all of a spline.

        A term that is also in an interaction is tested only at the other variable's reference
        level, and the result says so. `anova` tests each variable as a whole.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one slope.
        extra_constraints : list of (name, constraint), optional
            More rows, each a constraint as for `t_test`.
        combine_terms : list of str, optional
            For each variable, a row that tests together every term that uses it. The row is named
            "age (all terms)" if "age" is a row already. Other text picks the terms whose names
            contain it.
        scalar : bool
            Accepted for statsmodels' sake.

        Returns
        -------
        TermTests
        """
        from cpmgee.results import hypotheses

        return hypotheses.term_tests(self._fit, skip_single, extra_constraints, combine_terms)

    def anova(self) -> Table:
        """Test each variable as a whole, its nonlinear part, and the interactions, as R's rms does.

        Each row tests a smaller model, so none depends on how the formula is spelt, on reference
        levels, on centring or on a spline's basis. A footnote names any row that has too few
        clusters. The variable of `strata` has no row of its own.

        Returns
        -------
        Table
            ``statistic``, ``df_constraint`` and ``pvalue``. The statistic is a chi-squared, or an F
            with a ``df_denom`` if the intervals use t, and prints under that name. The rows, where
            they apply, are:

            - ``"age"``: every term that uses the variable, interactions included;
            - ``"age: nonlinear"``: its spline or polynomial against a straight line, in the
              interactions too; and ``"all nonlinear"``, if several variables have one;
            - ``"sex x age"``: an interaction, with any of higher order; and ``"all interactions"``;
            - ``"age: scale"``: its terms in ``scale=``; and ``"all scale"``;
            - ``"total"``.

        Examples
        --------
        >>> from cpmgee import cpmgee, datasets
        >>> res = cpmgee("bili ~ trt * (age + I(age**2))", datasets.load_pbcseq(), groups="id")
        >>> list(res.anova().index)
        ['trt', 'age', 'age: nonlinear', 'trt x age', 'all interactions', 'total']
        """
        return anova(self._fit.centred)

    def get_margeff(
        self, which: str = "mean", *, y: Any = None, over: str | None = None, dummy: bool = True
    ) -> MarginalEffects:
        """Return each covariate's average marginal effect, through all the terms that use it.

        That is the mean derivative for a numeric covariate, and the mean change from the reference
        for a category. The intervals allow for sampling the covariates, as in `marginal`.

        Parameters
        ----------
        which : {"mean", "cdf", "exceedance", "linear"}
            The quantity. For quantiles, use `marginal`.
        y : optional
            The outcome, for "cdf" and "exceedance".
        over : {"clusters", "rows"}, optional
            As for `marginal`, but visits that have no schedule count by row.
        dummy : bool
            For a covariate that is only ever 0 or 1, give the change from 0 to 1.

        Returns
        -------
        MarginalEffects
        """
        q = 0.5 if which == "quantile" else None
        target = read_target(self._fit, which, q, y)
        return MarginalEffects(target.view(self._fit), target, over, dummy)

    def plot_effects(
        self,
        changes: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Mapping[Any, str] | None = None,
        **named: Any,
    ) -> Figure:
        """Draw a forest plot of the effects in `table`, or of those changes that are named.

        Parameters
        ----------
        changes, at, alpha, **named
            As for `odds_ratios`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            As for `table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = Labels(unless_covariates([self._fit], named, labels=labels).get("labels"))
        return forest(self._fit, requested(changes, named), at, names, alpha, ax)

    def rank_icc(self, *, adjusted: bool = True, alpha: float = 0.05) -> Table:
        """Return the rank intraclass correlation: how alike two rows of one cluster are.

        It is the correlation of their probability-scale residuals, and with no covariates that of
        their ranks. So it is the same on any scale of the outcome, and it is the ICC that
        `solve_power` takes. Each cluster counts by its rows, or by their weights, and one with a
        single row is left out. The interval compares the outermost clusters whatever the fit's
        ``cov_type``, and allows for having estimated the distribution and the slopes. With few
        clusters the estimate is low, and the interval lies higher to allow for that. Under dropout
        it describes the rows that were seen.

        Parameters
        ----------
        adjusted : bool
            Give the ICC of what the fit's covariates and offset leave unexplained. If False, give
            that of the outcome itself, which includes any difference between the arms.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``. Nested groups have a row for each
            level: a site's is of two rows from different patients there.

        Raises
        ------
        InputError
            If too few clusters have two rows, or the weights change from visit to visit.

        Examples
        --------
        >>> from cpmgee import cpmgee, datasets
        >>> res = cpmgee("bili ~ 1", datasets.load_pbcseq(), groups="id")
        >>> print("{estimate:.3f} ({se:.3f})".format(**res.rank_icc().iloc[0]))
        0.777 (0.020)
        """
        return rank_icc(self._fit, adjusted, alpha)

    def concordance(self, folds: int | None = None, *, rng: Any = 0, alpha: float = 0.05) -> Table:
        """Say how well the linear predictor orders the outcomes: c, Somers' Dxy and Spearman's rho.

        Of the pairs of rows whose outcomes are known to differ, c is the share that the predictor
        puts in the right order, with its ties counted half. Dxy is 2c - 1. The predictor has any
        offset, but no scale term and no random effects. With strata, rows are compared only within
        them. The intervals compare the outermost clusters, and take the predictor as given.

        Parameters
        ----------
        folds : int, optional
            Cross-validate: deal the clusters into this many folds, and predict each fold from a fit
            to the others. Without it the figures are of the fitted rows, and so flatter a model
            that has many slopes for its clusters. Knots and bins stay those of the whole data.
        rng : int or numpy.random.Generator
            The seed of the folds.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, in the rows "c", "dxy" and "rho".

        Raises
        ------
        InputError
            If the model has no covariates, or cannot be fitted without one of the folds.

        Examples
        --------
        >>> from cpmgee import cpmgee, datasets
        >>> res = cpmgee("bili ~ albumin + sex", datasets.load_pbcseq(), groups="id")
        >>> list(res.concordance(folds=5).index)
        ['c', 'dxy', 'rho']
        """
        return concordance(self._fit, folds, rng, alpha)

    def with_death(
        self,
        formula: str,
        data: Any,
        *,
        event: Any,
        worst: str,
        strata: str | None = None,
        earlier_is_worse: bool = False,
        groups: Any = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> DeathResults:
        """Join this fit to the living with a model of survival, so that death is the worst outcome.

        The fit must have `groups`, a `time` counted from entry, and no working correlation. Its
        errors are "robust", "small_sample" or "bias_reduced". The model of survival is Cox's, with
        the same errors, and gives each patient the weight of their first visit.

        Parameters
        ----------
        formula : str
            Such as ``"end ~ trt + age"``. The left side is the time of death or of last contact, in
            the units of the fit's `time`, and the covariates are those at entry.
        data : DataFrame or dict
            Every patient who entered, dead or not, with the fit's column of ids. It has one row a
            patient, or is constant within patients. A patient who has no visit needs the fit's
            covariates here too.
        event : str or array_like
            True or 1 for a death, and False or 0 for a last contact.
        worst : {"high", "low"}
            Which end of the outcome is the bad one, beyond which death ranks.
        strata : str, optional
            A column, such as the arm, whose values each get a survival curve of their own. Use it
            where the hazards are not proportional, or where an arm has no deaths.
        earlier_is_worse : bool
            In the win odds and the probabilistic index, rank an earlier death as worse than a later
            one. By default all who are dead by the time asked for tie.
        groups : str, array_like or list of those, optional
            The ids in `data`, if they are not in the columns that the fit named.
        eval_env : int or dict
            As for `cpmgee`.

        Returns
        -------
        DeathResults

        Raises
        ------
        InputError
            If the fit does not describe the living, a visit comes after death, or the ids, the
            units of time or a shared covariate do not match.
        """
        side = 1 if check_choice("worst", worst, ("high", "low")) == "high" else -1
        caller, survival = caller_names(eval_env), None
        each = joining.enrolled(self._fit, formula, data, event, groups, strata, caller)
        if each[0].study.died.any():
            first, given = self._first(), joining.survival_data(each[0])
            model = first.model.from_formula(formula, eval_env=caller, **given)
            joining.check_survival((survival := model.fit(cov_type=first.cov_type))._fit)
        living = cast("Fit | PooledFit", self._fit)
        fit = JoinedFit(living, survival and survival._fit, each, side, bool(earlier_is_worse))
        warn_of(cautions(fit))
        return DeathResults(fit, survival)

    def _first(self) -> Any:
        """Return the results for one data set."""
        return self
