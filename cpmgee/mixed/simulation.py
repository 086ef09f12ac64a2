"""New outcomes from a model with random effects, and a test of the effects' shape against them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from cpmgee.arrays import Array
from cpmgee.core.links import Link
from cpmgee.core.sample import Sample
from cpmgee.mixed.likelihood import Integrated
from cpmgee.mixed.panels import Layout
from cpmgee.mixed.posterior import Parameters, each_posterior
from cpmgee.mixed.quadrature import Rule

#: The Hermite polynomials whose means are a standardised effect's skewness and excess kurtosis.
_DEGREES = (3, 4)


def draw_levels(
    link: Link,
    at: Parameters,
    eta: Array,
    effect_exog: Array,
    cluster: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw effects for each cluster and an error for each row, and return the rows' levels."""
    effects = rng.normal(size=(cluster.max(initial=0) + 1, at.n_effects)) @ at.root.T
    errors = link.ppf(rng.random(len(eta)).clip(1e-17))
    return np.searchsorted(at.intercepts, eta + (effect_exog.T * effects[cluster]).sum(1) + errors)


def shape_scores(
    sample: Sample,
    effect_exog: Array,
    link: Link,
    rule: Rule,
    at: Parameters,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the scores for each effect's skewness and kurtosis, (2 q,), and ``draws`` of them.

    The draws, (draws, 2 q), are from the fitted model. None is refitted: each is moved by what a
    refit would do to it, to first order.
    """
    layout = Layout.of(sample.rows, sample.clusters, effect_exog)
    fitted = Integrated.at(layout, link, rule, at, None)
    totals, by_parameters = _polynomial_means(layout, link, rule, at, fitted.modes, True)
    refit = fitted.information()[0].solve(by_parameters, 1e-8).values
    eta, found = sample.rows.predictor(at.slopes), np.empty((draws, len(totals)))
    for draw in found:
        level = draw_levels(link, at, eta, effect_exog, sample.clusters.index, rng)
        rows = replace(sample.rows, lower=level, upper=level + 1)
        layout = Layout.of(rows, sample.clusters, effect_exog)
        drawn = Integrated.at(layout, link, rule, at, None)
        draw[:] = _polynomial_means(layout, link, rule, at, drawn.modes, False)[0]
        draw += refit @ drawn.gradient
    return totals + refit @ fitted.gradient, found


def _polynomial_means(
    layout: Layout, link: Link, rule: Rule, at: Parameters, modes: Array, differentiate: bool
) -> tuple[Array, Array]:
    """Return the sums over clusters of the polynomials' posterior means, and their gradients."""
    axes = at.root / np.linalg.norm(at.root, axis=1, keepdims=True)
    count = len(_DEGREES) * at.n_effects
    totals, gradients = np.zeros(count), np.zeros((count, len(at.vector)))
    for panel, run, posterior in each_posterior(layout, link, rule, at, modes):
        effects = np.tensordot(axes, posterior.u, 1)
        values = np.array([special.eval_hermitenorm(k, v) for v in effects for k in _DEGREES])
        means = np.einsum("akc,kc->ac", values, posterior.weights)
        totals += means.sum(axis=1)
        if differentiate:
            centred = ((values - means[:, None]) * posterior.weights).swapaxes(1, 2)
            scores = layout.score_matrix(panel, run, posterior.scores())
            gradients += centred.reshape(count, -1) @ scores
    return totals, gradients
