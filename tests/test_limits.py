"""Past a stated limit, the refusal comes before the memory is taken."""

import os
import subprocess
import sys

import pytest

from cpmgee import limits
from tests.helpers import ROOT

SCRIPT = """
import resource
import numpy as np
from cpmgee import SizeLimitError, cpmgee, datasets

data = datasets.simulate(50_000, transform="identity", rng=0)
data["a"], data["b"] = data["id"] % 300, data["id"] % 301
data["name"] = "p" + data["id"].astype(str)
res = cpmgee("y ~ x + t", data, groups="id")
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**28,) * 2)
fit = lambda formula="y ~ x", **options: cpmgee(formula, data, groups="id", **options)
for request in [
    lambda: fit("y ~ x + name"),
    lambda: fit("y ~ x + C(id)"),
    lambda: fit("y ~ C(a):C(b)"),
    lambda: fit(method="iterated", cov_struct="exchangeable"),
    lambda: fit(method="iterated", cov_struct="exchangeable", bins=1500),
    lambda: fit(method="iterated", cov_type="repolr"),
    lambda: fit(cov_struct="unstructured", time="y"),
    lambda: fit(cov_type="jackknife"),
    lambda: res.bootstrap(1000),
    lambda: res.cov_params(intercepts=True),
    lambda: res.predict(data, "prob"),
    lambda: fit("y ~ bs(x, df=600)"),
    lambda: fit("y ~ cr(x, df=600, constraints='center')"),
    lambda: fit("y ~ te(cr(x, df=25), cr(t, df=25))", subset=data["id"] < 25_000),
    lambda: fit(freq_weights=np.full(len(data), 1000)),
    lambda: cpmgee("y ~ C(a % 30)", data[:500], groups="id", freq_weights=[19_000] * 500),
    lambda: res.predict_cdf(data[:20_000], res.levels),
    lambda: res.contrast(data[:20_000], data[:1], "quantile", q=np.arange(1, 1000) / 1000),
    lambda: res.grid(x=np.arange(10**5), t=np.arange(10**5)),
]:
    try:
        request()
    except SizeLimitError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_refusals_under_a_cap_on_memory():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, cwd=ROOT, env=environment
    )
    messages = done.stdout.splitlines()
    assert (done.stderr, len(messages)) == ("", SCRIPT.count("    lambda: "))
    assert "'name' alone has 49,999 columns. An id belongs in groups=" in messages[0]


def test_the_manual_states_every_limit():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert f"{limit.most:,} {limit.unit}" in page
