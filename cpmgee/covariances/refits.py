"""The jackknife and the bootstrap, which refit the whole estimator on sets of clusters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from cpmgee import estimators, limits, options
from cpmgee.arrays import Array
from cpmgee.core.maximum import Guide
from cpmgee.core.progress import progress_bar
from cpmgee.core.sample import Sample
from cpmgee.covariances.base import CovType
from cpmgee.covariances.forms import Covariance, Factored, Sandwich
from cpmgee.covariances.robust import Robust
from cpmgee.estimators.base import Estimate, Specification
from cpmgee.estimators.centring import moved, recentred, spread_centre
from cpmgee.exceptions import Caution, CPMGEEWarning, InputError, NoSolutionError

#: Refits sent to a worker at once, so that the sample is not sent with each.
_BATCH = 10


@dataclass(frozen=True, kw_only=True)
class Resampled(Factored):
    """The covariance of refits, which keeps the sandwich for what they do not hold."""

    sandwich: Sandwich

    def with_sampling(self, at_intercepts: Array, at_slopes: Array, by_cluster: Array) -> Array:
        """Add the covariates' part, and from the sandwich its covariance with the parameters'."""
        parts = at_intercepts, at_slopes
        added = self.sandwich.with_sampling(*parts, by_cluster) - self.sandwich.quadratic_form(
            *parts
        )
        return self.quadratic_form(*parts) + added


@dataclass(frozen=True, kw_only=True)
class LeftOut(Factored):
    """The covariance of refits without each cluster, which had these (N,) shares of the weight."""

    shares: Array

    def with_sampling(self, at_intercepts: Array, at_slopes: Array, by_cluster: Array) -> Array:
        """Leave each cluster out of the average too."""
        dropped = by_cluster / (1 - self.shares[:, None]) * np.sqrt(1 - 1 / len(by_cluster))
        moves = self.left @ np.vstack([at_intercepts, at_slopes]) - (dropped - dropped.mean(axis=0))
        return moves.T @ moves


class Refits(CovType):
    """The covariance of refits, with N - 1 degrees of freedom."""

    replicates: Array

    @property
    def failed(self) -> Array:
        """Whether each refit failed."""
        return np.isnan(self.replicates[:, 0])

    def deviations(self) -> Array:
        """Return the refits that did not fail, less their mean."""
        values = self.replicates[~self.failed]
        return values - values.mean(axis=0)

    def cautions(self, covariance: Covariance, bse: Array) -> Iterator[Caution]:
        """Warn of refits that failed."""
        if (failed := self.failed).any():
            yield Caution(
                f"{failed.sum():,} of {len(failed):,} refits failed (by separation, a lost "
                "category or no convergence) and were left out. The standard errors may be too "
                "small.",
                CPMGEEWarning,
            )

    @classmethod
    def refit(
        cls, estimate: Estimate, choices: Iterable[Array], count: int, **running: Any
    ) -> Refits:
        """Refit on each of ``count`` choices of clusters."""
        if not estimate.converged:
            raise InputError(
                f'The {cls.name} needs a fit that has converged. Fit with cov_type="robust" to see '
                "why this one has not."
            )
        centre = spread_centre(estimate.sample)
        values = _refit_all(recentred(estimate, centre), iter(choices), count, **running)
        return cls(moved(values, -centre))


class Jackknife(Refits):
    """Refits without each cluster in turn."""

    name = "jackknife"
    bias_power = -1.0

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse too many refits."""
        advice = 'Use cov_type="small_sample", which needs no refit.'
        clusters = len(sample.clusters)
        limits.JACKKNIFE_CLUSTERS.check(clusters, "The jackknife", advice)
        limits.REPLICATE_CELLS.check(clusters * len(sample.levels), "The jackknife", advice)

    @classmethod
    def prepare(cls, estimate: Estimate, group_labels: Any, **running: Any) -> Refits:
        """Refit, and refuse if any refit fails."""
        count = len(group_labels)
        choices = (np.delete(np.arange(count), left_out) for left_out in range(count))
        refits = cls.refit(estimate, choices, count, **running)
        if refits.failed.any():
            raise NoSolutionError(
                "The jackknife needs a fit without each cluster, and there is none without "
                f"cluster {group_labels[refits.failed.argmax()]}: a term separates the outcomes or "
                'loses a category. Merge rare categories, or use cov_type="small_sample".'
            )
        return refits

    def covariance(self, estimate: Estimate) -> Factored:
        """Allow for the clusters that the refits share."""
        sample, count = estimate.sample, len(self.replicates)
        moves, weights = self.deviations() * np.sqrt(1 - 1 / count), sample.weights
        shares = sample.clusters.sizes if weights is None else sample.clusters.sum(weights)
        return LeftOut(
            moves, moves, len(estimate.levels) - 1, count - 1, shares=shares / shares.sum()
        )

    def replicate_labels(self, group_labels: Any) -> Any:
        """Name each refit by the cluster left out."""
        return group_labels


