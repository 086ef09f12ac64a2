"""The grid's questions. Each asks a model something, and holds the answer to an oracle."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cpmgee import InputError, compare, pool, subgroups
from tests.pairings import by_hand
from tests.pairings.by_hand import Distribution, assert_drawn, averaged, number, rubin
from tests.pairings.models import MIXED, SPELLINGS, VISITS, model_of, saved_and_loaded

NEW = pd.DataFrame(
    {"arm": list("abc"), "t": [0, 2, 1], "x": [0.5, -0.2, 1], "known": 1.4, "lab": list("pqp")}
)
OTHER = NEW.assign(arm=list("cab"), lab="q", known=[1.1, 1.5, 1.9])
AT = {"t": 1.0, "x": 0.5}
CELLS = [{"t": t, "arm": arm} for t, arm in product(VISITS, "abc")]
INTERVAL = ["estimate", "ci_lower", "ci_upper"]
NO_MEAN = {"labels": "mean"}

close = partial(assert_allclose, rtol=1e-5, atol=1e-7)


@dataclass(frozen=True)
class Question:
    """A check of a model.

    Attributes
    ----------
    check : callable
    asks : list of str
        The public names that it tests. Those of another class than the results are prefixed by it.
    refused : dict
        The options under which it is refused, each with a pattern of the reason.
    only, never : list of str
        The options, if any, of which a model must have one; and those under which it means nothing.
    share : float
        The share of the single options that are asked it, if it is too slow for all.
    """

    check: Callable
    asks: list
    refused: dict
    only: list
    never: list
    share: float


QUESTIONS = {}


def question(asks, refused=None, only="", never="", share=1.0, name=None):
    """Add a check to the grid."""

    def add(check):
        entry = Question(check, asks.split(), refused or {}, only.split(), never.split(), share)
        QUESTIONS[name or check.__name__] = entry
        return check

    return add


def distributions(model, rows):
    return [Distribution(model, res, rows) for res in model.fits]


def assert_estimates(model, table, expected):
    """Compare estimates and errors. Small-sample errors are each rescaled, so only roughly."""
    close(table["estimate"], expected[0])
    close(table["se"], expected[1], rtol=0.5 if "small_sample" in model else 1e-4)
    assert (table["ci_lower"] < table["estimate"]).all()
    assert (table["estimate"] < table["ci_upper"]).all()


def cell_text(row):
    return "{:.2f} ({:.2f} to {:.2f})".format(*row).replace("-0.00", "0.00")


# Predictions


@question("predict params")
def distribution(model):
    """Every model is asked this."""
    own = distributions(model, NEW)
    close(model.res.predict(NEW, "linear"), np.mean([one.linear for one in own], axis=0))
    expected = np.mean([one.estimate("cdf", model.cut) for one in own], axis=0)
    close(model.res.predict(NEW, "cdf", y=model.cut), expected)


@question("predict levels intercepts")
def level_probabilities(model):
    found, own = model.res.predict(NEW, "prob"), Distribution(model, model.res, NEW)
    values = np.array([number(one) for one in found.columns.get_level_values(-1)])
    close(
        found @ (values[:, None] <= own.values), own.masses() @ (own.values[:, None] <= own.values)
    )


@question("predict_cdf predict_exceedance")
def probabilities(model):
    for which in ("cdf", "exceedance"):
        expected = rubin(one.delta_method(which, model.cut) for one in distributions(model, NEW))
        assert_estimates(model, getattr(model.res, f"predict_{which}")(NEW, model.cut), expected)


@question("predict_mean", NO_MEAN)
def mean(model):
    table = model.res.predict_mean(NEW)
    if "limit" in model:
        assert table["estimate"].isna().all() and table["bound"].str.startswith("<").all()
    else:
        expected = rubin(one.delta_method("mean") for one in distributions(model, NEW))
        assert_estimates(model, table, expected)


@question("predict_quantile", {"pooled": "discrete|pool"})
def discrete_quantile(model):
    own = Distribution(model, model.fits[0], NEW)
    reached = own.masses() @ (own.values[:, None] <= own.values) >= 0.7
    found = model.res.predict_quantile(NEW, 0.7, discrete=True)["estimate"]
    close([number(one) for one in found], np.where(reached, own.values, np.inf).min(axis=1))


@question("predict_quantile", never="labels")
def interpolated_quantile(model):
    found = [res.predict_quantile(NEW, 0.7, discrete=False)["estimate"] for res in model.fits]
    close(model.res.predict_quantile(NEW, 0.7, discrete=False)["estimate"], np.mean(found, axis=0))
    for own, quantiles in zip(distributions(model, NEW), found, strict=True):
        for masses, quantile in zip(own.masses(), quantiles, strict=True):
            values, cdf = own.values[masses > 0], np.cumsum(masses[masses > 0])
            place = np.searchsorted(cdf, 0.7)
            assert values[place - 1] - 1e-9 <= quantile <= values[min(place + 1, len(cdf) - 1)]


@question(
    "get_prediction PredictionResults.summary_frame PredictionResults.conf_int "
    "PredictionResults.predicted PredictionResults.predicted_mean PredictionResults.se "
    "PredictionResults.se_mean"
)
def average_over_given_rows(model):
    found = model.res.get_prediction(NEW, "exceedance", y=model.cut, average=True)
    average, table = partial(np.mean, axis=-1, keepdims=True), found.summary_frame()
    each = (one.delta_method("exceedance", model.cut, average) for one in distributions(model, NEW))
    assert_estimates(model, table, rubin(each))
    close([found.predicted, found.predicted_mean], [table["estimate"]] * 2)
    close([found.se, found.se_mean], [table["se"]] * 2)
    close(found.conf_int(), table[["ci_lower", "ci_upper"]])


@question("contrast")
def difference_and_ratio(model):
    both = distributions(model, pd.concat([NEW, OTHER]))
    ask = partial(model.res.contrast, NEW, OTHER, "exceedance", y=model.cut)

    def pooled(then):
        return rubin(one.delta_method("exceedance", model.cut, then) for one in both)

    assert_estimates(model, ask(), pooled(lambda p: p[..., :3] - p[..., 3:]))
    log, se = pooled(lambda p: np.log(p[..., :3] / p[..., 3:]))
    assert_estimates(model, ask(kind="ratio"), (np.exp(log), np.exp(log) * se))
    log, se = pooled(lambda p: special.logit(p[..., :3]) - special.logit(p[..., 3:]))
    assert_estimates(model, ask(kind="odds_ratio"), (np.exp(log), np.exp(log) * se))


@question("grid")
def typical_rows(model):
    found, rows = model.res.grid(arm=["c", "a"], t=[0, 2]), pd.concat(model.row_sets)
    assert found[["arm", "t"]].to_numpy().tolist() == [["c", 0], ["c", 2], ["a", 0], ["a", 2]]
    close(found["x"], rows["x"].median())


# Slopes


@question("params bse tvalues pvalues conf_int summary_frame cov_params use_t")
def slopes(model):
    res, table = model.res, model.res.summary_frame(0.1)
    close([res.params, res.bse], rubin((one.params, one.bse) for one in model.fits))
    close(res.bse, np.sqrt(np.diag(res.cov_params())))
    law = stats.t(table.get("df", model.fits[0].df_resid)) if res.use_t else stats.norm
    if "scale" not in model:  # Its tests are made at the mean spread: see the invariances.
        close(res.tvalues, res.params / res.bse)
        close(res.pvalues, 2 * law.sf(res.tvalues.abs()))
    margin = law.ppf(0.95) * res.bse
    close(res.conf_int(0.1).T, [res.params - margin, res.params + margin])


@question("fmi df", only="pooled")
def missing_information(model):
    res = model.res
    share = 1 - np.mean([one.bse**2 for one in model.fits], axis=0) / res.bse**2
    close(res.fmi, share + (1 - share) * 2 / (res.df + 3))
    large = 2 / np.maximum(share, 1e-4) ** 2
    if model.fits[0].use_t:
        assert (res.df < np.minimum(large, res.n_groups)).all()
    else:
        close(res.df, large)


@question("intercepts_bse")
def intercept_errors(model):
    variances = np.diag(model.res.cov_params(intercepts=True))[: len(model.res.intercepts)]
    rtol = 0.5 if "small_sample" in model else 1e-5
    close(model.res.intercepts_bse, np.sqrt(variances), rtol=rtol)


@question("nobs n_groups df_model link method summary")
def description(model):
    res, rows = model.res, model.row_sets[0]
    assert (res.nobs, res.n_groups) == (len(rows), rows[model.cluster].nunique())
    assert res.df_model == 6 + ("scale" in model)
    assert res.link == model.keywords.get("link", "logit")
    assert res.method == model.keywords.get("method", res.method)
    lines = {line.split()[0]: line.split() for line in str(res.summary()).splitlines() if line}
    close(np.array(lines["x"][1:3], float), [res.params["x"], res.bse["x"]], atol=1e-3)


@question("converged fit_history n_dropped df_resid scale")
def history(model):
    res = model.res
    assert res.converged and res.n_dropped == 0 and res.scale == 1
    assert res.fit_history["iterations"] == len(res.fit_history["step"]) > 1
    assert res.df_resid < res.n_groups if res.use_t else res.df_resid == np.inf


def arm_effect(model):
    """Return the shift of c against a at `AT`, in units of the spread there, in each fit."""
    rows = NEW[:2].assign(arm=["a", "c"], **AT)
    shifts = np.array([np.diff(one.linear)[0] for one in distributions(model, rows)])
    # Slopes are pooled where sigma is 1 at the mean of its covariate, unless there is an offset.
    taus = np.array([one.params.get("scale:x", 0.0) for one in model.fits])
    centres = [np.average(rows["x"], weights=rows["w"]) for rows in model.row_sets]
    centre = 0.0 if "offset" in model else np.mean(centres)
    return np.mean(shifts / np.exp(taus * centre)) / np.exp(taus.mean() * (AT["x"] - centre))


@question("odds_ratios")
def effect(model):
    name, of_shift = by_hand.EFFECTS[model.res.link]
    row = model.res.odds_ratios(arm=("a", "c"), at=AT).iloc[0]
    close(row[name], of_shift(arm_effect(model)))
    if "scale" not in model:
        test = model.res.t_test("arm[T.c] + arm[T.c]:t")
        close(row[["ci_lower", "ci_upper"]], np.sort(of_shift(test.conf_int()[0])))
        close(row["pvalue"], test.pvalue)


@question("table", share=0.5)
def effect_in_tables(model):
    res, changes = model.res, {"arm": ("a", "c")}
    row = res.odds_ratios(changes, at=AT).iloc[0, :3]
    assert cell_text(row) in res.table(changes=changes, at=AT).to_numpy()
    close(compare({"one": res, "two": res}, changes, at=AT)["two"].iloc[0, :3], row)


@question("t_test wald_test wald_test_terms TermTests.summary_frame anova")
def wald_tests(model):
    res, names = model.res, ["arm[T.b]:t", "arm[T.c]:t"]
    one = res.t_test("x = 0")
    close([one.effect[0], one.pvalue], [res.params["x"], res.pvalues["x"]])
    close(res.wald_test("x = 0").pvalue, res.pvalues["x"])
    joint, gaps = res.wald_test(", ".join(names), use_f=True), res.params[names]
    if "small_sample" not in model and "scale" not in model:
        within = np.mean([one.cov_params().loc[names, names] for one in model.fits], axis=0)
        rise = np.trace(np.linalg.solve(within, res.cov_params().loc[names, names])) / 2
        close(2 * joint.statistic, gaps @ np.linalg.solve(rise * within, gaps))
    pvalue = res.wald_test(", ".join(names)).pvalue
    close(res.wald_test_terms().summary_frame().loc["arm:t"].iloc[1], pvalue)
    close(res.anova().loc["arm x t", "pvalue"], pvalue)


# Averages


def exceedances(model, by="t", **options):
    return model.res.marginal("arm", by, "exceedance", y=model.cut, **options)


@question("marginal Marginal.summary_frame")
def marginal_at_each_visit(model):
    expected = averaged(model, CELLS, "exceedance", model.cut).mean(axis=0)
    close(exceedances(model).summary_frame()["estimate"], expected)


@question("marginal")
def marginal_over_visits(model):
    expected = averaged(model, [{"arm": arm} for arm in "abc"], "exceedance", model.cut)
    close(exceedances(model, by=None).summary_frame()["estimate"], expected.mean(axis=0))


@question("marginal", NO_MEAN, never="limit", share=0.5)
def marginal_mean(model):
    found = model.res.marginal("arm", "t").summary_frame()["estimate"]
    close(found, averaged(model, CELLS, "mean").mean(axis=0))


@question("marginal", never="pooled")
def marginal_quantile(model):
    people = by_hand.patients(model.rows).assign(arm="c", t=1.0)
    own = Distribution(model, model.res, people)
    cdf = np.average(own.masses(), 0, people["w"]) @ (own.values[:, None] <= own.values)
    found = model.res.marginal("arm", at={"t": 1.0}, which="median", discrete=True)
    close(number(found.summary_frame()["estimate"].iloc[2]), own.values[cdf >= 0.5].min())


@question("marginal")
def marginal_of_one_kind_of_patient(model):
    """With every covariate set, nothing is left to average over, and it is a prediction."""
    also = {"offset": {"known": 1.4}, "strata": {"lab": "p"}}
    at = AT | {name: one for key in also if key in model for name, one in also[key].items()}
    found = exceedances(model, by=None, at=at).summary_frame()
    expected = model.res.predict_exceedance(NEW.assign(**at), model.cut)
    close(found[[*INTERVAL, "se"]], expected[[*INTERVAL, "se"]], rtol=1e-4)


@question("marginal")
def marginal_within_subgroups(model):
    expected = []
    for res, rows in zip(model.fits, model.row_sets, strict=True):
        people = by_hand.patients(rows).query("x > 0.5").assign(arm="b")
        expected.append(np.average(res.predict(people, "exceedance", y=model.cut), 0, people["w"]))
    found = exceedances(model, by=None, within={"x": [0.5]}).summary_frame()
    close(found.loc[("> 0.5", "b"), "estimate"], np.mean(expected))


@question("marginal")
def marginal_over_other_patients(model):
    found = exceedances(model, population=NEW).summary_frame().loc[[(2, "c")]]
    expected = model.res.predict_exceedance(NEW.assign(t=2, arm="c"), model.cut, average=True)
    close(found[[*INTERVAL, "se"]], expected[[*INTERVAL, "se"]])


@question("marginal get_margeff get_prediction", only="labels bins iterated repolr")
def each_level(model):
    every = model.res.marginal("arm", "t", "prob").summary_frame()["estimate"]
    found = every.to_numpy().reshape(len(levels := every.index.unique("y")), -1)
    close(found.sum(axis=0), 1)
    close(found[:3].sum(axis=0), averaged(model, CELLS, "cdf", levels[2]).mean(axis=0))
    changes = model.res.get_margeff("prob").summary_frame()["estimate"]["x"]
    close(
        changes.iloc[:3].sum(),
        model.res.get_margeff("cdf", y=levels[2]).summary_frame().loc["x"].iloc[0],
    )
    expected = rubin(one.delta_method("level", levels[2]) for one in distributions(model, NEW))
    table = model.res.get_prediction(NEW, "prob", y=levels[2]).summary_frame()
    close(table["estimate"], expected[0])
    close(table["se"], expected[1], rtol=0.5 if "small_sample" in model else 1e-4)


@question("Marginal.pairwise Marginal.contrast")
def marginal_comparisons(model):
    found, cells = exceedances(model), averaged(model, CELLS, "exceedance", model.cut)
    cells = cells.reshape(-1, 3, 3)
    differences = (cells[..., 1:] - cells[..., :1]).mean(axis=0)
    close(found.pairwise("a", adjust=None)["estimate"], differences.ravel())
    ratios = found.pairwise("a", "ratio", None)
    close(np.log(ratios["estimate"]), np.log(cells[..., 1:] / cells[..., :1]).mean(axis=0).ravel())
    lower = found.pairwise("a", "ratio", None, 0.025, margin=0.8, alternative="larger")
    close(lower["ci_lower"], ratios["ci_lower"])
    assert ((lower["pvalue"] < 0.025) == (ratios["ci_lower"] > 0.8)).all()
    logits = special.logit(cells).mean(axis=0)
    odds = found.pairwise("a", "odds_ratio", None)
    close(np.log(odds["estimate"]), (logits[:, 1:] - logits[:, :1]).ravel())
    weights = {("c", 2): 1, ("c", 0): -1, ("a", 2): -1, ("a", 0): 1}
    close(found.contrast({"change": weights})["estimate"], differences[2, 1] - differences[0, 1])
    if "pooled" in model:
        each = [res.marginal("arm", "t", "exceedance", y=model.cut) for res in model.fits]
        each = [one.pairwise("a", "ratio", None) for one in each]
        se = rubin((np.log(one["estimate"]), one["se"] / one["estimate"]) for one in each)[1]
        close(ratios["se"] / ratios["estimate"], se)


@question("Marginal.pairwise", never="scale")
def marginal_effect_on_the_links_scale(model):
    name, of_shift = by_hand.EFFECTS[model.res.link]
    found = model.res.marginal("arm", which="linear", at={"t": AT["t"]})
    row = found.pairwise("a", name.replace("latent_shift", "difference"), None).iloc[1]
    close(row["estimate"], of_shift(arm_effect(model)))
    close(row[INTERVAL], model.res.odds_ratios(arm=("a", "c"), at=AT).iloc[0, :3], rtol=1e-4)


@question("Marginal.pairwise")
def probabilistic_index(model):
    logits = []
    for res, rows in zip(model.fits, model.row_sets, strict=True):
        people = by_hand.patients(rows).assign(t=1.0)
        a, c = (Distribution(model, res, people.assign(arm=arm)) for arm in "ac")
        wins = (1 + np.sign(c.values[:, None] - a.values)) / 2
        masses = [np.average(one.masses(), 0, people["w"]) for one in (c, a)]
        logits.append(stats.logistic.ppf(masses[0] @ wins @ masses[1]))
    found = exceedances(model, by=None, at={"t": 1.0}).pairwise("a", "probabilistic_index", None)
    close(found["estimate"].iloc[1], stats.logistic.cdf(np.mean(logits)))
    found = exceedances(model, by=None, at={"t": 1.0}).pairwise("a", "win_odds", None)
    close(found["estimate"].iloc[1], np.exp(np.mean(logits)))


@question("Marginal.table", share=0.5)
def marginal_table(model):
    found = exceedances(model, by=None, at={"t": 1.0})
    shown = found.table().to_numpy()
    assert cell_text(found.summary_frame()[INTERVAL].iloc[2]) == shown[2, 0]
    assert cell_text(found.pairwise("a")[INTERVAL].iloc[1]) == shown[2, 1]
    wide, ys = found.table(wide=True), np.array([res.model.endog for res in model.fits])
    assert list(wide["c vs a"].iloc[0]) == list(shown[2, 1:])
    seen = model.row_sets[0][(ys == ys[0]).all(axis=0)]
    assert wide["c", "n"].item() == str(len(seen.query("arm == 'c' and t == 1")))


@question(
    "get_margeff MarginalEffects.summary_frame MarginalEffects.summary MarginalEffects.conf_int"
)
def marginal_effects(model):
    found, expected = model.res.get_margeff("cdf", y=model.cut, over="rows"), []
    for res, rows in zip(model.fits, model.row_sets, strict=True):
        changes = {"x": rows["x"] + 1e-4}, {"x": rows["x"] - 1e-4}, {"arm": "c"}, {"arm": "a"}
        values = res.predict(pd.concat([rows.assign(**one) for one in changes]), "cdf", y=model.cut)
        means = np.average(values.to_numpy().reshape(4, -1), 1, rows["w"])
        expected.append([(means[0] - means[1]) / 2e-4, means[2] - means[3]])
    close(found.summary_frame().loc[["x", "arm[T.c]"], "estimate"], np.mean(expected, axis=0))
    close(found.conf_int(), found.summary()[["ci_lower", "ci_upper"]])


@question(
    "odds_ratios marginal Subgroups.summary_frame Subgroups.table Subgroups.plot",
    never="bias_corrected bootstrap saved",
    share=0.25,
)
def subgroup_analysis(model):
    data = model.data if "pooled" in model else model.data[0]
    ask = partial(subgroups, "y ~ arm + t + x", data, "arm", "lab", **model.keywords)
    each = [model.function("y ~ arm * lab + t + x", one, **model.keywords) for one in model.data]
    res, found = pool(each) if "pooled" in model else each[0], ask()
    expected = res.odds_ratios(arm=("a", "c"), at={"lab": ["p", "q"]})
    close(found.summary_frame().loc[("c vs a", "lab"), INTERVAL], expected.iloc[:, :3], rtol=1e-3)
    assert found.table().shape == (3, 7)
    assert_drawn(found.plot(), found.summary_frame()[INTERVAL], "x")
    found = ask(which="exceedance", y=model.cut).summary_frame().loc[("c vs a", "lab")]
    weights = {("c", "p"): 1, ("a", "p"): -1, ("c", "q"): -1, ("a", "q"): 1}
    gap = res.marginal("arm", which="exceedance", y=model.cut, within="lab").contrast({"": weights})
    close(found["p_interaction"], gap["pvalue"].item(), rtol=1e-3)


# Checks of the model


def row_probabilities(model):
    """Return each fitted row's P(Y < y) and P(Y = y). A censored row is its hidden level."""
    own = Distribution(model, model.res, model.rows)
    y = np.array([number(one) for one in model.res.model.endog])
    if "limit" in model:
        y += 1e-6 * model.rows["flag"].to_numpy()
    masses, gaps = own.masses(), own.values - y[:, None]
    return (masses * (gaps < -1e-9)).sum(axis=1), (masses * (np.abs(gaps) <= 1e-9)).sum(axis=1)


