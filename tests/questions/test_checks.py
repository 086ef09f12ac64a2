import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from cpmgee import CPMGEEWarning, InputError
from tests.helpers import LINKS, every_estimator, fit, study


def test_residuals_follow_their_definitions():
    data = study().round({"y": 0}).sample(frac=1, random_state=0)
    res = fit(data, cov_struct="exchangeable")
    signs = np.sign(data[["y"]].to_numpy() - res.levels.to_numpy())
    pd.testing.assert_series_equal(res.resid_prob, (res.predict(data, "prob") * signs).sum(axis=1))
    assert_allclose(res.resid, data["y"] - res.predict(data))


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_correlation_by_lag_shows_the_structure(structure):
    """For a Gaussian copula, the correlation of the ranks is 6 / pi * asin(rho / 2)."""
    table = fit(
        study(2000, structure=structure).sample(frac=0.8, random_state=0)
    ).resid_corr_by_lag(4)
    rho = 0.7 ** (table.index.to_numpy() if structure == "ar1" else 1)
    assert list(table.index) == [1, 2, 3, 4] == pytest.approx(table["mean_gap"].tolist())
    assert (abs(table["correlation"] - 6 / np.pi * np.arcsin(rho / 2)) < 3 * table["se"]).all()
    assert table["se"].between(0.005, 0.06).all()


def test_proportional_odds_equals_stacked_logistic_regressions():
    data = study(150)
    test = fit(data, "y ~ x + t").test_proportional_odds([3, 5, 7])
    design, slopes, moves = sm.add_constant(data[["x", "t"]]).to_numpy(), [], []
    for cut in (3, 5, 7):
        logit = sm.Logit(1.0 * (data["y"] > cut), design).fit(disp=False)
        p = special.expit(design @ logit.params.to_numpy())
        x = design[:, 1:] - np.average(design[:, 1:], axis=0, weights=p * (1 - p))
        member = pd.get_dummies(data["id"]).to_numpy(float).T
        shares = np.einsum("it,t,tj,tk->ijk", member, p * (1 - p), x, x)
        scores = member @ (x * logit.resid_response.to_numpy()[:, None])
        slopes.append(logit.params.to_numpy()[1:])
        moves.append(np.linalg.solve(shares.sum(axis=0) - shares, scores[..., None])[..., 0])
    assert_allclose(test.slopes["estimate"], np.ravel(slopes, "F"), rtol=1e-6)
    for name, columns in {"overall": [0, 1], "t": [1]}.items():
        gaps = np.concatenate([(one - slopes[0])[columns] for one in slopes[1:]])
        spread = np.hstack([(one - moves[0])[:, columns] for one in moves[1:]])
        count = len(gaps)
        statistic = gaps @ np.linalg.solve(spread.T @ spread, gaps) * (150 - count) / (149 * count)
        assert_allclose(
            test.table.loc[name],
            [statistic, count, 150 - count, stats.f.sf(statistic, count, 150 - count)],
            rtol=1e-5,
        )


def test_proportional_odds_finds_a_scale_effect_in_its_term():
    data = study(500, beta_x=0, beta_t=0, transform="identity")
    table = fit(data.eval("y = y * exp(0.5 * z)"), "y ~ z + t").test_proportional_odds().table
    assert table["pvalue"]["z"] < 1e-6 and table["pvalue"]["t"] > 1e-3


def test_proportional_odds_needs_usable_cuts():
    data = study(150)
    limit = np.where(data["id"] % 2, 4.0, 2.0)
    res = fit(data.assign(y=data["y"].clip(lower=limit)), censored=-1 * (data["y"] < limit))
    assert res.test_proportional_odds().slopes.index.get_level_values("cut").min() > 3.9
    with pytest.raises(InputError, match="beyond a detection limit"):
        res.test_proportional_odds([3, 6])
    with pytest.raises(InputError, match="1 such cuts"):
        fit(data.eval("y = y > 4")).test_proportional_odds()
    with pytest.warns(CPMGEEWarning, match="leaves those out"):
        fit(
            data.assign(y=data["y"].mask((data["arm"] == "c") & (data["y"] > 9), 8.0))
        ).test_proportional_odds([3, 5, 10])


@pytest.mark.parametrize("link", ["cloglog", "loglog", "cauchit"])
def test_the_right_link_comes_first(link):
    data = study(500, link=link, transform="identity")
    table = fit(data, cov_struct="exchangeable").compare_links()
    assert table.index[0] == link and sorted(table.index) == sorted(LINKS)
    assert table["llf"]["probit"] == pytest.approx(fit(data, link="probit").llf)
    assert table["difference"].iloc[-1] < -3 * table["se"].iloc[-1] < 0


def test_qic_and_cic():
    data = study(400)
    plain, correlated = fit(data), fit(data, cov_struct="exchangeable")
    cic = np.trace(
        np.linalg.solve(plain.get_robustcov_results("naive").cov_params(), plain.cov_params())
    )
    assert_allclose(
        plain.qic()[["qic", "qicu", "cic"]], [2 * cic - 2 * plain.llf, 8 - 2 * plain.llf, cic]
    )
    assert correlated.qic()["cic"] < cic


@every_estimator
def test_influence_approximates_deleting_the_cluster(options):
    data = study(100).assign(id=lambda rows: "p" + rows["id"].astype(str))
    if "bins" in options:
        data, options = (
            data.assign(y=pd.qcut(data["y"], 5, labels=False)),
            {**options, "bins": None},
        )
    res = fit(data, "y ~ x + t", **options)
    table = res.cluster_influence()
    top = table["cooks_distance"].idxmax()
    change = res.params - fit(data[data["id"] != top], "y ~ x + t", **options).params
    moves = table.loc[top, ["x", "t"]]
    assert np.linalg.norm((moves - change) / res.bse) < 0.3 * np.linalg.norm(change / res.bse)
    assert table["cooks_distance"][top] == pytest.approx(
        moves @ np.linalg.solve(res.cov_params(), moves) / 2
    )
    assert_allclose(res.cluster_influence(standardized=True).loc[top, ["x", "t"]], moves / res.bse)


def test_rows_at_one_time_are_paired_by_their_true_gap():
    data = study(60, visits=6).eval("year = 2000 + visit // 3")
    res = fit(data, time="year")
    table, rows = res.resid_corr_by_lag(), data.assign(r=res.resid_prob).reset_index()
    pairs = rows.merge(rows, on="id").query("index_x < index_y")
    for lag, some in pairs.groupby(abs(pairs["year_x"] - pairs["year_y"])):
        both = some[["r_x", "r_y"]].to_numpy() - some[["r_x", "r_y"]].to_numpy().mean()
        assert table.loc[lag, "pairs"] == len(some)
        assert table.loc[lag, "correlation"] == pytest.approx(
            both.prod(axis=1).mean() / np.mean(both**2)
        )
    assert_allclose(
        fit(data.sample(frac=1, random_state=0), time="year").resid_corr_by_lag(), table
    )
