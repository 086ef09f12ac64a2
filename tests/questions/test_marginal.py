import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cpmgee import CPMGEEWarning, DetectionLimitWarning, InputError, SizeLimitError, cpmgee
from cpmgee.questions.averages import cells
from tests.helpers import every_estimator, fit, once, reference, study
from tests.reference.report_inputs import trial

FORMULA = "y ~ arm * t + x + z"


@pytest.fixture(scope="module")
def res():
    return fit(study(), FORMULA, cov_struct="exchangeable")


def every_visit(data):
    """Give every patient every time, with the other columns as last seen."""
    planned = pd.MultiIndex.from_product([data["id"].unique(), sorted(data["t"].unique())])
    return data.set_index(["id", "t"]).reindex(planned).ffill().reset_index(names=["id", "t"])


def by_definition(res, data, weights, planned):
    """Average whole tables of probabilities, with a weight for each row."""
    levels, weights = res.levels.to_numpy(), weights / weights.sum()

    def masses(**changed):
        rows, shares = (data, weights) if "t" in changed else planned
        return np.average(res.predict(rows.assign(**changed), "prob"), 0, shares)

    a, b = masses(arm="a", t=0.4), masses(arm="b", t=0.4)
    index = b @ (np.greater.outer(levels, levels) + np.eye(len(levels)) / 2) @ a
    slope = (masses(x=lambda d: d["x"] + 1e-4) - masses(x=lambda d: d["x"] - 1e-4)) @ levels / 2e-4
    linear = weights @ res.predict(data.assign(arm="b", t=0.4), "linear")
    above = b[levels > 5].sum()
    ratio, change = (b @ levels) / (a @ levels), (masses(arm="b") - masses(arm="a")) @ levels
    return np.array([b @ levels, above, linear, (b - a) @ levels, ratio, index, slope, change])


def reported(res, over):
    def of(**which):
        return res.marginal("arm", at={"t": 0.4}, over=over, **which)

    kinds = ("difference", "ratio", "probabilistic_index")
    rows = [
        of(**w).summary_frame().loc["b"]
        for w in ({}, {"which": "exceedance", "y": 5}, {"which": "linear"})
    ]
    rows += [of().pairwise(kind=kind).loc["b vs a"] for kind in kinds]
    return pd.DataFrame(
        [
            *rows,
            *(
                row
                for _, row in res.get_margeff(over=over)
                .summary_frame()
                .loc[["x", "arm[T.b]"]]
                .iterrows()
            ),
        ]
    )


@pytest.mark.parametrize(("over", "link"), [("clusters", "logit"), ("rows", "cloglog")])
def test_errors_are_those_of_reweighting_each_cluster(over, link):
    """The infinitesimal jackknife, by refits, reaches both the fit and the average."""
    data = study(24).assign(
        w=lambda d: 1 + d["id"] % 3 / 2 + d["t"], o=lambda d: np.sin(d.index) / 3
    )
    by_id = data.groupby("id")["w"]
    counts = data["w"] if over == "rows" else by_id.transform("first") / by_id.transform("size")

    def at(factors):
        one = fit(data, FORMULA, weights=data["w"] * factors, offset="o", link=link, tol=1e-12)
        rows = data.assign(w=data["w"] * factors)
        if over == "clusters":
            rows = every_visit(rows).assign(w=lambda d: d.groupby("id")["w"].transform("first"))
        return one, by_definition(one, data, (counts * factors).to_numpy(), (rows, rows["w"]))

    res, estimates = at(1.0)
    moves = [
        (at(1 + 1e-5 * (data["id"] == one))[1] - estimates) / 1e-5 for one in data["id"].unique()
    ]
    found = reported(res, over)
    assert_allclose(found["estimate"], estimates, rtol=1e-5)
    assert_allclose(found["se"], np.linalg.norm(moves, axis=0), rtol=2e-4)