@question("resid_prob")
def probability_residuals(model):
    under, at = row_probabilities(model)
    close(model.res.resid_prob, under - (1 - under - at))


@question("resid fittedvalues", NO_MEAN, never="limit")
def response_residuals(model):
    means = Distribution(model, model.res, model.rows).estimate("mean")
    close(model.res.fittedvalues, means)
    close(model.res.resid, model.res.model.endog - means)


@question("llf qic")
def likelihood(model):
    res, weights = model.res, model.rows["w"]
    by_rows = weights @ np.log(row_probabilities(model)[1])
    if "cov_struct" in model.keywords or "bias_corrected" in model:
        assert res.llf > by_rows - 1e-6  # Its own intercepts are the best at its slopes.
    else:
        close(res.llf, by_rows)
    found, deviance = res.qic(), -2 * res.llf / weights.mean()
    close(found[["qic", "qicu"]], deviance + 2 * np.array([found["cic"], res.df_model]))


@question("resid_corr_by_lag")
def lag_correlation(model):
    rows = model.rows.assign(r=model.res.resid_prob.to_numpy(), cluster=model.rows[model.cluster])
    pairs = rows.merge(rows.assign(t=rows["t"] - 1), on=["cluster", "id", "t"])
    first, second = (pairs[["r_x", "r_y"]] - pairs[["r_x", "r_y"]].to_numpy().mean()).to_numpy().T
    products, squares = first * second, (first**2 + second**2) / 2
    correlation = products.sum() / squares.sum()
    parts = pd.Series(products - correlation * squares).groupby(pairs["cluster"]).sum()
    se = np.sqrt(len(parts)) * parts.std() / squares.sum()
    found = model.res.resid_corr_by_lag().loc[1, ["pairs", "correlation", "se"]]
    close(found, [len(pairs), correlation, se])


