"""A pooled fit says once what its members would say, and how many of them would."""

import pickle

import numpy as np

from cpmgee import PooledResults, cpmgee, datasets, pool
from cpmgee.exceptions import Caution
from cpmgee.inference import diagnostics
from cpmgee.tables import notes
from tests.helpers import fit, study


def test_notes_are_merged_by_what_they_say_and_not_by_how_they_start(monkeypatch):
    start = "A long opening that every one of these notes has: "
    said = iter(
        [
            ["Alike.", f"{start}'x' (1.5), 't' (2.0).", f"{start}'z' (3.1)."],
            ["Alike.", f"{start}'t' (1.2), 'x' (2.5)."],
            ["Alike.", f"{start}something else."],
        ]
    )
    pooled = pool([fit(study(seed=seed, visits=3)) for seed in range(3)])
    monkeypatch.setattr(notes, "own", lambda _: list(map(Caution, next(said))))
    assert [one.text for one in notes.of_fit(pooled._fit, refit=False)] == [
        "Alike.",
        f"{start}'x' (1.5), 't' (2.0). (In 2 of the 3 fits; the details are of one.)",
        f"{start}'z' (3.1). (In 1 of the 3 fits.)",
        f"{start}something else. (In 1 of the 3 fits.)",
    ]


def test_a_pooled_fit_has_the_agreement_note_from_five_refits(pbc_fit, monkeypatch):
    saved = pickle.dumps(pbc_fit)
    calls, refit = [], diagnostics.independence_fit
    monkeypatch.setattr(diagnostics, "independence_fit", lambda *a: calls.append(a) or refit(*a))
    text = pool([pickle.loads(saved) for _ in range(7)]).summary().extra_txt
    assert text.count("clearly disagrees about 'years'") == 1 and len(calls) == 5
    assert "(In 5 of the first 5 fits.)" in text


def test_a_note_from_a_test_of_the_data_needs_most_of_the_fits():
    rng = np.random.default_rng(1)
    sizes = np.arange(60) % 9 + 1
    ids = np.repeat(np.arange(60), sizes)

    def one(effect):
        data = {"id": ids, "x": rng.normal(size=len(ids))}
        return cpmgee(
            "y ~ x", data | {"y": effect * sizes[ids] + rng.normal(size=len(ids))}, groups="id"
        )

    linked, plain = [one(1), one(1)], [one(0), one(0)]
    assert "(In 2 of the 3 fits.)" in pool([*linked, plain[0]]).summary().extra_txt
    assert "Cluster size predicts" not in pool([linked[0], *plain]).summary().extra_txt


def test_dropout_is_noted_unless_the_visits_were_imputed():
    trial = datasets.simulate_trial(rng=1)
    options = {"groups": "id", "time": "week"}
    attended = cpmgee("crp ~ arm * week + np.log(base)", trial, **options)
    pooled = pool([attended, attended])
    assert "Leaving depends" in pooled.summary().extra_txt and "Leaving depends" in repr(pooled)
    imputed = PooledResults([attended, attended], imputed=np.zeros(attended.nobs, bool))
    assert "Leaving depends" not in pickle.loads(pickle.dumps(imputed)).summary().extra_txt


def test_a_second_summary_and_the_view_repeat_no_check(pbc, monkeypatch):
    res = cpmgee("bili ~ trt + albumin", pbc[:300], groups="id", cov_struct="exchangeable")
    first = str(res.summary())
    for check in ("cautions._few_clusters", "agreement._possible_causes", "dropout.Visits"):
        monkeypatch.setattr(f"cpmgee.questions.checks.{check}", None)
    monkeypatch.setattr("cpmgee.inference.diagnostics.probability_residuals", None)
    assert str(res.summary()) == first and "albumin" in repr(res)
