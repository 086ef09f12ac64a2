"""`Marginal` and `MarginalEffects`: quantities averaged over a population, and their changes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from cpmgee.arrays import Array
from cpmgee.figures import averages as figures
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table, noted
from cpmgee.formats.view import View, Viewable
from cpmgee.inference.estimates import Estimates
from cpmgee.questions.averages.comparisons import Averages
from cpmgee.questions.averages.derivatives import marginal_effects
from cpmgee.questions.averages.layout import Layout
from cpmgee.questions.averages.testing import Tests
from cpmgee.questions.predictions.targets import Target
from cpmgee.results.calls import each_one_call
from cpmgee.tables import views
from cpmgee.tables.averages import Display
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cpmgee.results.predicting import Predicting


@each_one_call
class Marginal(Viewable):
    """Population averages, as `CPMGEEResults.marginal` returns them.

    Print it, or ask it for tables and plots. Every interval allows for the uncertainty of the fit
    and, if the patients averaged over are the study's own, for their sampling.
    """

    def __init__(
        self, results: Predicting, layout: Layout, target: Target, over: Any, others: Any = None
    ) -> None:
        self._asked = results, layout, target, over, others
        self._averages = Averages(target.view(results._fit), layout, target, over, others)

    def __reduce__(self) -> tuple[Any, ...]:
        return Marginal, self._asked

    def _view(self) -> View:
        averages, shown = self._averages, self._shown(None, 0.05)
        facts = [views.formula(averages.fit.members[0].design)]
        if averages.target.refusal:
            return View("Population averages", [*facts, averages.target.refusal], see="pairwise()")
        title = f"Population averages: {shown.quantity}, with 95% intervals"
        table = noted(averages.table(0.05), shown.averaged)
        return View(title, facts, table, see="pairwise(), table() and plot()")

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Return the average in each cell, with its own interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            Indexed by any list of ``q`` or ``y``, then `by`, then the variable. The columns are
            those of `CPMGEEResults.predict_mean`.
        """
        shown = self._shown(None, alpha)
        return shown.noted(self._averages.table(alpha), shown.quantity)

    def pairwise(
        self,
        reference: Any = None,
        kind: str = "difference",
        adjust: str | None = "max-t",
        alpha: float = 0.05,
        *,
        margin: float | None = None,
        alternative: str = "two-sided",
    ) -> Table:
        """Compare the variable's values with each other, at each value of `by`.

        Parameters
        ----------
        reference : optional
            Compare every other value with this one. By default, each with every earlier one.
        kind : {"difference", "ratio", "odds_ratio", "probabilistic_index", "win_odds"}
            A ratio is tested on the log scale. "odds_ratio" of a probability is the marginal odds
            ratio: that of the averaged probabilities, under any link. With ``which="linear"`` it is
            the model's own, and under the cloglog and loglog links is "hazard_ratio" and
            "reverse_hazard_ratio". The probabilistic index of "b vs a" is the chance that an
            outcome under b exceeds an independent one under a, with ties (and two values beyond one
            detection limit) counting half. It does not depend on `which`, and is tested against
            0.5. The win odds are that index over its complement, so a win is always the higher
            outcome.
        adjust : {"max-t", "holm", "bonferroni", None}
            How the intervals and p-values allow for the number of rows. "max-t" is exact for
            their correlation, and gives the same result on every call. Holm's method takes
            Bonferroni's intervals. For discrete quantiles "max-t" is Bonferroni's method.
        alpha : float
            One minus the confidence level.
        margin : float, optional
            The value to test against, in place of no effect: a difference with its sign, a ratio
            such as 0.8, or an index such as 0.45.
        alternative : {"two-sided", "larger", "smaller"}
            Where the comparison lies if the test rejects. A one-sided test has a one-sided
            interval, with all of `alpha` in its one tail. To show that a drug lowers a good outcome
            by less than 2, at the usual level: ``margin=-2, alternative="larger", alpha=0.025``.

        Returns
        -------
        Table
            Indexed by `by`, then the pair: ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and
            ``pvalue``.
        """
        tests = Tests.read(kind, adjust, alpha, margin, alternative)
        shown = self._shown(None, alpha)
        return shown.noted(self._averages.pairwise(reference, tests), shown.comparison(tests))

    def contrast(
        self,
        contrasts: Mapping[str, Mapping[Any, float]],
        kind: str = "difference",
        adjust: str | None = None,
        alpha: float = 0.05,
        *,
        margin: float | None = None,
        alternative: str = "two-sided",
    ) -> Table:
        """Estimate weighted sums of the cells, such as a difference in change.

        Parameters
        ----------
        contrasts : dict
            For each name, the weights of its cells. A cell is ``(value, by)``, as in
            ``{("b", 12): 1, ("b", 0): -1, ("a", 12): -1, ("a", 0): 1}``; or the value alone if
            there is no `by`. Any subgroup comes last, as in ``("b", 12, "female")``.
        kind : {"difference", "ratio", "odds_ratio"}
            As for `pairwise`. With "ratio" the weights are powers, so this example would be a
            ratio of ratios.
        adjust : {None, "max-t", "holm", "bonferroni"}
            As for `pairwise`, but by default each row stands alone.
        alpha, margin, alternative
            As for `pairwise`.

        Returns
        -------
        Table
            As for `pairwise`, with a row for each name.
        """
        tests = Tests.read(kind, adjust, alpha, margin, alternative)
        shown = self._shown(None, alpha)
        return shown.noted(self._averages.contrast(contrasts, tests), shown.comparison(tests))

    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        digits: int | tuple[int, int] = 2,
        *,
        reference: Any = None,
        kind: str = "difference",
        adjust: str | None = "max-t",
        alpha: float = 0.05,
        margin: float | None = None,
        alternative: str = "two-sided",
        wide: bool = False,
    ) -> JournalTable:
        """Return a journal's table of the averages, each compared with a reference.

        Parameters
        ----------
        labels
            As for `CPMGEEResults.table`.
        digits : int or pair of int
            Likewise. A pair such as ``(1, 2)`` is for the averages, and then their comparisons.
        reference : optional
            By default, the variable's reference level.
        kind, adjust, alpha, margin, alternative
            As for `pairwise`.
        wide : bool
            Give each value of the variable its own columns, as a trial's report does its arms, with
            the number of patients observed in each cell. Visits that have no schedule count towards
            the nearest time, within a reach that the footnote states.

        Returns
        -------
        JournalTable
        """
        shown, compared = self._shown(labels, alpha), None
        tests = Tests.read(kind, adjust, alpha, margin, alternative)
        if len(self._averages.layout.values) > 1:
            reference = self._averages.layout.reference if reference is None else reference
            compared = self._averages.pairwise(reference, tests)
        target = self._averages.target
        decimals = digits if isinstance(digits, tuple | list) and len(digits) == 2 else [digits] * 2
        # A linear predictor has no intercept, so it says nothing beside a ratio.
        beside = compared is not None and tests.kind != "difference"
        cells = (
            None
            if beside and (target.which == "linear" or target.refusal)
            else self.summary_frame(alpha)
        )
        return (shown.wide_table if wide else shown.table)(
            cells, compared, reference, tests, decimals
        )

    def plot(
        self,
        *,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        observed: bool | str = False,
        log: bool = False,
    ) -> Figure:
        """Plot the averages against `by`, a line for each value of the variable.

        Parameters
        ----------
        labels
            As for `CPMGEEResults.table`.
        alpha : float
            One minus the confidence level. The intervals are each cell's own.
        ax : Axes or sequence of Axes, optional
            Where to draw. Subgroups, a list of ``q`` or ``y``, and any further `by` make panels.
        observed : bool or {"points", "summary"}
            Show the raw data too: each outcome as a dot, and the raw mean, quantile or share as a
            cross. True gives both, or for a probability the crosses. They are not adjusted for
            the other covariates or for dropout, so they need not match the fit.
        log : bool
            Make the axis of the outcome, or of the quantity, logarithmic.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.plot(
            self._shown(labels, alpha), self.summary_frame(alpha), observed, log, ax
        )

    def plot_pairwise(
        self,
        reference: Any = None,
        kind: str = "difference",
        adjust: str | None = "max-t",
        alpha: float = 0.05,
        *,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
        margin: float | None = None,
        alternative: str = "two-sided",
        ax: Any = None,
    ) -> Figure:
        """Draw a forest plot of `pairwise`, with a row for each visit under each pair.

        Parameters
        ----------
        reference, kind, adjust, alpha, margin, alternative
            As for `pairwise`. A margin is drawn as a dotted line.
        labels
            As for `CPMGEEResults.table`.
        digits : int, optional
            The least decimals of the numbers beside the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tests = Tests.read(kind, adjust, alpha, margin, alternative)
        compared = self._averages.pairwise(reference, tests)
        shown = self._shown(labels, alpha)
        return figures.comparisons(shown, compared, reference, tests, digits, ax)

    def _shown(self, labels: Any, alpha: float) -> Display:
        return Display(self._averages, Labels(labels), alpha)


