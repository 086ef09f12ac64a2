"""Record the results of a grid of fits, to show that a change to the code leaves them alone.

Run ``python -m benchmarks.snapshot FILE`` before the change, which writes the file, and again
after it, which compares. It uses only the public interface.
"""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.truth import ERRORS
from cpmgee import Autoregressive, Exchangeable, InputError, cpmgee, datasets

STRUCTURES = ["independence", "exchangeable", "ar1", "serial", "unstructured"]
STRUCTURES += [Exchangeable(0.4), Autoregressive(0.3)]
COV_TYPES = ["robust", "small_sample", "naive", "bias_reduced", "repolr", "jackknife", "bootstrap"]
EXTRAS: dict[str, dict[str, Any]] = {
    "plain": {},
    "binned": {"bins": 6, "offset": "shift"},
    "weights": {"weights": "w"},
    "limits": {"censored": "flag"},
}


def study() -> pd.DataFrame:
    """Return 24 clusters, with missed visits, lower limits and an upper limit."""
    data = datasets.simulate(24, visits=(3, 6), rng=1)
    low, high = np.where(data["id"] % 2, 2.0, 3.0), np.where(data["id"] % 5, np.inf, 2.5)
    return data.assign(
        arm=np.array(["a", "b"])[data["id"] % 2],
        w=(1 + data["id"] % 3) * (data["visit"] < 6),
        shift=np.sin(data.index) / 5,
        flag=np.select([data["y"] > high, data["y"] < low], [1, -1]),
        limited=np.select([data["y"] > high, data["y"] < low], [high, low], data["y"]),
    )


def results(options: dict[str, Any], data: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    """Yield all that one fit reports under each covariance, and each refusal."""
    outcome = "limited" if "censored" in options else "y"
    try:
        fit = cpmgee(f"{outcome} ~ x + t + arm", data, groups="id", time="t", **options)
    except InputError as error:
        yield "fit", str(error)
        return
    new = fit.grid(x=[-0.5, 1.0], t=0.4)
    yield "checks", [fit.resid_prob, fit.qic(), fit.cluster_influence(), fit.resid_corr_by_lag()]
    yield "alpha", [fit.resid_corr, fit.llf, fit.cov_struct.dep_params]
    for cov_type in COV_TYPES:
        try:
            refits = cov_type == "bootstrap"
            res = fit.bootstrap(8, 0, progress=False) if refits else None
            res = res or fit.get_robustcov_results(cov_type)
        except InputError as error:
            yield cov_type, str(error)
            continue
        tables = [res.summary_frame(), res.intercepts, res.intercepts_bse, res.odds_ratios(x=2)]
        tables += [res.predict_mean(new), res.predict_quantile(new), res.predict_cdf(new, 5)]
        tables += [res.contrast(new, new[::-1], "exceedance", y=5), res.wald_test_terms().table]
        yield cov_type, tables
        yield f"{cov_type} summary", str(res.summary())


def record() -> dict[str, str | list[float]]:
    """Return the text, or the numbers, of each result."""
    data, found = study(), {}
    methods = ("onestep", "iterated", "scores")
    for method, link, structure, extra in product(methods, ERRORS, STRUCTURES, EXTRAS):
        options = {"method": method, "link": link, "cov_struct": structure, **EXTRAS[extra]}
        for name, value in results(options, data):
            if not isinstance(value, str):
                frames = (pd.DataFrame(np.atleast_1d(part)).infer_objects() for part in value)
                value = [x for f in frames for x in f.select_dtypes("number").to_numpy().flat]
            found[f"{method}, {link}, {structure}, {extra}: {name}"] = value
    return found


def difference(old: str | list[float], new: str | list[float] | None) -> float:
    """Return the largest difference, relative for numbers over 1; infinite for other text."""
    if isinstance(old, str) or not isinstance(new, list) or len(old) != len(new):
        return 0.0 if old == new else np.inf
    a, b = np.array(old), np.array(new)
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    gaps = np.nan_to_num(np.abs(a - b) / np.maximum(np.abs(a), 1), nan=np.inf)
    return float(gaps[~same].max(initial=0.0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--tolerance", type=float, default=1e-10)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    now = record()
    if not args.file.exists():
        args.file.write_text(json.dumps(now, default=float))
        print(f"Recorded {len(now):,} results.")
    else:
        before = json.loads(args.file.read_text())
        gaps = pd.Series({key: difference(old, now.get(key)) for key, old in before.items()})
        print(f"{len(gaps):,} results; the largest differences:\n{gaps.nlargest(8).to_string()}")
        raise SystemExit(int(gaps.max() > args.tolerance))
