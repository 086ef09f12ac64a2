"""Journal tables of averages: arms as columns, the numbers observed, and headings that read."""

import pickle

import numpy as np
import pytest

from cpmgee import InputError, cpmgee, impute_visits, pool
from tests.questions.test_within import fit, trial

LABELS = {"y": "Bilirubin (mg/dl)", ("arm", 0): "Placebo", ("arm", 1): "Drug", "t": "Month"}


@pytest.fixture(scope="module")
def data():
    return trial(100).query("t == 0 or id % 7 > 1")


@pytest.fixture(scope="module")
def res(data):
    return fit(data)


def test_a_wide_table_has_the_long_ones_cells_and_the_numbers_observed(res, data):
    found = res.marginal("arm", "t", "quantile", q=[0.25, 0.5], within="sex")
    long, wide = found.table(LABELS, reference=1), found.table(LABELS, reference=1, wide=True)
    assert wide.index[-1] == ("Bilirubin (mg/dl), sex = m, Median", "Month = 1")
    for place, arm in enumerate(["Placebo", "Drug"]):
        assert list(wide[arm, "Quantile (95% CI)"]) == list(long.iloc[place::2, 0])
        counts = data[data["arm"] == place].groupby(["sex", "t"]).size().unstack().to_numpy()
        assert list(wide[arm, "n"].astype(int)) == list(np.tile(counts, 2).ravel())
    assert wide["Placebo vs Drug"].to_numpy().tolist() == long.iloc[::2, 1:].to_numpy().tolist()


def test_a_patient_counts_once_over_visits_and_a_clinics_rows_each_count(res, data):
    assert list(res.marginal("arm").table(wide=True).xs("n", axis=1, level=1).iloc[0]) == ["50"] * 2
    clinics = cpmgee("y ~ arm", data.assign(clinic=data["id"] // 4), groups="clinic")
    table = clinics.marginal("arm").table({"Observations": "Patients"}, wide=True)
    assert table["arm = 1", "n"].item() == str(data["arm"].sum())
    assert table.footnotes[0].startswith("n is the number of patients")


def test_visits_with_no_schedule_count_towards_a_time_that_is_near(pbc, pbc_fit):
    table = pbc_fit.marginal("trt", "years", at={"years": [6, 2]}).table(wide=True)
    near = [pbc.query(f"trt == 0 and abs(years - {at}) <= 1")["id"].nunique() for at in (6, 2)]
    assert list(table["trt = 0", "n"].astype(int)) == near
    assert "at that years \u00b1 1." in table.footnotes[0]


def test_imputed_outcomes_are_not_counted_as_observed(data):
    imputed = data["id"] < 20
    fits = [fit(data.assign(y=data["y"] + shift * imputed)) for shift in (0, 0.1)]
    table = pool(fits).marginal("arm", at={"t": 0}).table(wide=True)
    assert table["arm = 0", "n"].item() == "40" and "not imputed" in table.footnotes[0]


@pytest.mark.filterwarnings("ignore::cpmgee.CPMGEEWarning")
def test_nor_are_imputed_visits_that_drew_the_same_value_every_time(data):
    data = data.assign(y=data["y"] > 2).sample(frac=1, random_state=0)
    visits = impute_visits("y ~ arm + age", data, groups="id", time="t", m=2, rng=0)
    pooled = pickle.loads(pickle.dumps(visits.fit("y ~ arm * t + age")))
    table = pooled.marginal("arm", "t").table(wide=True)
    assert list(table["arm = 1", "n"].astype(int)) == list(data.groupby("t")["arm"].sum())


def test_a_label_with_units_heads_its_statistic(res):
    medians, shares = res.marginal("arm", which="median"), res.marginal("arm", which="cdf", y=2)
    assert medians.table(LABELS).columns[0] == "Bilirubin (mg/dl), median (95% CI)"
    assert medians.table({"y": "bilirubin"}).columns[0] == "Median of bilirubin (95% CI)"
    row = medians.table(digits=(1, 3), kind="ratio").iloc[1, :2]
    assert [len(cell.split()[0]) for cell in row] == [3, 5]
    assert shares.table(LABELS).columns[0] == "Bilirubin (mg/dl) \u2264 2, probability (95% CI)"
    assert [
        found.plot_pairwise(kind=kind, labels=LABELS).axes[0].get_xlabel()
        for found, kind in [(medians, "ratio"), (shares, "odds_ratio")]
    ] == [
        "Bilirubin (mg/dl), ratio of medians (95% CI)",
        "Bilirubin (mg/dl) \u2264 2, odds ratio (95% CI)",
    ]


def test_what_is_counted_can_be_relabelled(res, data):
    table = res.marginal("arm").table({"Clusters": "Patients", "Observations": "Visits"})
    assert "the study's 100 patients" in table.footnotes[0]
    assert table.footnotes[-1] == f"Visits: {len(data)}; Patients: 100."
    with pytest.raises(InputError, match="one heading"):
        res.marginal("arm").table({("arm", 0): "A", ("arm", 1): "A"}, wide=True)
