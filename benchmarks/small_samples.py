"""Simulations of few effective clusters: cluster trials, skewed means, scales and joint tests."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import harness, truth
from benchmarks.harness import COLUMNS, Record, Scenario
from cpmgee import CPMGEEResults, CPMGEEWarning, NoSolutionError, cpmgee, datasets

Design = Callable[[np.random.Generator], pd.DataFrame]
FITS: dict[str, dict[str, Any]] = {
    "independence": {},
    "onestep": {"cov_struct": "exchangeable"},
    "scores": {"cov_struct": "exchangeable", "method": "scores"},
}


def clustered(sizes: Any, treated: int, correlation: float, rng: Any, noise: int = 0) -> Any:
    """Return a trial with slopes of 0.5 for the arm and for x, and columns that have no effect."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    shared, own, x = rng.normal(size=len(sizes))[cluster], *rng.normal(size=(2, len(cluster)))
    error = special.logit(
        special.ndtr(np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own)
    )
    data = pd.DataFrame({"id": cluster, "arm": 1 * (cluster < treated), "x": x})
    others = {f"z{one}": rng.normal(size=len(sizes))[cluster] for one in range(noise)}
    return data.assign(y=0.5 * data["arm"] + 0.5 * x + error, **others)


def unequal(clusters: int, rng: np.random.Generator) -> pd.DataFrame:
    """Treat half of some clusters whose sizes are lognormal, with log SD 1.2 and mean 20."""
    sizes = np.ceil(rng.lognormal(np.log(20) - 1.2**2 / 2, 1.2, clusters)).astype(int)
    return clustered(sizes, clusters // 2, 0.1, rng)


def lognormal(clusters: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return the paper's design with normal errors and the outcome exp(1.5 latent)."""
    options = {"link": "probit", "transform": lambda latent: np.exp(1.5 * latent)}
    return datasets.simulate(clusters, beta_x=0.3, beta_t=0.3, correlation=0.5, rng=rng, **options)


def scale(rng: np.random.Generator) -> pd.DataFrame:
    """Return ratings from 1 to 5, whose median is only just 3 in one arm, and 4 in the other."""
    data = clustered(np.full(400, 3), 200, 0.5, rng)
    return data.assign(y=1 + np.searchsorted([-2.0, -0.8, 0.03, 1.6], data["y"]))


def watched(function: Callable[[], Any]) -> tuple[Any, bool]:
    """Return a function's result, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function()
    return result, any(issubclass(one.category, CPMGEEWarning) for one in caught)


def fits(data: pd.DataFrame, names: Any = FITS, **options: Any) -> Iterator[tuple[str, Any, bool]]:
    """Yield each estimator's name, its robust fit, and whether that warned."""
    formula = "y ~ " + " + ".join(
        data.columns.drop(["id", "y", "visit", "latent"], errors="ignore")
    )
    for name in names:
        try:
            res, warned = watched(
                partial(cpmgee, formula, data, groups="id", **FITS[name], **options)
            )
        except NoSolutionError:
            continue
        if res.converged:
            yield name, res, warned


def both(design: Design, targets: Any, rng: Any, **options: Any) -> Iterator[Record]:
    """Yield the targets under the robust and the small-sample covariance."""
    for name, res, at_fit in fits(design(rng), **options):
        for cov_type, one in (
            ("robust", res),
            ("small_sample", res.get_robustcov_results("small_sample")),
        ):
            found, later = watched(partial(targets, one))
            for target, row in found.items():
                warned = float(at_fit or later) if one is res else np.nan
                yield (f"{name}, {cov_type}", target, *row.reindex(COLUMNS), warned)


def skewed_mean(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Return the mean at x = 0 and t = 0.2."""
    return {"mean": res.predict_mean({"x": 0.0, "t": 0.2}).iloc[0]}


def skewed(clusters: int, rng: np.random.Generator) -> Iterator[Record]:
    """Estimate that mean under the right link, and by one-step under the only link it has."""
    data = lognormal(clusters, rng)
    for link, names in (("probit", ["independence", "scores"]), ("logit", ["onestep"])):
        yield from both(lambda rng: data, skewed_mean, rng, link=link, names=names)


def medians(rng: np.random.Generator) -> Iterator[Record]:
    """Contrast the arms' medians, interpolated and discrete."""
    arms = {"arm": 1, "x": 0.0}, {"arm": 0, "x": 0.0}
    for name, res, _ in fits(scale(rng)):
        for kind, discrete in (("interpolated", None), ("discrete", True)):
            found, warned = watched(partial(res.contrast, *arms, "median", discrete=discrete))
            yield (f"{name}, {kind}", "difference", *found.iloc[0][COLUMNS], float(warned))


def joint_test(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Test the twelve slopes that are 0."""
    return {"12 slopes": pd.Series({"estimate": float(res.wald_test(np.eye(14)[2:]).pvalue)})}


def proportional_odds(res: CPMGEEResults) -> dict[str, pd.Series]:
    """Test proportional odds, which hold."""
    return {"proportional odds": pd.Series({"estimate": res.test_proportional_odds().pvalue})}


def thirty_clusters(rng: np.random.Generator) -> Iterator[Record]:
    """Correct the errors, and then the slopes too, in the paper's design."""
    for name, res, at_fit in fits(datasets.simulate(30, rng=rng)):
        small = res.get_robustcov_results("small_sample")
        runs = {"robust": lambda one=res: one, "small_sample": lambda one=small: one}
        runs["small_sample, corrected"] = partial(small.bias_corrected, progress=False)
        for label, run in runs.items():
            for record in harness.records(f"{name}, {label}", run, truth.all_targets):
                yield (*record, float(at_fit) if label == "robust" else np.nan)


def small_trial(rng: np.random.Generator) -> Iterator[Record]:
    """Test an arm that does nothing, in three arms of 15 patients with four visits."""
    data = datasets.simulate(45, visits=4, rng=rng)
    data["arm"] = data["id"] % 3
    formula = "y ~ C(arm) * C(visit) + x"
    for name in ("independence", "scores"):
        for cov_type in ("robust", "small_sample"):
            tests = cpmgee(formula, data, groups="id", cov_type=cov_type, **FITS[name]).anova()
            for row in ("arm", "arm x visit"):
                target = f"{row}, {tests.loc[row, 'df_constraint']:.0f} slopes"
                yield (f"{name}, {cov_type}", target, tests.loc[row, "pvalue"], *[np.nan] * 3)


def paired(rng: np.random.Generator) -> Iterator[Record]:
    """Compare the second visit with the first, in 16 patients who have both."""
    data = datasets.simulate(16, visits=2, beta_x=0, beta_t=5, rng=rng)
    for name in ("independence", "scores"):
        res = cpmgee("y ~ visit", data, groups="id", cov_type="small_sample", **FITS[name])
        yield (name, "log odds ratio", *res.summary_frame().iloc[0][COLUMNS])
        for which in ("mean", "median"):
            found = res.marginal("visit", which=which).pairwise().iloc[0]
            yield (name, f"difference in {which}s", *found[COLUMNS])


def trial(name: str, design: Design) -> Scenario:
    """Describe a design in which the two slopes are examined."""
    return Scenario(name, partial(both, design, truth.slopes), {"arm": 0.5, "x": 0.5})


SCENARIOS = [
    trial("5 of 60 clusters treated", partial(clustered, np.full(60, 15), 5, 0.1)),
    trial("3 of 100 patients exposed", partial(clustered, np.full(100, 4), 3, 0.7)),
    *(trial(f"{count} unequal clusters", partial(unequal, count)) for count in (50, 20, 10)),
    trial("15 covariates, 60 clusters", partial(clustered, np.full(60, 4), 30, 0.7, noise=13)),
    trial("200 even clusters", partial(clustered, np.full(200, 4), 100, 0.7)),
    Scenario(
        "The paper's design, 100 clusters",
        partial(both, lambda rng: datasets.simulate(100, rng=rng), truth.slopes),
        {"x": 1.0, "t": 1.0},
    ),
    Scenario("The paper's design, 30 clusters", thirty_clusters, truth.true_values()),
    *(
        Scenario(
            f"A lognormal mean, {count} clusters",
            partial(skewed, count),
            {"mean": np.exp(1.5 * 0.06 + 1.5**2 / 2)},
        )
        for count in (50, 200)
    ),
    Scenario("Medians on a scale of 1 to 5", medians, {"difference": 1.0}),
    Scenario(
        "A joint test, 150 clusters",
        partial(both, partial(clustered, np.full(150, 4), 75, 0.7, noise=12), joint_test),
        {},
    ),
    Scenario("Joint tests, 45 patients", small_trial, {}),
    Scenario(
        "Paired differences, 16 patients",
        paired,
        {
            "log odds ratio": 1.0,
            "difference in means": truth.true_mean(1) - truth.true_mean(0),
            "difference in medians": truth.outcome(1) - truth.outcome(0),
        },
    ),
    Scenario(
        "The proportional-odds test, 60 unequal clusters",
        partial(both, partial(unequal, 60), proportional_odds, names=["independence"]),
        {},
    ),
]

if __name__ == "__main__":
    harness.main("small_samples", SCENARIOS)