def is_above(model):
    return np.array([number(one) > number(model.cut) for one in model.res.model.endog])


@question("calibration")
def calibration(model):
    rows = model.rows.assign(
        observed=is_above(model),
        fitted=Distribution(model, model.res, model.rows).estimate("exceedance", model.cut),
    )
    names = ["observed", "fitted"]
    expected = [np.average(one[names].astype(float), 0, one["w"]) for _, one in rows.groupby("t")]
    close(model.res.calibration("t", [model.cut])[names], expected)


@question(
    "test_proportional_odds ProportionalOddsTest.plot", {"scale": "scale term already"}, share=0.15
)
def proportional_odds(model):
    test = model.res.test_proportional_odds([model.cut, "moderate" if "labels" in model else 2.75])
    rows = model.rows.assign(above=is_above(model))
    binary = model.refit_independent(rows, "above ~ arm * t + x", bins=None, censored=None)
    close(test.slopes["estimate"].iloc[::2], binary.params)
    assert_drawn(test.plot(), test.slopes[INTERVAL], "y")


CORRELATED = "exchangeable ar1 serial unstructured nested_correlation scores iterated repolr"


@question("test_working_correlation cov_struct resid_corr", only=CORRELATED)
def working_correlation(model):
    table, plain = model.res.test_working_correlation().table, model.refit_independent(model.rows)
    again = model.refit(model.rows)
    close(table[["working", "independence"]].T, [again.params, plain.params])
    close(model.res.cov_struct.dep_params, again.cov_struct.dep_params, rtol=1e-3, atol=1e-4)
    if model.keywords["cov_struct"] == "exchangeable":
        close(model.res.resid_corr, plain.resid_corr)


