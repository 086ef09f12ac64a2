"""Data for the tests of random effects."""

from functools import cache

import numpy as np
import pandas as pd

from cpmgee import cpmm
from tests.mixed.dense import Model

FORMULA = "y ~ x + t"
NEW = pd.DataFrame({"id": [3, 3, 8], "x": [-1.0, 0.2, 1.0], "t": [0.0, 1.5, 3.0], "o": 0.3})


def patients(count=40, visits=4, sd=1.5, slope_sd=1.0, levels=None, seed=0, uneven=True):
    """A random intercept and slope. If ``uneven``, patients have from one row to ``visits``."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(count), visits)
    t, x = np.tile(np.arange(visits), count) * 4 / visits, rng.normal(size=count)[ids]
    effects = rng.normal(size=(2, count))[:, ids]
    latent = x + t / 2 + sd * effects[0] + slope_sd * effects[1] * t + rng.logistic(size=len(t))
    y = np.exp(latent / 4) if levels is None else pd.qcut(latent, levels, labels=False) ** 2.0
    rows = pd.DataFrame({"id": ids, "x": x, "t": t, "o": rng.random(len(t)), "y": y})
    return rows[t <= np.array([4, 4, 2, 4, 0, 4, 1])[ids % 7]] if uneven else rows


def fit(data, formula=FORMULA, **options):
    return cpmm(formula, data, **{"groups": "id", **options})


@cache
def beside_dense(link="logit", slope=False):
    """A fit to five levels with an offset, and its dense version."""
    data, z = patients(40, sd=2.5, levels=5), "t" if slope else None
    res = fit(data, link=link, offset="o", re_formula=z, nodes=41 if slope else 201)
    return res, Model(res, data, ["x", "t"], z, "o", step=0.25 if slope else 0.04)
