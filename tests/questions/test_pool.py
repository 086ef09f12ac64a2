import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice

from cpmgee import CPMGEE, CPMGEEWarning, InputError, compare, pool
from cpmgee.fits.protocol import Fitted, Member
from tests.helpers import SEEDED_MICE, fit, reference, study
from tests.reference.report_inputs import imputed_fits


@pytest.fixture(scope="module")
def fits():
    return imputed_fits(formula="y ~ x + t * arm", outcome=True, cov_struct="exchangeable")


def rubin(tables):
    estimates, variances = np.array([t["estimate"] for t in tables]), [t["se"] ** 2 for t in tables]
    between = (1 + 1 / len(tables)) * estimates.var(axis=0, ddof=1)
    total = np.mean(variances, axis=0) + between
    return estimates.mean(axis=0), np.sqrt(total), (len(tables) - 1) * (total / between) ** 2


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_slopes_are_mices(cov_type):
    pooled, expected = pool(imputed_fits(cov_type)), reference("report")["pooled"][cov_type]
    found = {"estimate": pooled.params, "se": pooled.bse, "df": pooled.df, "fmi": pooled.fmi}
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-6)
    margin = stats.t.isf(0.025, expected["df"]) * expected["se"]
    assert_allclose(pooled.conf_int()[1], pooled.params + margin, rtol=1e-6)
    assert_allclose(np.diag(pooled.cov_params()), pooled.bse**2)
    assert_allclose(pooled.anova().loc["x", "pvalue"], pooled.pvalues["x"], rtol=1e-6)
    assert "fmi" in str(pooled.summary()) and pooled.table().loc["Imputations"].iloc[0, 0] == "4"


def test_joint_tests_are_d1(fits):
    slopes = np.array([one.params.filter(like=":") for one in fits])
    names = fits[0].params.filter(like=":").index
    within = np.mean([one.cov_params().loc[names, names] for one in fits], axis=0)
    rise = 1.25 * np.trace(np.cov(slopes.T) @ np.linalg.inv(within)) / 2
    statistic = slopes.mean(0) @ np.linalg.solve(within, slopes.mean(0)) / (2 * (1 + rise))
    df = 4 + (6 - 4) * (1 + (1 - 2 / 6) / rise) ** 2
    found = pool(fits).anova().loc["t x arm"]
    assert_allclose(found, [statistic, 2, df, stats.f.sf(statistic, 2, df)], rtol=1e-6)


@pytest.mark.parametrize(
    "ask",
    [
        lambda res, new: res.predict_mean(new),
        lambda res, new: res.predict_mean(),
        lambda res, new: res.predict_quantile(new, [0.3, 0.5]),
        lambda res, new: res.predict_exceedance(new, 5, average=True),
        lambda res, new: res.get_prediction(new, "linear").summary_frame(),
        lambda res, new: res.contrast(new, new.assign(arm="c"), "median"),
        lambda res, new: res.marginal("arm", which="cdf", y=5).summary_frame(),
        lambda res, new: res.marginal("arm", "t", at=[0, 1]).pairwise(),
        lambda res, new: res.get_margeff().summary_frame(),
    ],
)
def test_every_table_follows_rubins_rules_although_the_levels_differ(fits, ask):
    new = pd.DataFrame({"x": [0.0, 1.0], "t": 0.4, "arm": ["a", "b"]})
    assert not fits[0].levels.equals(fits[1].levels)
    found, (estimate, se, df) = ask(pool(fits), new), rubin([ask(one, new) for one in fits])
    assert_allclose(found[["estimate", "se"]].T, [estimate, se], rtol=1e-7)
    assert_allclose(found["df"], np.minimum(df, 3e8), rtol=1e-6)
    assert (found["ci_lower"] < found["estimate"]).all() and (
        found["estimate"] < found["ci_upper"]
    ).all()


def test_copies_of_one_fit_keep_its_intervals(fits):
    res, new = fits[0], fits[0].grid(x=[-1, 2])
    pooled = pool([res, res])
    for which in (
        {},
        {"which": "median"},
        {"which": "cdf", "y": 5},
        {"which": "exceedance", "y": 1e3},
    ):
        expected = res.get_prediction(new, **which).summary_frame()
        assert_allclose(
            pooled.get_prediction(new, **which).summary_frame().iloc[:, :4], expected, 1e-6
        )
    for kind in ("ratio", "probabilistic_index"):
        found, expected = (one.marginal("arm").pairwise(kind=kind) for one in (pooled, res))
        assert_allclose(found.iloc[:, :5], expected, rtol=1e-5)
    assert "nothing in them was imputed" in " ".join(str(pooled.summary()).split())


