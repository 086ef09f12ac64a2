"""Wald tests of the slopes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from cpmgee.arrays import Array
from cpmgee.exceptions import FewClustersWarning, InputError, quoted, warn
from cpmgee.results.estimates import Estimates
from cpmgee.results.rendering import Table, TableReport


class TermTests(WaldTestResults, TableReport):
    """statsmodels' table of joint tests, which also renders as text, HTML and LaTeX.

    Attributes
    ----------
    table : Table
        ``statistic``, ``pvalue`` and ``df_constraint`` for each term, and ``df_denom`` for F tests.
    """


class Hypotheses(Estimates):
    """The part of `CPMGEEResults` that tests linear constraints."""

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
        matrix, values = self._constraints(r_matrix)
        effect = matrix @ self.params.to_numpy()
        errors = self._errors(matrix @ self._transform)
        statistic = (effect - values) / errors
        if self.use_t:
            return ContrastResults(effect=effect, t=statistic, sd=errors, df_denom=self.df_resid)
        return ContrastResults(effect=effect, statistic=statistic, sd=errors, distribution="norm")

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
        statistic, count = self._wald(*self._constraints(r_matrix))
        if self.use_t if use_f is None else use_f:
            df = self._covariance.df or self.n_groups - 1
            return ContrastResults(F=statistic / count, df_denom=df, df_num=count)
        return ContrastResults(
            statistic=statistic, distribution="chi2", dist_args=(count,), df_denom=count
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> TermTests:
        """Test each term of the formula: all of a factor's dummies, or all of a spline.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one slope.
        extra_constraints : list of (name, constraint), optional
            More rows, each a constraint as for `t_test`.
        combine_terms : list of str, optional
            For each, a row that tests together every term whose name contains it, such as a
            variable with all its interactions.
        scalar : bool
            Accepted for statsmodels' sake.

        Returns
        -------
        TermTests
        """
        terms, identity = self._design.covariates.terms, np.eye(self.df_model)
        rows = [
            (name, identity[slopes]) for name, slopes in terms.items() if len(slopes) > skip_single
        ]
        for part in combine_terms or []:
            found = [slopes for name, slopes in terms.items() if part in name]
            if not found:
                raise InputError(f"No term contains {part!r}. The terms are {quoted(terms, 12)}.")
            rows.append((part, identity[np.concatenate(found)]))
        rows += extra_constraints or []
        tests = np.reshape([self._wald(*self._constraints(matrix)) for _, matrix in rows], (-1, 2))
        statistic, count = tests[:, 0], tests[:, 1].astype(int)
        columns = {
            "statistic": statistic,
            "pvalue": stats.chi2.sf(statistic, count),
            "df_constraint": count,
        }
        if self.use_t:
            statistic = statistic / count
            columns.update(statistic=statistic, pvalue=stats.f.sf(statistic, count, self.df_resid))
            columns["df_denom"] = np.full(len(count), self.df_resid)
        return TermTests(
            None,
            "F" if self.use_t else "chi2",
            None,
            Table(columns, pd.Index([name for name, _ in rows])),
        )

    def _constraints(self, given: Any) -> tuple[Array, Array]:
        names = self.model.exog_names
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(given)
        except (patsy.PatsyError, ValueError, AssertionError) as error:
            raise InputError(
                f"The constraint cannot be read: {getattr(error, 'message', error)}. "
                f"The {len(names)} slopes are {quoted(names, 12) or 'none'}."
            ) from None
        if not constraint.coefs.any(axis=1).all():
            raise InputError("A constraint involves no slope.")
        return constraint.coefs, constraint.constants[:, 0]

    def _wald(self, matrix: Array, values: Array) -> tuple[float, int]:
        """Return the chi-squared statistic and the number of independent constraints."""
        rows = matrix @ self._transform
        scale = np.abs(rows).max(axis=1)
        rows, values = rows / scale[:, None], values / scale
        left, singular, basis = np.linalg.svd(rows, full_matrices=False)
        count = int((singular > 1e-10 * singular[0]).sum())
        left, basis = left[:, :count], basis[:count]
        if not np.allclose(left @ (left.T @ values), values):
            raise InputError("The constraints contradict each other.")
        gap = basis @ self._fit.slopes - left.T @ values / singular[:count]
        variance = basis @ self._covariance.slopes @ basis.T
        if self._escapes(rows).any():
            return np.nan, count
        extremes, robust = np.linalg.eigvalsh(variance)[[0, -1]], self._cov_type.compares_clusters
        if (robust and count >= self.n_groups) or extremes[0] <= 1e-12 * extremes[1]:
            message = (
                f"{self.n_groups} clusters cannot support this joint test of {count} constraints: "
                "its statistic is NaN."
            )
            warn(message, FewClustersWarning)
            return np.nan, count
        if robust and count > 1 and self.n_groups < (5 if self.use_t else 10) * count:
            advice = "" if self.use_t else ' cov_type="bias_reduced" helps.'
            message = (
                f"A joint test of {count} constraints on {self.n_groups} clusters rejects too "
                f"often.{advice}"
            )
            warn(message, FewClustersWarning)
        return float(gap @ np.linalg.solve(variance, gap)), count