@question("compare_links", share=0.5)
def links(model):
    found = model.res.compare_links(["probit", "loglog"])
    fits = [model.refit_independent(model.rows, link=link) for link in found.index]
    close(found["llf"], [one.llf / model.rows["w"].mean() for one in fits])
    close(found["difference"], found["llf"] - found["llf"].max())


@question("cluster_influence")
def influence(model):
    """The clusters' influences are those of which the bias-reduced covariance is made."""
    moves = model.res.cluster_influence().drop(columns="cooks_distance")
    assert len(moves) == model.rows[model.cluster].nunique()
    close(moves.T @ moves, model.res.get_robustcov_results("bias_reduced").cov_params())


# Refits and copies


@question("get_robustcov_results")
def other_covariance(model):
    found = model.res.get_robustcov_results("robust")
    close(found.params, model.res.params)
    close(found.bse, model.refit(model.rows).bse, rtol=1e-4)


@cache
def without_each_cluster(model):
    rows = model.rows.assign(y=model.res.model.endog) if "bins" in model.keywords else model.rows
    ids = rows[model.cluster]
    return [model.refit(rows[ids != one], bins=None) for one in ids.unique()]


@question("replicates", only="jackknife")
def jackknife(model):
    replicates = np.array([one.params for one in without_each_cluster(model)])
    close(np.sort(model.res.replicates, axis=0), np.sort(replicates, axis=0), atol=1e-4)
    close(model.res.bse, by_hand.jackknife_error(replicates), rtol=1e-3)


