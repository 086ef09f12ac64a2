"""Odd inputs, refusals, and what a fit with random effects shares with every other."""

import copy
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from cpmgee import (
    CPMGEEWarning,
    DetectionLimitWarning,
    FewClustersWarning,
    InputError,
    NoSolutionError,
    compare,
    cpmgee,
    load,
    pool,
)
from tests.helpers import assert_same_fit
from tests.mixed.helpers import FORMULA, NEW, fit, patients

DATA = patients(sd=4, levels=12)
SLOPE = {"re_formula": "~ t", "nodes": 7}


@pytest.fixture(scope="module")
def res():
    return fit(DATA, **SLOPE)


def test_untidy_rows_give_the_same_fit(res):
    gaps = DATA[:4].assign(
        y=[None, 1, 1, 1], t=[1, None, 1, 1], id=[1, 1, None, 99], keep=[1, 1, 1, 0]
    )
    rows = pd.concat([DATA.assign(keep=1), gaps]).sample(frac=1, random_state=0)
    rows = rows.assign(
        id=rows["id"].map("p{:.0f}".format, na_action="ignore"), y=rows["y"].astype("Float64")
    )
    untidy = fit(rows, subset=rows["keep"].to_numpy() == 1, **SLOPE)
    assert_same_fit(untidy, res)
    assert untidy.n_dropped == 3
    assert_allclose(untidy.random_effects.loc["p3"], res.random_effects.loc[3], rtol=1e-5)
    as_dict = {name: DATA[name].to_numpy() for name in DATA}
    assert_same_fit(fit(as_dict, groups=as_dict["id"], **SLOPE), res)
    with pytest.raises(InputError, match="'t'"):
        fit(DATA.assign(t=DATA["t"].mask(DATA["o"] < 0.1)), missing="raise")


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e12, 0), (1, 2000), (-1, 1e7)])
def test_the_slopes_units_and_origin_change_nothing_else(res, unit, origin):
    moved = fit(DATA.assign(t=DATA["t"] * unit + origin), **SLOPE)
    assert_allclose([moved.llf, moved.icc], [res.llf, res.icc], rtol=1e-6)
    own, expected = (one.variance_components().loc["SD(t)"] for one in (moved, res))
    assert_allclose(own * abs(unit), expected, rtol=1e-4)
    new = NEW.assign(t=NEW["t"] * unit + origin)
    assert_allclose(moved.predict_mean(new), res.predict_mean(NEW), rtol=1e-4)
    assert "boundary" not in str(moved.summary())


def test_the_slope_may_be_a_date_a_category_or_within_a_curve(res):
    dated = fit(DATA.assign(t=pd.Timestamp("2020") + pd.to_timedelta(DATA["t"], "D")), **SLOPE)
    assert_allclose(dated.cov_re.iloc[1, 1], res.cov_re.iloc[1, 1], rtol=1e-4)
    late = DATA.assign(late=np.where(DATA["t"] > 1, "yes", "no"))
    coded = fit(late, "y ~ late", re_formula="late", nodes=7)
    numeric = fit(DATA, "y ~ I(1 * (t > 1))", re_formula="1 + I(1 * (t > 1))", nodes=7)
    assert list(coded.cov_re) == ["Intercept", "late[T.yes]"]
    assert_allclose(coded.cov_re, numeric.cov_re)
    curves = [
        fit(DATA, f"y ~ {one}", **SLOPE) for one in ("C(t)", "cr(t, df=4)", "t + I(t**2) + I(t**3)")
    ]
    assert_allclose([one.cov_re for one in curves[1:]], [curves[0].cov_re] * 2, rtol=1e-4)


