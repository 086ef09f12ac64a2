"""The simulation design of Tian et al. (2023)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee import options
from cpmgee.arrays import Array
from cpmgee.core.arrowhead import recurrence
from cpmgee.core.links import LINKS
from cpmgee.exceptions import InputError, check_choice


def chi2_transform(latent: Array) -> Array:
    """Return the chi-squared(5) quantile of Phi(latent / 2), from the nearer tail."""
    latent = np.asarray(latent, dtype=float)
    # Past 70 the tail underflows; a straight continuation keeps the order.
    inside = np.clip(latent, -70, 70)
    tail, low = special.ndtr(-np.abs(inside) / 2), inside < 0
    values = np.empty(latent.shape)
    values[low] = special.gammaincinv(2.5, tail[low])
    values[~low] = special.gammainccinv(2.5, tail[~low])
    return 2 * values * np.maximum(np.abs(latent) / 70, 1.0) ** np.sign(latent)


def simulate(
    n_clusters: int = 1000,
    *,
    visits: int | tuple[int, int] = (2, 6),
    beta_x: float = 1.0,
    beta_t: float = 1.0,
    time_step: float = 0.2,
    correlation: float = 0.7,
    structure: str = "exchangeable",
    link: str = "logit",
    copula: str = "gaussian",
    transform: str | Callable[[Array], Array] = "chi2",
    rng: Any = None,
) -> pd.DataFrame:
    """Simulate ``y = transform(beta_x * x + beta_t * t + error)``.

    The defaults are the paper's primary setting.

    Parameters
    ----------
    n_clusters : int
        The number of clusters. Each has one standard normal ``x``.
    visits : int or (int, int)
        The visits of each cluster, or the fewest and most, between which it is uniform.
    beta_x, beta_t : float
        The slopes.
    time_step : float
        The time ``t`` from one visit to the next, from 0.
    correlation : float
        The copula's correlation, in [0, 1).
    structure : {"exchangeable", "ar1"}
        Whether that holds for all pairs of visits, or for neighbours.
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
        The errors have the distribution under which this link is right.
    copula : {"gaussian", "clayton"}
        The exchangeable Clayton copula has the Gaussian's Kendall's tau, but ties low
        outcomes together more than high ones.
    transform : {"chi2", "identity"} or callable
        "chi2" is the chi-squared(5) quantile of Phi(latent / 2).
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``visit`` (from 1), ``x``, ``t``, ``y``, and ``latent``, which is ``y`` before
        the transformation.
    """
    options.check_count("n_clusters", n_clusters, 1)
    fewest, most = visits if isinstance(visits, tuple | list) else (visits, visits)
    options.check_count("visits", fewest, 1)
    options.check_count("visits", most, fewest)
    if not 0 <= correlation < 1:
        raise InputError(f"correlation must be at least 0 and less than 1; it is {correlation!r}.")
    serial = check_choice("structure", structure, ("exchangeable", "ar1")) == "ar1"
    clayton = check_choice("copula", copula, ("gaussian", "clayton")) == "clayton"
    if serial and clayton:
        raise InputError(
            'The Clayton copula is exchangeable. Use copula="gaussian" for AR1 errors.'
        )
    named: dict[str, Any] = {"chi2": chi2_transform, "identity": np.copy}
    apply = transform if callable(transform) else named[check_choice("transform", transform, named)]

    rng = np.random.default_rng(rng)
    sizes, x = rng.integers(fewest, most + 1, n_clusters), rng.normal(size=n_clusters)
    shape = (n_clusters, most)
    if clayton and correlation > 0:
        tau = 2 / np.pi * np.arcsin(correlation)
        theta = 2 * tau / (1 - tau)
        ratio = rng.exponential(size=shape) / rng.gamma(1 / theta, size=(n_clusters, 1))
        uniform = (1 + ratio) ** (-1 / theta)
    elif serial:
        noise = rng.normal(size=shape)
        noise[:, 1:] *= np.sqrt(1 - correlation**2)
        factors = np.tile(np.append(np.full(most - 1, correlation), 0.0), n_clusters)
        uniform = special.ndtr(recurrence(noise.ravel(), factors[:-1]).reshape(shape))
    else:
        shared = np.sqrt(correlation) * rng.normal(size=(n_clusters, 1))
        uniform = special.ndtr(shared + np.sqrt(1 - correlation) * rng.normal(size=shape))
    cluster, visit = np.nonzero(np.arange(most) < sizes[:, None])
    t = np.round(visit * time_step, 12)
    uniform = np.clip(uniform[cluster, visit], 1e-16, 1 - 1e-16)
    latent = (
        beta_x * x[cluster] + beta_t * t + LINKS[check_choice("link", link, LINKS)].ppf(uniform)
    )
    data = pd.DataFrame({"id": cluster + 1, "visit": visit + 1, "x": x[cluster], "t": t})
    return data.assign(y=apply(latent), latent=latent)
