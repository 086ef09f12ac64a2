"""The imputed values have the distribution that the missing ones had."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from benchmarks import mmrm
from cpmgee import CPMGEEWarning
from cpmgee.missing.imputation.draws import Imputation, Sampler, within
from cpmgee.missing.imputation.models import VisitModel
from tests.dense import ERRORS
from tests.missing.trials import impute, long, missed, normal_paths, wide


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_on_normal_data_the_estimate_and_its_error_are_the_mixed_models(gaps):
    rng = np.random.default_rng(0)
    arm, paths = normal_paths(400, rng, visits=3)
    seen = np.where(missed(paths, rng, gaps), np.nan, paths)
    last = np.log(wide(impute(long(np.exp(seen), arm), "crp ~ arm", m=60))[:, :, -1])
    rows = np.array([[1, 0], [1, 1]])
    expected = mmrm.at_last_visit(seen, np.column_stack([arm**0, arm]), rows)
    for side, (mean, se, *_) in enumerate(expected):
        own = last[:, arm == side]
        total = own.var(axis=1, ddof=1).mean() / 200 + own.mean(axis=1).var(ddof=1)
        assert abs(own.mean() - mean) < se / 3 and np.sqrt(total) == pytest.approx(se, rel=0.1)
    assert expected[1, 0] - np.nanmean(seen[arm == 1, -1]) > 2 * expected[1, 1]


def test_the_imputations_differ_by_the_models_own_uncertainty():
    """With 100 of 2,000 seen, nearly all of the mean's variance comes from the fitted model."""
    rng = np.random.default_rng(0)
    values = np.where(np.arange(2000) < 100, rng.normal(size=2000), np.nan)[:, None]
    with pytest.warns(CPMGEEWarning, match="from a few: 1,900 from 100 at week 0"):
        means = wide(impute(long(values, np.zeros(2000)), "crp ~ 1", m=150)).mean(axis=(1, 2))
    assert means.std() == pytest.approx(np.nanstd(values) / 10, rel=0.2)


def test_few_patients_and_many_slopes_do_not_narrow_the_draws():
    rng, spreads = np.random.default_rng(0), []
    for _ in range(25):
        paths = rng.normal(size=(140, 1))
        paths[40:] = np.nan
        x = {f"x{k}": rng.normal(size=(140, 1)) for k in range(6)}
        visits = impute(long(paths, np.zeros(140), **x), f"crp ~ {'+'.join(x)}", m=2)
        design = np.column_stack([np.ones(100), *(one[40:] for one in x.values())])
        spreads += list(np.linalg.lstsq(design, wide(visits)[:, 40:, 0].T, None)[1] / 93)
    assert 0.8 < np.mean(spreads) < 1.1  # Maximum likelihood alone would give about 0.65.


def test_a_gap_is_drawn_given_the_visits_on_both_sides():
    rng = np.random.default_rng(0)
    arm, paths = normal_paths(4000, rng, 0.9, 3)
    gap = np.outer(rng.random(4000) < 0.4, [False, True, False])
    drawn = wide(impute(long(np.where(gap, np.nan, paths), arm), "crp ~ arm", m=2))
    before, middle, after = (drawn - arm[:, None] / 2)[:, gap[:, 1]].reshape(-1, 3).T
    slopes, squares = np.linalg.lstsq(np.column_stack([before, after]), middle, None)[:2]
    assert_allclose(slopes, 0.9 / 1.81, atol=0.04)
    assert squares / len(middle) == pytest.approx(0.19 / 1.81, rel=0.12)


