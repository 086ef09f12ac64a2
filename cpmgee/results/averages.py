"""`Marginal`: a quantity averaged over the study's own patients, in each arm at each visit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.exceptions import InputError, check_choice
from cpmgee.figures import averages as figures
from cpmgee.fits.gee import Fit
from cpmgee.formats.journal import JournalTable
from cpmgee.formats.table import Table
from cpmgee.inference import multiplicity, rubin
from cpmgee.inference.contrasts import of_levels
from cpmgee.inference.quantities import Quantile
from cpmgee.questions.averages.cells import Cells, Comparisons
from cpmgee.questions.averages.derivatives import marginal_effects
from cpmgee.questions.averages.layout import Layout
from cpmgee.questions.predictions import at_rows as predictions
from cpmgee.questions.predictions import contrasts
from cpmgee.questions.predictions.targets import Target
from cpmgee.questions.slopes.effects import effect_scale
from cpmgee.tables.averages import Display
from cpmgee.tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTES = {
    "max-t": "Intervals and p-values hold for all {} comparisons together (max-t).",
    "bonferroni": "Intervals and p-values hold for all {} comparisons together (Bonferroni).",
    "holm": "For all {} comparisons together, the p-values are Holm's and the intervals "
    "Bonferroni's.",
}


@dataclass(frozen=True)
class _Kind:
    """A kind of comparison: it is ``back`` of ``sign`` times a difference, of ``logs`` or not."""

    name: str
    back: Any = None
    logs: bool = False
    sign: int = 1


class Marginal:
    """Population averages, as `CPMGEEResults.marginal` returns them.

    Print it, or ask it for tables and plots. Every interval allows for the uncertainty of the fit
    and for the sampling of the patients whose covariates are averaged over.
    """

    def __init__(self, fit: Fit, layout: Layout, target: Target, over: str) -> None:
        self._fit, self._layout, self._target = fit, layout, target
        self._cells = [Cells(one, layout.settings, target, over) for one in fit.members]
        self._over = over.lower()

    def __repr__(self) -> str:
        return self.summary_frame().as_text()

    def _repr_html_(self) -> str:
        return self.summary_frame().as_html()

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
        options.check_fraction("alpha", alpha)
        answers = [one.answer(alpha, warn=one is self._cells[0]) for one in self._cells]
        columns = predictions.reported(self._fit, self._target, answers, alpha)
        return Table(self._target.decoded(self._fit, columns), self._layout.index())

    def pairwise(
        self,
        reference: Any = None,
        kind: str = "difference",
        adjust: str | None = "max-t",
        alpha: float = 0.05,
    ) -> Table:
        """Compare the variable's values with each other, at each value of `by`.

        Parameters
        ----------
        reference : optional
            Compare every other value with this one. By default, each with every earlier one.
        kind : {"difference", "ratio", "odds_ratio", "probabilistic_index"}
            A ratio is tested on the log scale. "odds_ratio" needs ``which="linear"``; under the
            cloglog and loglog links it is "hazard_ratio" and "reverse_hazard_ratio". The
            probabilistic index of "b vs a" is the chance that an outcome under b exceeds an
            independent one under a, with ties (and two values beyond one detection limit)
            counting half. It does not depend on `which`, and is tested against 0.5.
        adjust : {"max-t", "holm", "bonferroni", None}
            How the intervals and p-values allow for the number of rows. "max-t" is exact for
            their correlation, and gives the same result on every call. Holm's method takes
            Bonferroni's intervals. For discrete quantiles "max-t" is Bonferroni's method.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            Indexed by `by`, then the pair: ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and
            ``pvalue``.
        """
        layout, chosen = self._layout, self._kind(kind, pairs=True)
        names, (later, earlier) = layout.pairs(reference)
        index = layout.index(pd.Index(names, name="comparison"))
        self._cells[0].check_size(len(index))
        starts = np.repeat(np.arange(layout.panels) * len(layout.values), len(names))
        later, earlier = (starts + np.tile(one, layout.panels) for one in (later, earlier))
        pairs = list(zip(later.tolist(), earlier.tolist(), strict=True))
        if chosen.back is special.expit:
            if self._target.column:
                raise InputError("The probabilistic index has no q or y. Give one, not a list.")
            found = [one.probabilistic_index(pairs) for one in self._cells]
            return self._tested(found, chosen, index, adjust, alpha)
        if self._target.discrete:
            return self._of_levels(pairs, chosen, index, adjust, alpha)
        cells = np.eye(layout.panels * len(layout.values))
        return self._combined(cells[later] - cells[earlier], chosen, index, adjust, alpha)

    def contrast(
        self,
        contrasts: Mapping[str, Mapping[Any, float]],
        kind: str = "difference",
        adjust: str | None = None,
        alpha: float = 0.05,
    ) -> Table:
        """Estimate weighted sums of the cells, such as a difference in change.

        Parameters
        ----------
        contrasts : dict
            For each name, the weights of its cells. A cell is ``(value, by)``, as in
            ``{("b", 12): 1, ("b", 0): -1, ("a", 12): -1, ("a", 0): 1}``; or the value alone if
            there is no `by`.
        kind : {"difference", "ratio", "odds_ratio"}
            As for `pairwise`. With "ratio" the weights are powers, so this example would be a
            ratio of ratios.
        adjust : {None, "max-t", "holm", "bonferroni"}
            As for `pairwise`, but by default each row stands alone.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table
            As for `pairwise`, with a row for each name.
        """
        chosen = self._kind(kind, pairs=False)
        if self._target.discrete:
            raise InputError(
                "A discrete quantile has no standard error, so only pairwise() can compare them. "
                "Contrast probabilities, or pass discrete=False to marginal()."
            )
        weights, index = self._layout.weights(contrasts)
        self._cells[0].check_size(len(index))
        return self._combined(weights, chosen, index, adjust, alpha)

    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
        *,
        reference: Any = None,
        kind: str = "difference",
        adjust: str | None = "max-t",
        alpha: float = 0.05,
    ) -> JournalTable:
        """Return a journal's table of the averages, each compared with a reference.

        Parameters
        ----------
        labels, digits
            As for `CPMGEEResults.table`.
        reference : optional
            By default, the variable's reference level.
        kind, adjust, alpha
            As for `pairwise`.

        Returns
        -------
        JournalTable
        """
        shown, compared = self._shown(labels, alpha), None
        if len(self._layout.values) > 1:
            reference = self._layout.reference if reference is None else reference
            compared = self.pairwise(reference, kind, adjust, alpha)
        return shown.table(self.summary_frame(alpha), compared, reference, kind.lower(), digits)

    def plot(
        self, *, labels: Mapping[Any, str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Figure:
        """Plot the averages against `by`, a line for each value of the variable.

        Parameters
        ----------
        labels
            As for `CPMGEEResults.table`.
        alpha : float
            One minus the confidence level. The intervals are each cell's own.
        ax : Axes or sequence of Axes, optional
            Where to draw. A list of ``q`` or ``y``, and any further `by`, make a panel for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.plot(self._shown(labels, alpha), self.summary_frame(alpha), ax)

    def plot_pairwise(
        self,
        reference: Any = None,
        kind: str = "difference",
        adjust: str | None = "max-t",
        alpha: float = 0.05,
        *,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
        ax: Any = None,
    ) -> Figure:
        """Draw a forest plot of `pairwise`, with a row for each visit under each pair.

        Parameters
        ----------
        reference, kind, adjust, alpha
            As for `pairwise`.
        labels
            As for `CPMGEEResults.table`.
        digits : int, optional
            The decimals of the numbers beside the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        compared = self.pairwise(reference, kind, adjust, alpha)
        shown = self._shown(labels, alpha)
        return figures.forest(shown, compared, reference, kind.lower(), digits, ax)

    def _shown(self, labels: Any, alpha: float) -> Display:
        described = self._fit, self._layout, self._target, self._over
        return Display(*described, Labels(labels), alpha)

    def _kind(self, name: str, pairs: bool) -> _Kind:
        scale, linear = effect_scale(self._fit), self._target.which == "linear"
        ratios = ["odds_ratio", "hazard_ratio", "reverse_hazard_ratio"]
        known = ["difference", "ratio", *ratios, *["probabilistic_index"] * pairs]
        if (name := check_choice("kind", name, known)) == "probabilistic_index":
            return _Kind(name, special.expit)
        own = f'kind="{scale.name if scale.sign else "difference"}"'
        if name in ratios and not linear:
            raise InputError(f'kind="{name}" compares linear predictors. Pass which="linear".')
        if linear and name not in ("difference", scale.name):
            link = self._fit.estimate.spec.link_name
            raise InputError(f"Linear predictors under the {link} link have no {name}. Use {own}.")
        covariates, varied = self._fit.design.covariates, [self._layout.values.name]
        varied += [] if pairs else [one.name for one in self._layout.by]
        if linear and any(map(covariates.is_strata, varied)):
            raise InputError(
                "Each stratum has a latent scale of its own, so their linear predictors cannot be "
                "compared. Compare means, quantiles or probabilities."
            )
        if name in ratios and covariates.scale_variables:
            raise InputError(
                f"With a scale term, a difference of linear predictors is no log {name}. Use "
                'odds_ratios(), or kind="probabilistic_index".'
            )
        if name in ratios:
            return _Kind(name, np.exp, sign=scale.sign)
        contrasts.refuse_labels(self._fit, self._target)
        return _Kind(name, np.exp, logs=True) if name == "ratio" else _Kind(name)

    def _combined(
        self, weights: Array, kind: _Kind, index: pd.Index, adjust: str | None, alpha: float
    ) -> Table:
        found = [one.combined(kind.sign * weights, kind.logs) for one in self._cells]
        table = self._tested(found, kind, index, adjust, alpha)
        known = np.mean([one.combined(weights, False).estimate for one in self._cells], axis=0)
        self._target.warn_undetermined(known)
        if self._target.which != "linear":
            contrasts.warn_of_gaps(known, *table[["estimate", "ci_upper"]].to_numpy().T)
        return table

    def _tested(
        self, found: list[Comparisons], kind: _Kind, index: pd.Index, adjust: Any, alpha: float
    ) -> Table:
        """Pool the members' comparisons, adjust them as a family, and carry them back."""
        adjust, estimates = _read_adjust(adjust), [one.estimate for one in found]
        estimate, errors, _ = rubin.pool(estimates, [one.errors for one in found])

        def covariance() -> Array:
            return rubin.covariance(estimates, [one.covariance() for one in found])

        critical, pvalues = multiplicity.adjusted(estimate, errors, covariance, adjust, alpha)
        found[0].warn_if_short("comparison")
        se, margin = errors.se, critical * errors.se
        ends = np.array([estimate, estimate - margin, estimate + margin])
        if kind.back:
            with np.errstate(over="ignore"):
                ends = kind.back(ends)
            se = se * ends[0] * (1 - ends[0] if kind.back is special.expit else 1)
        table = Table(errors.columns(ends[0], se, *ends[1:]), index)
        table.insert(4, "pvalue", pvalues)
        return _noted(table, adjust, int((errors.se > 0).sum()))

    def _of_levels(
        self, pairs: list[tuple[int, int]], kind: _Kind, index: pd.Index, adjust: Any, alpha: float
    ) -> Table:
        """Compare discrete quantiles, whose correlation is not known."""
        adjust, (cells,), rows = _read_adjust(adjust), self._cells, []
        adjust = "bonferroni" if adjust == "max-t" else adjust
        options.check_fraction("alpha", alpha)
        for first, second in (map(cells.quantity, pair) for pair in pairs):
            assert isinstance(first, Quantile) and isinstance(second, Quantile)
            row = pd.DataFrame(
                of_levels(first, second, kind.logs, alpha / len(pairs) ** bool(adjust))
            )
            known = first.estimate + second.estimate
            positive = not kind.logs or min(first.estimate[0], second.estimate[0]) > 0
            rows.append(
                (row if positive and np.isfinite(known[0]) else row * np.nan).assign(k=known)
            )
        table = Table(pd.concat(rows).set_axis(index))
        self._target.warn_undetermined(known := table.pop("k").to_numpy())
        contrasts.warn_of_gaps(known, table["estimate"].to_numpy(), known)
        pvalues = table.pop("pvalue").to_numpy()
        table.insert(4, "pvalue", multiplicity.stepped(pvalues, adjust) if adjust else pvalues)
        return _noted(table, adjust, len(pairs))