@question("marginal", only="jackknife", never="pooled")
def jackknife_of_marginal(model):
    """The fit's own is linear in the refits' coefficients, so the two agree only closely."""
    ask = {"which": "exceedance", "y": model.cut, "at": {"t": 1.0}}
    every = [one.marginal("arm", **ask).summary_frame() for one in without_each_cluster(model)]
    expected = by_hand.jackknife_error([one["estimate"] for one in every])
    close(model.res.marginal("arm", **ask).summary_frame()["se"], expected, rtol=0.03)


@question("bias_corrected", only="bias_corrected", never="scale")
def bias_correction(model):
    replicates = np.array([one.params for one in without_each_cluster(model)])
    count, plain = len(replicates), model.refit(model.rows).params
    close(model.res.params, count * plain - (count - 1) * replicates.mean(axis=0), atol=2e-3)


@question("bootstrap replicates", only="bootstrap", never="scale")
def bootstrap(model):
    close(model.res.bse, model.res.replicates.std())
    assert model.res.df_resid == model.res.n_groups - 1


@question("cov_re icc variance_components nodes")
def variances(model):
    matrix, table = model.res.cov_re.to_numpy(), model.res.variance_components()
    close(table["estimate"].filter(like="Var("), np.diag(matrix))
    z = np.column_stack([np.ones(len(model.rows)), model.rows["t"]])[:, : len(matrix)]
    variance = np.mean(np.sum(z @ matrix * z, axis=1))
    close(model.res.icc, variance / (variance + by_hand.ERRORS[model.res.link].var()))
    assert model.res.nodes == model.keywords["nodes"]


