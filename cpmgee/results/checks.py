"""What the tests of a model return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cpmgee.exceptions import quoted
from cpmgee.figures import slopes as figures
from cpmgee.fits.gee import Fit
from cpmgee.formats.table import Table, noted, of_tests
from cpmgee.formats.text import joint_test
from cpmgee.formats.view import TableReport
from cpmgee.questions.checks.agreement import working_correlation_test
from cpmgee.questions.checks.proportional_odds import proportional_odds
from cpmgee.questions.slopes.names import SlopeName
from cpmgee.tables.labels import Labels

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
    note : str
        If the test rejects, which terms it rejects and what to try. Every rendering shows it.
    slopes : Table
        Each slope's ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` at each cut.
    """

    _names: Sequence[SlopeName] = ()  # A pickle of the first release has none.
    _title = "Test that the slopes are the same at every cut point"

    def __init__(self, fit: Fit, cuts: Any) -> None:
        self.table, self.slopes, self._common, self.note = proportional_odds(fit, cuts)
        noted(
            of_tests(self.table, "F"),
            "A small p-value says that a term's slopes differ between the cut points.",
        )
        self.statistic, self.pvalue = self.table[["statistic", "pvalue"]].iloc[0]
        self._outcome, self._names = fit.outcome.name, SlopeName.of(fit.covariates)

    def plot(self, ax: Any = None, *, labels: Mapping[Any, str] | None = None) -> Figure:
        """Plot each slope across the cuts, with 95% intervals, against its one value.

        That value, the dashed line, is the independence fit's, since the cuts are fitted so.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each slope.
        labels : dict, optional
            As for `CPMGEEResults.table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.across_cuts(
            self.slopes, self._common, self._names, self._outcome, Labels(labels), ax
        )


class WorkingCorrelationTest(TableReport):
    """The result of `CPMGEEResults.test_working_correlation`. Print it to see the table.

    Attributes
    ----------
    table : Table
        For each slope: its ``working`` and ``independence`` estimates, and their ``difference``
        with its ``se`` and ``pvalue``.
    statistic, pvalue : float
        Those of the overall F test.
    df_num, df_denom : float
    disagreeing : list of str
        The terms whose difference is both clear and large beside their standard errors.
    """

    _title = "Test that the slopes agree with those of the independence fit"

    def __init__(self, fit: Fit) -> None:
        self.table, overall, self.disagreeing = working_correlation_test(fit.centred)
        if fit.centred is not fit:  # Show the user's own slopes beside those tests.
            self.table = working_correlation_test(fit).table.assign(pvalue=self.table["pvalue"])
        self.statistic, self.df_num, self.df_denom, self.pvalue = overall.row

    def _with_note(self) -> Table:
        notes = [f"Overall: {joint_test(self.statistic, self.df_num, self.df_denom, self.pvalue)}."]
        if self.disagreeing:
            notes.append(f"The two fits clearly disagree about {quoted(self.disagreeing, 12)}.")
        return noted(super()._with_note(), *notes)
