import numpy as np
import pytest

from cpmgee.core import ties


@pytest.mark.parametrize(
    ("values", "ranks"),
    [
        ([0.1 + 0.2, 0.3, 0.4], [0, 0, 1]),
        ([105.3 - 105.1, 0.2, 0.4 - 0.2, 0.3, 0.5], [0, 0, 0, 1, 2]),
        ([0.1 + 0.2 - 0.3, 0.0, -0.0, 0.1], [0, 0, 0, 1]),
        ([1e-12, 2e-12, 3e-12], [0, 1, 2]),
        ([1e-30, 1e-15, 1.0], [0, 1, 2]),
        ([0.0, 1e-12, 2e-12, 1.0], [0, 1, 2, 3]),
        ([1e9, 1e9 + 1e-5, 1e9 + 1], [0, 1, 2]),
        ([2**62, 2**62 + 1], [0, 1]),
    ],
)
def test_only_noise_is_merged(values, ranks):
    assert ties.rank(np.array(values))[1].tolist() == ranks


def test_a_lookup_forgives_the_same_noise():
    levels = np.array([0.1, 0.1 + 0.2, 0.5])
    points = np.array([-np.inf, 0.3, 0.2999, 0.5, np.inf])
    assert ties.count_at_or_below(levels, points).tolist() == [0, 2, 1, 3, 3]


@pytest.mark.parametrize("kind", ["signed", "narrow", "huge integers", "few"])
def test_many_numbers_are_ranked_as_numpy_ranks_them(kind):
    rng = np.random.default_rng(0)
    values = {
        "signed": np.r_[rng.standard_cauchy(60_000).round(5), 0.0, -0.0],
        "narrow": -1e6 - rng.integers(10_000, size=60_000) / 1024,
        "huge integers": 2**62 - rng.integers(10**5, size=60_000),
        "few": rng.integers(-2, 3, 60_000).astype(np.int8),
    }[kind]
    given = values.copy()
    for ours, theirs in zip(ties.rank(given), np.unique(values, return_inverse=True), strict=True):
        assert np.array_equal(ours, theirs)
    assert np.array_equal(given, values)
