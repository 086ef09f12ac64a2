"""Forecast each later visit of held-out patients from their earlier ones, beside a linear model.

Every model has a random intercept and slope. The patients fall into five folds by their place in
order of id. By default the cohort is pbcseq; another can be given as a CSV file.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special

from benchmarks.report import markdown, publish
from cpmgee import cpmm, datasets

FOLDS, COVERAGES = 5, (0.5, 0.9)
#: The score is a mean over these quantiles of each forecast.
SHARES = (np.arange(200) + 0.5) / 200
#: A forecast of m rows: its quantiles, (m, 200), and the ends of each range, (m, 2).
Forecast = tuple[np.ndarray, list[np.ndarray]]


def by_visit(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make each later visit a patient of its own, whose history is the visits before it."""
    rows = rows.assign(visit=rows.groupby("id").cumcount())
    future = rows[rows["visit"] > 0].assign(case=lambda own: np.arange(len(own)))
    history = rows.merge(future[["id", "visit", "case"]], on="id", suffixes=("", "_next"))
    history = history[history["visit"] < history["visit_next"]]
    return history.assign(id=history["case"]), future.assign(id=future["case"])


def ours(terms: str, known: pd.DataFrame, history: pd.DataFrame, future: pd.DataFrame) -> Forecast:
    """Forecast with `cpmm`."""
    res = cpmm(f"y ~ {terms}", known, groups="id", re_formula="~ t")
    given = res.given(history)
    cdf = given.predict(future, "prob").to_numpy().cumsum(axis=1)[:, :-1]
    quantiles = res.levels.to_numpy()[[np.searchsorted(row, SHARES) for row in cdf]]
    ranges = (given.predict_range(future, one, discrete=False) for one in COVERAGES)
    return quantiles, [one[["lower", "upper"]].to_numpy() for one in ranges]


def linear(forth: Callable, back: Callable) -> Callable[..., Forecast]:
    """Return the forecaster of statsmodels' ``MixedLM`` on some scale."""

    def forecast(
        terms: str, known: pd.DataFrame, history: pd.DataFrame, future: pd.DataFrame
    ) -> Forecast:
        known = known.assign(y=forth(known["y"]))
        model = smf.mixedlm(f"y ~ {terms}", known, groups="id", re_formula="~ t")
        fits = [model.fit(method=method) for method in ("bfgs", "powell")]
        res = max(fits, key=lambda one: one.llf)
        residuals, case = forth(history["y"]) - res.predict(history), history["id"].to_numpy()
        z, ahead = (np.column_stack([np.ones(len(one)), one["t"]]) for one in (history, future))
        squares, totals = np.zeros((len(future), 2, 2)), np.zeros((len(future), 2))
        np.add.at(squares, case, z[:, :, None] * z[:, None] / res.scale)
        np.add.at(totals, case, z * residuals.to_numpy()[:, None] / res.scale)
        prior = np.asarray(res.cov_re)
        posterior = np.linalg.solve(
            np.eye(2) + prior @ squares, np.broadcast_to(prior, squares.shape)
        )
        mean = res.predict(future).to_numpy() + np.einsum("ia,iab,ib->i", ahead, posterior, totals)
        sd = np.sqrt(res.scale + np.einsum("ia,iab,ib->i", ahead, posterior, ahead))

        def quantiles(shares: np.ndarray) -> np.ndarray:
            return back(mean[:, None] + sd[:, None] * special.ndtri(shares))

        return quantiles(SHARES), [quantiles(0.5 + np.array([-one, one]) / 2) for one in COVERAGES]

    return forecast


def scores(data: pd.DataFrame, terms: str) -> pd.DataFrame:
    """Score every model on a cohort with the columns ``id``, ``t`` and ``y``."""
    data, shift = data.sort_values(["id", "t"]), float(data["y"].min() <= 0)
    models = {
        "`cpmm`": ours,
        "`MixedLM`, raw": linear(np.copy, np.copy),
        "`MixedLM`, square root": linear(np.sqrt, lambda root: np.maximum(root, 0) ** 2),
        "`MixedLM`, log": linear(lambda y: np.log(y + shift), lambda log: np.exp(log) - shift),
    }
    fold, found = pd.factorize(data["id"])[0] % FOLDS, []
    for held in range(FOLDS):
        history, future = by_visit(data[fold == held])
        y, patient = future["y"].to_numpy(), data.loc[future.index, "id"]
        for name, forecast in models.items():
            quantiles, ranges = forecast(terms, data[fold != held], history, future)
            misses = y[:, None] - quantiles
            own = {
                "model": name,
                "id": patient,
                "CRPS": 2 * (misses * (SHARES - (misses < 0))).mean(1),
            }
            for coverage, (lower, upper) in zip(COVERAGES, map(np.transpose, ranges), strict=True):
                own[f"{coverage:.0%} range holds"] = (lower <= y) & (y <= upper)
            found.append(pd.DataFrame(own))
    rows = pd.concat(found)
    table = rows.drop(columns="id").groupby("model", sort=False).mean()
    totals = rows.groupby(["model", "id"])["CRPS"].sum().unstack("model")
    sizes = rows[rows["model"] == "`cpmm`"].groupby("id").size()
    excess = table["CRPS"] - table["CRPS"].iloc[0]
    spread = totals.sub(totals["`cpmm`"], axis=0) - np.outer(sizes, excess[totals.columns])
    errors = np.sqrt((spread**2).sum()) / sizes.sum()
    table = table.apply(lambda column: column.map("{:.4g}".format))
    table.insert(
        1,
        "over `cpmm`'s",
        [f"{excess[k]:.2g} ({errors[k]:.2g})" if errors[k] else "" for k in table.index],
    )
    return table.reset_index()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohort", nargs=5, metavar=("CSV", "OUTCOME", "ID", "TIME", "TERMS"))
    cohort = parser.parse_args().cohort
    path, *columns, terms = cohort or ["", "bili", "id", "years", "trt + age + sex + t"]
    rows = pd.read_csv(path) if cohort else datasets.load_pbcseq()
    rows = rows.dropna(subset=columns).rename(
        columns=dict(zip(columns, ["y", "id", "t"], strict=True))
    )
    warnings.simplefilter("ignore")  # Of MixedLM's optimisers, and of ranges at the data's ends.
    publish("forecasts", markdown(scores(rows, terms)), write=not cohort)
