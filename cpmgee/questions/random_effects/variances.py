"""The effects' variances and correlation, the latent ICC, and each cluster's own effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.core.links import ERROR_VARIANCES
from cpmgee.fits.mixed import MixedFit
from cpmgee.formats.table import Table
from cpmgee.formats.text import level_words
from cpmgee.mixed.maximum import ZERO_SD
from cpmgee.mixed.panels import Layout
from cpmgee.mixed.posterior import effect_moments, root_entries
from cpmgee.mixed.quadrature import Rule


def rank(fit: MixedFit) -> int:
    """Return in how many directions the effects vary. Fewer than q is a fit on the boundary."""
    return int((np.linalg.svd(fit.root, compute_uv=False) > ZERO_SD).sum())


def boundary_notes(fit: MixedFit) -> list[str]:
    """Say what it means if a variance is 0, or the correlation is 1 or -1."""
    if rank(fit) == 0:
        return [
            "The random effects' variance is estimated at 0: rows of one cluster are no more alike "
            "than others, and the fit is that of independent rows."
        ]
    if rank(fit) < len(fit.root):
        return [
            f"The random intercept and slope have a correlation of {correlation(fit):.0f}, on the "
            "boundary: the data show only one way in which clusters differ. The fit is sound. Test "
            "the random slope with compare_lr_test."
        ]
    return []


def covariance(fit: MixedFit) -> pd.DataFrame:
    """Return the effects' covariance on the latent scale, in the user's units."""
    root = fit.effects.transform @ _root(fit)
    return pd.DataFrame(root @ root.T, fit.effects.names, fit.effects.names)


def correlation(fit: MixedFit) -> float:
    """Return that of the intercept and the slope; NaN if they do not vary."""
    intercept, slope = fit.effects.transform @ _root(fit)
    lengths = np.linalg.norm(intercept) * np.linalg.norm(slope)
    return float(np.clip(intercept @ slope / lengths, -1, 1)) if lengths else np.nan


def icc(fit: MixedFit) -> float:
    """Return the effects' share of the latent variance, over the fitted rows."""
    return float(_share(fit, np.square(_root(fit)).sum()))


def components(fit: MixedFit, alpha: float) -> Table:
    """Tabulate the variances and SDs, the correlation and the ICC, with their intervals."""
    critical, found = fit.covariance.critical_value(alpha), {}
    for name, row in zip(fit.effects.names, fit.effects.transform, strict=True):
        size = np.abs(row).max()  # The square of a very large or small unit would overflow.
        variance, se, lower, upper = _variance(fit, np.outer(row / size, row / size), critical)
        found[f"Var({name})"] = np.array([variance, se, lower, upper]) * size**2
        sd = np.sqrt(variance)
        found[f"SD({name})"] = np.array([sd, se / (2 * sd or 1), lower**0.5, upper**0.5]) * size
    notes = [
        f"The random effects' spread, with {level_words(alpha)}s, on the latent scale, on which "
        "the error has the link's own distribution."
    ]
    if len(fit.root) > 1:
        found[f"Corr({', '.join(fit.effects.names)})"] = _correlation(fit, critical)
        notes.append(
            f"The intercept is the effect where {fit.effects.names[1]} is 0. The ICC takes the "
            "effects' variance at its mean over the rows."
        )
    variance, se, lower, upper = _variance(fit, np.eye(len(fit.root)), critical)
    share, *ends = _share(fit, np.array([variance, lower, upper]))
    found["ICC"] = np.array([share, se * share * (1 - share) / (variance or 1), *ends])
    if np.isnan(share):
        notes.append("The cauchit's error has no variance, so there is no ICC.")
    table = Table(list(found.values()), list(found), ["estimate", "se", "ci_lower", "ci_upper"])
    table.footnotes = (*notes, *boundary_notes(fit))
    return table


def of_clusters(fit: MixedFit, layout: Layout, rule: Rule, labels: pd.Index) -> tuple[Table, Table]:
    """Return the posterior means of some clusters' effects, and their posterior SDs."""
    with np.errstate(all="ignore"):
        means, covariances = effect_moments(layout, fit.link, rule, fit.parameters)
    root = fit.effects.transform @ _root(fit)
    sd = np.sqrt(np.einsum("ab,ibc,ac->ia", root, covariances, root))
    tables = tuple(Table(one, labels, fit.effects.names) for one in (means @ root.T, sd))
    for table, what in zip(tables, ("mean", "standard deviation"), strict=True):
        table.footnotes = (
            f"The {what} of each cluster's effects given its rows, on the latent scale.",
        )
    return tables[0], tables[1]