@every_estimator
def test_with_nothing_to_average_over_it_is_the_prediction(options):
    res = fit(study(), "y ~ arm * t", **once(options))
    new = res.grid(t=[0.0, 0.6], arm=list("abc"))
    for which in ({}, {"which": "quantile", "q": 0.7, "discrete": False}, {"which": "cdf", "y": 5}):
        found = res.marginal("arm", "t", at=[0.0, 0.6], **which)
        assert_allclose(
            found.summary_frame(), res.get_prediction(new, **which).summary_frame(), 1e-6
        )
        pair = res.contrast(new.iloc[[5]], new.iloc[[3]], **which)
        assert_allclose(found.pairwise(adjust=None).loc[[(0.6, "c vs a")]], pair, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["small_sample", "naive", "bias_reduced", "jackknife"])
def test_it_follows_the_covariance_type(cov_type):
    data = study(30)
    res = fit(data, FORMULA, cov_type=cov_type)
    odds = res.marginal("arm", "t", "linear", at=[0.4]).pairwise("a", "odds_ratio", None)
    expected = res.odds_ratios("arm", at={"t": 0.4})
    assert_allclose(odds.drop(columns="se"), expected, rtol=1e-8)
    found = res.marginal("arm", over="rows").summary_frame().loc["b"]
    fixed = res.predict_mean(data.assign(arm="b"), average=True).iloc[0]
    assert found["estimate"] == pytest.approx(fixed["estimate"])
    means = res.predict(data.assign(arm="b"))
    sampling = np.linalg.norm((means - means.mean()).groupby(data["id"]).sum()) / len(data)
    exact = cov_type == "naive"  # The others allow for the covariance of the two parts.
    assert found["se"] == pytest.approx(np.hypot(fixed["se"], sampling), rel=1e-6 if exact else 0.3)


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_simultaneous_limits_are_mvtnorms(cov_type):
    expected = reference("report")["families"][cov_type]
    found = trial(cov_type).marginal("arm", "visit", "linear", at={"x": 0.0})
    table = found.pairwise()
    assert_allclose(table[["estimate", "se"]].T, [expected["estimate"], expected["se"]], 1e-6)
    critical = (table["ci_upper"] - table["estimate"]) / table["se"]
    assert_allclose(critical, expected["critical"], atol=1e-3)
    assert_allclose(table["pvalue"], expected["pvalue"], atol=1e-3)
    assert table.equals(found.pairwise()) and "all 12 comparisons" in table.as_latex()
    assert_allclose(found.pairwise(adjust="holm")["pvalue"], expected["holm"], rtol=1e-6)
    assert_allclose(found.pairwise(adjust="bonferroni")["ci_upper"], expected["bonferroni"], 1e-6)


def test_independent_comparisons_have_sidaks_limits():
    from cpmgee.covariances.forms import Errors
    from cpmgee.inference.multiplicity import adjusted

    for count in (2, 30):
        errors = Errors(np.ones(count), None)
        critical, _ = adjusted(np.ones(count), errors, lambda n=count: np.eye(n), "max-t", 0.05)
        assert_allclose(critical, stats.norm.isf((1 - 0.95 ** (1 / count)) / 2), atol=1e-3)


def test_quantiles_are_those_of_the_averaged_cdf(res):
    data = study()
    found = res.marginal("arm", which="quantile", q=[0.25, 0.5], over="rows").summary_frame()
    fixed = res.predict_quantile(data.assign(arm="c"), [0.25, 0.5], average=True)
    assert found.index.names == ["q", "arm"]
    assert_allclose(found.xs("c", level="arm")["estimate"], fixed["estimate"])
    assert (found.xs("c", level="arm")["se"].to_numpy() > fixed["se"].to_numpy()).all()