@question("llf aic bic compare_lr_test")
def likelihood_ratio(model):
    res, smaller = model.res, model.refit(model.rows, "y ~ arm + t + x")
    count = len(res.intercepts) + len(res.params) + sum(range(len(res.cov_re) + 1))
    close(np.array([res.aic, res.bic]) + 2 * res.llf, [2 * count, np.log(res.nobs) * count])
    statistic = 2 * (res.llf - smaller.llf)
    close(res.compare_lr_test(smaller), [statistic, stats.chi2.sf(statistic, 2), 2])


@question("simulate")
def simulated(model):
    drawn = model.res.simulate(NEW.iloc[[0, 1] * 5000], 0, groups=np.arange(10000))
    y = drawn["y"] if "limit" in model else drawn
    found = (y <= model.cut).to_numpy().reshape(-1, 2).mean(axis=0)
    close(found, model.res.predict(NEW[:2], "cdf", y=model.cut), atol=0.025)


@question("test_normality")
def normal_effects(model):
    assert model.res.test_normality(20)["statistic"].abs().max() < 5


@question(
    "given random_effects random_effects_sd Forecast.predict Forecast.predict_cdf "
    "Forecast.predict_exceedance Forecast.predict_quantile Forecast.predict_range "
    "Forecast.random_effects"
)
def forecasts(model):
    """Over all that a first visit could show, the forecasts average to the population's."""
    res, first = model.res, NEW[:1]
    chances = res.predict(first, "prob").iloc[0]
    history = first.iloc[[0] * len(chances)].assign(id=range(len(chances)), y=chances.index, flag=0)
    if "limit" in model:
        history["flag"] = -1 * (history["id"] == 0)
        history["y"] = [res.levels[0].removeprefix("< "), *res.levels[1:]]
        history["y"] = history["y"] if "labels" in model else history["y"].astype(float)
    given, later = res.given(history), history.assign(t=2.0)
    below = given.predict_cdf(later, model.cut)["estimate"].to_numpy()
    close(chances @ below, res.predict(later[:1], "cdf", y=model.cut), rtol=1e-4)
    close(given.predict_exceedance(later, model.cut)["estimate"], 1 - below)
    close(chances @ given.random_effects.to_numpy(), 0, atol=1e-3)
    upper = given.predict_range(later[-2:], 0.5)["upper"]
    assert list(upper) == list(given.predict_quantile(later[-2:], 0.75)["estimate"])
    # At the maximum, the effects' mean square is their variance.
    squares = res.random_effects**2 + res.random_effects_sd**2
    close(squares.mean(), np.diag(res.cov_re), rtol=1e-3)


