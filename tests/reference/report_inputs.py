"""The fits whose estimates report.R reads. Run as a module, it prints those estimates."""

import json

import numpy as np

from tests.helpers import fit, study


def imputed_fits(cov_type="robust", formula="y ~ x + t + arm", outcome=False, count=4, **options):
    data, rng, fits = study(), np.random.default_rng(5), []
    for _ in range(count):
        noise = rng.normal(size=60)[data["id"] - 1] * (data["id"] % 4 == 0)
        changed = {"x": data["x"] + noise, "y": data["y"] * np.exp(0.2 * noise * outcome)}
        fits.append(fit(data.assign(**changed), formula, cov_type=cov_type, **options))
    return fits


def trial(cov_type="robust"):
    data = study(90, visits=4)
    return fit(data, "y ~ arm * C(visit) + x", cov_type=cov_type, cov_struct="exchangeable")


def _pooled(cov_type):
    tables = [one.summary_frame() for one in imputed_fits(cov_type)]
    own = {"df": np.mean([t["df"] for t in tables], 0).tolist()} if "df" in tables[0] else {}
    estimates, variances = (
        [t["estimate"].tolist() for t in tables],
        [(t["se"] ** 2).tolist() for t in tables],
    )
    return {"estimates": estimates, "variances": variances, **own}


def _family(cov_type):
    """The cells' linear predictors at x = 0, straight from the slopes and their covariance."""
    res = trial(cov_type)
    cells = res.grid(
        visit=sorted(res.model._design.covariates.variables["visit"].unique()),
        arm=list("abc"),
        x=0.0,
    )
    design = res.model._design.covariates
    exog = design.scaling.undo(design.design_rows(cells).exog)
    return {
        "estimates": (exog @ res.params).tolist(),
        "covariance": (exog @ res.cov_params().to_numpy() @ exog.T).tolist(),
        "arms": list("abc"),
        "weeks": [1, 2, 3, 4],
        **({"df": res.df_resid} if res.use_t else {}),
    }


if __name__ == "__main__":
    pooled = {name: _pooled(name) for name in ("robust", "small_sample")}
    families = {name: _family(name) for name in ("robust", "bias_reduced")}
    print(json.dumps({"pooled": pooled, "families": families}))
