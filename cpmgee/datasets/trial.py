"""A simulated trial with planned visits, gaps and dropout."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cpmgee import options
from cpmgee.exceptions import InputError

_WEEKS = np.array([2, 4, 8, 12, 16])


def simulate_trial(n_patients: int = 240, *, ratio: float = 0.7, rng: Any = None) -> pd.DataFrame:
    """Simulate a 16-week trial of a drug that lowers C-reactive protein (CRP).

    On the log scale each patient has a level and a slope, so their paths fan out. They leave more
    often after a high value, above all if it has risen, and on the drug some leave for a side
    effect. One visit in 25 is missed for no reason. So every visit is missed at random, given the
    values seen.

    Parameters
    ----------
    n_patients : int
        Half of them get the drug.
    ratio : float
        What the drug multiplies CRP by at week 16. Its effect grows steadily until then.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    pandas.DataFrame
        A row for each patient at each planned visit.

        ============  ===================================================================
        ``id``        patient
        ``arm``       "placebo" or "drug"
        ``base``      CRP at baseline, mg/l; its median is 10
        ``week``      2, 4, 8, 12 or 16
        ``crp``       CRP, missing at a missed visit; under placebo its median stays 10
        ``reason``    why the patient left: "no benefit", "side effect", or missing
        ``complete``  CRP as it would have been if every visit had been attended
        ============  ===================================================================
    """
    options.check_count("n_patients", n_patients, 2)
    if not 0 < ratio < np.inf:
        raise InputError(f"ratio must be a positive number; it is {ratio!r}.")
    rng, times = np.random.default_rng(rng), np.append(0, _WEEKS) / _WEEKS[-1]
    drug = np.arange(n_patients)[:, None] % 2
    level, slope = rng.normal(0, 0.6, (2, n_patients, 1))
    noise = rng.normal(0, 0.3, (n_patients, len(times)))
    logs = level + (slope + drug * np.log(ratio)) * times + noise
    values = np.maximum(np.round(10 * np.exp(logs), 1), 0.1)

    # Each of these is a reason to leave after a visit, so the last visit has none.
    shape = (n_patients, len(_WEEKS) - 1)
    excess = np.log(values / 10)
    no_benefit = rng.random(shape) < special.expit(
        -3.2 + 2.5 * excess[:, 1:-1] - 1.5 * excess[:, :1]
    )
    leaves = no_benefit | (rng.random(shape) < 0.04 * drug)
    gone = np.pad(leaves.cumsum(axis=1) > 0, ((0, 0), (1, 0)))
    last = np.pad(leaves, ((0, 0), (0, 1)))
    missed = gone | ((rng.random(gone.shape) < 0.04) & ~last)
    first = leaves.argmax(axis=1)
    reason = np.where(no_benefit[np.arange(n_patients), first], "no benefit", "side effect")

    patient = np.repeat(np.arange(n_patients), len(_WEEKS))
    return pd.DataFrame(
        {
            "id": patient + 1,
            "arm": pd.Categorical.from_codes(patient % 2, ["placebo", "drug"]),
            "base": values[patient, 0],
            "week": np.tile(_WEEKS, n_patients),
            "crp": np.where(missed, np.nan, values[:, 1:]).ravel(),
            "reason": pd.Series(reason[patient]).where(gone[patient, -1]),
            "complete": values[:, 1:].ravel(),
        }
    )