@question("given Forecast.predict_mean Forecast.plot", never="labels limit sandwich")
def forecast_means_and_fans(model):
    given, new = model.res.given(), model.rows[:2]
    chances = given.predict(new, "prob")
    close(given.predict_mean(new)["estimate"], chances @ chances.columns.to_numpy())
    last = model.rows[model.rows["id"] == 0][-1:]
    expected = given.predict_range(last.assign(t=3.0), discrete=False)
    assert_drawn(given.plot(0, "t", at={"t": [3.0, 4.0]}), expected, "y")


def follow_up(model):
    """Return the patients, of whom two in three die between the last visit and time 4."""
    people = model.data[0].sort_values("t").drop_duplicates("id")
    return people.assign(end=2 + (people["id"] * 7 % 41 + 1) / 21, died=people["id"] % 9 < 6)


def with_death(model):
    return model.res.with_death("end ~ arm", follow_up(model), event="died", worst="high")


NOT_JOINED = {
    **dict.fromkeys(f"{CORRELATED} {MIXED}".split(), "as if the dead had lived on"),
    **dict.fromkeys(["jackknife", "naive", "bootstrap"], "influence on both fits"),
    "freq_weights": "several patients",
}
OF_ANY_FIT = "predict predict_cdf predict_exceedance predict_quantile predict_mean get_prediction"


def of_deaths(names):
    return " ".join(["with_death", *(f"DeathResults.{name}" for name in names.split())])


@question(of_deaths(f"{OF_ANY_FIT} contrast grid marginal summary save"), NOT_JOINED)
def death_as_the_worst_outcome(model):
    both, new = saved_and_loaded(with_death(model)), NEW.assign(t=[2.5, 3, 1])

    def alive(rows):
        return [
            both.survival.predict(rows[i : i + 1], "exceedance", y=t).item()
            for i, t in enumerate(rows["t"])
        ]

    under = np.mean([one.estimate("cdf", model.cut) for one in distributions(model, new)], axis=0)
    close(both.predict_cdf(new, model.cut)["estimate"], under * alive(new))
    close(both.predict_exceedance(new, model.cut)["estimate"], 1 - under * alive(new))
    close(1 - both.predict(new, "dead"), alive(new))
    close(1 - both.get_prediction(new, "dead").predicted, alive(new))
    close(both.contrast(new[:1], new[1:2], "dead")["estimate"], np.diff(alive(new)[:2]))
    found = []
    for res, rows in zip(model.fits, model.row_sets, strict=True):
        people = by_hand.patients(rows).query("t == 0").assign(t=3.0, arm="b")
        cdf = Distribution(model, res, people).estimate("cdf", model.cut)
        found.append(np.average(cdf, weights=people["w"]) * alive(people[:1])[0])
    table = both.marginal("arm", which="cdf", y=model.cut, at={"t": 3.0}).summary_frame()
    close(table.loc["b", "estimate"], np.mean(found))
    table = both.marginal(which="cdf", y=model.cut, at={"t": 3.0}, population=NEW).summary_frame()
    close(table["estimate"], both.predict(NEW.assign(t=3.0), "cdf", y=model.cut).mean())
    table = both.marginal("arm", which="dead", at={"t": 3.0}, within={"x": [0.5]}).summary_frame()
    close(table.xs("b", level="arm")["estimate"], 1 - alive(people[:1])[0])
    if not ("pooled" in model and "labels" in model):
        assert both.predict_quantile(both.grid(t=3.9), 0.9)["estimate"].item() == "dead"
    with pytest.raises(InputError, match="Death is a rank"):
        both.predict_mean(new)
    assert "survival: arm[T.b]" in str(both.summary())


@question(
    of_deaths("calibration plot_calibration plot_states plot_conditional"),
    NOT_JOINED | {"pooled": "no raw shares"},
    share=0.3,
)
def states_with_death(model):
    both, rows = with_death(model), model.row_sets[0]
    assert both.plot_states("arm", [model.cut]).axes[2].get_title("left") == "arm = c"
    at = {"arm": "b", "t": [2.0, 3.0]}
    figure = both.plot_conditional("t", which="dead", at=at)
    assert_drawn(figure, both.predict(both.grid(**at), "dead"), "y")
    table, first = both.calibration(cuts=[model.cut]), rows[rows["t"] == 0]
    if "bins" not in model:
        close(table["observed"].iloc[3], np.average(first["y"] <= model.cut, weights=first["w"]))
    assert_drawn(both.plot_calibration(cuts=[model.cut]), table[["observed", "fitted"]], "y")


@question("monte_carlo_error")
def monte_carlo_error(model):
    expected = stats.sem([res.params for res in model.fits])
    close(model.res.monte_carlo_error()["mc_error"], expected)