@pytest.mark.parametrize("name", ["probit", "logit", "cloglog", "loglog"])
@pytest.mark.parametrize("ends", [(-np.inf, np.inf), (-np.inf, 0.3), (-0.5, 1.0)], ids=str)
def test_a_wide_cell_is_drawn_from_its_exact_conditional(name, ends):
    count, carry, later = 4000, 1.3, 1.5
    models = [VisitModel(None, None, np.zeros(0), np.array(one)) for one in ([0, 0], [carry, 0])]
    ranges = np.broadcast_to(np.array([ends, (later, later)]).T[:, None], (2, count, 2))
    cells = np.tile([True, False], (count, 1))
    sampler = Sampler(name, np.zeros((count, 0)), (None, None), np.ones_like(cells), cells)
    start = Imputation(tuple(models), np.tile([0.0, later], (count, 1)))
    places = sampler._redrawn(start, ranges, 8, np.random.default_rng(0))[:, 0]
    drawn = within(sampler.link, *ranges[:, :, 0], places)
    grid = np.linspace(*np.clip(ends, -12, 12), 4001)
    with np.errstate(all="ignore"):
        density = ERRORS[name].pdf(grid) * ERRORS[name].pdf(later - carry * grid)
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    assert stats.kstest(drawn, lambda at: np.interp(at, grid, cdf / cdf[-1])).pvalue > 1e-3


@pytest.mark.parametrize("kind", ["limit", "binary", "ordinal"])
def test_coarse_outcomes_keep_their_means_and_correlations(kind):
    rng = np.random.default_rng(0)
    arm, paths = normal_paths(5000, rng, visits=3)
    full = {"limit": np.maximum(paths, 0), "binary": 1.0 * (paths > 0.3)}.get(kind)
    full = np.searchsorted([-0.7, 0, 0.7, 1.4], paths) * 1.0 if full is None else full
    absent = missed(full, rng, 0.15)
    data = long(np.where(absent, np.nan, full), arm, flag=-1 * ((paths < 0) & ~absent))
    drawn = wide(impute(data, "crp ~ arm", m=2, censored="flag" if kind == "limit" else None))
    assert_allclose(drawn.mean(axis=(0, 1)), full.mean(axis=0), atol=0.03 * full.std())
    assert_allclose(np.corrcoef(drawn.reshape(-1, 3).T), np.corrcoef(full.T), atol=0.03)
    assert full[:, -1].mean() - full[~absent[:, -1], -1].mean() > 0.1 * full.std()


def test_a_value_imputed_beyond_a_limit_has_the_limit_and_its_flag():
    rng = np.random.default_rng(0)
    arm, paths = normal_paths(3000, rng, visits=2)
    lower = np.where(np.arange(3000) % 3, -1.0, -0.5)[:, None]
    flag, absent = 1 * (paths > 1.5) - (paths < lower), missed(paths, rng, 0.1)
    values = np.where(absent, np.nan, np.clip(paths, lower, 1.5))
    data = long(values, arm, flag=np.where(absent, np.nan, flag))
    visits = impute(data, "crp ~ arm", censored="flag")
    drawn, flags = (wide(visits, name)[:, absent] for name in ("crp", "flag"))
    assert (drawn[flags == 1] == 1.5).all() and (drawn[flags == -1] == -1).all()
    assert (np.abs(drawn[flags == 0] - 0.25) < 1.25).all()
    assert (flags == 1).mean() == pytest.approx((paths[absent] > 1.5).mean(), abs=0.03)
    assert (flags == -1).mean() == pytest.approx((paths[absent] < -1).mean(), abs=0.02)
    assert np.array_equal(wide(visits, "flag")[0, ~absent], flag[~absent])


def test_an_auxiliary_covariate_removes_the_bias_that_it_explains():
    rng = np.random.default_rng(0)
    frail = rng.normal(size=(3000, 1))
    values = frail + rng.normal(size=(3000, 1))
    gone = rng.random((3000, 1)) < np.where(frail > 0, 0.6, 0.1)
    data = long(np.where(gone, np.nan, values), np.zeros(3000), frail=frail)
    assert wide(impute(data, "crp ~ frail")).mean() == pytest.approx(values.mean(), abs=0.05)
    assert wide(impute(data, "crp ~ 1")).mean() < values.mean() - 0.2


def test_lags_leaves_out_the_visits_before_them():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 1000))
    third = np.where(np.arange(1000) % 2, first + rng.normal(size=1000) / 2, np.nan)
    data = long(np.column_stack([first, second, third]), np.zeros(1000))
    for lags, expected in ((1, 0), (2, 0.89), (None, 0.89)):
        drawn = wide(impute(data, "crp ~ 1", lags=lags))[0, ::2, 2]
        assert np.corrcoef(drawn, first[::2])[0, 1] == pytest.approx(expected, abs=0.12)
