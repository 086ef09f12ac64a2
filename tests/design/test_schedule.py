import numpy as np
import pytest

from cpmgee import cpmgee
from cpmgee.design.schedule import Visits
from tests.helpers import study


def visits(formula, data, **options):
    fit = cpmgee(formula, data.sample(frac=1, random_state=0), groups="id", **options)._fit
    return Visits.of(fit.design, fit.sample)


@pytest.mark.parametrize("time", ["t", None])
def test_planned_visits_survive_dropout_and_a_few_unplanned_ones(time):
    data = study(200)
    data["t"] = data["t"].mask(data.index % 50 == 1, data["t"] + 0.05)
    found = visits("y ~ x + z + t", data, time=time)
    assert found.name == "t"
    assert list(found.times[found.planned]) == pytest.approx([0, 0.2, 0.4, 0.6, 0.8, 1])


@pytest.mark.parametrize("time", ["years", None])
def test_irregular_visits_have_no_schedule(pbc, time):
    found = visits("bili ~ age + years", pbc, time=time)
    assert found.name == "years" and not len(found.planned)


def test_members_of_a_cluster_are_not_visits():
    data = study(visits=6).assign(period=lambda d: d["visit"] // 4, w=lambda d: d["visit"])
    assert visits("y ~ x + z + period", data) is None
    assert visits("y ~ x + z + period", data, time="period") is None
    assert visits("y ~ x + t", data, weights="w") is None
    assert visits("y ~ x + t", data.assign(id=np.arange(len(data))), time="t") is None