def test_layout_and_custom_contrasts(res):
    found = res.marginal("arm", by="t", at={"t": [0.8, 0.0]})
    table = found.summary_frame()["estimate"]
    assert list(table.index) == [(t, arm) for t in (0.8, 0.0) for arm in "abc"]
    assert list(found.pairwise().loc[0.8].index) == ["b vs a", "c vs a", "c vs b"]
    assert list(found.pairwise("b").loc[0.0].index) == ["a vs b", "c vs b"]
    weights = {("b", 0.8): 1, ("b", 0): -1, ("a", 0.8): -1, ("a", 0): 1}
    change = found.contrast({"change": weights}).loc["change", "estimate"]
    assert change == pytest.approx(sum(w * table[t, arm] for (arm, t), w in weights.items()))
    linear = res.marginal("arm", "t", "linear", at=[0, 0.8]).contrast({"change": weights})
    assert_allclose(linear.iloc[0, :2], 0.8 * res.summary_frame().loc["arm[T.b]:t"].iloc[:2])
    assert list(res.marginal().summary_frame().index) == ["average"]
    index = found.pairwise(kind="probabilistic_index", adjust=None)
    assert_allclose(
        special.logit(index[["ci_lower", "ci_upper"]]).mean(axis=1),
        special.logit(index["estimate"]),
    )


@pytest.mark.parametrize("which", ["mean", "median", "linear"])
def test_arms_that_share_their_baseline_do_not_count_as_a_comparison(which):
    res = fit(study(), "y ~ t + arm:t + x", cov_type="small_sample")
    for kind in ("difference", "probabilistic_index"):
        both, later = (
            res.marginal("arm", "t", which, at=at).pairwise(kind=kind) for at in ([0, 1], [1])
        )
        assert (both.loc[0, ["se", "pvalue"]] == [0, 1]).all(axis=None)
        assert_allclose(both.loc[[1]], later, rtol=1e-3)


def test_large_designs_are_built_cell_by_cell(res, monkeypatch):
    expected = reported(res, "clusters")
    monkeypatch.setattr(cells, "_KEPT", 0)
    assert_allclose(reported(pickle.loads(pickle.dumps(res)), "clusters"), expected, rtol=1e-9)


def test_missed_visits_and_counts_are_weighed_rightly():
    data = study().assign(n=lambda d: 1 + d["id"] % 2)
    missed = data.assign(w=1.0 * (data["visit"] < 4))
    found = fit(missed, FORMULA, weights="w", cov_struct="exchangeable")
    seen = data[data["visit"] < 4]
    means = found.predict(every_visit(seen).assign(arm="a"))
    assert found.marginal("arm").summary_frame().iloc[0, 0] == pytest.approx(means.mean())
    twice = pd.concat([data, data[data["n"] == 2].assign(id=lambda d: d["id"] + 100)])
    counted, repeated = fit(data, FORMULA, freq_weights="n"), fit(twice, FORMULA)
    assert_allclose(reported(counted, "clusters"), reported(repeated, "clusters"), rtol=1e-6)


def test_detection_limits_and_categories():
    data = study(100)
    censored = fit(data.assign(y=data["y"].clip(lower=3)), FORMULA, censored=-1 * (data["y"] < 3))
    with pytest.warns(DetectionLimitWarning):
        assert censored.marginal("arm").pairwise().isna().all(axis=None)
    with pytest.warns(DetectionLimitWarning):
        assert np.isnan(censored.get_margeff().margeff).all()
    with pytest.warns(DetectionLimitWarning):
        found = censored.marginal("arm", which="quantile", q=[0.02, 0.7])
        assert found.table().iloc[0, 0] == "< 3"
        assert found.pairwise()["se"].notna().tolist() == [False] * 3 + [True] * 3
    assert censored.marginal("arm").pairwise(kind="probabilistic_index").notna().all(axis=None)
    graded = fit(data.assign(y=pd.qcut(data["y"], 3, ["low", "mid", "high"])), FORMULA)
    medians = graded.marginal("x", which="median", at=[-2, 2])
    assert medians.summary_frame()["estimate"].tolist() == ["low", "high"]
    assert medians.pairwise(kind="probabilistic_index").iloc[0, 0] > 0.8 and medians.plot().axes
    with pytest.raises(InputError, match="labels"):
        medians.pairwise()


