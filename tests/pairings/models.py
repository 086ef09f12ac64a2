"""The grid's models: one small trial, and the options that are fitted to it singly and in pairs."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from cpmgee import cpmgee, cpmm, load, pool

VISITS, LIMIT = [0.0, 1.0, 2.0], 1.2
GRADES = ["none", "mild", "moderate", "severe", "grave"]


def trial():
    """42 patients with three visits each, at 21 sites of one, two or three."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(21), [1, 2, 3] * 7)
    ids = np.arange(len(site))
    patients = pd.DataFrame({"id": ids, "site": site, "arm": np.array(list("abc"))[ids % 3]})
    patients["x"] = rng.normal(size=len(ids)) + site % 3 / 2
    patients["known"] = rng.uniform(1, 2, len(ids))
    patients["lab"] = np.where(ids % 2, "p", "q")
    patients["sampled"] = rng.uniform(1, 3, len(ids))
    patients["copies"] = 1 + (site % 5 == 0)
    patients["own"] = rng.normal(size=len(ids)) + rng.normal(0, 0.5, 21)[site]
    rows = patients.merge(pd.DataFrame({"t": VISITS}), how="cross")
    rows["followed"] = rows["sampled"] * rng.uniform(1, 1.5, len(rows)) ** rows["t"]
    effect = rows["arm"].map({"a": 0.0, "b": 0.3, "c": 0.6}).astype(float) * (1 + rows["t"] / 2)
    latent = effect + 0.5 * rows["x"] + rows["own"] + rng.logistic(0, 0.7, len(rows))
    return rows.assign(y=np.exp(0.5 + latent / 3).round(1))


def imputed(rows, seed):
    """Stand in for an imputation: some patients get another covariate, offset and outcome."""
    noise = np.random.default_rng(seed).normal(size=(3, len(rows)))[:, rows["id"]]
    noise *= (rows["id"] % 4 == 0).to_numpy()
    return rows.assign(
        x=rows["x"] + noise[0],
        known=rows["known"] + noise[1] + seed * (noise[1] != 0),
        y=(rows["y"] * np.exp(noise[2] / 4)).round(1),
    )


def with_dropout(rows):
    return rows[rows["t"] <= np.array([2, 2, 1, 2, 0])[rows["id"] % 5]]


def with_trends(rows):
    """Give each patient a slope, and a level, that a random effect can find."""
    own = np.random.default_rng(1).normal(size=(2, rows["id"].max() + 1))[:, rows["id"]]
    return rows.assign(y=(rows["y"] * np.exp((own[0] + own[1] * rows["t"]) / 4)).round(1))


def with_limit(rows):
    return rows.assign(y=rows["y"].clip(lower=LIMIT), flag=-1 * (rows["y"] < LIMIT))


def with_labels(rows):
    return rows.assign(y=pd.cut(rows["y"], [0, 1.45, 2.05, 2.75, 3.65, np.inf], labels=GRADES))


def bootstrapped(res):
    return res.bootstrap(12, rng=0, progress=False)


def saved_and_loaded(res):
    with tempfile.TemporaryDirectory() as folder:
        res.save(path := Path(folder) / "fit.cpmgee")
        return load(path)


@dataclass(frozen=True)
class Option:
    """A way to change the plain model.

    It ``sets`` keywords of `cpmgee`, and ``needs`` others unless its partner sets them. It may
    change the rows ``before`` the fit and the results ``after``. One that refits many times is
    tried in only a ``share`` of its pairs.
    """

    sets: dict = field(default_factory=dict)
    needs: dict = field(default_factory=dict)
    before: Callable = lambda rows: rows
    after: Callable = lambda res: res
    share: float = 1.0


EXCHANGEABLE = {"cov_struct": "exchangeable"}
ITERATED = {"method": "iterated", "bins": 5, "alpha_updates": 1, **EXCHANGEABLE}

#: A new option is one line here. The steps of a pair are taken in this order.
OPTIONS = {
    "probit": Option({"link": "probit"}),
    "cloglog": Option({"link": "cloglog"}),
    "loglog": Option({"link": "loglog"}),
    "cauchit": Option({"link": "cauchit"}),
    "exchangeable": Option(EXCHANGEABLE),
    "ar1": Option({"cov_struct": "ar1"}),
    "serial": Option({"cov_struct": "serial"}),
    "unstructured": Option({"cov_struct": "unstructured"}),
    "nested_correlation": Option({"cov_struct": "nested", "groups": ["site", "id"]}),
    "scores": Option({"method": "scores"}, needs=EXCHANGEABLE),
    "iterated": Option({"method": "iterated"}, needs=ITERATED),
    "small_sample": Option({"cov_type": "small_sample"}),
    "bias_reduced": Option({"cov_type": "bias_reduced"}),
    "jackknife": Option({"cov_type": "jackknife"}, share=0.4),
    "naive": Option({"cov_type": "naive"}),
    "repolr": Option({"cov_type": "repolr", "method": "iterated"}, needs=ITERATED),
    "weights": Option({"weights": "sampled"}),
    "visit_weights": Option({"weights": "followed"}),
    "freq_weights": Option({"freq_weights": "copies"}),
    "offset": Option({"offset": "known"}),
    "scale": Option({"scale": "~ x"}),
    "strata": Option({"strata": "lab"}),
    "nested_groups": Option({"groups": ["site", "id"]}),
    "bins": Option({"bins": 6}),
    "random_slope": Option({"re_formula": "~ t", "nodes": 9}, before=with_trends, share=0.6),
    "dropout": Option(before=with_dropout),
    "limit": Option({"censored": "flag"}, before=with_limit),
    "labels": Option(before=with_labels),
    "random_intercept": Option({"re_formula": "~ 1", "nodes": 27}),
    "sandwich": Option({"cov_type": "robust"}, needs={"re_formula": "~ 1", "nodes": 27}, share=0.4),
    "bias_corrected": Option(after=lambda res: res.bias_corrected(progress=False), share=0.3),
    "bootstrap": Option({"cov_type": "robust"}, after=bootstrapped, share=0.5),
    "saved": Option(after=saved_and_loaded),
    "pooled": Option(),
}

