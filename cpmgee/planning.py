"""`solve_power`: the size of a trial of two arms. "Planning" on the method page has the algebra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from cpmgee import options
from cpmgee.exceptions import FewClustersWarning, InputError, warn

#: The fewest clusters, in all and in an arm, at which simulation bears the formula out.
_FEW, _FEW_IN_ARM = 12, 4
#: A log odds ratio d has a variance 1 + d ** 2 / this times that under no effect.
_WIDENING = 15
#: The largest odds ratio at which that holds.
_LARGE_RATIO = 7
#: How far Whitehead's power may overstate that of the fit's test, with no warning.
_TOLERANCE = 0.03
#: The largest odds ratio to look for; and an effect, in standard errors, that is never missed.
_MOST_RATIO, _CERTAIN = 1000, 30.0
#: With fewer clusters than this in an arm, the arm has no variance of its own.
_FEWEST_IN_ARM = 2


def solve_power(
    odds_ratio: float | None = None,
    power: float | None = None,
    n_clusters: float | None = None,
    *,
    cluster_size: float = 1,
    icc: float | None = None,
    alpha: float = 0.05,
    ratio: float = 1.0,
    size_cv: float = 0.0,
    probabilities: Any = None,
) -> float:
    """Return the size, the power or the detectable odds ratio of a trial of two arms.

    Give two of `odds_ratio`, `power` and `n_clusters`, and it solves for the third. Each cluster is
    wholly in one arm. The plan is for the two-sided test of the arm in
    ``cpmgee("y ~ arm", data, groups=..., cov_type="small_sample")``: the logit link, no working
    correlation and no other covariate. It allows for no dropout.

    Parameters
    ----------
    odds_ratio : float, optional
        Of a larger outcome, in the population, as `cpmgee` estimates it. That of `cpmm` is within
        a cluster and further from 1, and would give too small a trial. A ratio and its reciprocal
        need the same size.
    power : float, optional
        The chance of a significant result in the true direction.
    n_clusters : float, optional
        The clusters in both arms together; if patients are randomised singly, the patients.
    cluster_size : float
        The mean number of rows in a cluster: a clinic's patients, or a patient's visits.
    icc : float, optional
        The rank ICC within an arm, as `CPMGEEResults.rank_icc` gives it for a fit of ``y ~ arm``.
        It is needed if `cluster_size` is over 1.
    alpha : float
        The level of the test.
    ratio : float
        The clusters in one arm for each in the other.
    size_cv : float
        The standard deviation of the clusters' sizes over their mean. Near 1, with a dozen or so
        clusters, the plan is somewhat cautious.
    probabilities : array_like, optional
        For an outcome with ties, the share of the rows at each of its values, in both arms
        together. By default it has no ties. If only some values are tied, as at a detection limit,
        spread the rest thinly: ``[0.3] + [0.007] * 100``.

    Returns
    -------
    float
        Whichever was left out. An odds ratio is the one over 1. A number of clusters is not
        rounded: round each arm's share of it up.

    Raises
    ------
    InputError
        If an argument is out of range, or an arm would have fewer than two clusters.

    Warns
    -----
    CPMGEEWarning
        With under 12 clusters, under 4 in an arm, or an odds ratio beyond 7. And if patients are
        randomised singly, for which it gives Whitehead's formula, but are so few that the fit's
        test has less power.

    Examples
    --------
    >>> from cpmgee import solve_power
    >>> round(solve_power(odds_ratio=2, power=0.8))
    196
    >>> round(solve_power(odds_ratio=2, power=0.8, cluster_size=10, icc=0.1), 1)
    39.8
    """
    _check_question(odds_ratio, power, n_clusters, alpha)
    trial = _Trial.read(cluster_size, icc, alpha, ratio, size_cv, probabilities)
    if n_clusters is not None and n_clusters < trial.fewest:
        raise InputError(
            f"n_clusters counts both arms, and each needs {_FEWEST_IN_ARM} clusters, so it must be "
            f"at least {trial.fewest:g}; it is {n_clusters!r}."
        )
    if odds_ratio is None:
        assert power is not None and n_clusters is not None
        answer = odds_ratio = trial.odds_ratio(power, n_clusters)
    elif n_clusters is None:
        assert power is not None
        answer = n_clusters = trial.n_clusters(odds_ratio, power)
    else:
        answer = trial.power(abs(np.log(odds_ratio)), n_clusters)
    trial.warn_if_rough(odds_ratio, n_clusters)
    return float(answer)


@dataclass(frozen=True)
class _Trial:
    """A design, but for its size and its effect. ``untied`` is 1 less the sum of cubed shares."""

    cluster_size: float
    icc: float
    alpha: float
    ratio: float
    size_cv: float
    untied: float

    @classmethod
    def read(
        cls, size: Any, icc: Any, alpha: float, ratio: Any, size_cv: Any, probabilities: Any
    ) -> _Trial:
        """Check the arguments."""
        _check_number("cluster_size", size, "of at least 1", lambda value: value >= 1)
        _check_number("ratio", ratio, "over 0", lambda value: value > 0)
        _check_number("size_cv", size_cv, "of at least 0", lambda value: value >= 0)
        if icc is not None:
            _check_number("icc", icc, "from 0 to 1", lambda value: 0 <= value <= 1)
        if size > 1 and icc is None:
            raise InputError(
                "Clusters of more than one row need icc=, the rank ICC within an arm. rank_icc() "
                "estimates it from an earlier study."
            )
        if size == 1 and (icc or size_cv):
            raise InputError(
                "icc and size_cv describe clusters, so give cluster_size too: the mean number of "
                "rows in a cluster, which is then over 1."
            )
        return cls(size, icc or 0.0, alpha, ratio, size_cv, _untied(probabilities))

    @property
    def shares(self) -> Any:
        """Each arm's share of the clusters, (2,)."""
        return np.array([1, self.ratio]) / (1 + self.ratio)

    @property
    def fewest(self) -> float:
        """The fewest clusters with which there is a test."""
        return float(round(_FEWEST_IN_ARM / self.shares.min(), 9))

    def power(self, effect: float, n_clusters: float) -> float:
        """Return the power against a positive log odds ratio: for single rows, Whitehead's."""
        if self.cluster_size > 1:
            return self.wald_power(effect, n_clusters)
        information = n_clusters * self.shares.prod() * self.untied / 3
        return float(special.ndtr(effect * np.sqrt(information) + special.ndtri(self.alpha / 2)))

    def wald_power(self, effect: float, n_clusters: float) -> float:
        """Return that of the fit's t test, allowing for few clusters and for a large effect."""
        from scipy import stats

        arms, spread = n_clusters * self.shares, self.size_cv**2
        # The second, third and fourth moments of a gamma size over the mean size in its arm.
        steps = spread * np.arange(1, 4)[:, None]
        second, third, fourth = np.cumprod((1 + steps) / (1 + steps / arms), axis=0)
        own, shared = (1 - self.icc) / self.cluster_size, self.icc
        variances = 3 * (own * (1 + effect**2 / _WIDENING) + shared * second) / (arms * self.untied)
        squares = own**2 * second + 2 * own * shared * third + shared**2 * fourth
        unevenness = squares / (own + shared * second) ** 2
        df = variances.sum() ** 2 / np.sum(variances**2 * unevenness / (arms - 1))
        critical = -special.stdtrit(df, self.alpha / 2)
        return float(stats.nct.sf(critical, df, min(effect / np.sqrt(variances.sum()), _CERTAIN)))

    def odds_ratio(self, power: float, n_clusters: float) -> float:
        """Return the odds ratio, over 1, against which the trial has this power."""
        if self.power(np.log(_MOST_RATIO), n_clusters) < power:
            raise InputError(
                f"With n_clusters={n_clusters:g}, no odds ratio up to {_MOST_RATIO:,} has a power "
                f"of {power:g}. The trial needs more clusters."
            )
        return float(np.exp(_root(lambda effect: self.power(effect, n_clusters) - power, 0.0)))

    def n_clusters(self, odds_ratio: float, power: float) -> float:
        """Return the clusters that give this power, or the fewest possible if those give more."""
        if odds_ratio == 1:
            raise InputError("odds_ratio=1 is no effect, which no trial is large enough to detect.")
        effect = abs(np.log(odds_ratio))
        return _root(lambda count: self.power(effect, count) - power, self.fewest)

    def warn_if_rough(self, odds_ratio: float, n_clusters: float) -> None:
        """Warn of a design beyond those in which the formula holds."""
        effect = abs(np.log(odds_ratio))
        claimed, likely = self.power(effect, n_clusters), self.wald_power(effect, n_clusters)
        if claimed - likely > _TOLERANCE:
            enough = _root(lambda count: self.wald_power(effect, count) - claimed, n_clusters)
            warn(
                f"Whitehead's formula is for large trials. With {n_clusters:.0f} patients the "
                f"fit's test has a power of about {likely:.2f}, not {claimed:.2f}, for which it "
                f"needs about {np.ceil(enough):.0f}."
            )
        elif n_clusters < _FEW or n_clusters * self.shares.min() < _FEW_IN_ARM:
            warn(
                f"With under {_FEW} clusters, or under {_FEW_IN_ARM} in an arm, the power is only "
                f"rough, and this trial has {n_clusters:.1f}. Plan for more, or simulate it.",
                FewClustersWarning,
            )
        elif effect > np.log(_LARGE_RATIO) and likely < 0.99:
            warn(
                f"With an odds ratio beyond {_LARGE_RATIO} or its reciprocal, the power may be "
                "about 0.05 less than planned. Add a cluster to each arm."
            )


