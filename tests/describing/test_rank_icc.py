"""The rank ICC, against R's figure, its definition, and numerical derivatives."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpmgee import FewClustersWarning, InputError, cpmgee, cpmm, datasets, pool
from tests.describing import dense
from tests.describing.helpers import error_by_reweighting, small_study
from tests.helpers import study


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (cpmgee, "bili ~ 1", {}),
        (cpmgee, "bili ~ years", {"cov_struct": "exchangeable", "link": "probit"}),
        (cpmm, "bili ~ 1", {"nodes": 5}),
    ],
)
def test_bilirubin_has_the_icc_and_the_error_of_rs_rankicc(function, formula, options):
    res = function(formula, datasets.load_pbcseq(), groups="id", **options)
    table = res.rank_icc(adjusted=formula == "bili ~ 1")
    assert table.loc["id", "estimate"] == pytest.approx(0.777037, abs=5e-7)
    assert table.loc["id", "se"] == pytest.approx(0.02012, abs=5e-6)
    assert "of bili itself" in pickle.loads(pickle.dumps(table)).footnotes[0]


def test_the_outcomes_own_icc_ranks_the_paired_rows_within_strata():
    data = small_study()
    res = cpmgee("y ~ x", data, groups=["site", "id"], strata="lab", weights="w")
    for unit, part in (("site", data["id"]), ("id", data.index)):
        paired = dense.pair_weights(data[unit], part, data["w"]).any(axis=1)
        assert not paired.all()
        ranks = dense.mid_ranks(data["y"], data["w"] * paired, dense.same(data["lab"]))
        found = res.rank_icc(adjusted=False).loc[unit, "estimate"]
        assert found == pytest.approx(dense.icc(ranks, data[unit], part, data["w"]))


@pytest.mark.parametrize(
    ("adjusted", "options"),
    [
        (True, {"scale": "~ x", "link": "cloglog", "strata": "lab", "censored": "flag"}),
        (False, {"censored": "flag"}),
    ],
)
def test_the_error_is_that_of_reweighting_each_cluster_and_refitting(adjusted, options):
    def icc(data):
        res = cpmgee("y ~ x", data, groups=["site", "id"], weights="w", **options)
        return res.rank_icc(adjusted=adjusted)

    data = small_study()
    counts = np.array([(data.groupby("site")["id"].nunique() > 1).sum(), data["site"].nunique()])
    assert_allclose(icc(data)["se"], error_by_reweighting(icc, data, counts), rtol=1e-3)


def test_a_mixed_fits_error_is_near_the_jackknifes():
    def icc(data):
        return cpmm("y ~ x + t", data, groups="id", nodes=7).rank_icc().loc["id"]

    data = study(20).query("visit <= 3")
    left_out = [icc(data[data["id"] != one])["estimate"] for one in data["id"].unique()]
    assert icc(data)["se"] == pytest.approx(np.sqrt(19 * np.var(left_out)), rel=0.15)


def test_the_interval_allows_for_what_cluster_covariates_take_up():
    """With 12 of them for 30 clusters, the estimate is about a third too low."""
    rng, cluster = np.random.default_rng(0), np.arange(300) // 10
    true_icc, found = 6 / np.pi * np.arcsin(0.25), []
    for _ in range(15):
        data = {f"x{k}": rng.normal(size=30)[cluster] for k in range(12)}
        data["y"] = rng.normal(size=30)[cluster] + rng.normal(size=300)
        formula = "y ~ " + " + ".join(list(data)[:-1])
        found.append(cpmgee(formula, data, groups=cluster, link="probit").rank_icc().iloc[0])
    estimate, _, lower, upper = np.mean(found, axis=0)
    assert true_icc - estimate > 0.1
    assert abs(true_icc - (lower + upper) / 2) < 0.6 * (true_icc - estimate)


def test_pooled_errors_follow_rubins_rules():
    data = study(40)
    fits = [cpmgee("y ~ x", data.eval(f"y = y + {k} * z"), groups="id") for k in range(3)]
    table = pool(fits).rank_icc()
    estimates, errors = np.array([one.rank_icc().iloc[0, :2] for one in fits]).T
    assert table["se"].item() ** 2 == pytest.approx(np.mean(errors**2) + 2 * estimates.var())
    assert "Pooled over 3" in table.footnotes[-1]


def test_clusters_that_agree_perfectly_have_no_interval():
    cluster = np.arange(80) // 2
    row = cpmgee("y ~ 1", {"y": cluster}, groups=cluster).rank_icc().iloc[0]
    assert row["estimate"] == pytest.approx(1) and row[["ci_lower", "ci_upper"]].isna().all()


def test_few_clusters_are_warned_of():
    res = cpmgee("y ~ 1", study(20), groups="id")
    with pytest.warns(FewClustersWarning, match="from 20, it tends to be too low"):
        res.rank_icc()


@pytest.mark.filterwarnings("ignore::cpmgee.CPMGEEWarning")
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "has two rows, and this fit has 0"),
        ({"groups": "site", "strata": "site"}, "Each stratum lies within one 'site'"),
        ({"groups": "id", "time": "t", "weights": "by_visit"}, "change from visit to visit"),
    ],
)
def test_what_has_no_icc_is_refused(options, reason):
    res = cpmgee("y ~ x", small_study().eval("by_visit = 1 + t"), **options)
    with pytest.raises(InputError, match=reason):
        res.rank_icc()
