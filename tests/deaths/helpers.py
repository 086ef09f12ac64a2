"""A small trial with deaths, and its distribution summed straight from the two fits' tables."""

import numpy as np
import pandas as pd

from benchmarks.deaths import LIVING, SURVIVAL, Mortal
from cpmgee import cpmgee


def trial(count=120, seed=0):
    """Return the visits and the patients, who have sites, weights and laboratories too."""
    visits, patients = Mortal().draw(rng := np.random.default_rng(seed), count)
    extra = pd.DataFrame({"id": patients["id"], "site": patients["id"] // 3})
    extra = extra.assign(w=rng.uniform(1, 3, count), lab=rng.choice(["p", "q"], count))
    return visits.merge(extra), patients.merge(extra)


def joined(visits, patients, death=None, formula=LIVING, survival=SURVIVAL, **options):
    """Return the fit to the living, and the joined one."""
    living = cpmgee(formula, visits, **{"groups": "id", "time": "t"} | options)
    death = {"event": "died", "worst": "high"} | (death or {})
    return living, living.with_death(survival, patients, **death)


def distribution(living, both, patients, weights=None, side=1, **setting):
    """Return each outcome's mass. A death is far out on its side, and farther if it is earlier."""
    rows = patients.assign(**setting)
    weights = np.full(len(rows), 1 / len(rows)) if weights is None else weights / weights.sum()
    dying, alive = both.survival.predict(rows, "prob"), living.predict(rows, "prob")
    dying = dying[[one for one in dying if not isinstance(one, str) and one <= setting["t"]]]
    values = [float(str(one).strip("<> ")) - 1e-9 * ("<" in str(one)) for one in alive]
    masses = np.append((weights * (1 - dying.sum(axis=1))) @ alive, weights @ dying)
    return pd.Series(masses, [*values, *(side * (1e6 - one) for one in dying)]).sort_index()


def index(first, second, by_time=False):
    """Return the chance that the first is higher, with ties counted half."""
    a, b = (
        np.array(one.index if by_time else np.clip(one.index, -1e5, 1e5)) for one in (first, second)
    )
    return first.to_numpy() @ (1 + np.sign(a[:, None] - b)) @ second.to_numpy() / 2