def standardised(fit: MixedFit) -> list[Array]:
    """Return each effect's posterior means, over the SD that the model gives such a mean.

    The intercept is at the mean of the slope's covariate. A cluster whose rows say next to nothing
    of an effect is left out.
    """
    with np.errstate(all="ignore"):
        means, covariances = effect_moments(fit.layout, fit.link, fit.rule, fit.parameters)
    found = []
    for row in _root(fit):
        explained = row @ row - row @ covariances @ row
        informed = explained > 0.01 * (row @ row)
        found.append((means @ row)[informed] / np.sqrt(explained[informed]))
    return found


def _root(fit: MixedFit) -> Array:
    """Return Lambda, which is exactly 0 if the effects do not vary."""
    return fit.root if rank(fit) else np.zeros(fit.root.shape)


def _share(fit: MixedFit, variance: Array) -> Array:
    return variance / (variance + ERROR_VARIANCES.get(fit.link.name, np.nan))


def _standard_error(fit: MixedFit, gradient: Array) -> float:
    """Return that of a function of Lambda with this (q, q) gradient."""
    own, count = gradient[root_entries(len(gradient))], len(fit.slopes)
    return float(np.sqrt(own @ fit.covariance.whole[count:, count:] @ own))


def _variance(fit: MixedFit, weights: Array, critical: float) -> tuple[float, float, float, float]:
    """Return a weighted sum of the covariance's entries, its error and its limits.

    What the clusters show is the variance plus the noise in measuring their effects. The interval
    is on the log scale of that total, so that it can reach 0. The delta method's error vanishes at
    0, so the interval's is no less than that of the sample variance of so many clusters.
    """
    root = _root(fit)
    estimate, se = np.sum(weights @ root * root), _standard_error(fit, 2 * weights @ root)
    shown = weights @ (root @ root.T + fit.effects_noise)
    least, total = np.sqrt(2 * np.trace(shown @ shown) / len(fit.sample.clusters)), np.trace(shown)
    with np.errstate(over="ignore"):
        ends = estimate + total * np.expm1(np.array([-1, 1]) * critical * max(se, least) / total)
    return estimate, se if estimate else np.nan, max(ends[0], 0.0), ends[1]


def _correlation(fit: MixedFit, critical: float) -> Array:
    """Return the correlation, its error, and limits on Fisher's scale if it is not 1 or -1."""
    if rank(fit) < len(fit.root):
        return np.array([np.round(correlation(fit)), np.nan, *_reach(fit, critical)])
    # Fisher's z is the inverse hyperbolic sine of the covariance over the root's determinant.
    rows = fit.effects.transform / np.abs(fit.effects.transform).max(axis=1, keepdims=True)
    weights = np.outer(*rows) + np.outer(*rows[::-1])
    determinant = abs(np.linalg.det(rows) * np.diag(fit.root).prod())
    ratio = np.sum(weights @ fit.root * fit.root) / 2 / determinant
    gradient = weights @ fit.root / determinant - np.diag(ratio / np.diag(fit.root))
    z, se = np.arcsinh(ratio), _standard_error(fit, gradient) / np.hypot(1, ratio)
    return np.array(
        [np.tanh(z), se / np.cosh(z) ** 2, *np.tanh([z - critical * se, z + critical * se])]
    )


def _reach(fit: MixedFit, critical: float) -> tuple[float, float]:
    """Return the least and greatest correlation within ``critical`` errors of Lambda's estimate."""
    if not rank(fit):
        return np.nan, np.nan
    count, (turn, tilt) = len(fit.slopes), np.mgrid[0 : 2 * np.pi : 120j, 0 : np.pi : 60j]
    sphere = np.array([np.cos(turn) * np.sin(tilt), np.sin(turn) * np.sin(tilt), np.cos(tilt)])
    values, vectors = np.linalg.eigh(fit.covariance.whole[count:, count:])
    moves = critical * vectors * np.sqrt(np.abs(values)) @ sphere.reshape(3, -1)
    roots = np.tile(fit.root, (moves.shape[1], 1, 1))
    roots[(slice(None), *root_entries(2))] += moves.T
    rows = fit.effects.transform @ roots
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    found = np.append((rows[:, 0] * rows[:, 1]).sum(axis=1), np.round(correlation(fit)))
    return float(found.min()), float(found.max())
