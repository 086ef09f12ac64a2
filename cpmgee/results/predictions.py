"""`PredictionResults`: predictions by statsmodels' route."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cpmgee.arrays import Array
from cpmgee.design.covariates import DesignRows
from cpmgee.fits.single import SingleFit
from cpmgee.formats.table import Table, noted
from cpmgee.formats.text import counted, of_estimates
from cpmgee.formats.view import View, Viewable
from cpmgee.questions.predictions.at_rows import with_intervals
from cpmgee.questions.predictions.targets import Target
from cpmgee.results.calls import each_one_call
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from cpmgee.results.predicting import Predicting

#: Predictions show all their rows if those are few, and otherwise work out only the first.
_FEW_ROWS, _FIRST_ROWS = 60, 10


@each_one_call
class PredictionResults(Viewable):
    """Predictions with their uncertainty, as statsmodels' ``get_prediction`` returns them."""

    def __init__(self, results: Predicting, rows: DesignRows | None, target: Target) -> None:
        self._results, self._rows, self._target = results, rows, target

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Return the table of the matching ``predict_`` method.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
        """
        fit = self._target.view(self._results._fit)
        what = Labels().quantity(fit, self._target)
        return noted(
            with_intervals(fit, self._rows, self._target, alpha), of_estimates(what, alpha)
        )

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        numpy.ndarray
            Lower and upper limits, (rows, 2).
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].to_numpy()

    @property
    def predicted(self) -> Array:
        """The estimates. Also named ``predicted_mean``."""
        return self.summary_frame(0.05)["estimate"].to_numpy()

    @property
    def se(self) -> Array:
        """Their standard errors. Also named ``se_mean``."""
        return self.summary_frame(0.05)["se"].to_numpy()

    predicted_mean = predicted
    se_mean = se

    def _view(self) -> View:
        fit, rows, target = self._target.view(self._results._fit), self._rows, self._target
        if rows is None and isinstance(fit, SingleFit):
            rows = fit.own_rows()
        count = len(fit.members[0].design.rows if rows is None else rows.index)
        where = "averaged over" if target.average else "at"
        title = f"Predictions: {Labels().quantity(fit, target)}, {where} {counted(count, 'row')}"
        if count <= _FEW_ROWS:
            return View(
                title,
                ["With 95% confidence intervals"],
                with_intervals(fit, self._rows, target, 0.05),
            )
        if rows is None or target.average:
            return View(title, see="summary_frame(), which works them out")
        complete = rows.complete[:_FIRST_ROWS]
        first = rows.picked(rows.index[:_FIRST_ROWS], complete, slice(complete.sum()))
        facts = [f"The first {_FIRST_ROWS}, with 95% confidence intervals"]
        table = with_intervals(fit, first, target, 0.05)
        return View(title, facts, table, see="summary_frame() for all of them")
