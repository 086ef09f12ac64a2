"""What a reader must know before trusting a fit: its warnings, and the notes in its summary."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cpmgee.arrays import BLOCK, Array, take
from cpmgee.covariances.base import FEWER_TERMS
from cpmgee.covariances.effective_df import largest_leverage, slope_directions
from cpmgee.design.covariates import Covariates
from cpmgee.design.formula import split_sides
from cpmgee.design.schedule import Visits
from cpmgee.estimators.base import Estimate
from cpmgee.exceptions import Caution, CPMGEEWarning, FewClustersWarning, SeparationWarning, quoted
from cpmgee.fits.gee import Fit
from cpmgee.fits.single import SingleFit, once_a_fit
from cpmgee.inference.few_clusters import REMEDY, SAFE_LEVERAGE
from cpmgee.questions.checks import dropout
from cpmgee.questions.predictions.tails import thin_tails
from cpmgee.questions.slopes.effects import at_origin, spread_note

#: The standard error of log sigma, between 0 and the data, at which the slopes' intervals suffer.
_NOISY_ORIGIN = 0.2
#: The slopes' relative bias, as a multiple of the strata per row. It is from the simulations.
_STRATUM_BIAS = 1.2
#: A slope rests on one cluster when that holds this share of its column's own variation.
_DOMINANT = 0.75


@once_a_fit
def cautions(fit: Fit) -> Iterator[Caution]:
    """Yield everything that needs saying about a fit."""
    yield from _convergence(fit)
    yield from _few_clusters(fit)
    yield from _weights(fit.estimate, fit.design.mean_weight)
    if fit.estimate.spec.cov_struct.correlated:
        yield from _correlation(fit.estimate)
    yield from _scale(fit)
    yield from _strata(fit)
    yield from (Caution(tail.text) for tail in thin_tails(fit))
    yield from outdated(fit)
    finite = ~fit.is_separated(fit.covariates.transform)  # Separation has its own warning.
    yield from fit.cov_type.cautions(fit.covariance, fit.coefficients.errors.se[finite])
    if fit.estimate.corrected_slopes is not None:
        yield Caution("The slopes have the jackknife's correction for bias, and keep their errors.")
    yield from map(Caution, fit.design.notes)


def separated_terms(fit: SingleFit) -> list[str]:
    """Return the terms that have an infinite slope."""
    separated = fit.is_separated(fit.covariates.transform)
    return [name for name, at in fit.covariates.terms.items() if separated[at].any()]


def separation(fit: SingleFit, also: str = "") -> Caution:
    """Return the warning that names those terms."""
    terms = separated_terms(fit)
    return Caution(
        f"Separation: {quoted(terms)} can order some outcomes perfectly, so no finite slope fits "
        "best, and the one shown has no standard error. Merge sparse categories or remove the "
        f"term.{also}",
        SeparationWarning,
    )


def _convergence(fit: Fit) -> Iterator[Caution]:
    estimate = fit.estimate
    skipped = estimate.spec.cov_struct.correlated and not estimate.estimator.uses_correlation
    also = " The working correlation was not applied." if skipped else ""
    if estimate.separation_direction is not None:
        yield separation(fit, also)
    elif not estimate.converged:
        yield Caution(
            f"The fit did not converge in {len(estimate.steps)} steps, and its results are not "
            "reliable. Raise maxiter, use fewer terms, or try "
            f"{estimate.estimator.fallback}.{also}",
            ConvergenceWarning,
        )


def _few_clusters(fit: Fit) -> Iterator[Caution]:
    """Yield the cautions about the slopes' own intervals."""
    sample, covariates = fit.estimate.sample, fit.covariates
    count, slopes = len(sample.clusters), len(covariates.slope_names)
    if not (fit.cov_type.compares_clusters and slopes and largest_leverage(sample) > SAFE_LEVERAGE):
        return
    if count <= slopes:
        yield Caution(
            f"{count} clusters cannot support {slopes} slopes: their covariance is singular, and "
            f'the standard errors are too small. {FEWER_TERMS} Then use cov_type="small_sample".',
            FewClustersWarning,
        )
    elif fit.few_clusters:
        found = fit.few_clusters.shortest(slope_directions(covariates.transform), covariates.terms)
        short = sorted((coverage, name, df) for name, (coverage, df) in found.items())
        for own, category in _by_use(covariates, short):
            terms = ", ".join(f"{name!r} ({df:.1f})" for _, name, df in own[:8])
            if len(own) > 8:
                terms += f" and {len(own) - 8} more"
            yield Caution(
                f"Few clusters inform these terms, whose effective degrees of freedom are in "
                f"brackets: {terms}. Their 95% intervals may cover only {own[0][0]:.0%}. {REMEDY}",
                category,
            )
    shares, holders = _largest_shares(fit)
    resting = [
        (covariates.slope_names[slope], term, fit.design.group_labels[holders[slope]])
        for term, own in covariates.terms.items()
        for slope in own[shares[own] > _DOMINANT]
    ]
    for own, category in _by_use(covariates, resting):
        yield Caution(
            f"Nearly all that is known about {quoted(one[0] for one in own)} comes from one "
            f"cluster ({own[0][2]}, for the first). Robust errors compare clusters, so they may be "
            "far too small there.",
            category,
        )


