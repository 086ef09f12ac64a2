"""The jackknife and the bootstrap, which refit the whole estimator on sets of clusters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from cpmgee import limits
from cpmgee.arrays import Array
from cpmgee.core.sample import Sample, padded
from cpmgee.estimators.estimate import Estimate, Estimator, estimate
from cpmgee.exceptions import NoSolutionError
from cpmgee.inference.covariance import Covariance, Product

#: Refits sent to a worker at once, so that the sample is not sent with each.
_BATCH = 10


@dataclass(frozen=True)
class Replicates:
    """The intercepts and slopes of r refits, (r, J - 1 + p); a failed refit is all NaN."""

    kind: str
    values: Array

    @property
    def failed(self) -> Array:
        """Whether each refit failed."""
        return np.isnan(self.values[:, 0])

    def covariance(self, fit: Estimate) -> Covariance:
        """Return the replicates' covariance, with N - 1 degrees of freedom."""
        values = self.values[~self.failed]
        count = len(values)
        scale = (count - 1) / count if self.kind == "jackknife" else 1 / (count - 1)
        deviations = (values - values.mean(axis=0)) * np.sqrt(scale)
        return Product(deviations, deviations, len(fit.intercepts), len(fit.sample.clusters) - 1)


def jackknife(fit: Estimate) -> Replicates:
    """Refit without each cluster in turn."""
    count = len(fit.sample.clusters)
    choices = (np.delete(np.arange(count), left_out) for left_out in range(count))
    return Replicates("jackknife", _refit_all(fit, choices, count, n_jobs=1, progress=False))


def bootstrap(
    fit: Estimate, count: int, rng: np.random.Generator, n_jobs: int | None, progress: bool
) -> Replicates:
    """Refit on clusters drawn with replacement. All draws are made here, in one order."""
    advice = 'Ask for fewer replicates, or use cov_type="bias_reduced".'
    limits.REPLICATE_CELLS.check(count * len(fit.sample.levels), "The bootstrap", advice)
    clusters = len(fit.sample.clusters)
    choices = (np.sort(rng.integers(clusters, size=clusters)) for _ in range(count))
    return Replicates("bootstrap", _refit_all(fit, choices, count, n_jobs, progress))


def _refit_all(
    fit: Estimate, choices: Iterable[Array], count: int, n_jobs: int | None, progress: bool
) -> Array:
    choices = iter(choices)
    batches = iter(lambda: list(islice(choices, _BATCH)), [])
    values = np.empty((count, len(fit.intercepts) + len(fit.slopes)))
    jobs = (delayed(_refit)(fit.sample, fit.estimator, batch, values.shape[1]) for batch in batches)
    with tqdm(total=count, desc="refits", disable=not progress) as bar:
        for number, batch in enumerate(Parallel(n_jobs=n_jobs, return_as="generator")(jobs)):
            values[number * _BATCH : (number + 1) * _BATCH] = batch
            bar.update(len(batch))

    # A refit that lacks the most extreme levels has infinite intercepts there. Each is replaced
    # by the step that, to first order, carries the tail's probability to zero.
    link, z, intercepts = fit.link, fit.intercepts, values[:, : len(fit.intercepts)]
    density = np.maximum(link.pdf(z), 1e-300)
    np.copyto(intercepts, z - link.cdf(z) / density, where=intercepts == -np.inf)
    np.copyto(intercepts, z + link.sf(z) / density, where=intercepts == np.inf)
    return values


def _refit(sample: Sample, estimator: Estimator, batch: list[Array], width: int) -> Array:
    """Refit on each choice of clusters, and read the intercepts at the whole sample's levels."""
    values = np.full((len(batch), width), np.nan)
    for target, chosen in zip(values, batch, strict=True):
        part = sample.resample(chosen)
        centre = part.exog[part.observed].mean(axis=0)
        part = replace(part, exog=part.exog - centre)
        spread = part.exog[part.observed].T @ part.exog[part.observed] / len(part.exog)
        if len(part.levels) < 2 or np.linalg.eigvalsh(spread).min(initial=1) < 1e-10:
            continue
        try:
            refit = estimate(part, estimator)
        except NoSolutionError:
            continue
        if refit.converged:
            under = np.searchsorted(refit.sample.levels.last, sample.levels.last[:-1], "right")
            target[:] = np.append(
                padded(refit.intercepts + centre @ refit.slopes)[under], refit.slopes
            )
    return values