class MarginalEffects(Viewable):
    """Average marginal effects, as `CPMGEEResults.get_margeff` returns them.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : numpy.ndarray
        The effects, their standard errors and their tests, in the order of `summary_frame`.
    """

    def __init__(self, fit: Fitted, target: Target, over: str | None, dummy: bool) -> None:
        self._names, pooled, whom, note = marginal_effects(fit, target, over, dummy)
        self._errors, what = pooled.errors, Labels().quantity(fit, target)
        self._notes = (f"{what}: its change. {Labels().population(whom)} {note}", *fit.footnotes)
        self.margeff, self.margeff_se, self.tvalues, self.pvalues, *_ = pooled.with_statistics(
            0.05
        ).values()

    def _view(self) -> View:
        return View("Average marginal effects, with 95% intervals", table=self.summary_frame())

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Return the effects with their tests and intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            With the columns of `CPMGEEResults.summary_frame`.
        """
        table = Table(Estimates(self.margeff, self._errors).with_statistics(alpha), self._names)
        table.footnotes = self._notes
        return table

    def summary(self, alpha: float = 0.05) -> Table:
        """Return `summary_frame` as a table that prints with what the effects are of.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
        """
        table = _Printed(self.summary_frame(alpha))
        table.footnotes = self._notes
        return table

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        numpy.ndarray
            Lower and upper limits, (effects, 2).
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].to_numpy()


class _Printed(Table):
    __repr__, _repr_html_ = Table.as_text, Table.as_html
