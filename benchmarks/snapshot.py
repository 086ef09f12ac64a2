"""Record the results of a grid of fits, to show that a change to the code leaves them alone.

Run ``python -m benchmarks.snapshot FILE`` before the change, which writes the file, and again
after it, which compares. It uses only the public interface.
"""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.truth import ERRORS
from cpmgee import Autoregressive, Exchangeable, InputError, compare, cpmgee, datasets, pool

STRUCTURES = ["independence", "exchangeable", "ar1", "serial", "unstructured"]
STRUCTURES += [Exchangeable(0.4), Autoregressive(0.3)]
COV_TYPES = ["robust", "small_sample", "naive", "bias_reduced", "repolr", "jackknife", "bootstrap"]
EXTRAS: dict[str, dict[str, Any]] = {
    "plain": {},
    "binned": {"bins": 6, "offset": "shift"},
    "weights": {"weights": "w"},
    "limits": {"censored": "flag"},
}

#: The models of which every question is asked, singly and pooled.
MODELS: dict[str, dict[str, Any]] = {
    "plain": {},
    "small sample": {"cov_type": "small_sample", "cov_struct": "exchangeable"},
    "jackknife": {"cov_type": "jackknife", "link": "cloglog", "offset": "shift"},
    "weights": {"weights": "w", "cov_struct": "serial", "link": "probit"},
    "limits": {"censored": "flag"},
    "scale": {"scale": "~ x", "cov_type": "small_sample"},
    "strata": {"strata": "lab", "cov_struct": "serial"},
    "nested": {"groups": ["site", "id"], "cov_struct": "nested"},
}


def study() -> pd.DataFrame:
    """Return 24 clusters, with missed visits, lower limits and an upper limit."""
    data = datasets.simulate(24, visits=(3, 6), rng=1)
    low, high = np.where(data["id"] % 2, 2.0, 3.0), np.where(data["id"] % 5, np.inf, 2.5)
    return data.assign(
        arm=np.array(["a", "b"])[data["id"] % 2],
        w=(1 + data["id"] % 3) * (data["visit"] < 6),
        lab=(data["id"] + (data["visit"] > 3)) % 2,
        site=data["id"] // 2,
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


def questions(res: Any) -> dict[str, Callable[[], Any]]:
    """Return the questions to ask of a single or a pooled fit."""
    new, at = res.grid(x=[-0.5, 1.0], t=0.4), {"t": [0, 0.6]}

    def averaged(which: str, kind: str, **more: Any) -> list[Any]:
        cells = res.marginal("arm", "t", which, at=at, **more)
        return [cells.summary_frame(), cells.pairwise(kind=kind), cells.table(kind=kind)]

    change = {"change": {("b", 0.6): 1, ("b", 0): -1}}
    return {
        "summary": lambda: [res.summary(), res.summary_frame(), res.cov_params()],
        "tests": lambda: [res.anova(), res.wald_test("x = t").pvalue, res.t_test("x = 1").pvalue],
        "effects": lambda: [res.odds_ratios(), res.odds_ratios("arm", at=at), res.table()],
        "compare": lambda: [compare({"a": res, "b": res}, x=2), compare({"a": res}, digits=3)],
        "predictions": lambda: [res.predict(new, "prob"), res.predict(None, "median")],
        "intervals": lambda: [res.predict_mean(new), res.predict_quantile(new, [0.5, 0.7])],
        "linear": lambda: [res.get_prediction(new, "linear", average=True).summary_frame()],
        "probabilities": lambda: [res.predict_cdf(new, 5), res.predict_exceedance(new, [4, 5])],
        "ratio": lambda: [res.contrast(new, new[::-1], "median", kind="ratio")],
        "difference": lambda: [res.contrast(new, new[:1], average=True)],
        "levels": lambda: [res.contrast(new, new[::-1], "median", discrete=True)],
        "means": lambda: averaged("mean", "ratio"),
        "medians": lambda: averaged("median", "probabilistic_index"),
        "discrete medians": lambda: averaged("median", "ratio", discrete=True),
        "shares": lambda: averaged("cdf", "difference", y=5, over="rows"),
        "odds": lambda: averaged("linear", "odds_ratio"),
        "hazards": lambda: averaged("linear", "hazard_ratio"),
        "change": lambda: [res.marginal("arm", "t", at=at).contrast(change)],
        "derivatives": lambda: [res.get_margeff("cdf", y=5).summary(), res.get_margeff().margeff],
    }


def checks(res: Any) -> dict[str, Callable[[], Any]]:
    """Return the questions that only a single fit answers."""
    return {
        "proportional odds": lambda: [(test := res.test_proportional_odds(2)).table, test.slopes],
        "agreement": lambda: [(test := res.test_working_correlation()).table, test.pvalue],
        "calibration": lambda: [res.calibration(), res.compare_links(["logit", "probit"])],
    }


def answers(options: dict[str, Any], data: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    """Yield the answers of one model and of three pooled, as numbers and text, with warnings."""
    formula = f"{'limited' if 'censored' in options else 'y'} ~ x + I(x**2) + t * arm"
    options = {"groups": "id", "time": "t", **options}
    noisy = (data.assign(x=data["x"] + np.sin(k * data["id"]) / 5) for k in range(3))
    fits = [cpmgee(formula, one, **options) for one in noisy]
    asked = {"single": questions(fits[0]) | checks(fits[0]), "pooled": questions(pool(fits))}
    for kind, own in asked.items():
        for name, question in own.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    parts = question()
                except InputError as error:
                    parts = [str(error)]
            texts = [one.as_text() if hasattr(one, "as_text") else one for one in parts]
            texts += sorted({str(one.message) for one in caught})
            yield f"{kind} {name}", [one for one in parts if isinstance(one, pd.DataFrame | float)]
            yield f"{kind} {name} text", "\n".join(one for one in texts if isinstance(one, str))


def record() -> dict[str, str | list[float]]:
    """Return the text, or the numbers, of each result."""
    data, found = study(), {}
    methods = ("onestep", "iterated", "scores")
    for method, link, structure, extra in product(methods, ERRORS, STRUCTURES, EXTRAS):
        options = {"method": method, "link": link, "cov_struct": structure, **EXTRAS[extra]}
        for name, value in results(options, data):
            found[f"{method}, {link}, {structure}, {extra}: {name}"] = _flat(value)
    for model, options in MODELS.items():
        found |= {f"{model}: {name}": _flat(value) for name, value in answers(options, data)}
    return found


def _flat(value: Any) -> str | list[float]:
    if isinstance(value, str):
        return value
    frames = (pd.DataFrame(np.atleast_1d(part)).infer_objects() for part in value)
    return [x for frame in frames for x in frame.select_dtypes("number").to_numpy().flat]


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
