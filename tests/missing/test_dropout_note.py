"""The summary says when leaving depends on the outcome, and keeps quiet when it does not."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special

from cpmgee import dropout_weights
from cpmgee.questions.checks import dropout
from tests.helpers import fit, study

NOTE = "Leaving depends on the last outcome"


def left(odds, clusters=400):
    """Return the visits attended, when these log odds are those of leaving after a visit."""
    data = study(clusters, visits=5).eval("error = latent - x - t")
    leaves = np.random.default_rng(0).random(len(data)) < special.expit(data.eval(odds))
    return data[~(leaves.groupby(data["id"]).cumsum() > leaves)]


def notes(data, **options):
    return " ".join(str(fit(data, **options).summary()).split())


@pytest.mark.parametrize(
    ("options", "consequence"),
    [
        ({}, "describes those who stayed"),
        ({"time": None}, "describes those who stayed"),
        ({"cov_struct": "serial"}, "only as far as it is the true one"),
    ],
    ids=str,
)
def test_dropout_after_a_high_value_gets_one_note_with_the_remedy(options, consequence):
    text = notes(left("-2.5 + 0.5 * latent"), **options)
    assert NOTE in text and consequence in text and "Use impute_visits()" in text
    assert "disagrees" not in text


def test_the_note_gives_the_shares_that_left():
    data = left("-50 + 100 * (error > 0)")
    res = fit(data.assign(y=np.sign(data["error"])), "y ~ 1")
    assert "100% left after a value that was high for their covariates, and 0% after" in " ".join(
        str(res.summary()).split()
    )


def test_arms_that_lose_opposite_ends_do_not_cancel():
    text = notes(left("-2.5 + 0.6 * error * (1 * (arm == 'a') - 1 * (arm == 'b'))"))
    assert f"{NOTE}, in a way that differs with the covariates" in text


@pytest.mark.parametrize(
    "odds",
    ["-50 + 0 * x", "-2 + 0 * x", "-2 + 1.5 * x + t", "-50 + 100 * (arm == 'a') * (t > 0.5)"],
)
def test_harmless_dropout_gets_no_note(odds):
    text = notes(left(odds), cov_struct="serial")
    assert NOTE not in text and "disagrees" not in text


def test_the_test_is_that_of_the_partial_residuals_products():
    data = left("-2 + 0.1 * error")
    data = data.assign(leaves=1 * ~data["id"].duplicated(keep="last")).query("visit < 5")
    leaves, error = (smf.ols(f"{y} ~ x + C(visit)", data).fit().resid for y in ("leaves", "error"))
    scores = (leaves * error).groupby(data["id"]).sum()
    columns = (data[name].to_numpy() for name in ("leaves", "error", ["x"], "id", "visit"))
    expected = 2 * special.ndtr(-abs(scores.sum()) / np.linalg.norm(scores))
    assert dropout._p_values(*columns)[0] == pytest.approx(expected, rel=1e-6)


def test_weights_and_unplanned_visits_get_no_note():
    data = left("-2.5 + 0.5 * latent")
    weighted = dropout_weights("y ~ lag(latent)", data, groups="id", time="visit").data
    assert NOTE not in notes(weighted, weights="weight")
    text = notes(data.eval("visit = visit + z / 9"), cov_struct="serial")
    assert NOTE not in text and "The usual cause is dropout that depends on the outcome." in text


def test_a_covariate_that_responds_to_the_outcome_still_gets_its_note():
    data = study(400, visits=5)
    data["dose"] = (data["latent"] - data["x"]).groupby(data["id"]).shift(fill_value=0)
    text = notes(data, formula="y ~ x + t + dose", cov_struct="serial")
    assert "disagrees about" in text and "a covariate that responds" in text and NOTE not in text