def test_ratios_probabilities_order_and_pickles(fits):
    pooled, a, b = pool(fits), {"x": 1, "t": 0, "arm": "a"}, {"x": 0, "t": 0, "arm": "a"}
    ratios = [one.contrast(a, b, kind="ratio").iloc[0, 0] for one in fits]
    assert pooled.contrast(a, b, kind="ratio").iloc[0, 0] == pytest.approx(stats.gmean(ratios))
    masses = pooled.predict(a, "prob").iloc[0]
    assert masses.index.is_monotonic_increasing and masses.sum() == pytest.approx(1)
    assert masses @ masses.index == pytest.approx(pooled.predict(a).iloc[0])
    again = pickle.loads(pickle.dumps(pool(fits[::-1])))
    assert again.grid().equals(pooled.grid())
    assert_allclose(again.odds_ratios("t", x=2), pooled.odds_ratios("t", x=2), rtol=1e-7)
    assert compare({"one": fits[0], "pooled": pooled})["pooled", "variance_ratio"]["x"] > 1
    assert pooled.plot_conditional("x", "arm").axes and pooled.plot_effects().axes


@pytest.mark.parametrize("term", ["cr(x, df=3)", "bs(x, df=4)", "center(x)", "I(x - x.mean())"])
def test_knots_and_centres_learnt_from_imputed_values_are_refused(term):
    with pytest.raises(InputError, match="fix them in the formula"):
        pool(imputed_fits(formula=f"y ~ {term} + t", count=2))


def test_fixed_knots_and_complete_covariates_pool():
    formula = "y ~ cr(x, knots=[0], lower_bound=-2, upper_bound=2) + center(t)"
    assert (
        pool(imputed_fits(formula=formula, count=2)).anova().loc["x: nonlinear", "df_constraint"]
        == 1
    )


def test_other_refusals(fits):
    data = study()
    plain = fit(data)
    for other, message in [
        (fit(data, "y ~ x + t"), "slopes"),
        (fit(data, "np.log(y) ~ x + t + arm"), "outcome"),
        (fit(data, link="probit"), "link"),
        (fit(data, cov_type="small_sample"), "covariance type"),
    ]:
        with pytest.raises(InputError, match=f"differ in their {message}"):
            pool([plain, other])
    with pytest.raises(InputError, match="at least two"):
        pool([plain])
    with pytest.raises(TypeError, match="list of fits"):
        pool(plain)
    with pytest.raises(InputError, match="discrete quantile"):
        pool(fits).predict_quantile(discrete=True)
    with pytest.warns(CPMGEEWarning, match="same rows"):
        pool([plain, fit(data.iloc[3:])])


@pytest.mark.filterwarnings("ignore::FutureWarning:statsmodels", "ignore::DeprecationWarning")
def test_statsmodels_mice_runs():
    data = study()[["id", "y", "x", "t", "z"]]
    np.random.seed(0)  # noqa: NPY002
    imputer = mice.MICEData(
        data.assign(z=data["z"].mask(data.index % 4 == 0)), **{"rng": 0} if SEEDED_MICE else {}
    )
    analysis = mice.MICE("y ~ x + t + z", CPMGEE, imputer, n_skip=0, init_kwds={"groups": "id"})
    theirs = analysis.fit(n_burnin=1, n_imputations=3)
    ours = pool(analysis.results_list)
    assert_allclose([theirs.params, theirs.bse], [ours.params, ours.bse])
    assert ours.n_groups == 60 and "CPMGEE" in str(theirs.summary())
    first, second = (one.model.exog[:, 2] for one in ours.results[:2])
    assert not np.allclose(first, second)  # MICE changes its frame in place.


def test_a_pooled_fit_has_nothing_that_belongs_to_one_data_set():
    pooled = pool([fit(study(seed=seed, visits=3), "y ~ x") for seed in (1, 2)])._fit
    shared = {name for name in [*vars(Fitted), *Fitted.__annotations__] if name[0] != "_"}
    assert {name for name in dir(pooled) if name[0] != "_"} == shared | {"assumed", "imputed"}
    assert all(hasattr(pooled.members[0], name) for name in vars(Member) if name[0] != "_")


@pytest.mark.parametrize(
    ("first", "second", "what"),
    [
        ({}, {"groups": "site"}, "groups"),
        ({}, {"groups": None}, "groups"),
        ({}, {"weights": "w"}, "weights"),
        ({"weights": "site"}, {"weights": "w"}, "weights"),
        ({}, {"bins": 5}, "bins"),
        ({"bins": 9}, {"bins": 5}, "bins"),
        ({}, {"decimals": 0}, "rounding"),
    ],
)
def test_fits_with_other_groups_weights_or_bins_are_refused(first, second, what):
    data = study().eval("site = 1 + id // 2").eval("w = 1 + id % 2")
    fits = [pickle.loads(pickle.dumps(fit(data, **options))) for options in (first, second)]
    with pytest.raises(InputError, match=f"differ in their .*{what}"):
        pool(fits)


def test_the_typical_offset_does_not_depend_on_the_order_of_the_fits():
    fits = [fit(study().eval(f"o = z + {shift}"), offset="o") for shift in (0, 1, 5)]
    first, second = pool(fits), pool(fits[::-1])
    assert first.grid()["o"].item() == pytest.approx(fits[1].grid()["o"].item())
    assert_allclose(first.predict_mean(first.grid()), second.predict_mean(second.grid()))