#: The options that make it a fit by `cpmm`.
MIXED = "random_intercept random_slope sandwich"
#: The pairs that are refused: any of the first with any of the second, and the reason given.
REFUSED_PAIRS = [
    ("iterated repolr", "probit cloglog loglog cauchit", "not defined with the .* link"),
    ("iterated repolr", "serial unstructured nested_correlation", "not defined with"),
    ("iterated repolr", "weights visit_weights scale nested_groups", "not defined with"),
    ("iterated repolr bins", "strata", "bins would pool the outcomes of strata"),
    ("iterated repolr bins", "limit", "could move a value across a detection limit"),
    ("iterated repolr bins", "labels", "ordered categories, which bins"),
    ("naive", "weights visit_weights", "not defined with weights"),
    (MIXED, "exchangeable ar1 serial unstructured nested_correlation", "not take cov_struct"),
    (MIXED, "scores iterated repolr", "not take cov_struct"),
    (MIXED, "small_sample bias_reduced jackknife", "is for cpmgee"),
    (MIXED, "weights visit_weights freq_weights scale strata bins", "cpmgee takes it"),
    (MIXED, "nested_groups", "cannot be nested"),
]


@dataclass(frozen=True)
class Spelling:
    """One way to write the same model for the same data."""

    formula: str = "y ~ arm * t + x"
    scale: str = "~ x"
    arrange: Callable = lambda rows: rows


SPELLINGS = {
    "row order": Spelling(arrange=lambda rows: rows.sample(frac=1, random_state=0)),
    "nested spelling": Spelling("y ~ arm / t + x"),
    "reference level": Spelling("y ~ C(arm, Treatment('c')) * t + x"),
    "sum coding": Spelling("y ~ C(arm, Sum) * t + x"),
    "units": Spelling("y ~ arm * I(t / 365) + I(1000 * x)", "~ I(1000 * x)"),
    "origin": Spelling("y ~ arm * I(t + 2000) + I(x - 3)", "~ I(x - 3)"),
}


class Model:
    """The trial under some options, with its fit and what an oracle needs to know of its rows."""

    def __init__(self, names, spelling=None):
        self.names, self.spelling = names, SPELLINGS[spelling] if spelling else Spelling()
        self.options = [OPTIONS[name] for name in names]
        self.keywords = {"groups": "id", "time": "t"}
        for part in [one.needs for one in self.options] + [one.sets for one in self.options]:
            self.keywords |= part
        if "scale" in self.keywords:
            self.keywords["scale"] = self.spelling.scale
        #: An outcome in the middle of the range, and the column whose units the errors compare.
        self.cut = "mild" if "labels" in self else 2.05
        self.cluster = "id" if self.keywords["groups"] == "id" else "site"
        self.mixed = "re_formula" in self.keywords
        self.function = cpmm if self.mixed else cpmgee

    def __contains__(self, name):
        return name in self.names

    @cached_property
    def data(self):
        """The one data set, or each imputed one."""
        sets = [imputed(trial(), seed) for seed in range(3)] if "pooled" in self else [trial()]
        for option in self.options:
            sets = [option.before(rows) for rows in sets]
        return [self.spelling.arrange(rows) for rows in sets]

    @cached_property
    def fits(self):
        """The fit to each data set."""
        fits = [self.function(self.spelling.formula, rows, **self.keywords) for rows in self.data]
        for option in self.options:
            fits = [option.after(res) for res in fits]
        return fits

    @cached_property
    def res(self):
        return pool(self.fits) if "pooled" in self else self.fits[0]

    @cached_property
    def row_sets(self):
        """Each data set as its fit sees it: counts written out, and the weights in ``w``."""
        sets = []
        for rows in self.data:
            if "freq_weights" in self:
                rows = rows.loc[rows.index.repeat(rows["copies"])]
                copy = 100 * rows.groupby(level=0).cumcount().to_numpy()
                rows = rows.assign(id=rows["id"] + copy, site=rows["site"] + copy)
            weights = rows[self.keywords["weights"]] if "weights" in self.keywords else 1.0
            sets.append(rows.assign(w=weights).reset_index(drop=True))
        return sets

    @property
    def rows(self):
        (rows,) = self.row_sets
        return rows

    def refit(self, rows, formula=None, **changes):
        """Fit some of `rows` with the same options, but the usual errors and no later step."""
        keywords = self.keywords | {"freq_weights": None, "cov_type": "robust"} | changes
        return self.function(formula or self.spelling.formula, rows, **keywords)

    def refit_independent(self, rows, formula=None, **changes):
        plain = {"cov_struct": None, "method": None, "alpha_updates": None}
        return self.refit(rows, formula, **plain, **changes)


model_of = cache(Model)
