"""Trials that the tests of imputation share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import special

from cpmgee import datasets, impute_visits

PLACEBO = {"arm": "placebo"}


def trial(patients=120, seed=1):
    return datasets.simulate_trial(patients, rng=seed)


def impute(data, formula="crp ~ arm + np.log(base)", **options):
    usual = {"groups": "id", "time": "week", "m": 3, "rng": 0, "progress": False}
    with ignoring("The imputed values press"):
        return impute_visits(formula, data, **usual | options)


@contextmanager
def ignoring(*starts):
    with warnings.catch_warnings():
        for start in starts:
            warnings.filterwarnings("ignore", start)
        yield


def few():
    """Allow for the few imputations, and small trials, of a quick test."""
    return ignoring(r"\d+ imputations are too few", ".*The imputed values press")


def wide(visits, column="crp"):
    """Return a column as (imputations, patients, visits)."""
    count = len(visits.patients)
    return np.array([one[column].to_numpy().reshape(count, -1) for one in visits.datasets])


def long(values, arm, **columns):
    """Return the table of (patients, visits) outcomes, and of any other such columns."""
    patient, week = np.indices(values.shape).reshape(2, -1)
    columns = {name: one.ravel() for name, one in {"crp": values, **columns}.items()}
    return pd.DataFrame({"id": patient, "week": week, "arm": arm[patient], **columns})


def normal_paths(count, rng, correlation=0.8, visits=4):
    """Return the arms, and standard normal AR1 paths that the second arm raises by 0.5."""
    matrix = correlation ** np.abs(np.subtract.outer(range(visits), range(visits)))
    arm = np.arange(count) % 2
    return arm, rng.normal(size=(count, visits)) @ np.linalg.cholesky(matrix).T + arm[:, None] / 2


def missed(values, rng, gaps=0.0):
    """Mark gaps at random, and the visits after leaving, which follows a high value seen."""
    gap, scores = rng.random(values.shape) < gaps, (values - values.mean()) / values.std()
    leaves = (rng.random(values.shape) < special.expit(-1.8 + 1.2 * scores)) & ~gap
    return gap | (leaves.cumsum(axis=1) > leaves)
