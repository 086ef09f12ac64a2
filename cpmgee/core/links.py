"""The five links: the error distribution F, and each row's likelihood under it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cpmgee.arrays import Array, allows_underflow
from cpmgee.exceptions import check_choice

_Function = Callable[[Array], Array]
_MAX_EXPONENT = 700.0


@dataclass(frozen=True)
class RowTerms:
    """Derivatives of log P, where P = F(upper - eta) - F(lower - eta). All arrays are (n,).

    Attributes
    ----------
    log_prob
    upper_score, lower_score
        g: the derivatives in the row's two intercepts.
    upper_info, lower_info, coupling
        The row's information about those intercepts is ``diag(upper_info, lower_info)`` plus
        ``coupling * [[1, -1], [-1, 1]]``. The coupling grows as the intercepts close in and
        would swamp the diagonal, so the three are kept apart.
    """

    log_prob: Array
    upper_score: Array
    lower_score: Array
    upper_info: Array
    lower_info: Array
    coupling: Array

    @property
    def residual(self) -> Array:
        """The score residual psi: the derivative of log P in the linear predictor."""
        return -(self.upper_score + self.lower_score)

    def __getitem__(self, rows: slice | Array) -> RowTerms:
        return type(self)(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Link:
    """An error distribution, by its functions of z = intercept - linear predictor.

    Attributes
    ----------
    name : str
    cdf, sf, ppf, log_cdf, log_sf, log_pdf : callable
        As in :mod:`scipy.stats`.
    pdf_slope : callable
        The derivative of ``log_pdf``.
    grid_step : float
        The spacing at which F is interpolated to about eight digits.
    concave : bool
        Whether the log-likelihood is, and so has only one maximum.
    """

    name: str
    cdf: _Function
    sf: _Function
    ppf: _Function
    log_cdf: _Function
    log_sf: _Function
    log_pdf: _Function
    pdf_slope: _Function
    grid_step: float
    concave: bool = True

    @allows_underflow
    def pdf(self, z: Array) -> Array:
        """Return the density, which is 0 at an infinite ``z``."""
        return np.exp(self.log_pdf(np.clip(z, -1e150, 1e150)))

    def log_prob(self, lower: Array, upper: Array) -> Array:
        """Return log(F(upper) - F(lower)), working from whichever tail is nearer."""
        high = lower > 0
        outer, inner = np.empty(high.shape), np.empty(high.shape)
        with np.errstate(all="ignore"):
            outer[high], inner[high] = self.log_sf(lower[high]), self.log_sf(upper[high])
            low = ~high
            outer[low], inner[low] = self.log_cdf(upper[low]), self.log_cdf(lower[low])
            return outer + np.log(-np.expm1(np.where(inner > -np.inf, inner - outer, -np.inf)))

    def terms(self, lower: Array, upper: Array, eta: Array) -> RowTerms:
        """Differentiate log P for rows with these intercepts and linear predictors."""
        lower, upper = lower - eta, upper - eta
        log_prob = self.log_prob(lower, upper)

        def end(z: Array) -> tuple[Array, Array]:
            finite = np.isfinite(z)
            z = np.where(finite, z, 0.0)
            ratio = np.where(finite, np.exp(self.log_pdf(z) - log_prob), 0.0)
            return ratio, self.pdf_slope(z)

        with np.errstate(all="ignore"):
            (above, upper_slope), (below, lower_slope) = end(upper), end(lower)
            residual = below - above
            own = -above * (residual + upper_slope), below * (residual + lower_slope)
            return RowTerms(log_prob, above, -below, *own, above * below)


class _Logit(Link):
    """The logit, whose P factorises and so needs no subtraction at all."""

    def terms(self, lower: Array, upper: Array, eta: Array) -> RowTerms:
        with np.errstate(all="ignore"):
            barrier = 1.0 / np.expm1(upper - lower)
            log_prob, tails, diagonal, product = np.zeros(1), [], [], 1.0 / (1.0 + barrier)
            for z in (eta - upper, lower - eta):
                if far := z.max(initial=0.0) > _MAX_EXPONENT / 4:
                    log_prob = log_prob - np.maximum(z - _MAX_EXPONENT, 0.0)
                    z = np.minimum(z, _MAX_EXPONENT)
                odds = np.exp(z)
                inside = 1.0 / (1.0 + odds)
                if far:  # Otherwise one logarithm serves all three factors.
                    log_prob = log_prob + np.log(inside)
                else:
                    product = product * inside
                tails.append(odds * inside)
                diagonal.append(tails[-1] * inside)
            log_prob = log_prob + np.log(product)
            scores = tails[0] + barrier, -(tails[1] + barrier)
            return RowTerms(log_prob, *scores, diagonal[0], diagonal[1], barrier * (1.0 + barrier))


def _exp(z: Array) -> Array:
    return np.exp(np.minimum(z, _MAX_EXPONENT))


@allows_underflow
def _logistic_cdf(z: Array) -> Array:
    return 1.0 / (1.0 + _exp(-z)) * (z > -_MAX_EXPONENT)


@allows_underflow
def _cauchy_cdf(z: Array) -> Array:
    return np.arctan2(1.0, -z) / np.pi


def _gumbel_log_cdf(z: Array) -> Array:
    return np.where(z < -40, z, np.log(-np.expm1(-_exp(z))))


def _symmetric(kind: type[Link], name: str, **parts: Any) -> Link:
    """Build a link whose upper tail mirrors its lower one."""
    cdf, log_cdf = parts["cdf"], parts["log_cdf"]
    return kind(name, sf=lambda z: cdf(-z), log_sf=lambda z: log_cdf(-z), **parts)


_CLOGLOG = Link(
    "cloglog",
    cdf=allows_underflow(lambda z: -np.expm1(-_exp(z))),
    sf=allows_underflow(lambda z: np.exp(-_exp(z))),
    ppf=lambda p: np.log(-np.log1p(-p)),
    log_cdf=_gumbel_log_cdf,
    log_sf=lambda z: -np.exp(z),
    log_pdf=lambda z: z - _exp(z),
    pdf_slope=lambda z: 1.0 - _exp(z),
    grid_step=0.1,
)

LINKS = {
    "logit": _symmetric(
        _Logit,
        "logit",
        cdf=_logistic_cdf,
        ppf=special.logit,
        log_cdf=special.log_expit,
        log_pdf=lambda z: -np.abs(z) - 2.0 * np.log(1.0 + np.exp(-np.abs(z))),
        pdf_slope=lambda z: -np.tanh(z / 2.0),
        grid_step=0.2,
    ),
    "probit": _symmetric(
        Link,
        "probit",
        cdf=special.ndtr,
        ppf=special.ndtri,
        log_cdf=special.log_ndtr,
        log_pdf=lambda z: -0.5 * (z * z + np.log(2.0 * np.pi)),
        pdf_slope=np.negative,
        grid_step=0.1,
    ),
    "cloglog": _CLOGLOG,
    "loglog": Link(
        "loglog",
        cdf=lambda z: _CLOGLOG.sf(-z),
        sf=lambda z: _CLOGLOG.cdf(-z),
        ppf=lambda p: -np.log(-np.log(p)),
        log_cdf=lambda z: _CLOGLOG.log_sf(-z),
        log_sf=lambda z: _CLOGLOG.log_cdf(-z),
        log_pdf=lambda z: _CLOGLOG.log_pdf(-z),
        pdf_slope=lambda z: -_CLOGLOG.pdf_slope(-z),
        grid_step=0.1,
    ),
    "cauchit": _symmetric(
        Link,
        "cauchit",
        cdf=_cauchy_cdf,
        ppf=lambda p: np.tan(np.pi * (p - 0.5)),
        log_cdf=lambda z: np.log(_cauchy_cdf(z)),
        log_pdf=lambda z: -np.log(np.pi * (1.0 + z * z)),
        pdf_slope=lambda z: -2.0 * z / (1.0 + z * z),
        grid_step=0.05,
        concave=False,
    ),
}
#: The variance of each link's error. The cauchit's has none.
ERROR_VARIANCES = {
    "logit": np.pi**2 / 3,
    "probit": 1.0,
    "cloglog": np.pi**2 / 6,
    "loglog": np.pi**2 / 6,
}


def read_link(name: Any, choices: Iterable[str] = LINKS) -> str:
    """Return the name of a link as a user gives it, which may be R's "logistic"."""
    return check_choice("link", "logit" if str(name) == "logistic" else name, choices)
