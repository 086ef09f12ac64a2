"""Whether patients leave a study with planned visits according to their last outcome."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from cpmgee.arrays import Array, centred_within
from cpmgee.design.schedule import Visits
from cpmgee.exceptions import Caution
from cpmgee.fits.gee import Fit
from cpmgee.fits.single import once_a_fit
from cpmgee.inference import diagnostics

#: Each of two tests is at this level, so that under 1% of harmless dropout gets the note.
_CLEAR_P = 0.005


@once_a_fit
def cautions(fit: Fit) -> Iterator[Caution]:
    """Note dropout that depends on the outcome and has no weights, and name the remedy."""
    visits = Visits.of(fit.design, fit.sample)
    if not (fit.converged and visits and len(visits.planned) > 1) or _is_weighted(fit, visits):
        return
    on_schedule = np.isin(visits.visit, visits.planned)
    rows, patient, visit = (one[on_schedule] for one in (visits.rows, visits.patient, visits.visit))
    last = np.zeros(patient[-1] + 1, dtype=int)
    np.maximum.at(last, patient, visit)
    at_risk = visit < visits.planned[-1]
    rows, patient, visit = rows[at_risk], patient[at_risk], visit[at_risk]
    if not (leaves := visit == last[patient]).any():
        return
    residuals = diagnostics.probability_residuals(fit.estimate)[rows]
    overall, by_covariates = _p_values(leaves, residuals, fit.sample.exog[rows], patient, visit)
    if overall < _CLEAR_P:
        high = residuals > residuals.mean()
        how = (
            f": {leaves[high].mean():.0%} left after a value that was high for their covariates, "
            f"and {leaves[~high].mean():.0%} after a low one"
        )
    elif by_covariates < _CLEAR_P:
        how = ", in a way that differs with the covariates"
    else:
        return
    consequence = "So this fit describes those who stayed, and not everyone who entered."
    if fit.estimate.estimator.uses_correlation:
        consequence = "A working correlation repairs that only as far as it is the true one."
    yield Caution(
        f"Leaving depends on the last outcome{how}. {consequence} Use impute_visits(), with until= "
        "for any who died."
    )


def _is_weighted(fit: Fit, visits: Visits) -> bool:
    """Say whether the weights change over a patient's visits, as dropout weights do."""
    if fit.sample.weights is None:
        return False
    weights, together = fit.sample.weights[visits.rows], np.diff(visits.patient) == 0
    return not np.allclose(weights[1:][together], weights[:-1][together])


def _p_values(
    leaves: Array, residuals: Array, exog: Array, patient: Array, visit: Array
) -> tuple[float, float]:
    """Test that leaving is unrelated to the residual, and then also to it times any covariate.

    These are score tests with the patients' own variance. Leaving may depend on the visit and the
    covariates, which does no harm, so those are first regressed out.
    """
    both = centred_within(np.column_stack([leaves, residuals]).astype(float), visit)
    exog = centred_within(exog, visit)
    if exog.size:
        both -= exog @ np.linalg.lstsq(exog, both, rcond=1e-8)[0]
    products = both.prod(axis=1)
    totals = sparse.csr_matrix((products, (patient, np.arange(len(patient)))))
    scores = totals @ np.column_stack([np.ones(len(exog)), exog])

    def p_value(scores: Array) -> float:
        solution, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-8)
        return float(special.chdtrc(max(rank, 1), max(scores.sum(axis=0) @ solution, 0.0)))

    if np.abs(products).max() < 1e-10:  # The visit and the covariates say who leaves.
        return 1.0, 1.0
    return p_value(scores[:, :1]), p_value(scores)
