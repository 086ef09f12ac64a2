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
