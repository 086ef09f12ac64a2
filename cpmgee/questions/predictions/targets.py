"""What a prediction asks for: which quantity, and at which rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpmgee import limits, options
from cpmgee.arrays import Array
from cpmgee.core.levels import MEASURED
from cpmgee.design.covariates import DesignRows
from cpmgee.design.outcome import Outcome
from cpmgee.exceptions import DetectionLimitWarning, InputError, check_choice, warn
from cpmgee.fits.deaths import JoinedFit
from cpmgee.fits.protocol import Fitted, Member
from cpmgee.formats.table import Table
from cpmgee.inference.average import Average, Weights
from cpmgee.inference.deaths import (
    QuantileWithDeaths,
    SupportWithDeath,
    WithDeaths,
    averaged,
    is_dead,
)
from cpmgee.inference.distribution import Distributions
from cpmgee.inference.quantities import Mean, Probability, Quantile, Quantity
from cpmgee.questions.predictions.levels import DEAD_LABEL, ShortScale
from cpmgee.questions.predictions.tails import thin_tails

QUANTITIES = ("mean", "median", "quantile", "cdf", "exceedance")
#: A level is an atom if it holds more than this share of the rows.
_ATOM = 0.1


@dataclass(frozen=True)
class Target:
    """A quantity of the outcome's distribution.

    Attributes
    ----------
    which : str
        As the user names it, but "level" for the probabilities of a short scale's levels.
    values : (k,)
        The probabilities q or the outcomes y at which it is taken; one dummy for a mean. For
        "level", they are places on the ``scale``.
    column : str or None
        The column that shows those values, if there is a list of them: "q", "y", or for levels the
        outcome's name.
    discrete : bool
        Whether a quantile is a level, and not interpolated between levels.
    average : bool
        Whether it is of the rows' average distribution, and not of each row's.
    by_default : bool
        Whether ``discrete`` was left to the package.
    refusal : str
        Why the fit has no such quantity, if it has none.
    death : int
        1 if death ranks above every value, -1 if below, and 0 if the fit has no place for it.
    scale : ShortScale or None
    """

    which: str
    values: Array = field(default_factory=lambda: np.zeros(1))
    column: str | None = None
    discrete: bool = False
    average: bool = False
    by_default: bool = False
    refusal: str = ""
    death: int = 0
    scale: ShortScale | None = None

    @property
    def is_share_dead(self) -> bool:
        """Whether it is the probability of being beyond every value."""
        beyond = "exceedance" if self.death > 0 else "cdf"
        return bool(
            self.death and self.which == beyond and (self.death * self.values == np.inf).all()
        )

    @property
    def is_probability(self) -> bool:
        """Whether it is a probability, which has odds."""
        return self.which in ("cdf", "exceedance", "level")

    def shown(self, outcome: Outcome) -> Any:
        """Return the values of q or y as the user knows them."""
        if self.scale:
            return self.scale.labels[self.values].to_numpy()
        return outcome.decode(self.values) if self.is_probability else self.values

    def at_one(self, place: int) -> Target:
        """Return the quantity at one of its values."""
        return replace(self, values=self.values[[place]])

    def view(self, fit: Fitted) -> Fitted:
        """Return the fit to ask. Only a linear predictor is in the units of the user's slopes."""
        return fit if self.which == "linear" else fit.centred

    def at(self, fit: Member, rows: DesignRows) -> Quantity:
        """Return the quantity at these rows."""
        self.check_rows(rows)
        if len(self.values) > 1 and not self.average:
            count, advice = len(rows.index) * len(self.values), "Give fewer rows or fewer values."
            limits.PREDICTIONS.check(count, "The prediction", advice)
            limits.PREDICTION_CELLS.check(count * rows.exog.shape[1], "The prediction", advice)
        each = fit.distributions(rows)
        return self.of(fit, averaged(each, Weights.equal(len(each))) if self.average else each)

    def of(self, fit: Member, at: Distributions | WithDeaths | Average) -> Quantity:
        """Return the quantity of these distributions."""
        self.check()
        tails = list(thin_tails(fit, at.rows.stratum if isinstance(at, Average) else at.stratum))
        paired, values = at.pair(self.values) if self.which != "mean" else (at, self.values)
        if self.which == "mean":
            assert not isinstance(at, WithDeaths)
            found: Quantity = Mean(at, unbounded=tuple(one.side for one in tails))
        elif self.which == "quantile":
            kind = QuantileWithDeaths if isinstance(at.support, SupportWithDeath) else Quantile
            found = kind(paired, values, self.discrete)
            if self.by_default and not self.discrete:
                _warn_of_atom(fit, found)
        elif self.scale:
            return self.scale.probability(paired, values)
        else:
            found = Probability(paired, values, self.which == "exceedance")
        for tail in () if self.is_share_dead else tails:
            outcomes = found.estimate if self.which == "quantile" else self.values
            if self.which == "mean" or (tail.side * (outcomes - tail.limit) > 0).any():
                warn(tail.text, DetectionLimitWarning)
        return found

    def check(self) -> None:
        """Refuse a quantity that this fit does not have."""
        if self.refusal:
            raise InputError(self.refusal)

    def check_rows(self, rows: DesignRows) -> None:
        """Refuse to average over rows with a missing value."""
        if self.average and not (len(rows.complete) and rows.complete.all()):
            raise InputError(
                f"An average needs complete rows, and {(~rows.complete).sum():,} of the "
                f"{len(rows.complete):,} given have a missing value. Drop or fill them."
            )

    def table(self, fit: Fitted, rows: DesignRows, columns: dict[str, Array]) -> Table:
        """Lay results out against the rows asked for, incomplete ones included."""
        count = len(self.values)
        index = (pd.Index(["average"]) if self.average else rows.index).repeat(count)
        complete = np.repeat(self.average or rows.complete, count)
        table: dict[str, Any] = {}
        if self.column:
            table[self.column] = self.shown(fit.outcome)[np.arange(len(index)) % count]
        for name, values in columns.items():
            blank = "" if values.dtype == object else np.nan
            table[name] = np.full(len(complete), blank, dtype=np.result_type(values, float))
            table[name][complete] = values
        found = Table(self.decoded(fit, table), index)
        if self.average:
            found.footnotes = ("The rows count equally, with no weights, and are taken as fixed.",)
        found.footnotes += fit.footnotes
        return found

    def decoded(self, fit: Fitted, columns: dict[str, Any]) -> dict[str, Any]:
        """Turn the quantiles of ordered categories back into those, and name any that are dead."""
        outcome, ends = fit.outcome, columns.keys() & {"estimate", "ci_lower", "ci_upper"}
        if self.discrete and outcome.categories is not None:
            blank = {"se": np.nan * columns["se"]} if "se" in columns else {}
            return columns | {name: self._labels(outcome, columns[name]) for name in ends} | blank
        if not (self.death and any(is_dead(columns[name]).any() for name in ends)):
            return columns
        named = {
            k: np.where(is_dead(columns[k]), DEAD_LABEL, columns[k].astype(object)) for k in ends
        }
        return columns | named

    def _labels(self, outcome: Outcome, places: Array) -> Any:
        if not self.death:
            return outcome.decode(places)
        found = outcome.decode(np.where(dead := is_dead(places), np.nan, places))
        found = found.set_categories([*found.categories[:: self.death], DEAD_LABEL][:: self.death])
        found[dead] = DEAD_LABEL
        return found

    def warn_undetermined(self, estimates: Array) -> None:
        """Warn of estimates that detection limits have left NaN."""
        if np.isnan(estimates).any():
            name = "probability" if self.is_probability else self.which
            warn(
                f"The detection limits leave the {name} undetermined in "
                f"{np.isnan(estimates).sum():,} of {len(estimates):,} rows, where it is NaN: it "
                "depends on values beyond a limit. The predict_ methods give what is known in "
                "their bound column. Quantiles and probabilities within the limits are not "
                "affected.",
                DetectionLimitWarning,
            )


