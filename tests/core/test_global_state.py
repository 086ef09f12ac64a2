"""A fit neither depends on the process's settings nor leaves them changed."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from cpmgee.core import threads
from tests.helpers import LINKS, ROOT, assert_same_fit, fit, study


def test_a_users_function_runs_under_the_users_own_filters():
    """`warnings.catch_warnings` swaps the filters of every thread, and may leave them swapped."""
    seen = []

    def doubled(values):
        seen.append(list(warnings.filters))
        return 2 * values

    res = fit(study(10), "y ~ doubled(x)", eval_env={"doubled": doubled})
    res.predict({"x": [0, 1]})
    assert len(seen) > 10 and all(one == warnings.filters for one in seen)


def test_no_code_swaps_the_filters():
    sources = (ROOT / "cpmgee").rglob("*.py")
    assert [path.name for path in sources if "catch_warnings(" in path.read_text("utf-8")] == []


def test_fits_in_two_threads_leave_the_settings_as_they_were(monkeypatch):
    monkeypatch.setattr(threads, "MANY_ROWS", 100)
    data, together = study(), threading.Barrier(2)
    expected = fit(data, cov_struct="exchangeable")

    def work(over):
        with np.errstate(over=over):
            for _ in range(5):
                together.wait(60)
                assert_same_fit(fit(data, cov_struct="exchangeable"), expected)
                assert np.geterr()["over"] == over

    # The filters are put back here because pandas swaps them, for an instant, in its conversions.
    with threadpool_limits(2), warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        before = threadpool_info(), np.geterr()
        list(pool.map(work, ["raise", "warn"]))
        assert (threadpool_info(), np.geterr()) == before


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("cov_struct", [None, "exchangeable", "serial"])
def test_underflow_is_no_error_even_if_numpy_is_told_to_raise(link, cov_struct):
    data = study(beta_x=12, transform="identity")

    def numbers():
        res = pickle.loads(pickle.dumps(fit(data, link=link, cov_struct=cov_struct)))
        naive = res.get_robustcov_results("naive")
        return np.concatenate([res.params, res.bse, naive.bse, res.intercepts_bse, res.resid_prob])

    with np.errstate(all="raise"):
        found = numbers()
    assert_allclose(found, numbers())
