"""Fit real clustered data sets with every estimator, and compare with R under independence.

It needs Rscript with rms, jsonlite, geepack, ordinal, lme4, nlme and MASS.
"""

from __future__ import annotations

import json
import subprocess
import tempfile
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import markdown, publish
from benchmarks.truth import ERRORS
from cpmgee import FewClustersWarning, NoSolutionError, SizeLimitError, cpmgee

FITS = [
    *product(("onestep", "iterated"), ("exchangeable", "ar1"), ["logit"]),
    *product(["scores"], ("independence", "exchangeable", "ar1", "serial", "unstructured"), ERRORS),
]


def check(study: dict[str, Any]) -> dict[str, Any]:
    """Fit one data set every way, and predict from each fit."""
    data = pd.read_csv(study["path"])
    new, converged, refused = data.iloc[[0, len(data) // 2]], 0, set()
    for method, structure, link in FITS:
        try:
            res = cpmgee(
                study["formula"],
                data,
                groups="id",
                time="time",
                method=method,
                cov_struct=structure,
                link=link,
            )
        except NoSolutionError:
            refused.add(f"{method} {structure}: no solution")
        except SizeLimitError:
            refused.add(f"{structure}: too many times")
        else:
            tables = (
                res.predict_mean(new),
                res.predict_quantile(new),
                res.predict_cdf(new, data["y"].median()),
            )
            converged += bool(res.converged and np.isfinite(pd.concat(tables)).all(axis=None))
    res = cpmgee(study["formula"], data, groups="id")
    # R orders the columns differently, so both are sorted by slope.
    ours, theirs = (
        table[:, np.argsort(table[0])]
        for table in (np.array([res.params, res.bse]), np.array([study["slopes"], study["se"]]))
    )
    return {
        "data": study["name"],
        "rows / clusters / levels": f"{res.nobs} / {res.n_groups} / {len(res.levels)}",
        "largest gap from R": f"{np.abs(ours - theirs).max():.0e}",
        f"converged, of {len(FITS)}": converged,
        "refused": "; ".join(sorted(refused)),
    }


if __name__ == "__main__":
    # Most of these studies are small, and many have few levels. Any other warning should be seen.
    warnings.simplefilter("ignore", FewClustersWarning)
    warnings.filterwarnings("ignore", "An interpolated quantile")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        studies = json.loads(Path(folder, "orm.json").read_text())
        publish("real_data", markdown(pd.DataFrame(map(check, studies))))
