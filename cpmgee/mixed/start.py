"""Where a fit with random effects starts: the independence fit, or a fit to some clusters."""

from __future__ import annotations

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.core.likelihood import Point
from cpmgee.core.links import Link
from cpmgee.core.maximum import Guide
from cpmgee.core.sample import Sample, padded
from cpmgee.mixed.posterior import Parameters, root_entries

#: At the start the error has at least this share of the latent variance, and an effect this.
_LEAST_ERROR, _LEAST_EFFECT = 0.02, 0.03


def starting_values(sample: Sample, link: Link, effect_exog: Array, plain: Point) -> Parameters:
    """Share the independence fit's latent variance between the effects and the error.

    The latent scale is then stretched, so that the error alone is as wide as the link has it.
    """
    ends, rows = padded(plain.intercepts), sample.rows
    middle = (link.cdf(ends[rows.lower] - plain.eta) + link.cdf(ends[rows.upper] - plain.eta)) / 2
    scores = special.ndtri(np.clip(middle, 1e-6, 1 - 1e-6))
    scores = (scores - scores.mean()) / (scores.std() + 1e-12)
    matrix, by_cluster = moment_equations(sample, effect_exog)
    totals = sample.clusters.sum(effect_exog.T * scores[:, None])
    products = np.einsum("ia,kab,ib->k", totals, by_cluster, totals, optimize=True)
    *shares, error = np.linalg.lstsq(matrix, np.append(products, len(scores)), rcond=None)[0]
    values, vectors = np.linalg.eigh(np.tensordot(shares, by_cluster, 1))
    values, error = np.clip(values, _LEAST_EFFECT, 1.0), np.clip(error, _LEAST_ERROR, 1.0)
    width = np.diff(link.ppf(special.ndtr(np.array([-1.0, 1.0]))))[0] / 2
    root = np.linalg.cholesky((vectors * values) @ vectors.T / error) * width
    stretch = np.sqrt(1 + values.sum() / error)
    return Parameters.of(stretch * plain.intercepts, stretch * plain.slopes, root)


def carried_over(sample: Sample, link: Link, effect_exog: Array, coarse: Parameters) -> Parameters:
    """Take the slopes and Lambda of a fit to other rows, and give these their own empirical CDF."""
    few, (u, weights) = (
        slice(None, None, 1 + len(sample.rank) // 499),
        special.roots_hermitenorm(15),
    )
    sd = np.linalg.norm(coarse.root.T @ effect_exog[:, few], axis=0)
    latent = sample.rows[few].predictor(coarse.slopes)[:, None] + sd[:, None] * u
    tails = link.ppf(np.array([1, len(sample.rank) - 1]) / len(sample.rank))
    grid = np.linspace(latent.min() + tails[0], latent.max() + tails[1], 300)
    cdf = (link.cdf(grid[:, None, None] - latent) @ weights).mean(axis=1) / weights.sum()
    inside = (cdf > 1e-12) & (cdf < 1 - 1e-12)
    guide = Guide(link.ppf(cdf[inside]), grid[inside], coarse.slopes)
    return Parameters.of(guide.point(sample.rows, link).intercepts, coarse.slopes, coarse.root)


def moment_equations(sample: Sample, effect_exog: Array) -> tuple[Array, Array]:
    """Return the normal equations that fit products of a cluster's residuals by their covariance.

    The unknowns are the r entries of the effects' covariance, and then the error's variance. If
    the matrix is singular, the design cannot tell them apart. The second result, (r, q, q), marks
    the place of each entry.
    """
    effects = len(effect_exog)
    rows, columns = root_entries(effects)
    places = np.zeros((len(rows), effects, effects))
    places[np.arange(len(rows)), rows, columns] = places[np.arange(len(rows)), columns, rows] = 1.0
    squares = np.add.reduceat(effect_exog[:, None] * effect_exog, sample.clusters.starts[:-1], 2)
    each = np.einsum("kab,bci->kaci", places, squares)
    matrix = np.full((len(rows) + 1,) * 2, float(effect_exog.shape[1]))
    matrix[:-1, :-1] = np.einsum("kaci,lcai->kl", each, each)
    matrix[-1, :-1] = matrix[:-1, -1] = np.einsum("kaai->k", each)
    return matrix, places
