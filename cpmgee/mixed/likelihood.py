"""The likelihood with the effects integrated out: its value, its gradient and its information."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core import likelihood, threads
from cpmgee.core.arrowhead import Arrowhead
from cpmgee.core.links import Link, RowTerms
from cpmgee.mixed.information import Information, Lost
from cpmgee.mixed.panels import Layout, Panel
from cpmgee.mixed.posterior import Conditional, Parameters, Posterior, root_entries
from cpmgee.mixed.quadrature import Rule


@dataclass(frozen=True)
class Integrated:
    """The likelihood at some parameters. What is of a row is its mean over the cluster's posterior.

    Attributes
    ----------
    layout : Layout
    parameters : Parameters
    modes : (q, N)
    loglikes : (N,)
    scores : (2, rows)
        g, at each row's lower and upper intercept.
    root_scores : (r, N)
        The clusters' scores for Lambda.
    end_info : (2, 1 + q, rows)
        The ``lower_info`` and ``upper_info`` of `RowTerms`, alone and times each u.
    coupling : (rows,)
    root_info : (r, r)
        Lambda's block of A.
    lost : list of Lost
    """

    layout: Layout
    parameters: Parameters
    modes: Array
    loglikes: Array
    scores: Array
    root_scores: Array
    end_info: Array
    coupling: Array
    root_info: Array
    lost: list[Lost]

    @classmethod
    def at(
        cls, layout: Layout, link: Link, rule: Rule, parameters: Parameters, start: Array | None
    ) -> Integrated:
        """Integrate every cluster, looking for its mode from ``start``."""
        effects, count, size = layout.n_effects, layout.n_clusters, len(layout.rows)
        width = len(root_entries(effects)[0])
        modes = np.zeros((effects, count)) if start is None else start.copy()
        loglikes, root_scores = np.empty(count), np.empty((width, count))
        scores, end_info = np.empty((2, size)), np.empty((2, 1 + effects, size))
        coupling = np.empty(size)

        def of_panel(pair: tuple[Panel, Conditional]) -> tuple[Array, Lost]:
            panel, conditional = pair
            centres, scales = conditional.modes(modes[:, panel.members])
            modes[:, panel.members] = centres
            depth = 2 * len(conditional.eta) + width
            lost = Lost(
                np.empty((depth, min(depth, len(rule)), centres.shape[1])), len(rule) < depth
            )
            root_info = np.zeros((width, width))
            for run, posterior in conditional.posteriors(centres, scales, rule):
                means = _score_moments(posterior, lost.values[..., run], lost.is_root)
                panel.of(scores)[..., run] = means[:-width].reshape(2, len(conditional.eta), -1)
                root_scores[:, panel.members[run]] = means[-width:]
                loglikes[panel.members[run]] = posterior.loglike
                targets = panel.of(end_info)[..., run], panel.of(coupling)[..., run]
                root_info += _mean_information(posterior, *targets)
            return root_info, lost

        panels = Conditional.each(layout, link, parameters)
        parts, lost = zip(*threads.each(of_panel, panels), strict=True)
        found = scores, root_scores, end_info, coupling, sum(parts), list(lost)
        return cls(layout, parameters, modes, loglikes, *found)

    @cached_property
    def loglike(self) -> float:
        """The log-likelihood, which is NaN if a row's intercepts have crossed."""
        return float(self.loglikes.sum())

    @cached_property
    def gradient(self) -> Array:
        """The gradient in all the parameters."""
        rows = self.layout.rows
        by_slopes = -self.scores.sum(axis=0) @ rows.exog
        return np.concatenate([rows.scatter(*self.scores), by_slopes, self.root_scores.sum(axis=1)])

    def information(self) -> tuple[Information, bool]:
        """Return the information, and whether it took damping to make A positive."""
        rows, (lower, upper) = self.layout.rows, self.end_info
        terms = RowTerms(
            np.empty(0), self.scores[1], self.scores[0], upper[0], lower[0], self.coupling
        )
        block, damped = likelihood.intercept_block(rows, terms)
        width, both = rows.exog.shape[1], lower + upper
        border = np.empty((rows.n_levels - 1, width + len(self.root_info)), order="F")
        corner = np.empty((border.shape[1],) * 2)
        border[:, :width] = likelihood.border(rows, terms)
        corner[:width, :width] = (rows.exog.T * both[0]) @ rows.exog
        corner[width:, width:] = self.root_info
        entries = zip(*root_entries(self.layout.n_effects), strict=True)
        for place, (row, column) in enumerate(entries, width):
            z = self.layout.effect_exog[row]
            border[:, place] = -rows.scatter(lower[1 + column], upper[1 + column], z)
            corner[place, :width] = corner[:width, place] = (both[1 + column] * z) @ rows.exog
        complete = Arrowhead.symmetric(block, border, corner)
        if not np.isfinite(complete.slope_block).all():
            raise np.linalg.LinAlgError("the information overflowed")
        values, vectors = np.linalg.eigh(complete.slope_block)
        if values[0] <= 0:
            values = np.maximum(np.abs(values), 1e-6 * np.abs(values).max())
            complete, damped = replace(complete, slope_block=(vectors * values) @ vectors.T), True
        return Information(self.layout, complete, self.lost), damped


def _score_moments(posterior: Posterior, lost: Array, is_root: bool) -> Array:
    """Return the scores' posterior means, (d, c), and put their covariance or its root in place."""
    scores = posterior.scores()
    means = np.einsum("akc,kc->ac", scores, posterior.weights)
    scores -= means[:, None]
    if is_root:
        np.multiply(scores, np.sqrt(posterior.weights), out=lost)
    else:
        by_cluster = np.ascontiguousarray(scores.transpose(2, 0, 1))
        weighted = by_cluster * np.ascontiguousarray(posterior.weights.T)[:, None]
        lost[:] = (weighted @ by_cluster.swapaxes(1, 2)).transpose(1, 2, 0)
    return means


def _mean_information(posterior: Posterior, end_info: Array, coupling: Array) -> Array:
    """Put the rows' parts of A in place, and return Lambda's block of it."""
    terms, weights, u = posterior.terms, posterior.weights, posterior.u
    moments = np.concatenate([weights[None], weights * u])
    for target, info in zip(end_info, (terms.lower_info, terms.upper_info), strict=True):
        target[:] = np.einsum("akc,kmc->amc", moments, info)
    if terms.coupling.ndim == 2:  # The logit's is the same at every node.
        coupling[:] = terms.coupling
    else:
        coupling[:] = np.einsum("kc,kmc->mc", weights, terms.coupling)
    rows, columns = root_entries(len(u))
    z = posterior.effect_exog
    by_z = np.einsum("amc,kmc->akc", z[rows] * z[columns], terms.lower_info + terms.upper_info)
    by_u = moments[1:][rows] * u[columns]
    sums = by_z.reshape(len(rows), -1) @ by_u.reshape(len(rows), -1).T
    return sums[np.add.outer(rows, rows), np.add.outer(columns, columns)]
