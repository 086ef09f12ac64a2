"""The short cuts of a large fit change its results by no more than the solver's tolerance."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

from cpmgee import SeparationWarning
from cpmgee.core import equations, interpolation, levels, maximum, newton, sample, threads
from tests.helpers import assert_same_fit, fit, study

WIDE = "y ~ arm * (x + t) + z"


@pytest.fixture
def large(monkeypatch):
    """Return the switch that makes a few thousand rows count as many."""

    def switch():
        monkeypatch.setattr(threads, "MANY_ROWS", 100)
        monkeypatch.setattr(maximum, "_COARSE_ROWS", 300)
        monkeypatch.setattr(sample, "CACHED_LEVELS", 500)
        monkeypatch.setattr(levels, "_MANY_ROWS", 100)
        monkeypatch.setattr(equations, "_APPROACHED_ROWS", 100)

    monkeypatch.setattr(equations, "_APPROACHED_ROWS", 10**9)
    return switch


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formula": WIDE, "link": "cloglog", "weights": "visit", "offset": "t"},
        {"formula": WIDE, "cov_struct": "exchangeable"},
        {"formula": WIDE, "cov_struct": "serial", "link": "cauchit"},
        {"cov_struct": "ar1", "decimals": 0},
        {"strata": "arm", "scale": "~ z", "cov_struct": "exchangeable"},
    ],
    ids=str,
)
def test_short_cuts_reach_newtons_solution(options, large):
    data = study(1200)
    plain = fit(data, **options)
    large()
    res = fit(data, **options)
    assert_same_fit(res, plain)
    assert_allclose(res.intercepts_bse, plain.intercepts_bse, rtol=1e-5)
    assert (
        res.fit_history["step"][0] != pytest.approx(plain.fit_history["step"][0])
        or "scale" in options
    )


@pytest.mark.parametrize("method", ["onestep", "scores"])
def test_refits_that_skip_the_jacobian_reach_the_same_solutions(method, large):
    res = fit(study(300), WIDE, cov_struct="exchangeable", method=method)
    plain = res.bootstrap(3, rng=0, progress=False)
    large()
    short = res.bootstrap(3, rng=0, progress=False)
    assert_allclose(short.replicates, plain.replicates, atol=1e-6)
    assert_allclose(short.intercepts_bse, plain.intercepts_bse, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_struct": "exchangeable", "decimals": 0}, {"link": "cloglog", "offset": "t"}],
    ids=str,
)
def test_a_start_from_the_full_fit_changes_no_refit(options, monkeypatch):
    data = study()
    guided = fit(data, **options).bootstrap(10, rng=0, progress=False)
    monkeypatch.setattr(maximum.Guide, "of", lambda *solution: None)
    cold = fit(data, **options).bootstrap(10, rng=0, progress=False)
    assert_same_fit(guided, cold)
    assert_allclose(guided.intercepts_bse, cold.intercepts_bse, rtol=1e-6)
    assert not np.array_equal(guided.replicates, cold.replicates)


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_struct": "exchangeable"}, {"link": "cloglog", "strata": "late", "weights": "visit"}],
    ids=str,
)
def test_many_slopes_need_fewer_jacobians_for_the_same_solution(options, monkeypatch):
    data = study(300).assign(site=lambda d: d["id"] % 30, late=lambda d: d["id"] > 150)
    formula, built, information = "y ~ x + C(site)", [], newton.information
    monkeypatch.setattr(newton, "information", lambda *at: built.append(1) or information(*at))
    plain, by_newton = fit(data, formula, **options), len(built)
    monkeypatch.setattr(maximum, "_LARGE_BORDER", 0)
    res = fit(data, formula, **options)
    assert len(built) - by_newton < by_newton
    assert_same_fit(res, plain)
    with pytest.warns(SeparationWarning):
        fit(data.assign(top=data["y"] > data["y"].quantile(0.98)), f"{formula} + top", **options)


def test_a_rare_category_and_separation_survive_the_coarse_start(large):
    data = study(1200)
    data = data.assign(
        rare=data.index.isin([5, 900, 2001]), top=data["y"] > data["y"].quantile(0.99)
    )
    plain = fit(data, "y ~ x + rare", groups=None)
    large()
    assert_same_fit(fit(data, "y ~ x + rare", groups=None), plain)
    with pytest.warns(SeparationWarning):
        fit(data, "y ~ x + top")


@pytest.mark.parametrize("method", ["onestep", "scores"])
def test_the_number_of_threads_changes_no_bit(method, monkeypatch):
    data, found = study(35_000), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        res = fit(data, "y ~ x + t", cov_struct="exchangeable", method=method)
        found.append(np.r_[res.params, res.bse])
    assert_array_equal(*found)


@pytest.mark.parametrize("allowed", [0, 1])
def test_a_fit_goes_on_where_threads_cannot_start(allowed, large, monkeypatch):
    data, start, running = study(300), threading.Thread.start, threading.active_count()
    large()
    expected, refused = fit(data, cov_struct="exchangeable"), []

    def limited(thread):
        if threading.active_count() >= running + allowed:
            refused.append(thread)
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threads, "count", lambda: 3)
    monkeypatch.setattr(threading.Thread, "start", limited)
    assert_same_fit(fit(data, cov_struct="exchangeable"), expected)
    assert refused


def test_threads_follow_the_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.count() == 1


@pytest.mark.parametrize("count", [2, 3, 9])
def test_the_natural_spline_is_scipys(count):
    rng = np.random.default_rng(count)
    knots, values = np.sort(rng.normal(size=count)), rng.normal(size=(count, 2))
    theirs, cubics = (
        CubicSpline(knots, values, bc_type="natural"),
        interpolation.natural_spline(knots, values),
    )
    assert_allclose(cubics[1:-1], theirs.c[::-1].swapaxes(0, 1), atol=1e-9)
    assert_allclose(cubics[[0, -1], 1], theirs(knots[[0, -1]], 1))


def test_a_fresh_process_imports_nothing_heavy():
    heavy = "scipy.stats scipy.optimize scipy.interpolate matplotlib joblib tqdm openpyxl"
    code = f"import sys, cpmgee; print(*set(sys.modules) & set({heavy.split()}))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
