"""`PredictionResults`: predictions by statsmodels' route."""

from __future__ import annotations

from collections.abc import Callable

from cpmgee.arrays import Array
from cpmgee.formats.table import Table


class PredictionResults:
    """Predictions with their uncertainty, as statsmodels' ``get_prediction`` returns them."""

    def __init__(self, table: Callable[[float], Table]) -> None:
        self._table = table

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
        return self._table(alpha)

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
        return self._table(alpha)[["ci_lower", "ci_upper"]].to_numpy()

    @property
    def predicted(self) -> Array:
        """The estimates. Also named ``predicted_mean``."""
        return self._table(0.05)["estimate"].to_numpy()

    @property
    def se(self) -> Array:
        """Their standard errors. Also named ``se_mean``."""
        return self._table(0.05)["se"].to_numpy()

    predicted_mean = predicted
    se_mean = se
