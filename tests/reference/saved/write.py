"""Write the saved fits that every later release must open.

Run ``python -m tests.reference.saved.write`` once for each new format. It never replaces a file.
"""

import json
import pickle
from pathlib import Path

import numpy as np

from cpmgee import cpmm
from cpmgee.storage.container import FORMAT_VERSION
from tests.helpers import extended, fit, study

FORMULA = "y ~ bs(x, df=4) + C(arm, Treatment('b')) + np.log(t + 1)"


def numbers(res):
    new = res.grid(x=[-0.5, 0.5], arm=["a", "c"], t=0.4)
    return {
        "params": res.params.tolist(),
        "conf_int": res.conf_int().to_numpy().tolist(),
        "intercepts_bse": res.intercepts_bse.tolist(),
        "quantiles": res.predict_quantile(new, 0.7).iloc[:, :4].to_numpy().tolist(),
        "cdf": res.predict_cdf(new, 5).iloc[:, :4].to_numpy().tolist(),
    }


def with_deaths():
    """Return a nested fit, joined with deaths that come after each patient's last visit."""
    data = extended().round({"y": 1})
    data["end"] = data.groupby(["site", "id"])["t"].transform("max") + (data["id"] % 7 + 1) / 10
    living = fit(data, FORMULA, groups=["site", "id"], time="t", eval_env={"np": np})
    return living.with_death("end ~ arm", data, event=data["id"] % 5 > 2, worst="high")


def numbers_with_deaths(both):
    found = both.marginal("arm", at={"t": 0.6}, q=0.3, which="quantile")
    tables = {"quantiles": found.summary_frame(), "odds": found.pairwise(kind="win_odds")}
    return {name: one.to_numpy(float).tolist() for name, one in tables.items()}


def retests():
    data = study().round({"y": 0})
    return data.assign(visit=data["visit"] - 0.99 * ((data["visit"] == 2) & (data["id"] % 5 == 0)))


if __name__ == "__main__":
    data = study().round({"y": 1})
    limited = data.assign(
        y=data["y"].clip(lower=2), flag=-1 * (data["y"] < 2), w=1 + data["id"] % 2
    )
    options = {"formula": FORMULA, "eval_env": {"np": np}}
    fits = {
        "onestep": fit(data, cov_struct="ar1", cov_type="bias_reduced", offset="z", **options),
        "iterated": fit(
            data, cov_struct="exchangeable", method="iterated", bins=5, cov_type="repolr", **options
        ),
        "scores": fit(
            limited,
            cov_struct="unstructured",
            link="probit",
            censored="flag",
            weights="w",
            **options,
        ),
        "retests": fit(retests(), cov_struct="ar1", method="scores", **options),
        "serial": fit(retests(), cov_struct="serial", **options),
        "corrected": fit(data, cov_type="small_sample", **options).bias_corrected(),
        "extended": fit(
            extended(limited=True).round({"y": 1}),
            groups=["site", "id"],
            cov_struct="nested",
            scale="~ z",
            strata="lab",
            censored="flag",
            **options,
        ),
        "mixed": cpmm(FORMULA, limited, groups="id", re_formula="~ np.log(t + 1)", censored="flag"),
        "bootstrap": fit(data, **options).bootstrap(10, rng=0),
    }
    for name, res in fits.items():
        path = Path(__file__).with_name(f"format-{FORMAT_VERSION}-{name}.json")
        if path.exists():
            continue
        with path.open("x") as file:
            refits = res.get_robustcov_results("jackknife") if name == "retests" else None
            extra = {"jackknife": refits.intercepts_bse.tolist()} if refits else {}
            json.dump(numbers(res) | extra, file)
        if name == "bootstrap":
            path.with_suffix(".pickle").write_bytes(pickle.dumps(res, 4))
        else:
            res.save(path.with_suffix(".cpmgee"))
    if not (path := Path(__file__).with_name(f"deaths-{FORMAT_VERSION}.json")).exists():
        path.write_text(json.dumps(numbers_with_deaths(both := with_deaths())))
        both.save(path.with_suffix(".cpmgee"))