def test_discrete_quantiles_are_compared_by_their_levels():
    res = fit(study(100).assign(y=lambda d: (d["y"] // 2).clip(upper=5)), "y ~ x")
    found = res.marginal("x", which="median", at=[-1, 0, 1], discrete=True)
    expected = res.contrast({"x": 1}, {"x": -1}, "median", discrete=True, alpha=0.05 / 3).iloc[0]
    row = found.pairwise().loc["1 vs -1"]
    assert_allclose(row, expected * [1, 1, 1, 1, 3])
    with pytest.raises(InputError, match="only pairwise"):
        found.contrast({"one": {1: 1}})


def test_marginal_effects_of_other_kinds_of_covariate():
    data = study().assign(b=lambda d: d["id"] % 2, day=lambda d: pd.to_timedelta(d["t"] * 10, "D"))
    res = fit(data, "y ~ b + bs(x, df=4) + day")
    found = res.get_margeff("linear")
    assert_allclose(found.margeff[[0, 2]], res.params[["b", "day"]], rtol=1e-6)
    assert_allclose(found.margeff_se[[0, 2]], res.bse[["b", "day"]], rtol=1e-5)
    change = res.marginal("b").pairwise().iloc[0]
    assert_allclose(res.get_margeff().conf_int()[0], change[["ci_lower", "ci_upper"]], rtol=1e-6)
    assert "b: 0 to 1" in repr(found.summary()) and "0 to 1" not in repr(
        res.get_margeff(dummy=False)
    )
    with pytest.warns(CPMGEEWarning, match="through a step"):
        assert np.isnan(fit(data, "y ~ x + I(x > 0) + t").get_margeff().margeff).tolist() == [
            True,
            False,
        ]


def test_a_column_computed_beforehand_is_noticed(pbc):
    data = study().assign(square=lambda d: d["t"] ** 2)
    with pytest.warns(CPMGEEWarning, match="'square' follows from"):
        fit(data, "y ~ arm + t + square").marginal("arm", "t")
    res = cpmgee("bili ~ trt * years + age + sex", pbc, groups="id")
    assert len(res.marginal("age", at={"age": [40, 50], "years": 2}).summary_frame()) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.marginal("arms"), "Did you mean 'arm'"),
        (lambda res: res.marginal("arm", "x"), "Choose some"),
        (lambda res: res.marginal("arm", "arm"), "by is another"),
        (lambda res: res.marginal("arm", at={"t": [0, 1]}), "Name it in by="),
        (lambda res: res.marginal("t", at=[0, 0]), "distinct values"),
        (lambda res: res.marginal("arm", at={"arm": ["a", "d"]}).pairwise(), "not seen"),
        (lambda res: res.marginal("arm", over="patients"), "Unknown over"),
        (lambda res: res.marginal("arm").pairwise("d"), "not among"),
        (lambda res: res.marginal().pairwise(), "nothing to compare"),
        (lambda res: res.marginal("arm").pairwise(kind="odds_ratio"), 'which="linear"'),
        (lambda res: res.marginal("arm", which="linear").pairwise(kind="ratio"), "odds_ratio"),
        (lambda res: res.marginal("arm").pairwise(adjust="tukey"), "Unknown adjust"),
        (lambda res: res.marginal("arm", "t").contrast({"c": {(0, "a"): 1}}), r"is \(arm, t\)"),
        (lambda res: res.marginal("arm").contrast({"a": 1}), "dict of names"),
        (lambda res: res.get_margeff("median"), "moves in steps"),
    ],
)
def test_refusals(res, call, message):
    with pytest.raises(InputError, match=message):
        call(res)


def test_too_many_comparisons_are_refused(res):
    with pytest.raises(SizeLimitError):
        res.marginal("x", at=np.linspace(0, 1, 50)).pairwise()
