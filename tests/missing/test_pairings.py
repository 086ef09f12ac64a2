"""Imputed visits, under each option of the grid of pairings, pool as fits made by hand do."""

import pandas as pd
import pytest

from cpmgee import InputError, cpmgee, cpmm, pool
from tests.missing.trials import few, impute
from tests.pairings.models import OPTIONS, Spelling, trial, with_dropout

#: A weight that changes over a patient's visits is not known at a missed one.
REFUSED = {"visit_weights": "'followed' is missing in .* imputed rows"}


@pytest.mark.parametrize("name", [name for name, one in OPTIONS.items() if one.sets])
def test_an_option_of_the_fit(name):
    option, formula = OPTIONS[name], Spelling().formula
    keywords = {"groups": "id", "time": "t"} | option.needs | option.sets
    carried = {key: keywords.pop(key) for key in ("groups", "time", "censored") if key in keywords}
    visits = impute(with_dropout(option.before(trial())), "y ~ arm + x + lab", m=2, **carried)
    if "re_formula" in keywords:
        with pytest.raises(InputError, match=r"For random effects, call pool\(\[cpmm"):
            visits.fit(formula, **keywords)
        assert pool([cpmm(formula, one, groups="id") for one in visits.datasets]).fmi.max() > 0
        return
    if name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[name]):
            visits.fit(formula, **keywords)
        return
    with few():
        pooled = visits.fit(formula, **keywords)
    expected = pool([cpmgee(formula, one, **keywords, **carried) for one in visits.datasets])
    pd.testing.assert_frame_equal(pooled.summary_frame(), expected.summary_frame())