def test_no_slopes_and_ordered_labels(res):
    assert fit(DATA, "y ~ 1").predict_cdf({"id": [1]}, 9)["se"].iloc[0] > 0
    names = [f"grade {one}" for one in "abcdefghijklm"]
    grades = DATA.assign(y=pd.Categorical.from_codes(np.sqrt(DATA["y"]).astype(int), names, True))
    labelled = fit(grades, **SLOPE)
    assert_same_fit(labelled, res)
    found = labelled.given(grades.astype({"y": str})).predict_range(NEW, 0.5)
    expected = res.given(DATA).predict_range(NEW, 0.5, discrete=True)
    assert found["lower"].cat.codes.tolist() == np.sqrt(expected["lower"]).tolist()
    assert labelled.simulate(rng=0).cat.codes.tolist() == np.sqrt(res.simulate(rng=0)).tolist()
    with pytest.raises(InputError, match="no mean"):
        labelled.given().predict_mean(NEW)


def test_a_range_says_what_a_limit_hides():
    data = patients()
    data = data.assign(flag=-1 * (data["y"] < 0.8), y=data["y"].clip(lower=0.8))
    low = pd.DataFrame({"id": "a", "x": 0.0, "t": [0, 1], "y": [0.8, 0.9], "flag": [-1, 0]})
    with pytest.warns(DetectionLimitWarning):
        found = fit(data, censored="flag").given(low).predict_range({"x": [0], "t": 2}).iloc[0]
    assert np.isnan(found["lower"]) and found["bound"] == "lower < 0.8" and found["upper"] > 0.8


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"groups": None}, "needs groups="),
        ({"groups": ["x", "id"]}, "cannot be nested.*cpmgee"),
        ({"weights": "o"}, "not take weights.*cpmgee"),
        ({"scale": "~ x"}, "not take scale.*cpmgee"),
        ({"strata": "t"}, "not take strata.*cpmgee"),
        ({"cov_type": "small_sample"}, "is for cpmgee"),
        ({"cov_type": "robst"}, "Did you mean 'robust'"),
        ({"link": "logt"}, "Did you mean 'logit'"),
        ({"nodes": 1}, "at least 3"),
        ({"nodes": 10**6}, "at most"),
        ({"groups": np.arange(len(DATA))}, "Every cluster has one row"),
        ({"groups": np.zeros(len(DATA))}, "only one cluster"),
        ({"formula": "x ~ t"}, "same in all the rows of each cluster"),
        ({"formula": "y ~ C(id)"}, "nothing for a random intercept"),
        ({"formula": "y ~ t + (1 | id)"}, "re_formula="),
        ({"re_formula": "~ x"}, "constant within clusters"),
        ({"re_formula": "~ o"}, "has none for 'o'"),
        ({"re_formula": "~ np.sqrt(t)"}, "has none for"),
        ({"re_formula": "~ np.sqrt(t)", "formula": "y ~ bs(t, df=3)"}, "has none for"),
        ({"re_formula": "~ tt"}, "no column 'tt'"),
        ({"re_formula": "~ t + x"}, "has 2 slopes"),
        ({"re_formula": "~ 0 + t"}, "leaves out the random intercept"),
        ({"re_formula": "(t | id)"}, "groups="),
        ({"re_formula": "y ~ t"}, "only the term"),
        ({"re_formula": "~ t", "subset": (DATA["t"] < 2).to_numpy()}, "only two values of 't'"),
    ],
)
def test_refusals_name_the_cause(options, reason):
    with pytest.raises(InputError, match=reason):
        fit(DATA, **options)


def test_an_unknown_keyword_few_clusters_and_an_endless_variance():
    with pytest.raises(TypeError, match="Did you mean 're_formula'"):
        fit(DATA, reformula="~ t")
    with pytest.warns(FewClustersWarning, match="6, which leave 4 degrees"):
        assert fit(patients(6, 20, uneven=False)).df_resid == 4
    with pytest.raises(NoSolutionError, match=r"without end|no clear maximum"):
        fit(DATA.assign(y=DATA["id"] + DATA["t"] / 10), "y ~ t")