def _root(rising: Callable[[float], float], least: float) -> float:
    """Return the first value, from ``least`` up, at which a rising function reaches 0."""
    from scipy import optimize

    if rising(least) >= 0:
        return least
    most = least + 0.25
    while rising(most) < 0:
        least, most = most, 2 * most
    return float(optimize.brentq(rising, least, most))


def _check_question(odds_ratio: Any, power: Any, n_clusters: Any, alpha: Any) -> None:
    """Refuse anything but two of the three, each in its range."""
    three = {"odds_ratio": odds_ratio, "power": power, "n_clusters": n_clusters}
    if len(given := [name for name, value in three.items() if value is not None]) != 2:
        raise InputError(
            "Give two of odds_ratio, power and n_clusters, and leave out the one to solve for. "
            f"This call gives {', '.join(given) or 'none'}."
        )
    options.check_fraction("alpha", alpha)
    for name in ("odds_ratio", "n_clusters"):
        if name in given:
            _check_number(name, three[name], "over 0", lambda value: value > 0)
    if power is not None:
        options.check_fraction("power", power)
        if power <= alpha:
            raise InputError(f"power must be over alpha, {alpha:g}; it is {power!r}.")


def _check_number(argument: str, value: Any, words: str, holds: Callable[[Any], bool]) -> None:
    """Refuse anything but a finite number of which something holds."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(float(value)) and holds(value)):
        raise InputError(f"{argument} must be one number {words}; it is {value!r}.")


def _untied(probabilities: Any) -> float:
    """Return the share of a continuous outcome's information that is left by these ties."""
    if probabilities is None:
        return 1.0
    try:
        shares = np.asarray(probabilities, dtype=float)
    except (TypeError, ValueError):
        shares = np.array(np.nan)
    if shares.ndim != 1 or not (shares >= 0).all():
        raise InputError(
            "probabilities must be one list of shares, none missing or negative: that of each "
            "value of the outcome, in both arms together."
        )
    if abs(shares.sum() - 1) > 0.011:  # Published shares are rounded.
        raise InputError(
            f"probabilities must add up to 1, and add up to {shares.sum():g}. Divide counts by "
            "their total."
        )
    if np.count_nonzero(shares) < 2:
        raise InputError("probabilities puts every row at one value, so the arms cannot differ.")
    return float(1 - np.sum((shares / shares.sum()) ** 3))
