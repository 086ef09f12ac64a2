"""`Subgroups`: a treatment's effect overall and in each subgroup."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from cpmgee import options
from cpmgee.exceptions import Kept
from cpmgee.figures import subgroups as figures
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table
from cpmgee.formats.text import of_estimates
from cpmgee.formats.view import View, Viewable
from cpmgee.questions.averages.within import Subgrouping
from cpmgee.questions.subgroups import Analysis, Estimand
from cpmgee.results.calls import each_one_call
from cpmgee.results.predicting import Predicting
from cpmgee.tables import views
from cpmgee.tables.labels import Labels
from cpmgee.tables.subgroups import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@each_one_call
class Subgroups(Viewable):
    """A subgroup analysis, as `cpmgee.subgroups` returns it.

    Attributes
    ----------
    overall : results
        The fit to everyone.
    results : dict
        For each variable, the fit that has its interaction with the treatment.
    """

    def __init__(
        self, estimand: Estimand, overall: Predicting, fits: list[tuple[Subgrouping, Predicting]]
    ) -> None:
        self._given, self._tables = (estimand, overall, fits), Kept[Table]()
        self.overall, self.results = overall, {groups.name: res for groups, res in fits}
        self._analysis = Analysis(estimand, overall._fit, [(k, res._fit) for k, res in fits])

    def __reduce__(self) -> tuple[Any, ...]:
        return Subgroups, self._given

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Return the effect overall and in each subgroup, as numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. Each interval stands alone.

        Returns
        -------
        Table
            Indexed by the variable and the subgroup, and before those by the comparison if there
            are over two arms. ``n`` and ``n_reference`` count the patients of the two arms, or the
            rows if those are not visits. Then come ``estimate``, ``ci_lower``, ``ci_upper`` and
            ``pvalue``, and the variable's ``p_interaction``.
        """
        shown = self._shown(None, alpha)
        table = shown.numbers.copy()
        table.footnotes = (of_estimates(shown.what, alpha), *shown.notes())
        return table

    def table(
        self, labels: Mapping[Any, str] | None = None, digits: int = 2, *, alpha: float = 0.05
    ) -> JournalTable:
        """Return a journal's table: the counts, the effects and the tests of interaction.

        Parameters
        ----------
        labels, digits, alpha
            As for `CPMGEEResults.table`.

        Returns
        -------
        JournalTable
        """
        return self._shown(labels, alpha).table(digits)

    def plot(
        self,
        *,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw that table as a forest plot, with a diamond for the overall effect.

        Parameters
        ----------
        labels, alpha
            As for `CPMGEEResults.table`.
        digits : int, optional
            The least decimals of the numbers beside the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.plot(self._shown(labels, alpha), digits, ax)

    def _shown(self, labels: Any, alpha: float) -> Shown:
        options.check_fraction("alpha", alpha)
        numbers = self._tables.answer(alpha, self._analysis.table)
        return Shown(self._analysis, numbers, Labels(labels), alpha)

    def _view(self) -> View:
        facts = [views.formula(self._analysis.overall.members[0].design)]
        return View("Subgroup analysis", facts, self.table(), see="summary_frame() and plot()")
