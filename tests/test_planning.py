"""`solve_power`, against Hmisc, the textbook's design effect and the fit's own errors."""

import numpy as np
import pytest
from scipy import special, stats

from cpmgee import CPMGEEWarning, FewClustersWarning, InputError, cpmgee, solve_power
from tests.helpers import reference

R, SHARES = reference("planning"), [0.1, 0.2, 0.4, 0.3]
CLUSTERED = {"cluster_size": 20, "icc": 0.05}


def test_individual_trials_are_whiteheads():
    assert round(solve_power(2, 0.8)) == 196
    assert solve_power(1.2, 0.8, probabilities=SHARES) == pytest.approx(R["size"])
    uneven = solve_power(0.6, 0.9, probabilities=SHARES, ratio=3, alpha=0.01)
    assert uneven == pytest.approx(R["uneven_size"])
    # Hmisc's power, unlike its size, has a factor n / (n + 1) in the error.
    assert solve_power(1.2, None, 2000, probabilities=SHARES) == pytest.approx(R["power"], abs=5e-4)


@pytest.mark.parametrize("size_cv", [0, 0.7])
def test_many_clusters_need_the_usual_design_effect(size_cv):
    rows = 20 * solve_power(1.02, 0.8, size_cv=size_cv, **CLUSTERED)
    design_effect = 1 + (20 * (1 + size_cv**2) - 1) * 0.05
    assert rows / solve_power(1.02, 0.8) == pytest.approx(design_effect, rel=1e-3)


def test_few_clusters_get_the_power_of_a_t_test_on_them():
    shift = np.log(2) / np.sqrt(12 / 14)
    expected = stats.nct.sf(stats.t.isf(0.025, 12), 12, shift)
    assert solve_power(2, n_clusters=14, cluster_size=8, icc=1) == pytest.approx(expected)


def test_a_large_effect_has_the_error_that_the_fit_gives_it():
    errors, arm = special.logit((np.arange(1000) + 0.5) / 1000), np.repeat([0, 1], 1000)
    se = cpmgee("y ~ arm", {"y": np.tile(errors, 2) + 1.5 * arm, "arm": arm}).bse["arm"]
    expected = stats.nct.sf(stats.t.isf(0.025, 18), 18, 1.5 / (se * np.sqrt(2000 / 60)))
    found = solve_power(np.exp(1.5), n_clusters=20, cluster_size=3, icc=0)
    assert found == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    "design", [{}, CLUSTERED, {**CLUSTERED, "size_cv": 0.6, "ratio": 2, "probabilities": SHARES}]
)
def test_each_of_the_three_gives_back_the_others(design):
    count = solve_power(1 / 1.7, 0.9, **design)
    assert solve_power(1.7, n_clusters=count, **design) == pytest.approx(0.9)
    assert solve_power(power=0.9, n_clusters=count, **design) == pytest.approx(1.7)


def test_extreme_designs_have_answers():
    assert solve_power(50, n_clusters=1e6, **CLUSTERED) == pytest.approx(1)
    assert solve_power(1, n_clusters=30, **CLUSTERED) == pytest.approx(0.025)
    with pytest.warns(FewClustersWarning, match="this trial has 4.0"):
        assert solve_power(20, 0.8, cluster_size=500, icc=0.001) == 4


def test_a_very_large_effect_is_warned_of():
    with pytest.warns(CPMGEEWarning, match="odds ratio beyond 7"):
        solve_power(power=0.8, n_clusters=12, cluster_size=5, icc=0.3)


def test_a_small_individual_trial_is_told_what_the_fit_needs():
    with pytest.warns(CPMGEEWarning, match=r"30 patients .* about 0\.6\d, not 0\.80"):
        solve_power(power=0.8, n_clusters=30)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"power": None}, "This call gives odds_ratio"),
        ({"n_clusters": 30}, "leave out the one to solve for"),
        ({"odds_ratio": 1}, "no effect"),
        ({"odds_ratio": -2}, "odds_ratio must be one number over 0"),
        ({"odds_ratio": [2, 3]}, "odds_ratio must be one number"),
        ({"power": 80}, "power must lie strictly between"),
        ({"power": 0.04}, "over alpha"),
        ({"alpha": 5}, "alpha must lie"),
        ({"ratio": np.nan}, "ratio must be"),
        ({"cluster_size": 10}, "need icc="),
        ({"icc": 0.1}, "give cluster_size too"),
        ({"cluster_size": 10, "icc": -0.01}, "from 0 to 1"),
        ({"probabilities": [10, 20]}, "add up to 30"),
        ({"probabilities": [SHARES, SHARES]}, "one list of shares"),
        ({"probabilities": [1, 0]}, "every row at one value"),
        ({"power": None, "n_clusters": 5, "ratio": 2}, "at least 6"),
        ({"odds_ratio": None, "n_clusters": 4, "cluster_size": 2, "icc": 0.5}, "more clusters"),
    ],
)
def test_bad_input_is_refused(changes, reason):
    with pytest.raises(InputError, match=reason):
        solve_power(**{"odds_ratio": 2, "power": 0.8, **changes})
