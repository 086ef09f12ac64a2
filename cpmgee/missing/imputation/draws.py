"""One imputation: the visits' models under random weights, and a latent outcome in every cell.

What was seen only says in which range a latent outcome lies: a narrow one for a continuous value, a
wide one for a tied or censored value, and the whole line for a missed visit. Its `place` in that
range is the share of the range's probability that lies under it, given the earlier visits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cpmgee.arrays import Array
from cpmgee.core.links import LINKS, Link
from cpmgee.core.progress import progress_bar
from cpmgee.missing.imputation.models import Visit, VisitModel

#: A range that leaves less than this share of an error's variance is as good as a point.
_NEGLIGIBLE = 0.01
#: How often the latent outcomes in wide ranges are drawn, each given the rest, after a fit.
_SCANS = 8
_MOST_REFITS = 10


@dataclass(frozen=True)
class Imputation:
    """One draw of the T visits' models, and of the (N, T) latent outcomes, missing at random."""

    models: tuple[VisitModel, ...]
    latent: Array

    @cached_property
    def slopes(self) -> Array:
        """The baseline covariates' slopes at each visit, given the earlier ones, (T, p)."""
        return np.array([model.slopes for model in self.models])

    @cached_property
    def carry(self) -> Array:
        """The slopes of each visit on the earlier ones, (T, T)."""
        return np.array([model.carry for model in self.models])

    @cached_property
    def total_effects(self) -> Array:
        """How far each visit (row) moves when an error (column) moves by 1, (T, T)."""
        return np.linalg.inv(np.eye(len(self.models)) - self.carry)


