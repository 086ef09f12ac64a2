"""The simulation's targets, their true values from SciPy's distributions, and the oracle."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, stats

from cpmgee import CPMGEEResults

AT = pd.DataFrame({"x": [1.0], "t": [0.2]})
ERRORS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}


def outcome(latent: Any, transform: str = "chi2") -> Any:
    """Return the outcome for a latent value."""
    return stats.chi2.isf(stats.norm.sf(latent / 2), 5) if transform == "chi2" else latent


def latent_of(y: float, transform: str = "chi2") -> float:
    """Return the latent value for an outcome."""
    return 2 * stats.norm.ppf(stats.chi2.cdf(y, 5)) if transform == "chi2" else y


def true_mean(eta: float, link: str = "logit", transform: str = "chi2") -> float:
    """Return the mean outcome at a linear predictor."""
    return integrate.quad(
        lambda e: outcome(eta + e, transform) * ERRORS[link].pdf(e), -40, 40, points=[0]
    )[0]


def true_values(
    beta_t: float = 1.0, link: str = "logit", transform: str = "chi2", **_: Any
) -> dict[str, float]:
    """Return the slopes, and the mean, median and F(5) at `AT`."""
    eta = 1.0 + 0.2 * beta_t
    return {
        "x": 1.0,
        "t": beta_t,
        "mean": true_mean(eta, link, transform),
        "median": outcome(eta + ERRORS[link].median(), transform),
        "F(5)": ERRORS[link].cdf(latent_of(5, transform) - eta),
    }


def slopes(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Return the rows of the slope table."""
    return dict(res.summary_frame().iterrows())


def conditional(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Return the median and F(5) at `AT`."""
    return {"median": res.predict_quantile(AT).iloc[0], "F(5)": res.predict_cdf(AT, 5).iloc[0]}


def all_targets(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Return the estimates of everything in `true_values`."""
    return {**slopes(res), "mean": res.predict_mean(AT).iloc[0], **conditional(res)}


def oracle(data: pd.DataFrame) -> np.ndarray:
    """Return the slopes of an exchangeable linear GEE on the latent outcome.

    It gives what statsmodels' GEE gives, in a hundredth of the time.
    """
    values = np.column_stack([np.ones(len(data)), data[["x", "t", "latent"]]])
    cluster = data["id"].to_numpy() - 1
    sizes = np.bincount(cluster)
    totals = np.column_stack([np.bincount(cluster, column) for column in values.T])
    alpha = 0.0
    for _ in range(6):
        moments = values.T @ values - (totals.T * alpha / (1 + (sizes - 1) * alpha)) @ totals
        coefficients = np.linalg.solve(moments[:3, :3], moments[:3, 3])
        contrast = np.append(-coefficients, 1.0)
        own, summed = np.sum((values @ contrast) ** 2), np.sum((totals @ contrast) ** 2)
        alpha = (summed - own) / (sizes @ (sizes - 1) - 6) / (own / (len(data) - 3))
    return coefficients[1:]