def _read_adjust(adjust: Any) -> str | None:
    return None if adjust is None else check_choice("adjust", adjust, multiplicity.ADJUSTMENTS)


def _noted(table: Table, adjust: str | None, count: int) -> Table:
    table.footnotes = (_NOTES[adjust].format(count),) if adjust and count > 1 else ()
    return table


class MarginalEffects:
    """Average marginal effects, as `CPMGEEResults.get_margeff` returns them.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : numpy.ndarray
        The effects, their standard errors and their tests, in the order of `summary_frame`.
    """

    def __init__(self, fit: Fit, target: Target, over: str, dummy: bool) -> None:
        self._names, pooled, note = marginal_effects(fit, target, over, dummy)
        self._errors, self._notes = pooled.errors, (f"{Labels().quantity(fit, target)}: {note}",)
        self.margeff, self.margeff_se = pooled.estimate, pooled.errors.se
        self.tvalues = self.margeff / np.maximum(self.margeff_se, 1e-300)
        self.pvalues = self._errors.p_values(self.margeff)

    def __repr__(self) -> str:
        return self.summary_frame().as_text()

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
        table = Table(self._errors.interval(self.margeff, alpha), self._names)
        table.insert(2, "statistic", self.tvalues)
        table.insert(3, "pvalue", self.pvalues)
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
