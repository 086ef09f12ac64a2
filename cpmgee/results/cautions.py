"""What a reader must know before trusting a fit: its warnings, and the notes in its summary."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cpmgee.exceptions import Caution, CPMGEEWarning, FewClustersWarning, SeparationWarning, quoted
from cpmgee.results.estimates import Estimates

#: With fewer clusters than this, plain robust intervals are too narrow.
FEW_CLUSTERS = 50
#: A slope rests on one cluster when that holds this share of its column's own variation.
_DOMINANT = 0.75


def cautions(res: Estimates) -> list[Caution]:
    """Return everything that needs saying about a fit."""
    found = [
        *_convergence(res),
        *_clusters(res),
        *_weights(res),
        *_correlation(res),
        *res._cov_type.cautions(res._covariance, res.bse.to_numpy()),
    ]
    return found + [Caution(note) for note in res._design.notes]


def _convergence(res: Estimates) -> Iterator[Caution]:
    fit = res._fit
    skipped = fit.spec.cov_struct.correlated and not fit.estimator.uses_correlation
    also = " The working correlation was not applied." if skipped else ""
    if fit.separation_direction is not None:
        terms = [
            name
            for name, slopes in res._design.covariates.terms.items()
            if res._separated[slopes].any()
        ]
        yield Caution(
            f"Separation: {quoted(terms)} can order some outcomes perfectly, so no finite slope "
            "fits best, and the one shown has no standard error. Merge sparse categories or "
            f"remove the term.{also}",
            SeparationWarning,
        )
    elif not fit.converged:
        yield Caution(
            f"The fit did not converge in {len(fit.steps)} steps, and its results are not "
            f"reliable. Raise maxiter, use fewer terms, or try {fit.estimator.fallback}.{also}",
            ConvergenceWarning,
        )


def _clusters(res: Estimates) -> Iterator[Caution]:
    sample, count = res._fit.sample, res.n_groups
    if not res._cov_type.compares_clusters:
        return
    if count <= res.df_model:
        yield Caution(
            f"{count} clusters cannot support {res.df_model} slopes: their covariance is "
            "singular, and the standard errors are too small. Use fewer terms, then "
            'cov_type="bias_reduced".',
            FewClustersWarning,
        )
    elif count < max(FEW_CLUSTERS, 5 * res.df_model) and not res.use_t:
        yield Caution(
            f"With only {count} clusters, robust intervals are too narrow. Use "
            'cov_type="bias_reduced", or "jackknife", which is slower and safer for means.',
            FewClustersWarning,
        )
    shares = []
    for direction in res._design.covariates.scaling.own_parts().T:
        squares = sample.clusters.sum((sample.exog @ direction) ** 2 * sample.observed)
        shares.append((squares.max() / squares.sum(), squares.argmax()))
    resting = [
        (name, cluster)
        for name, (share, cluster) in zip(res.model.exog_names, shares, strict=True)
        if share > _DOMINANT
    ]
    if resting:
        yield Caution(
            f"Nearly all that is known about {quoted(name for name, _ in resting)} comes from "
            f"one cluster ({res._design.group_labels[resting[0][1]]}, for the first). Robust "
            "errors compare clusters, so they may be far too small there.",
            FewClustersWarning,
        )


def _weights(res: Estimates) -> Iterator[Caution]:
    sample = res._fit.sample
    if sample.weights is None:
        return
    yield Caution("Standard errors treat the weights as known.")
    clusters = sample.clusters
    varying = not np.allclose(
        sample.weights, sample.weights[clusters.starts[clusters.index]], rtol=1e-9
    )
    if (
        res._fit.estimator.uses_correlation
        and varying
        and sample.observed.all()
        and np.ptp(clusters.sizes)
    ):
        yield Caution(
            "The weights vary within clusters of unequal size, and no row has weight 0. If they "
            "are dropout weights, the slopes are biased: a working correlation needs every "
            "planned visit. Keep the missed ones as rows of weight 0, as dropout_weights does, or "
            "use Independence().",
            CPMGEEWarning,
        )


def _correlation(res: Estimates) -> Iterator[Caution]:
    fit = res._fit
    if not fit.spec.cov_struct.correlated:
        return
    if fit.sample.clusters.sizes.max() == 1:
        yield Caution(
            "Every cluster has one row, so the working correlation does nothing. Is groups= right?",
            CPMGEEWarning,
        )
    elif not fit.estimator.uses_correlation:
        if fit.converged:
            yield Caution("With no slopes, the working correlation does nothing.")
    elif fit.weakened:
        yield Caution(
            "The equations had no solution at the estimated working correlation, so a weaker one "
            "was used."
        )
    else:
        yield from fit.spec.cov_struct.cautions(fit.alpha, fit.sample.clusters)
        yield from fit.estimator.cautions(fit)