def read_target(
    fit: Fitted,
    which: str,
    q: Any,
    y: Any,
    discrete: bool | None = None,
    average: bool = False,
    also: tuple[str, ...] = ("linear",),
) -> Target:
    """Check the arguments that describe a quantity. ``also`` names what else it may be.

    One that the fit does not have is refused only when it is used, since a probabilistic index can
    be had all the same.
    """
    death = fit.side if isinstance(fit, JoinedFit) else 0
    known = dict.fromkeys([*QUANTITIES, "prob", *also, *(["dead"] if death else [])])
    if (which := check_choice("which", which, known)) == "prob" and (death or "prob" not in also):
        if not (q is None and discrete is None):
            raise InputError('which="prob" does not take q or discrete.')
        scale = ShortScale.of(fit, death)
        column = fit.outcome.name if y is None or np.ndim(y) else None
        return Target("level", scale.places(y), column, average=average, death=death, scale=scale)
    if not death:
        return _read_target(fit, which, q, y, discrete, average, also)
    if which in ("mean", *also):
        raise InputError(
            f'Death is a rank and not a number, so which="{which}" has no meaning once the dead '
            'count. Ask for "median", "quantile", "cdf", "exceedance", "prob" or "dead", or '
            'compare arms by kind="win_odds".'
        )
    if which != "dead":
        return replace(_read_target(fit, which, q, y, discrete, average, also), death=death)
    if not (q is None and y is None and discrete is None):
        raise InputError('which="dead" does not take q, y or discrete.')
    which = "exceedance" if death > 0 else "cdf"
    return Target(which, np.array([death * np.inf]), average=average, death=death)


