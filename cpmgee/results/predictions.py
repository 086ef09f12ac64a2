"""`PredictionResults`: predictions by statsmodels' route."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cpmgee.arrays import Array
from cpmgee.design.covariates import DesignRows
from cpmgee.formats.table import Table
from cpmgee.questions.predictions.at_rows import with_intervals
from cpmgee.questions.predictions.targets import Target
from cpmgee.results.calls import each_one_call

if TYPE_CHECKING:
    from cpmgee.results.predicting import Predicting


@each_one_call
class PredictionResults:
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
        return with_intervals(fit, self._rows, self._target, alpha)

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