class Bootstrap(Refits):
    """Refits on clusters drawn with replacement."""

    name = "bootstrap"

    @classmethod
    def check(cls, spec: Specification, sample: Sample) -> None:
        """Refuse it by name alone, since it needs a count and a seed."""
        raise InputError("For a bootstrap, fit as usual and call res.bootstrap(n, rng=seed).")

    def covariance(self, estimate: Estimate) -> Factored:
        """Take the refits' own covariance."""
        moves, df = (
            self.deviations() / np.sqrt((~self.failed).sum() - 1),
            len(estimate.sample.clusters) - 1,
        )
        sandwich = Robust().covariance(estimate)
        return Resampled(moves, moves, len(estimate.levels) - 1, df, sandwich=sandwich)

    @classmethod
    def draw(cls, estimate: Estimate, count: int, rng: Any, **running: Any) -> Refits:
        """Refit ``count`` times. All draws are made here, in one order, whatever runs them."""
        options.check_count("n", count, 2)
        advice = 'Ask for fewer replicates, or use cov_type="small_sample".'
        limits.REPLICATE_CELLS.check(count * len(estimate.sample.levels), "The bootstrap", advice)
        clusters, rng = len(estimate.sample.clusters), np.random.default_rng(rng)
        choices = (np.sort(rng.integers(clusters, size=clusters)) for _ in range(count))
        refits = cls.refit(estimate, choices, count, **running)
        if 2 * refits.failed.sum() >= count:
            raise NoSolutionError(
                f"{refits.failed.sum():,} of {count:,} bootstrap refits failed, by separation or "
                'a lost category. Merge rare categories, or use cov_type="small_sample".'
            )
        return refits


def bias_corrected(estimate: Estimate, known: CovType, labels: Any, **running: Any) -> Estimate:
    """Return the estimate with the jackknife's correction to its slopes.

    ``known`` is the fit's covariance type, which may already hold the refits.
    """
    if not isinstance(known, Jackknife):
        advice = "With so many the slopes have next to no bias."
        limits.JACKKNIFE_CLUSTERS.check(len(labels), "The bias correction", advice)
        known = Jackknife.prepare(
            estimate, labels, slopes_only=bool(estimate.slopes.size), **running
        )
    centre, count = spread_centre(estimate.sample), len(labels)
    slopes = moved(estimate.point.slopes, centre)
    refits = moved(known.replicates[:, known.replicates.shape[1] - len(slopes) :], centre)
    corrected = moved(count * slopes - (count - 1) * refits.mean(axis=0), -centre)
    return replace(estimate, corrected_slopes=corrected, saved_transformation=None)


def refitted_slopes(estimate: Estimate, choices: list[Array]) -> Array:
    """Return the slopes fitted to each choice of clusters, (count, p); NaN where a fit fails."""
    return _refit_all(estimate, iter(choices), len(choices), progress=False, slopes_only=True)


def _refit_all(
    estimate: Estimate,
    choices: Iterator[Array],
    count: int,
    n_jobs: Any = 1,
    progress: bool | None = None,
    slopes_only: bool = False,
) -> Array:
    """Return the intercepts and slopes of every refit, (count, J - 1 + p).

    With ``progress=None`` a bar appears only once the refits have taken a few seconds.
    """
    from joblib import Parallel, delayed, effective_n_jobs  # It is slow to import.

    z = np.empty(0) if slopes_only else estimate.transformation.intercepts
    spec, sample = estimate.spec.without_errors(), estimate.reported_sample
    batches = iter(lambda: list(islice(choices, _BATCH)), [])
    values = np.empty((count, len(z) + len(estimate.slopes)))
    guide = Guide.of(
        estimate.sample.rows, spec.link, estimate.point.intercepts, estimate.point.slopes
    )
    jobs = (delayed(_refit)(sample, spec, guide, batch, values.shape[1]) for batch in batches)
    with progress_bar(count, "refits", progress) as bar, Parallel(n_jobs) as parallel:
        done = 0  # Not every backend can hand results back one by one, so they run in rounds.
        while some := list(islice(jobs, effective_n_jobs(n_jobs) * (1 + count // 500))):
            found = np.vstack(parallel(some))
            values[done : done + len(found)] = found
            done += len(found)
            bar.update(len(found))

    # A refit that lacks the most extreme levels has infinite intercepts there. Each is replaced
    # by the step that, to first order, carries the tail's probability to zero.
    link, intercepts = spec.link, values[:, : len(z)]
    density = np.maximum(link.pdf(z), 1e-300)
    lacking = np.isnan(intercepts) & ~np.isnan(values).all(axis=1, keepdims=True)
    np.copyto(intercepts, z, where=lacking)  # A refit may lack a whole stratum.
    np.copyto(intercepts, z - link.cdf(z) / density, where=intercepts == -np.inf)
    np.copyto(intercepts, z + link.sf(z) / density, where=intercepts == np.inf)
    return values


def _refit(
    sample: Sample, spec: Specification, guide: Guide | None, batch: list[Array], width: int
) -> Array:
    """Refit on each choice of clusters, and read the intercepts at the whole sample's levels."""
    values = np.full((len(batch), width), np.nan)
    for target, chosen in zip(values, batch, strict=True):
        part = sample.resample(chosen)
        centre = part.exog[part.observed].mean(axis=0)
        part = replace(part, exog=part.exog - centre)
        if len(part.levels) < 2 or is_collinear(part):
            continue
        near = guide and replace(guide, intercepts=guide.intercepts - centre @ guide.slopes)
        with suppress(NoSolutionError):
            if (refit := estimators.solve(spec, part, near)).converged and width == part.n_slopes:
                target[:] = refit.slopes
            elif refit.converged:
                intercepts = refit.transformation.intercepts + centre @ refit.slopes[: len(centre)]
                target[:] = np.append(refit.levels.read_at(sample.levels, intercepts), refit.slopes)
    return values


def is_collinear(sample: Sample) -> bool:
    """Say whether a refit's rows have lost a direction of the design."""
    parts = (
        sample.within_strata(one) for one in (sample.exog, sample.scale_exog) if one is not None
    )
    squares = ((one.T * sample.observed) @ one / len(one) for one in parts)
    return any(np.linalg.eigvalsh(one).min(initial=1) < 1e-10 for one in squares)
