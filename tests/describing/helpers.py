"""A study small enough to refit for each of its clusters."""

import numpy as np
import pandas as pd


def small_study():
    """Twelve uneven sites, with ties, weights, two laboratories and limits at both ends."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(12), [1, 3, 4] * 4)
    patient = np.repeat(np.arange(32), [3, 3, 1, 4] * 8)
    data = pd.DataFrame({"site": site[patient], "id": patient, "x": rng.normal(size=88).round(1)})
    data["t"], data["w"] = data.groupby("id").cumcount(), rng.uniform(1, 3, 32)[patient]
    y = (data["x"] + rng.normal(size=32)[patient] + rng.normal(size=88)).round(1)
    floor = np.where(patient % 3, -1.5, -0.5)
    flag = 1 * (y > 2) - 1 * (y < floor)
    return data.assign(y=y.clip(floor, 2), flag=flag, lab=np.where(patient % 2, "p", "q"))


def error_by_reweighting(question, data, count):
    """Return the errors of a table's estimates, from their derivatives in each site's weight."""
    plain = question(data)["estimate"]
    moved = [
        question(data.assign(w=data["w"] * (1 + 1e-4 * (data["site"] == site))))["estimate"] - plain
        for site in data["site"].unique()
    ]
    return np.sqrt(np.sum(np.square(moved), axis=0) * count / (count - 1)) / 1e-4
