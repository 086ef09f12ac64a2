"""Averages over another table of patients, against predictions for its rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEEWarning, InputError, cpmgee
from tests.questions.test_within import fit, trial

CENSUS = pd.DataFrame({"sex": list("ffmm"), "age": [40, 50, 60, 70], "count": [3, 1, 0, 2]})


@pytest.fixture(scope="module")
def res():
    return fit(trial(100))


@pytest.mark.parametrize(("which", "y"), [("mean", None), ("median", None), ("cdf", 2)])
def test_it_is_the_average_of_fixed_rows_at_every_planned_visit(res, which, y):
    found = res.marginal("arm", which=which, y=y, population=CENSUS).summary_frame()
    rows = CENSUS.assign(arm=1).merge(pd.DataFrame({"t": [0, 1]}), how="cross")
    expected = res.get_prediction(rows, which, y=y, average=True).summary_frame()
    assert_allclose(found.loc[[1]], expected)
    assert (
        "Averaged over the 4 rows of the population given, equally at t = 0 and 1. They are taken "
        "as fixed"
    ) in found.footnotes[0]


def test_weights_are_as_repeated_rows(res):
    table = CENSUS.copy()
    found = res.marginal("arm", "t", within="sex", population=table, population_weights="count")
    table["age"] = 0  # It has been copied.
    repeated = CENSUS.loc[CENSUS.index.repeat(CENSUS["count"])]
    expected = res.marginal("arm", "t", within="sex", population=repeated).pairwise()
    assert_allclose(pickle.loads(pickle.dumps(found)).pairwise(), expected, atol=1e-9)


def test_a_patient_with_several_visits_counts_once(res):
    visits = trial(100).query("t == 0 or sex == 'm'")
    own, found = (res.marginal("arm", population=one).summary_frame() for one in (None, visits))
    assert_allclose(found["estimate"], own["estimate"])
    assert (found["se"] < own["se"]).all()
    assert "100 clusters of the population given, each counted once" in found.footnotes[0]
    by_row = res.marginal("arm", population=visits, over="rows").summary_frame()
    assert (by_row["estimate"] > 1.1 * own["estimate"]).all()


def test_with_no_schedule_the_tables_own_times_are_warned_of(pbc):
    res = cpmgee("bili ~ trt + years", pbc, groups="id", time="years")
    with pytest.warns(CPMGEEWarning, match="'years' is not set"):
        res.marginal("trt", population={"years": [0, 1]})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"population": CENSUS[:0]}, "no rows"),
        ({"population": CENSUS[["sex"]]}, "population has no column 'age'"),
        ({"population": CENSUS.assign(age=[1, 2, 3, np.nan])}, "1 of the 4 .* have no 'age'"),
        ({"population": CENSUS.assign(sex="x")}, "'x'"),
        ({"population": CENSUS, "population_weights": [1, 1, 1, -1]}, "positive or 0"),
        ({"population": CENSUS, "over": "clusters"}, "column of ids"),
        ({"population_weights": "count"}, "goes with population"),
    ],
)
def test_a_bad_table_is_refused(res, options, reason):
    with pytest.raises(InputError, match=reason):
        res.marginal("arm", **options).summary_frame()
