import matplotlib
import pytest
from hypothesis import Phase, settings

from cpmgee import cpmgee, datasets

matplotlib.use("agg")
# Shrinking a failure takes minutes, as every try is a fit.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture
def pbc():
    return datasets.load_pbcseq()


@pytest.fixture(scope="session")
def pbc_fit():
    data = datasets.load_pbcseq()
    return cpmgee(
        "bili ~ trt + age + sex + years", data, groups="id", time="years", cov_struct="exchangeable"
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