def test_every_table_says_whom_it_describes(res):
    average = res.marginal("t", which="median", discrete=True)
    means, both = res.marginal("t"), {"GEE": cpmgee(FORMULA, DATA, groups="id"), "mixed": res}
    tables = [
        res.summary(), res.summary_frame(), res.odds_ratios(), res.odds_ratios(x=2), res.table(),
        res.anova(), res.wald_test_terms().as_text(), res.predict_mean(NEW),
        res.predict(NEW, "prob"), res.contrast(NEW, NEW[:1]), average, means.pairwise(),
        means.table(), res.get_margeff(), res.calibration(), compare(both),
        compare(both, digits=2),
    ]  # fmt: skip
    for table in tables:
        text = " ".join(str(table).split())
        assert text.count("odds ratios are within a cluster") == text.count("the population's") == 1
    assert all("mixed: Slopes and" in str(table) for table in tables[-2:])
    assert tables[-2]["mixed", "variance_ratio"].isna().all()
    assert "hazard ratios are within" in str(fit(DATA, link="cloglog", nodes=7).table())


def test_saved_pickled_and_copied_fits_give_the_same(res, tmp_path):
    def answers(one):
        given = one.given(DATA[:20])
        tables = one.summary_frame(), one.predict_mean(NEW), given.predict_cdf(NEW[:2], 9)
        more = one.variance_components(), one.random_effects, one.simulate(rng=0), one.llf
        return np.concatenate([np.ravel(each) for each in (*tables, *more)])

    for own in (res, res.get_robustcov_results()):
        own.save(path := tmp_path / "fit.cpmgee")
        for again in (load(path), pickle.loads(pickle.dumps(own)), copy.deepcopy(own)):
            assert_allclose(answers(again), answers(own), rtol=1e-9)
            assert str(again.summary()) == str(own.summary()) and repr(again) == repr(own)
    # The releases that know nothing of random effects refuse any version over 2.
    assert json.loads(zipfile.ZipFile(path).read("fit.json"))["version"] > 2
    given, test = pickle.loads(pickle.dumps((res.given(DATA), res.compare_lr_test())))
    assert_allclose(given.predict(NEW), res.given(DATA).predict(NEW))
    assert "3 df" in repr(test) and "40 clusters" in repr(given)


def test_fits_pool_by_rubins_rules():
    noise = np.random.default_rng(3).normal(0, 0.2, (3, 40))[:, DATA["id"]]
    fits = [fit(DATA.assign(x=DATA["x"] + one), **SLOPE) for one in noise]
    pooled, each = pool(fits), [one.predict_mean(NEW) for one in fits]
    estimates, errors = (np.array([one[name] for one in each]) for name in ("estimate", "se"))
    total = (errors**2).mean(axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
    assert_allclose(pooled.predict_mean(NEW)[["estimate", "se"]].T, [estimates.mean(0), total**0.5])
    assert_allclose(pooled.params, np.mean([one.params for one in fits], axis=0))
    text = str(pickle.loads(pickle.dumps(pooled)).summary())
    assert "(mixed), pooled" in text and "SD(t)" in text and "within a cluster" in text
    for other in (fit(DATA), cpmgee(FORMULA, DATA, groups="id")):
        with pytest.raises(InputError, match="differ in their random effects"):
            pool([fits[0], other])


def test_the_fan_chart_draws_the_history_and_the_ranges(res):
    history = DATA[(DATA["id"] == 3) & (DATA["t"] < 2)]
    given = res.given(history)
    (axis,) = given.plot(3, "t", 0.8, at={"t": [2, 3]}).axes
    expected = given.predict_range(history.assign(t=[2, 3]), 0.8, discrete=False)
    lines = {line.get_label(): line for line in axis.lines}
    assert_allclose(lines["Observed"].get_xydata(), history[["t", "y"]])
    assert_allclose(lines["Median"].get_ydata(), expected["median"])
    band = np.unique(axis.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.unique(expected[["lower", "upper"]]))
    assert len(res.plot_diagnostics().axes) == 4
    pyplot.close("all")
    with pytest.raises(InputError, match="no outcome for 4"):
        given.plot(4, "t")
    with pytest.raises(InputError, match="already reaches"):
        res.given().plot(0, "t")
    with pytest.warns(CPMGEEWarning, match="1 rows of history lack"):
        res.given(history.assign(x=[0, None]))