@question("", share=0.5)
def pickled(model):
    copy = pickle.loads(pickle.dumps(model.res))
    close(copy.summary_frame(), model.res.summary_frame())
    close(*(one.predict_cdf(NEW, model.cut)[INTERVAL] for one in (copy, model.res)))


@question("save")
def saved(model):
    assert str(saved_and_loaded(model.res).summary()) == str(model.res.summary())


# Figures and text


@question("plot_conditional", share=0.2)
def conditional_plot(model):
    at = {"arm": "b", "t": 1.0, "x": [0.0, 0.5, 1.0]}
    figure = model.res.plot_conditional("x", which="cdf", y=model.cut, at=at)
    assert_drawn(figure, model.res.predict_cdf(model.res.grid(**at), model.cut)[INTERVAL], "y")


@question("plot_effects", share=0.2)
def effects_plot(model):
    ask = {"arm": ("a", "c"), "at": AT}
    assert_drawn(model.res.plot_effects(**ask), model.res.odds_ratios(**ask).iloc[0, :3], "x")


@question("Marginal.plot Marginal.plot_pairwise", share=0.1)
def marginal_plots(model):
    found = exceedances(model)
    assert_drawn(
        figure := found.plot(observed=True, log=True), found.summary_frame()[INTERVAL], "y"
    )
    if "pooled" not in model:
        rows = model.rows.assign(above=is_above(model)).query("arm == 'c' and t == 2")
        assert_drawn(figure, np.average(rows["above"], weights=rows["w"]), "y")
    assert_drawn(found.plot_pairwise(adjust=None), found.pairwise(adjust=None)[INTERVAL], "x")


@question("plot_transformation", share=0.2, never="strata scale")
def transformation_plot(model):
    own = Distribution(model, model.res, model.rows)
    centre = np.mean(own.linear - own.offset) + np.median(own.offset)
    assert_drawn(model.res.plot_transformation(), model.res.intercepts[1:] - centre, "y")


@question("plot_calibration plot_diagnostics", never=MIXED, share=0.08)
def diagnostic_plots(model):
    res = model.res
    assert_drawn(res.plot_calibration(), res.calibration()[["observed", "fitted"]], "y")
    figure = res.plot_diagnostics()
    assert_drawn(figure, res.resid_corr_by_lag()["correlation"], "y")
    assert_drawn(figure, res.cluster_influence()["cooks_distance"].max(), "y")


TESTS = ["ProportionalOddsTest", "WorkingCorrelationTest", "TermTests"]
FORMATS = ["as_text", "as_html", "as_latex"]


@question(
    " ".join(["test_working_correlation", *map(".".join, product(TESTS, FORMATS))]),
    only=CORRELATED,
    never="scale",
    share=0.3,
)
def printed_tests(model):
    res = model.res
    for test in (
        res.test_proportional_odds(2),
        res.test_working_correlation(),
        res.wald_test_terms(),
    ):
        assert all("arm" in getattr(test, name)() for name in FORMATS)


# Invariances: each of these answers is the same under each spelling of the model.

ANSWERS = {
    "predict_cdf": lambda res, y: res.predict_cdf(NEW, y),
    "contrast": lambda res, y: res.contrast(NEW, OTHER, "cdf", y=y, kind="ratio"),
    "odds_ratios": lambda res, y: res.odds_ratios(arm=("a", "c"), x=(0, 1), at={"t": 1.0}),
    "anova": lambda res, y: res.anova().sort_index(),
    "table": lambda res, y: res.table(),
    "compare": lambda res, y: compare({"first": res, "second": res}, "x", at={"arm": "b"}),
    "pvalues": lambda res, y: (
        res.pvalues[~res.pvalues.index.str.contains("arm|t")].reset_index(drop=True).to_frame()
    ),
    "marginal over visits": lambda res, y: res.marginal("arm", which="cdf", y=y).summary_frame(),
    "marginal": lambda res, y: res.marginal("arm", "t", "cdf", y=y).pairwise("a", adjust="holm"),
    "get_margeff": lambda res, y: pd.DataFrame(res.get_margeff("cdf", y=y).conf_int()[-2:]),
    "qic": lambda res, y: res.qic().to_frame(),
    "cluster_influence": lambda res, y: res.cluster_influence()[["cooks_distance"]],
    "resid_corr_by_lag": lambda res, y: res.resid_corr_by_lag(),
    "calibration": lambda res, y: res.calibration(),
}
#: A journal table lists each arm against the reference, and each term in its own units.
NOT_INVARIANT = [("table", "reference level"), *product(["table", "compare"], ["units", "origin"])]


def is_invariant(answer, spelling, model):
    tables = [
        ANSWERS[answer](one.res, model.cut) for one in (model_of(model.names, spelling), model)
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-3, atol=1e-5)
    assert getattr(tables[0], "footnotes", ()) == getattr(tables[1], "footnotes", ())


for answer, spelling in product(ANSWERS, SPELLINGS):
    if (answer, spelling) not in NOT_INVARIANT:
        add = question(
            answer.split()[0].replace("compare", ""), share=0.06, name=f"{answer} under {spelling}"
        )
        add(partial(is_invariant, answer, spelling))
