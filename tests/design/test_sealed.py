"""A function of the caller's is spared the trial of each row only if no row can reach another."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from cpmgee import InputError, cpmgee, datasets
from cpmgee.design.sealed import row_by_row

X = pd.Series([0.5, -1.0, np.nan, 2.0, 0.5])


def sealed(function):
    return row_by_row(function, [X])


def hides_its_failure(x):
    with suppress(Exception):
        return x - x.mean()
    return x + 0


def whole_if_all_are(x):
    with suppress(Exception):
        return x.astype(int)
    return x + 0


def in_place(x):
    x += 1
    return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.log1p(abs(x)) / 2 - special.expit(x),
        lambda x: np.where((x > 0) & ~x.isna(), x**2, 0),
        lambda x: x.clip(upper=1).fillna(0).astype(float).round(1).values,
        lambda x: np.select([x < 0, x < 1], [0, x], default=1),
        lambda x: np.column_stack([x, np.clip(x - 1, 0, None) ** 3]),
    ],
)
def test_steps_that_work_row_by_row_give_the_functions_own_result(function):
    assert_allclose(sealed(function), function(X))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x - np.median(x),
        lambda x: np.add.accumulate(x),
        lambda x: x * (x @ x),
        lambda x: x / len(x),
        lambda x: x - x[0],
        lambda x: x - max(x),
        lambda x: x + X,
        lambda x: X + x,
        lambda x: x + np.arange(5),
        lambda x: x if x > 0 else -x,
        lambda x: x.fillna(0, limit=1),
        lambda x: x.where(lambda own: own > own.mean()),
        lambda x: np.where(x > 0),
        lambda x: np.column_stack([x] * 5) * x,
        lambda x: np.asarray(x),
        lambda x: X,
        hides_its_failure,
        whole_if_all_are,
        in_place,
    ],
)
def test_any_other_step_proves_nothing(function):
    before = X.copy()
    assert sealed(function) is None and X.equals(before)


def test_a_proved_function_is_called_a_few_times_and_predicts_as_its_column():
    data, calls = datasets.simulate(200, rng=0), []

    def bent(x, knot):
        calls.append(1)
        return np.maximum(x, knot)

    found = cpmgee("y ~ center(bent(x, 0.1)) + t", data, groups="id").predict(data[:1])
    data["bent"] = data["x"].clip(0.1)
    assert_allclose(found, cpmgee("y ~ bent + t", data, groups="id").predict(data[:1]))
    assert len(calls) < 20


def test_any_other_function_meets_every_distinct_row_alone():
    data, seen = datasets.simulate(40, rng=0), set()

    def opaque(x, t):
        if len(x) == 2:
            seen.add((x[0], t[0]))
        return np.asarray(x) * np.asarray(t)

    cpmgee("y ~ opaque(x, t=t)", data, groups="id").predict(data[:1])
    assert seen == set(zip(data["x"], data["t"], strict=True))


@pytest.mark.parametrize(
    "term",
    [
        "patched(x)",
        "only_in_a_series(x)",
        "same(patched(x))",
        "patched(same(x))",
        "from_a_list(x, [x])",
        "as_an_array(x.values)",
    ],
)
def test_one_middling_row_that_reads_the_others_is_refused(term):
    data = datasets.simulate(40, rng=0)
    odd = np.sort(data["x"].unique())[15]

    def patched(x):
        return x.mask(x == odd, x.mean())

    def only_in_a_series(x):
        return patched(x) if isinstance(x, pd.Series) else x

    def from_a_list(x, columns):
        return x.mask(x == odd, columns[0].mean())

    def as_an_array(x):
        return np.where(x == odd, x.mean(), x)

    def same(x):
        return x

    res = cpmgee(f"y ~ {term}", data, groups="id")
    with pytest.raises(InputError, match="Cannot predict"):
        res.predict({"x": 0.0})
