"""Pickle everything else that a release can, for every later release to open.

At a release, run ``python -m tests.reference.pickles.write NAME`` on the oldest libraries, whose
pickles the newer ones read. It never replaces a file.
"""

import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import cpmgee


def results():
    data = cpmgee.datasets.simulate(30, visits=(2, 4), rng=1).round({"y": 0})
    data["arm"] = ["ab"[one % 2] for one in data["id"]]
    options = {"groups": "id", "time": "visit"}
    res = cpmgee.cpmgee("y ~ x + arm", data, cov_struct="exchangeable", **options)
    return {
        "table": lambda: res.summary_frame(),
        "journal": lambda: res.table(),
        "summary": lambda: res.summary(),
        "terms": lambda: res.wald_test_terms(),
        "proportional odds": lambda: res.test_proportional_odds(2),
        "agreement": lambda: res.test_working_correlation(),
        "margeff": lambda: res.get_margeff(over="rows"),
        "margeff summary": lambda: res.get_margeff().summary(),
        "model": lambda: res.model,
        "pooled": lambda: cpmgee.pool([res, res]),
        "structure": lambda: res.cov_struct,
        "weights": lambda: cpmgee.dropout_weights("y ~ lag(y)", data, **options),
        "functions": lambda: [cpmgee.load, cpmgee.compare, cpmgee.dropout_weights],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {}
    for name, make in results().items():
        with suppress(AttributeError, NotImplementedError):  # That release has none to pickle.
            found[name] = pickle.dumps(make(), 4)
    with Path(__file__).with_name(f"{sys.argv[1]}.pickle").open("xb") as file:
        pickle.dump(found, file, 4)