def _read_target(
    fit: Fitted, which: str, q: Any, y: Any, discrete: Any, average: bool, also: tuple[str, ...]
) -> Target:
    outcome = fit.outcome
    if which in also:
        return Target(which, average=average)
    needs = {"quantile": "q", "cdf": "y", "exceedance": "y"}.get(which)
    for name, value in (("q", q), ("y", y)):
        harmless = which == "median" and np.isscalar(value) and value == 0.5
        if (value is None) == (name == needs) and not harmless:
            verb = "needs" if value is None else "does not take"
            raise InputError(f'which="{which}" {verb} {name}.')
    if discrete is not None and which not in ("median", "quantile"):
        raise InputError(f'discrete= is for quantiles; which="{which}" does not take it.')
    if outcome.categories is not None and (which == "mean" or discrete is False):
        refusal = (
            f"The outcome {outcome.name!r} is ordered labels, which have no "
            f"{'mean' if which == 'mean' else 'interpolated quantile'}. Use probabilities "
            '(which="cdf" with y=), which="median" or the probabilistic index, or fit numeric '
            "scores in their place."
        )
        return Target("mean", average=average, refusal=refusal)
    if which == "mean":
        return Target(which, average=average)
    if needs == "y":
        if outcome.rounding:
            warn(
                f"The fit rounded the outcome to steps of {outcome.rounding:g}, and these are "
                "probabilities of the rounded outcome: the cut lies up to half a step from y. "
                "Fit without decimals= for those of the outcome itself."
            )
        return Target(which, outcome.encode(y), "y" if np.ndim(y) else None, average=average)
    q = 0.5 if q is None else q
    for value in np.ravel(np.array(q, dtype=object)).tolist() or [q]:
        options.check_fraction("q", value)
    if by_default := discrete is None:
        discrete = outcome.categories is not None or all(
            np.diff(one.support.starts).max() == 2 for one in fit.members
        )
    if discrete and len(fit.members) > 1:
        refusal = (
            "Rubin's rules need a standard error, and a discrete quantile has none. Pool "
            'probabilities (which="cdf"), or interpolated quantiles of a numeric outcome.'
        )
        return Target("quantile", average=average, refusal=refusal)
    values, column = np.ravel(q).astype(float), "q" if np.ndim(q) else None
    return Target("quantile", values, column, bool(discrete), average, by_default)


def read_rows(fit: Fitted, new: Any, offset: Any = None) -> DesignRows | None:
    """Return the design at new rows, or None for the fit's own."""
    if new is not None:
        return fit.covariates.design_rows(new, offset)
    if offset is not None:
        raise InputError("offset= goes with new; the fit's own rows keep their offset.")
    return None


def _warn_of_atom(fit: Member, quantile: Quantile) -> None:
    """Warn of interpolated quantiles at or beside a level that many of a stratum's rows share."""
    sample, at = fit.sample, quantile.at
    counts = np.bincount(sample.rows.level[sample.status == MEASURED], minlength=len(sample.levels))
    near = at.sources(np.clip(np.add.outer([-1, 0, 1], quantile.level), *at.ends))
    totals = np.atleast_1d(sample.observed.sum())
    if sample.stratum is not None and sample.levels.stratum is not None:
        totals = np.bincount(sample.stratum, sample.observed)[sample.levels.stratum[near]]
    shares = counts[near] / totals * (counts[near] > 2)
    if (share := shares.max(initial=0.0)) > _ATOM:
        atom = near[shares.argmax()]
        warn(
            f"An interpolated quantile lies beside the outcome {fit.support.low[atom]:g}, which "
            f"{share:.0%} of the rows share. It may be a value that the outcome never takes, and "
            "its interval is not one for the outcome's own quantile. Pass discrete=True, or "
            "discrete=False to interpolate all the same."
        )
