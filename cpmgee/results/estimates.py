"""A fit's estimates and their uncertainty, on the user's scale and under the user's names."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array
from cpmgee.cov_struct import CovStruct
from cpmgee.covariances.base import CovType
from cpmgee.covariances.forms import Covariance
from cpmgee.design.assemble import Design
from cpmgee.estimators.base import Estimate
from cpmgee.exceptions import NoSolutionError

if TYPE_CHECKING:
    from cpmgee.model import CPMGEE


class Estimates:
    """The part of `CPMGEEResults` that every other part builds on."""

    def __init__(
        self,
        model: CPMGEE,
        design: Design,
        fit: Estimate,
        cov_type: CovType,
    ) -> None:
        self.model = model
        self.cov_type = cov_type.name
        self._design, self._fit, self._cov_type = design, fit, cov_type
        self._transform = design.covariates.scaling.transform

    @property
    def params(self) -> pd.Series:
        """The slopes."""
        return self._by_slope(self._transform @ self._fit.slopes)

    @property
    def bse(self) -> pd.Series:
        """The slopes' standard errors; NaN for a slope that separation makes infinite."""
        return self._by_slope(self._errors(self._transform))

    @property
    def tvalues(self) -> pd.Series:
        """The slopes over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the slopes."""
        return self._by_slope(self._covariance.p_values(self.tvalues.to_numpy()))

    @property
    def levels(self) -> pd.Index:
        """The outcome's levels. One that detection limits hide is text, such as ``"< 0.5"``."""
        return self._design.outcome.labels(self._fit.sample.levels)

    @property
    def intercepts(self) -> pd.Series:
        """The intercept of each level but the last: P(Y <= level) = F(intercept - x'params)."""
        covariates = self._design.covariates
        origin = self._origin @ self._fit.slopes - covariates.offset_centre
        return pd.Series(self._fit.point.intercepts - origin, self.levels[:-1])

    @property
    def intercepts_bse(self) -> pd.Series:
        """The intercepts' standard errors."""
        index = np.arange(len(self._fit.point.intercepts))
        origin = np.broadcast_to(self._origin, (len(index), self.df_model))
        return pd.Series(self._covariance.cut_errors(index, origin), self.levels[:-1])

    @property
    def cov_struct(self) -> CovStruct:
        """The working correlation, with the parameter used in ``dep_params``.

        That is alpha, per unit of time for AR1, or a DataFrame for an unstructured correlation.
        """
        structure, clusters = self._fit.spec.cov_struct, self._fit.sample.clusters
        reported = structure.reported(self._fit.alpha, clusters, self._design.visits)
        return replace(structure, dep_params=reported)

    @property
    def resid_corr(self) -> float:
        """The within-cluster correlation of the score residuals, at the independence fit.

        Under AR1 it is that of neighbours at the median gap, and otherwise that of all pairs.
        """
        return self._fit.residual_correlation

    @property
    def method(self) -> str:
        """The method: "onestep", "iterated" or "scores"."""
        return self._fit.spec.method

    @property
    def link(self) -> str:
        """The link's name."""
        return self._fit.spec.link_name

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return self._fit.converged

    @property
    def fit_history(self) -> dict[str, int | list[float]]:
        """The number of ``iterations``, and the size of each ``step``, over all stages."""
        return {"iterations": len(self._fit.steps), "step": list(self._fit.steps)}

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.rows)

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._design.n_dropped

    @property
    def n_groups(self) -> int:
        """The number of clusters."""
        return len(self._fit.sample.clusters)

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use t and F distributions."""
        return self._covariance.df is not None

    @property
    def df_model(self) -> int:
        """The number of slopes."""
        return len(self._fit.slopes)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the intervals; infinite for normal ones."""
        return self._covariance.df or np.inf

    @property
    def llf(self) -> float:
        """The independence log-likelihood at the estimates. It supports no ratio test."""
        return self._fit.point.loglike * self._design.mean_weight

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The slopes of each bootstrap or jackknife refit, NaN where it failed; else None."""
        if self._cov_type.replicates is None:
            return None
        slopes = self._cov_type.replicates[:, len(self._fit.point.intercepts) :] @ self._transform.T
        index = self._cov_type.replicate_labels(self._design.group_labels)
        return pd.DataFrame(slopes, index, self.model.exog_names)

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
        options.check_fraction("alpha", alpha)
        margin = self._covariance.critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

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
        names, count = self.model.exog_names, len(self._fit.point.intercepts)
        if intercepts:
            total = count + len(names)
            advice = (
                "Use intercepts_bse, or the intervals of the predict_ methods, which have no limit."
            )
            limits.FULL_COVARIANCE.check(total, "The whole covariance", advice)
            at_slopes = np.hstack([np.tile(-self._origin[:, None], count), self._transform.T])
            matrix = self._covariance.quadratic_form(np.eye(count, total), at_slopes)
            names = [*self.levels[:-1], *names]
        else:
            matrix = self._transform @ self._covariance.slopes @ self._transform.T
        matrix = (matrix + matrix.T) / 2
        infinite = len(matrix) - self.df_model + np.flatnonzero(self._separated)
        matrix[infinite] = matrix[:, infinite] = np.nan
        return pd.DataFrame(matrix, names, names)

    @cached_property
    def _covariance(self) -> Covariance:
        try:
            return self._cov_type.covariance(self._fit)
        except np.linalg.LinAlgError:
            raise NoSolutionError(
                f'cov_type="{self.cov_type}" does not exist here: without one of the clusters, the '
                "slopes are not determined. Use fewer terms, or merge rare categories."
            ) from None

    @cached_property
    def _origin(self) -> Array:
        """The covariates all at zero, on the solver's scale."""
        return -self._design.covariates.scaling.centre @ self._transform

    @property
    def _separated(self) -> Array:
        """Whether separation carries each slope off."""
        return self._escapes(self._transform)

    def _escapes(self, rows: Array) -> Array:
        """Say whether separation carries off each combination of the solver's slopes, (m, p)."""
        if self._fit.separation_direction is None:
            return np.zeros(len(rows), dtype=bool)
        scale = np.abs(rows).max(axis=1) * np.abs(self._fit.separation_direction).max()
        return np.abs(rows @ self._fit.separation_direction) > 1e-4 * scale

    def _errors(self, rows: Array) -> Array:
        """Return the standard errors of such combinations."""
        return np.where(self._escapes(rows), np.nan, self._covariance.slope_errors(rows))

    def _by_slope(self, values: Array) -> pd.Series:
        return pd.Series(values, self.model.exog_names, dtype=float)

    def _by_row(self, values: Array) -> pd.Series:
        """Label values in the sample's order as the caller's rows."""
        return pd.Series(values[self._design.rows], self._design.index)
