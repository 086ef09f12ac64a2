"""The linear mixed model for repeated measures (MMRM), as a yardstick for the simulations.

It has an unstructured covariance and every covariate by visit, and is fitted by restricted maximum
likelihood with the EM algorithm.
"""

from __future__ import annotations

import numpy as np
from scipy import stats


def fit(outcomes: np.ndarray, exog: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (T, p) slopes and their (T, p, T, p) covariance.

    ``outcomes`` is (N, T), with NaN at missed visits. ``exog`` is (N, p), with its constant.
    """
    some = ~np.isnan(outcomes).all(axis=1)
    outcomes, exog = outcomes[some], exog[some]
    (count, visits), width = outcomes.shape, exog.shape[1]
    patterns, kind = np.unique(~np.isnan(outcomes), axis=0, return_inverse=True)
    members = np.eye(len(patterns))[kind.ravel()]
    filled = np.nan_to_num(outcomes)
    xx, yx, yy = (
        np.einsum("ik,ia,ib->kab", members, left, right, optimize=True)
        for left, right in ((exog, exog), (filled, exog), (filled, filled))
    )
    both = patterns[:, :, None] & patterns[:, None]
    sigma = np.diag(np.nanvar(outcomes, axis=0))
    for _ in range(20_000):
        # Each pattern's inverse covariance, with zeros at the visits that it lacks.
        inverse = np.linalg.inv(np.where(both, sigma, np.eye(visits))) * both
        information = np.einsum("kst,kab->satb", inverse, xx).reshape(visits * width, -1)
        covariance = np.linalg.inv(information).reshape(visits, width, visits, width)
        slopes = np.einsum("satb,tb->sa", covariance, (inverse @ yx).sum(axis=0))
        cross = yx @ slopes.T
        squares = yy - cross - cross.transpose(0, 2, 1) + slopes @ xx @ slopes.T
        squares += np.einsum("satb,kab->kst", covariance, xx)
        excess = inverse @ squares @ inverse - members.sum(axis=0)[:, None, None] * inverse
        step = sigma @ excess.sum(axis=0) @ sigma / count
        sigma = sigma + (step + step.T) / 2
        if np.abs(step).max() < 1e-8 * np.abs(sigma).max():
            return slopes, covariance
    raise np.linalg.LinAlgError("the covariance did not settle")


def at_last_visit(outcomes: np.ndarray, exog: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the estimate, error and 95% limits of (m, p) combinations of that visit's slopes.

    The degrees of freedom are those of the patients seen there.
    """
    slopes, covariance = fit(outcomes, exog)
    estimate = rows @ slopes[-1]
    se = np.sqrt(np.einsum("ma,ab,mb->m", rows, covariance[-1, :, -1], rows))
    margin = se * stats.t.ppf(0.975, (~np.isnan(outcomes[:, -1])).sum() - exog.shape[1])
    return np.column_stack([estimate, se, estimate - margin, estimate + margin])
