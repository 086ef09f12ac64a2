"""The summary, and tables of effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.design.formula import expression
from cpmgee.exceptions import InputError, quoted
from cpmgee.results.cautions import cautions
from cpmgee.results.estimates import Estimates
from cpmgee.results.rendering import FitSummary, Table, short


class EffectScale(NamedTuple):
    """How a link's slopes are reported: as ``exp(sign * slope)``, or as they are if sign is 0."""

    name: str
    sign: int


EFFECT_SCALES = {
    "logit": EffectScale("odds_ratio", 1),
    "cloglog": EffectScale("hazard_ratio", -1),
    "loglog": EffectScale("reverse_hazard_ratio", 1),
    "probit": EffectScale("latent_shift", 0),
    "cauchit": EffectScale("latent_shift", 0),
}


class Reports(Estimates):
    """The part of `CPMGEEResults` that makes tables."""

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
        table, letter = self.summary_frame(alpha), "t" if self.use_t else "z"
        if xname is not None and len(xname) != len(table):
            raise InputError(f"xname has {len(xname)} names for {len(table)} slopes.")
        header = [
            "",
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        slopes = [
            [
                str(name),
                *map(_coefficient, row[:2]),
                f"{row[2]:.3f}",
                f"{row[3]:.3f}",
                *map(_coefficient, row[4:]),
            ]
            for name, row in zip(xname or table.index, table.to_numpy(), strict=True)
        ]
        notes = [
            f"{'Warning' if note.category else 'Note'}: {note.text}" for note in cautions(self)
        ]
        return FitSummary(
            title or "Cumulative Probability Model (GEE)", self._facts(yname), header, slopes, notes
        )

    def summary_frame(self, alpha: float = 0.05) -> Table:
        """Return the slope table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            ``estimate``, ``se``, ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        limits = self.conf_int(alpha)
        columns = {
            "estimate": self.params,
            "se": self.bse,
            "statistic": self.tvalues,
            "pvalue": self.pvalues,
        }
        return Table({**columns, "ci_lower": limits[0], "ci_upper": limits[1]})

    def odds_ratios(
        self,
        changes: Mapping[str, Any] | None = None,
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

        Parameters
        ----------
        changes : dict, optional
            Covariates with the change to report: a step (``age=10``), a pair (from, to)
            (``years=(0, 5)``), or a list of those. A step starts from the median, which matters
            only for a nonlinear term. By default, every slope is reported, per unit.
        at : dict, optional
            Values for the covariates that a changed one interacts with. By default, as in `grid`.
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
        return self._effects({**(changes or {}), **named}, at, alpha).drop(columns="variance")

    def _effects(
        self, changes: Mapping[str, Any], at: Mapping[str, Any] | None, alpha: float
    ) -> Table:
        options.check_fraction("alpha", alpha)
        if at and not changes:
            raise InputError("at= sets the scene for a change. Name one too, such as trt=(0, 1).")
        labels: Sequence[str] = self.model.exog_names
        rows = self._transform
        if changes:
            listed = [(name, one) for name, given in changes.items() for one in _each_change(given)]
            labels, differences = zip(
                *(self._change(name, one, at or {}) for name, one in listed), strict=True
            )
            rows = np.array(differences)
        estimate, se = rows @ self._fit.slopes, self._errors(rows)
        scale, margin = EFFECT_SCALES[self.link], self._covariance.critical_value(alpha) * se
        centre = (scale.sign or 1) * estimate
        values = np.array([centre, centre - margin, centre + margin])
        with np.errstate(over="ignore"):
            values = np.exp(values) if scale.sign else values
        columns = dict(zip((scale.name, "ci_lower", "ci_upper"), values, strict=True))
        p_values = self._covariance.p_values(estimate / np.maximum(se, 1e-300))
        return Table({**columns, "pvalue": p_values, "variance": se**2}, list(labels))

    def _change(self, name: str, change: Any, at: Mapping[str, Any]) -> tuple[str, Array]:
        """Return the label of a change in one covariate, and the change in the design."""
        covariates = self._design.covariates
        covariates.check_name(name)
        terms = [
            term
            for term in covariates.formula.terms
            if any(name in expression(code).values for code in term)
        ]
        linear = all(
            expression(code).bare
            for term in terms
            for code in term
            if name in expression(code).values
        )
        if np.ndim(change):
            if len(change) != 2:
                raise InputError(
                    f"A change in {name!r} is a step or a pair (from, to); it is {change!r}."
                )
            ends = list(change)
        elif covariates.is_discrete(name):
            known = quoted(covariates.observed_values(name))
            raise InputError(
                f"{name!r} is categorical, so give its change as a pair (from, to) of {known}."
            )
        else:
            start = at.get(name, covariates.typical(name))
            ends = [start, start + change]
        grid = covariates.grid({**at, name: ends})
        settings = covariates.settings(grid)
        if len(grid) != 2 or not settings.complete.all():
            raise InputError(
                f"The change in {name!r} needs one value, not missing, for each covariate in at=."
            )
        words = (
            f"per {short(change)}"
            if linear and not np.ndim(change)
            else f"{short(ends[1])} vs {short(ends[0])}"
        )
        others = [other for term in terms for code in term for other in expression(code).values]
        scene = [
            f"{other}={short(grid[other].iloc[0])}"
            for other in covariates.variables
            if other in others and other != name
        ]
        return f"{name} ({words}{' at ' + ', '.join(scene) if scene else ''})", settings.exog[
            1
        ] - settings.exog[0]

    def _facts(self, yname: str | None) -> list[list[str]]:
        fit, sample, structure = self._fit, self._fit.sample, self.cov_struct
        sizes = sample.clusters.sum(sample.observed.astype(int))
        left = {
            "Dep. Variable": yname or self.model.endog_names,
            "Link": self.link,
            "Method": fit.estimator.label,
            "Working correlation": type(structure).__name__,
        }
        left |= structure.facts(fit.alpha, sample.clusters)
        left["Residual correlation"] = (
            f"{self.resid_corr:.3f}" if np.isfinite(self.resid_corr) else "n/a"
        )
        left["Covariance type"] = self.cov_type
        right = {
            "Rows used": str(self.nobs),
            "Rows dropped": str(self.n_dropped),
            "Clusters": str(self.n_groups),
            "Cluster size": f"{sizes.min()} to {sizes.max()}, mean {sizes.mean():.1f}",
            "Outcome levels": str(len(sample.levels)),
        }
        if np.isin(sample.status, (-1, 1)).any():
            right["Censored"] = (
                f"{(sample.status == -1).sum()} below, {(sample.status == 1).sum()} above"
            )
        if sample.weights is not None:
            weights = sample.weights[sample.observed] * self._design.mean_weight
            right["Weights"] = f"{weights.min():.3g} to {weights.max():.3g}"
        if self.use_t:
            right["Degrees of freedom"] = f"{self.df_resid:g}"
        right["Converged"] = f"{'yes' if self.converged else 'NO'} ({len(fit.steps)} steps)"
        cells = ([[f"{name}:", value] for name, value in side.items()] for side in (left, right))
        return [first + second for first, second in zip_longest(*cells, fillvalue=["", ""])]


def compare(
    results: Mapping[str, Reports],
    changes: Mapping[str, Any] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    **named: Any,
) -> Table:
    """Set the odds ratios of several fits side by side.

    Parameters
    ----------
    results : dict of CPMGEEResults
        The fits, by the names to show. The first is the reference.
    changes, at, alpha, **named
        As for `CPMGEEResults.odds_ratios`.

    Returns
    -------
    Table
        Under each fit's name: the effect, ``ci_lower``, ``ci_upper`` and ``variance_ratio``. That
        is the variance of its slope over the first fit's, so under 1 means more precise. It is
        NaN between links, whose slopes are on different scales.
    """
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(res, Reports) for res in results.values())
    ):
        raise TypeError(
            'compare takes a dict of fits, such as {"independence": res1, "exchangeable": res2}.'
        )
    tables = {
        name: res._effects({**(changes or {}), **named}, at, alpha) for name, res in results.items()
    }
    first_link, reference = (
        next(iter(results.values())).link,
        next(iter(tables.values()))["variance"],
    )
    for table, res in zip(tables.values(), results.values(), strict=True):
        table["variance_ratio"] = (
            table["variance"] / reference if res.link == first_link else np.nan
        )
    return Table(
        pd.concat(
            {name: table.drop(columns=["pvalue", "variance"]) for name, table in tables.items()},
            axis=1,
            sort=False,
        )
    )


def _each_change(given: Any) -> list[Any]:
    """Read a list of changes, or one. A list of two plain values is one pair."""
    several = isinstance(given, list) and (len(given) != 2 or any(np.ndim(item) for item in given))
    return given if several else [given]


def _coefficient(value: float) -> str:
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e4 or value == 0 else f"{value:.3g}"