def _largest_shares(fit: Fit) -> tuple[Array, Array]:
    """Return the most that a cluster holds of each slope's own variation, and which cluster."""
    sample, directions = fit.estimate.sample, fit.covariates.scaling.partial_directions()
    exog = sample.within_strata(fit.covariates.exog)
    squares = np.empty((len(sample.clusters), len(directions)))
    for block in sample.clusters.split(BLOCK // len(directions)):
        own = exog[block.span] @ directions
        squares[block.run] = block.clusters.sum(own**2 * sample.observed[block.span, None])
    return squares.max(axis=0) / np.maximum(squares.sum(axis=0), 1e-300), squares.argmax(axis=0)


def _by_use(covariates: Covariates, found: list[Any]) -> Iterator[tuple[list[Any], Any]]:
    """Split records, whose second field is a term, into those to warn of and those only to note.

    Nobody reports a curve's coefficients. What is asked of the curve has its own warning.
    """
    for curved, category in ((False, FewClustersWarning), (True, None)):
        if own := [one for one in found if (one[1] in covariates.curved_terms) == curved]:
            yield own, category


def _weights(estimate: Estimate, mean_weight: float) -> Iterator[Caution]:
    weights, clusters = estimate.sample.weights, estimate.units
    if weights is None:
        return
    whole = np.allclose(weights * mean_weight, np.rint(weights * mean_weight), 1e-12)
    text = "Standard errors treat the weights as known."
    if whole and mean_weight > 1:
        text += " If they count identical rows, pass them as freq_weights= instead."
    yield Caution(text)
    varying = not np.allclose(weights, weights[clusters.starts[clusters.index]], rtol=1e-9)
    gone = estimate.sample.observed.all() and np.ptp(clusters.sizes)
    if estimate.estimator.uses_correlation and varying and gone:
        yield Caution(
            "The weights vary within clusters of unequal size, and no row has weight 0. If they "
            "are dropout weights, the slopes are biased: a working correlation needs every "
            "planned visit. Keep the missed ones as rows of weight 0, as dropout_weights does, or "
            "use Independence().",
            CPMGEEWarning,
        )


def _correlation(estimate: Estimate) -> Iterator[Caution]:
    if estimate.units.sizes.max() == 1:
        yield Caution(
            "Every cluster has one row, so the working correlation does nothing. Is groups= right?",
            CPMGEEWarning,
        )
    elif not estimate.estimator.uses_correlation:
        if estimate.converged:
            yield Caution("With no slopes, the working correlation does nothing.")
    elif estimate.weakened:
        yield Caution(
            "The equations had no solution at the estimated working correlation, so a weaker one "
            "was used."
        )
    else:
        yield from estimate.spec.cov_struct.cautions(estimate.alpha, estimate.units)
        yield from estimate.estimator.cautions(estimate)


def _scale(fit: Fit) -> Iterator[Caution]:
    if (scale := fit.estimate.sample.scale_exog) is None:
        return
    yield Caution(
        f"The rows named 'scale:' are log ratios of spread. {spread_note(fit)} The other "
        f"slopes are on the latent scale {at_origin(fit.covariates)}. Their tests are made at the "
        "mean spread, so that they do not depend on that origin."
    )
    # Those slopes swell with sigma at the data, and so does their error with that one's.
    centre = scale.mean(axis=0)
    noise = fit.covariance.slope_errors(np.append(0 * fit.slopes[: -len(centre)], centre)[None])[0]
    outside = (centre @ centre) > 2 * (np.square(scale - centre).sum(axis=1)).max()
    if outside and noise > _NOISY_ORIGIN and fit.covariates.n_location:
        yield Caution(
            f"0 lies far outside the data of {quoted(fit.covariates.scale_variables)}, so "
            "the slopes are an extrapolation, and their intervals are unreliable. Centre the "
            "covariates in scale=, as in I(age - 50). Tests and predictions are not affected.",
            CPMGEEWarning,
        )


def _strata(fit: Fit) -> Iterator[Caution]:
    estimate, stratum = fit.estimate, fit.estimate.sample.stratum
    if stratum is None:
        return
    counts, units = np.bincount(stratum, estimate.sample.observed), estimate.units
    bias, errors = _STRATUM_BIAS * (len(counts) - 1) / counts.sum(), fit.coefficients.errors.se
    if (bias * np.abs(fit.covariates.transform @ fit.slopes) > errors / 2).any():
        yield Caution(
            f"The strata have only {counts.mean():.0f} rows on average, and each has its own "
            f"intercepts. That makes the slopes about {bias:.0%} too large, which their intervals "
            "do not allow for. Merge strata, or put the variable in the formula instead.",
            CPMGEEWarning,
        )
    spanned = (stratum != stratum[units.starts[units.index]]).any()
    if spanned and _strata_lose_patients(fit):
        yield Caution(
            "The strata are visits, and leaving depends on the last outcome. Each stratum's "
            "intercepts come from its own rows, so the later ones' means, quantiles and "
            "probabilities describe only those who stayed. Use impute_visits() or "
            "dropout_weights().",
            CPMGEEWarning,
        )
    elif spanned and estimate.estimator.uses_correlation and np.ptp(units.sizes):
        yield Caution(
            "Clusters span strata, and each stratum's intercepts come from its own rows. So if "
            "dropout depends on the outcome, a stratum's means and quantiles describe only those "
            "who reached it, unless the fit has dropout weights."
        )


def _strata_lose_patients(fit: Fit) -> bool:
    visits = Visits.of(fit.design, fit.sample)
    timed = visits and visits.tells_time(pd.Series(take(fit.sample.stratum, visits.rows)))
    return bool(timed and any(dropout.cautions(fit)))


def outdated(fit: Fit) -> Iterator[Caution]:
    """Warn of the numbers of a format 1 file that a refit would correct."""
    estimate, formula = fit.estimate, fit.covariates.formula
    spec, clusters, wrong = estimate.spec, estimate.units, []
    left = split_sides(formula.text)[0] if formula.text else formula.outcome
    if left.strip("()") != formula.outcome.strip("()"):
        yield Caution(
            f"This fit was first saved in format 1, and is of {formula.outcome!r} alone, not of "
            f"{left!r} as its formula says. Fit it again from the data.",
            CPMGEEWarning,
        )
    if spec.weight_intercepts or not estimate.estimator.uses_correlation:
        return
    if clusters.count_gaps_under(spec.cov_struct.least_gap):
        wrong.append("its slopes, since rows very close in time may swamp them")
    if estimate.estimator.intercept_sample(estimate) is not None:
        wrong.append(
            "its means, quantiles and probabilities, since its intercepts ignore the working "
            "correlation and so are biased under dropout"
        )
    if wrong:
        yield Caution(
            "This fit was first saved in format 1, and keeps the numbers that it had then. A refit "
            f"would correct {'; and '.join(wrong)}. Call res.model.fit() with the options that it "
            "was given before, and save the result.",
            CPMGEEWarning,
        )