@dataclass(frozen=True)
class Sampler:
    """All that an imputation needs of N patients at T visits.

    Attributes
    ----------
    link_name : str
    exog : (N, p)
        The baseline covariates, on the solver's scale.
    visits : tuple of Visit
    present : (N, T) bool
        The visits up to each patient's last outcome.
    wide : (N, T) bool
        Those of them whose range is wide enough to draw from.
    refits : int
        How often the models are fitted again to such draws.
    """

    link_name: str
    exog: Array
    visits: tuple[Visit, ...]
    present: Array
    wide: Array
    refits: int = 0

    @property
    def link(self) -> Link:
        """The link's functions."""
        return LINKS[self.link_name]

    @classmethod
    def of(cls, link_name: str, exog: Array, visits: Sequence[Visit], present: Array) -> Sampler:
        """Fit once with equal weights, to find a start and how much the ranges leave unknown."""
        link, tried = LINKS[link_name], []
        latent, unknown = np.zeros((2, *present.shape))
        for at, visit in enumerate(visits):
            model, visit = visit.fit_and_remember(link_name, exog, latent, np.ones(len(exog)))
            tried.append(visit)
            eta = exog @ model.slopes + latent @ model.carry
            lower, upper = _ranges(visit, model, len(exog)) - eta
            low, middle, high = (within(link, lower, upper, place) for place in (0.25, 0.5, 0.75))
            latent[:, at] = eta + middle
            if len(model.levels) > 1:
                whole = np.ptp(link.ppf(np.array([0.25, 0.75])))
                unknown[:, at] = present[:, at] * ((high - low) / whole) ** 2
        # Each refit leaves about this share of the bias that the middles of the ranges gave.
        followed = present[:, 1:]
        shares = (unknown[:, :-1] * followed).sum(axis=0) / np.maximum(followed.sum(axis=0), 1)
        share = np.clip(shares.max(initial=0.0), _NEGLIGIBLE / 2, 0.9)
        refits = min(int(np.log(_NEGLIGIBLE) / np.log(share)), _MOST_REFITS)
        return cls(link_name, exog, tuple(tried), present, unknown > _NEGLIGIBLE, refits)

    def draw(self, seed: int) -> Imputation:
        """Make one imputation. Its patients' weights are those of Rubin's Bayesian bootstrap."""
        rng = np.random.default_rng(seed)
        weights = rng.exponential(size=len(self.exog))
        places = np.where(self.present, 0.5, rng.random(self.present.shape))
        has_gaps = self.present.sum() > sum(len(visit.patients) for visit in self.visits)
        for _ in range(1 + self.refits):
            fitted, ranges = self._fit(weights, places)
            scans = _SCANS if has_gaps or self.refits else 1
            places = np.where(self.wide, self._redrawn(fitted, ranges, scans, rng), places)
        latent = np.zeros(places.shape)
        for at, model in enumerate(fitted.models):
            latent[:, at] = self._placed(model, latent, ranges[:, :, at], places[:, at])
        return replace(fitted, latent=latent)

    def _fit(self, weights: Array, places: Array) -> tuple[Imputation, Array]:
        """Fit each visit in turn. Also return the cells' lower and upper ends, (2, N, T)."""
        latent, ranges, models = np.zeros(places.shape), np.empty((2, *places.shape)), []
        for at, visit in enumerate(self.visits):
            models.append(model := visit.fit(self.link_name, self.exog, latent, weights))
            ranges[:, :, at] = _ranges(visit, model, len(latent))
            latent[:, at] = self._placed(model, latent, ranges[:, :, at], places[:, at])
        return Imputation(tuple(models), latent), ranges

    def _placed(self, model: VisitModel, latent: Array, ranges: Array, places: Array) -> Array:
        """Return one visit's latent outcomes, given the earlier ones."""
        eta = self.exog @ model.slopes + latent @ model.carry
        return eta + within(self.link, ranges[0] - eta, ranges[1] - eta, places)

    def _redrawn(self, fitted: Imputation, ranges: Array, scans: int, rng: Any) -> Array:
        """Draw each wide cell given its patient's other visits, and return the cells' places.

        The proposal is centred at the least-squares value. Under the probit it is the exact
        conditional. Otherwise it is logistic, whose tails are heavy enough for every link, and
        Metropolis and Hastings' rule makes it exact.
        """
        link, latent = self.link, fitted.latent.copy()
        proposal = link if self.link_name == "probit" else LINKS["logit"]
        to_errors = np.eye(len(self.visits)) - fitted.carry
        errors = latent @ to_errors.T - self.exog @ fitted.slopes.T
        cells = [(at, np.flatnonzero(wide)) for at, wide in enumerate(self.wide.T) if wide.any()]
        for at, rows in cells * scans:
            # How a rise in this cell moves the errors of the visits that the patient stayed for.
            moves, now = to_errors[at:, at] * self.present[rows, at:], errors[rows, at:]
            size = np.linalg.norm(moves, axis=1)
            old = (moves * now).sum(axis=1) / size
            lower, upper = old + size * (ranges[:, rows, at] - latent[rows, at])
            new = within(proposal, lower, upper, rng.random(len(rows)))
            step = (new - old) / size
            gain = (link.log_pdf(now + step[:, None] * moves) - link.log_pdf(now)).sum(axis=1)
            gain += proposal.log_pdf(old) - proposal.log_pdf(new)
            step = np.where(gain > -rng.exponential(size=len(rows)), step, 0.0)
            latent[rows, at] += step
            errors[rows, at:] += step[:, None] * moves
        under, over = link.cdf(ranges - (latent - errors))
        places = np.full(latent.shape, 0.5)
        return np.divide(link.cdf(errors) - under, over - under, out=places, where=over > under)


def within(link: Link, lower: Array, upper: Array, places: Any) -> Array:
    """Return the errors that have these shares of their ranges' probability under them."""
    under, over = link.cdf(lower), link.cdf(upper)
    return np.clip(
        link.ppf(np.clip(under + places * (over - under), 1e-300, 1 - 1e-16)), lower, upper
    )


def _ranges(visit: Visit, model: VisitModel, count: int) -> Array:
    """Return the lower and upper end of all the patients' latent outcomes at a visit, (2, N)."""
    ranges = np.repeat([[-np.inf], [np.inf]], count, axis=1)
    ranges[:, visit.patients] = visit.ranges(model)
    return ranges


def draw_all(
    sampler: Sampler, count: int, rng: Any, n_jobs: int | None, progress: bool | None
) -> list[Imputation]:
    """Make ``count`` imputations. Each has a seed of its own, whatever process runs it."""
    from joblib import Parallel, delayed, effective_n_jobs  # It is slow to import.

    seeds, found = np.random.default_rng(rng).integers(2**63, size=count), list[Imputation]()
    size = 4 * effective_n_jobs(n_jobs)
    with progress_bar(count, "imputations", progress) as bar, Parallel(n_jobs) as parallel:
        # Not every backend can hand results back one by one, so they run in rounds.
        for start in range(0, count, size):
            some = parallel(delayed(sampler.draw)(seed) for seed in seeds[start : start + size])
            found += some
            bar.update(len(some))
    return found
