"""What `impute_visits` takes, keeps, returns and refuses."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

from cpmgee import CPMGEEWarning, InputError, SizeLimitError, cpmgee, impute_visits, pool
from tests.missing.trials import PLACEBO, few, impute, long, normal_paths, trial, wide

MODEL = "crp ~ arm * week + np.log(base)"


@pytest.fixture(scope="module")
def visits():
    return impute(trial())


def test_observed_values_never_change_and_imputed_ones_were_seen_at_their_visit(visits):
    data = trial()
    for one in visits.datasets:
        assert one["imputed"].equals(data["crp"].isna())
        assert one["crp"].where(~one["imputed"]).equals(data["crp"])
        assert one[["id", "week", "arm", "base"]].equals(data[["id", "week", "arm", "base"]])
        for week, own in one.groupby("week"):
            assert own["crp"].isin(data.loc[data["week"] == week, "crp"].dropna()).all()
    assert not visits.datasets[0].equals(visits.datasets[1])


def test_tables_say_how_many_of_the_outcomes_were_imputed(visits):
    with few():
        data, res = trial(), visits.fit(MODEL)
    count = f"{data['crp'].isna().sum():,} of {len(data):,}"
    assert res.table().loc["Outcomes imputed"].iloc[0, 0] == count
    assert count in str(res.summary())
    assert f"Outcomes imputed: {count};" in res.marginal("arm").table().footnotes[-1]


def test_an_increasing_transformation_only_transforms_the_values(visits):
    moved = impute(trial().assign(crp=lambda d: -1e-12 / d["crp"] ** 3))
    assert_array_equal(wide(moved), -1e-12 / wide(visits) ** 3)
    with few():
        both = [
            one.assuming("copy_increments", reference=PLACEBO, delta=0.3) for one in (moved, visits)
        ]
    assert_array_equal(wide(both[0]), -1e-12 / wide(both[1]) ** 3)


def test_a_seed_gives_the_same_draws_for_any_n_jobs(visits, capsys):
    assert_array_equal(wide(impute(trial(), n_jobs=2, m=10))[:3], wide(visits))
    with parallel_config(backend="threading"):
        assert_array_equal(wide(impute(trial(), n_jobs=3, progress=True)), wide(visits))
    assert "imputations: 100%" in capsys.readouterr().err
    assert not np.array_equal(wide(impute(trial(), rng=1)), wide(visits))


WEEKS = [f"Week {one}" for one in (2, 4, 8, 12, 16)]
SAME = {
    "absent rows, shuffled": lambda d: (d.dropna(subset="crp").sample(frac=1, random_state=0), {}),
    "a repeated index": lambda d: (d.set_axis(d["id"].to_numpy() % 7), {}),
    "ids in the index": lambda d: (d.set_index(["id", "week"]), {}),
    "text ids": lambda d: (d.assign(id=d["id"].map("P{:03}".format)), {}),
    "19-digit ids": lambda d: (d.assign(id=d["id"] + 2**62).dropna(subset="crp"), {}),
    "site:id": lambda d: (d.eval("site = id // 9").eval("id = id % 9"), {"groups": "site:id"}),
    "nested": lambda d: (d.eval("site = id // 9").eval("id = id % 9"), {"groups": ["site", "id"]}),
    "nullable types": lambda d: (d.convert_dtypes(), {}),
    "arrow": lambda d: (d.astype({"arm": str}).convert_dtypes(dtype_backend="pyarrow"), {}),
    "polars": lambda d: (pl.from_pandas(d.drop(columns="reason").astype({"arm": str})), {}),
    "a dict": lambda d: ({name: d[name].to_numpy() for name in d}, {}),
    "noisy times": lambda d: (d.assign(week=d["week"] * 0.1 * (1 + 2e-16 * (d["id"] % 2))), {}),
    "durations": lambda d: (d.assign(week=pd.to_timedelta(7 * d["week"], unit="D")), {}),
    "ordered visits": lambda d: (d.assign(week=pd.Categorical(WEEKS * 120, WEEKS, True)), {}),
    "listed text": lambda d: (d.assign(week=WEEKS * 120), {"visits": WEEKS}),
    "listed numbers": lambda d: (d, {"visits": [16, 12, 8, 4, 2]}),
    "a baseline given once": lambda d: (d.assign(base=d["base"].where(d["week"] == 2)), {}),
    "huge units": lambda d: (d.eval("base = base * 1e9"), {}),
    "a blank row": lambda d: (pd.concat([d, pd.DataFrame({"id": [np.nan]})]), {}),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_data_in_another_form_give_the_same_draws(visits, name):
    data, options = SAME[name](trial())
    before, found = copy.deepcopy(data), impute(data, **options)
    assert_array_equal(wide(found), wide(visits))
    assert not isinstance(data, pd.DataFrame) or data.equals(before)
    with few():
        pooled = found.fit("crp ~ arm + np.log(base)", cov_type="small_sample")
    assert [one.nobs for one in pooled.results] == [600] * 3


@pytest.mark.parametrize("kind", ["labels", "whole", "boolean"])
def test_the_outcome_keeps_its_type(kind):
    data = trial().dropna(subset="crp")
    grade = pd.cut(data["crp"], [0, 5, 10, 20, 1e3, 1e4], labels=["low", "mid", "high", "top", "x"])
    outcome = {"labels": grade, "whole": grade.cat.codes.astype(int), "boolean": grade > "mid"}[
        kind
    ]
    visits = impute(data.assign(crp=outcome), m=2)
    column = visits.datasets[0]["crp"]
    assert column.dtype == outcome.dtype and set(column) == set(outcome)
    with few():
        assert visits.fit(MODEL).params["np.log(base)"] > 1


@pytest.mark.parametrize("rows", ["blank visits", "no visit"])
def test_a_patient_with_no_outcome_is_imputed_from_the_baseline(rows):
    data = trial(400)
    absent = data["id"] <= 100
    data["crp"] = data["crp"].mask(absent)
    if rows == "no visit":
        data = data[~absent | (data["week"] == 2)].assign(week=lambda d: d["week"].mask(absent))
    visits = impute(data)
    first, base = np.log(wide(visits)[0, :100, 0]), np.log(visits.patients["base"].iloc[:100])
    assert np.corrcoef(first, base)[0, 1] == pytest.approx(0.8, abs=0.1)
    assert visits.summary_frame().loc[2, "after_leaving"] == 100


@pytest.mark.parametrize("time", ["numbers", "dates", "labels"])
def test_nothing_is_imputed_past_until(time):
    data = trial()
    last = data["week"].where(data["crp"].notna()).groupby(data["id"]).transform("max")
    data["end"] = last.map({2: 8, 4: 4, 8: 12})
    expected = data[~(data["week"] > data["end"])]
    convert = {
        "numbers": lambda one: one,
        "dates": lambda one: pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * one, unit="D"),
        "labels": lambda one: pd.Categorical(
            one.map("Week {:g}".format).where(one.notna()), WEEKS, True
        ),
    }[time]
    visits = impute(data.assign(week=convert(data["week"]), end=convert(data["end"])), until="end")
    one = visits.datasets[0]
    assert one["id"].tolist() == expected["id"].tolist() and one["crp"].notna().all()
    assert visits.summary_frame()["past_until"].sum() == 600 - len(expected) > 20
    with few():
        assert "who are not past 'end'" in " ".join(str(visits.fit("crp ~ arm").summary()).split())


def test_an_outcome_seen_past_until_is_kept_with_a_warning():
    data = trial().assign(end=12)
    with pytest.warns(CPMGEEWarning, match="seen at visits past 'end'"):
        last = impute(data, until="end").datasets[0].query("week == 16")
    assert len(last) == data.query("week == 16")["crp"].count() and not last["imputed"].any()


def test_a_visit_at_which_everyone_has_one_value():
    data = trial().eval("crp = crp - base")
    start = data[data["week"] == 2].assign(week=0, crp=0.0)[1:]
    drawn = wide(impute(pd.concat([start, data])))
    assert not drawn[:, :, 0].any() and np.isfinite(drawn).all()


def test_separation_is_warned_of_and_imputed_as_the_data_say():
    data = trial().assign(crp=lambda d: (1.0 * (d["crp"] > 10)).where(d["crp"].notna()))
    data["site"] = np.where(data["id"] % 4 == 0, "b", "a")
    data["crp"] = data["crp"].mask((data["site"] == "b") & data["crp"].notna(), 0)
    with pytest.warns(CPMGEEWarning, match="Separation at week 2, week 4"):
        one = impute(data, "crp ~ arm + site", m=2).datasets[0].query("imputed")
    assert one.query("site == 'b'")["crp"].mean() < 0.1 < one.query("site == 'a'")["crp"].mean()


def test_it_warns_when_the_values_press_against_an_end():
    arm, paths = normal_paths(400, np.random.default_rng(0), 0.9, 2)
    options = {"groups": "id", "time": "week", "m": 3, "rng": 0}
    for sign, end in ((1, "largest"), (-1, "smallest")):
        values = np.where(np.outer(paths[:, 0] > 0.5, [False, True]), np.nan, sign * paths)
        with pytest.warns(CPMGEEWarning, match=f"press against the {end} one seen: .* at week 1"):
            found = impute_visits("crp ~ arm", long(values, arm), **options)
        last = wide(found)[:, paths[:, 0] > 0.5, 1]
        share = (sign * last == np.nanmax(sign * values[:, 1])).mean()
        assert found.summary_frame().loc[1, f"at_{end}"] == round(share, 3)
    # A scale's own floor is no cause for alarm, and nor is dropout that has nothing to do with it.
    impute_visits("crp ~ arm", long(np.maximum(values, -0.5), arm), **options)
    paths[::3, 1] = np.nan
    impute_visits("crp ~ arm", long(paths, arm), **options)


def test_complete_data_are_returned_with_a_warning():
    data = trial().eval("crp = complete")
    with pytest.warns(CPMGEEWarning, match="No visit was missed"):
        assert impute(data).datasets[1]["crp"].equals(data["crp"])


def test_fit_pools_the_fits_to_the_tables_with_its_options():
    data = trial().assign(flag=lambda d: -1 * (d["crp"] < 4), crp=lambda d: d["crp"].clip(4))

    def root(values):
        return values**0.5

    with few():
        visits = impute_visits(
            "crp ~ root(base) + arm", data, groups="id", time="week", censored="flag", m=3, rng=0
        )
    options = {
        "scale": "~ week",
        "link": "probit",
        "cov_struct": "serial",
        "cov_type": "small_sample",
    }
    with few():
        pooled = visits.fit("crp ~ arm * week + root(base)", **options)
    options |= {"groups": "id", "time": "week", "censored": "flag", "eval_env": {"root": root}}
    expected = pool(
        [cpmgee("crp ~ arm * week + root(base)", one, **options) for one in visits.datasets]
    )
    pd.testing.assert_frame_equal(pooled.summary_frame(), expected.summary_frame())


def test_a_fits_warnings_are_given_once():
    with few(), pytest.warns(CPMGEEWarning) as caught:
        impute(trial()).fit("crp ~ arm", groups=None, cov_struct="exchangeable")
    assert sum("Every cluster has one row" in str(one.message) for one in caught) == 1


@pytest.mark.parametrize(
    ("formula", "lacking"),
    [("crp ~ arm + sex * week", "'sex'"), ("crp ~ arm * base", "'arm:base'")],
)
def test_a_term_that_the_imputations_lack_is_warned_of(formula, lacking):
    with few(), pytest.warns(CPMGEEWarning, match=f"know nothing of {lacking}, so"):
        impute(trial().eval("sex = id % 3 == 0")).fit(formula)


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    data = trial(80)
    with few():
        fits = [impute(data, m=4, rng=seed).fit("crp ~ arm") for seed in range(16)]
    tables = pd.concat([one.monte_carlo_error() for one in fits])
    assert np.sqrt(np.mean(tables["mc_error"] ** 2)) == pytest.approx(
        tables["estimate"].std(), rel=0.4
    )
    assert_allclose(tables["m_needed"], np.ceil(400 * tables["share"] ** 2).clip(2))

    def analysis(res):
        return res.marginal("arm", which="median").pairwise()

    own = [analysis(one)["estimate"].iloc[0] for one in fits[0].results]
    table = fits[0].monte_carlo_error(analysis)
    assert table["mc_error"].iloc[0] == pytest.approx(np.std(own, ddof=1) / 2)
    assert table["se"].equals(analysis(fits[0])["se"])
    with pytest.raises(InputError, match="columns estimate and se"):
        fits[0].monte_carlo_error(lambda res: res.params)


def test_too_few_imputations_are_warned_of_with_enough():
    data = trial(60)
    with pytest.warns(CPMGEEWarning, match=r"3 imputations are too few.*Use m=\d+0 or") as caught:
        impute(data).fit("crp ~ arm * week")
    assert len(caught) == 1
    text = " ".join(str(impute(data, m=60).fit("crp ~ arm * week").summary()).split())
    assert "Monte Carlo error of 60 imputations is at most" in text and "all 60 patients" in text


def test_it_prints_and_pickles(visits):
    table, seen = visits.summary_frame(), trial().groupby("week")["crp"].count()
    assert table["observed"].equals(seen.rename("observed"))
    assert table[["observed", "gaps", "after_leaving"]].sum(axis=1).eq(120).all()
    assert "3 imputations of 120 patients" in repr(visits) and "<table" in visits._repr_html_()
    with few():
        jumped = visits.assuming("jump_to_reference", reference=PLACEBO)
        again = pickle.loads(pickle.dumps(visits)).assuming("jump_to_reference", reference=PLACEBO)
        pooled = jumped.fit(MODEL)
    assert_array_equal(wide(again), wide(jumped))
    assert repr(pickle.loads(pickle.dumps(jumped))) == repr(jumped)
    assert str(pickle.loads(pickle.dumps(pooled)).summary()) == str(pooled.summary())


def test_the_plot_shows_the_medians_of_both_kinds(visits):
    figure = visits.plot("arm", labels={"crp": "CRP", "drug": "Active"})
    axis, rows = figure.axes[1], pd.concat(visits.datasets).query("arm == 'drug' and week == 16")
    assert (axis.get_title("left"), axis.get_ylabel()) == ("Active", "CRP")
    drawn = {line.get_label(): line.get_ydata()[-1] for line in axis.lines}
    medians = rows.groupby("imputed")["crp"].quantile(0.5, interpolation="lower")
    assert [drawn["Observed"], drawn["Imputed"]] == medians.tolist()


def late(data, keep):
    return data.assign(crp=data["crp"].where((data["week"] < 16) | keep))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: impute(d.eval("week = 7 * week + id % 13")), "do not look like planned visits"),
        (lambda d: impute(d.eval("week = week + base / 99")), "planned visit, not the date"),
        (lambda d: impute(d, visits=[2, 4, 8, 12]), "not among the planned visits: 16"),
        (lambda d: impute(d, visits=[2, 4, 8, 12, 16, 20]), "No patient was seen at week 20"),
        (lambda d: impute(d.assign(week=WEEKS * 120)), "ordered pd.Categorical"),
        (lambda d: impute(pd.concat([d, d[:1]])), "two rows at time 2"),
        (lambda d: impute(d.assign(week=d["week"].mask(d.index == 0))), "cannot be placed"),
        (lambda d: impute(d, "crp ~ complete"), "'complete' changes between the visits of patient"),
        (lambda d: impute(d, "crp ~ arm * C(week)"), "Leave 'week' out"),
        (lambda d: impute(d.assign(base=d["base"].mask(d["id"] == 7))), "1 of the patients: 7"),
        (lambda d: impute(d, "crp ~ bas"), "Did you mean 'base'"),
        (lambda d: impute(d.eval("twice = 2 * base"), "crp ~ base + twice"), "collinear"),
        (lambda d: impute(d[:5]), "groups makes 1 patients"),
        (lambda d: impute(d[(d["week"] != 8) | (d["id"] < 14)]), "if it was not planned"),
        (lambda d: impute(late(d, d["id"] < 8)), "Too few patients were seen at week 16"),
        (lambda d: impute(late(d, d["id"] < 20)), "6 slopes needs 18. Use fewer .* lags=1"),
        (lambda d: impute(late(d, d["arm"] == "drug")), r"week 16 say nothing .* 'arm\[T.drug\]'"),
        (lambda d: impute(d, "np.log(crp) ~ arm"), "outcome's column"),
        (lambda d: impute(d.eval("crp = 0 * crp")), "is constant"),
        (lambda d: impute(d.assign(crp=np.nan)), "missing in every row"),
        (lambda d: impute(d.assign(crp="<0.5")), "censored="),
        (lambda d: impute(d.assign(flag=-1), censored="flag"), "flagged in censored but have no"),
        (lambda d: impute(d.assign(flag=2), censored="flag"), "censored holds 2"),
        (lambda d: impute(d, until="complete"), "'complete' changes"),
        (lambda d: impute(d, until="death"), "no column 'death'"),
        (lambda d: impute(d.assign(end=pd.Timestamp(2020, 1, 1)), until="end"), "units of time"),
        (lambda d: impute(d.assign(imputed=0)), "already has a column 'imputed'"),
        (lambda d: impute(d, m=1), "m must be a whole number of at least 2"),
        (lambda d: impute(d, link="cauchit"), "no mean or standard deviation"),
        (lambda d: impute(d, link="probt"), "Did you mean 'probit'"),
        (lambda d: impute(d).fit("complete ~ arm"), "It is 'crp' that was imputed"),
        (
            lambda d: impute(d.eval("dose = crp")).fit("crp ~ dose"),
            "'dose' is missing in .* imputed",
        ),
        (lambda d: impute(d).plot("base"), "by= takes from 1 to 12"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(trial())


def test_other_refusals():
    with pytest.raises(SizeLimitError, match="fewer imputations"):
        impute(trial(), m=10**6)
    with pytest.raises(TypeError, match="must be column names"):
        impute(trial(), groups=trial()["id"])
    with pytest.raises(TypeError, match=r"Unknown keyword 'untill'. Did you mean 'until'"):
        impute(trial(), untill="end")
