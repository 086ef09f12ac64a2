"""A call warns once, of what was asked; and whatever it returns can be pickled."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cpmgee import CPMGEE, CPMGEEWarning, DetectionLimitWarning, InputError, cpmgee, pool
from tests.helpers import fit, study


def given(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(one.message) for one in caught]


def limited():
    data = study()
    return fit(data.assign(y=data["y"].clip(lower=2), flag=-1 * (data["y"] < 2)), censored="flag")


def test_a_warning_comes_once_a_call_and_again_at_the_next():
    res = limited()
    for call in (
        lambda: res.plot_conditional("x", by="arm", which="median", at={"x": [-6, -5, 0]}),
        lambda: pool([res, res]).get_margeff(),
        lambda: res.marginal("arm").table(),
    ):
        for _ in range(2):
            assert sum("undetermined" in one for one in given(call)) == 1


def test_a_spline_fit_its_table_and_its_averages_give_no_warning(pbc):
    def analyse():
        res = cpmgee("y ~ arm + t + bs(x, df=5)", study(300), groups="id", time="t")
        assert "Note: Few clusters inform these terms" in str(res.summary())
        res.table(), res.marginal("arm", by="t").table(), res.plot_effects()

    assert given(analyse) == []


def test_the_panels_that_the_limits_allow_are_drawn():
    with pytest.warns(DetectionLimitWarning):
        mean, median = limited().plot_conditional("t", which=["mean", "median"]).axes
    assert any("Undetermined" in text.get_text() for text in mean.texts)
    assert np.isfinite(median.lines[0].get_ydata()).all()


@pytest.mark.parametrize("pooled", [False, True])
def test_ordered_labels_have_a_probabilistic_index(pooled):
    data = study().assign(code=lambda d: pd.qcut(d["y"], 4, labels=False))
    data["label"] = pd.Categorical.from_codes(data["code"], list("wxyz"), ordered=True)
    fits = [fit(data, f"{name} ~ arm + x") for name in ("label", "code")]
    labels, codes = ((pool([one, one]) if pooled else one).marginal("arm") for one in fits)
    assert_allclose(*(one.pairwise(kind="probabilistic_index") for one in (labels, codes)))
    assert labels.table(kind="probabilistic_index").shape == (3, 2) and "no mean" in repr(labels)
    with pytest.raises(InputError, match="no mean"):
        labels.pairwise()


def test_a_linear_predictor_is_not_called_log_odds_or_set_beside_odds_ratios():
    found = fit(study()).marginal("arm", which="linear")
    assert found.table().columns[0] == "Linear predictor (95% CI)"
    assert list(found.table(kind="odds_ratio").columns) == ["Odds ratio (95% CI)", "P"]


def test_an_average_of_rows_says_that_it_ignores_their_weights():
    res = fit(study().eval("w = 1 + id % 3"), weights="w")
    with pytest.warns(CPMGEEWarning, match="ignores their weights"):
        assert "count equally" in res.predict_cdf(y=5, average=True).footnotes[1]


def test_every_question_works_when_numpy_raises_on_errors():
    data = study(8)
    with np.errstate(all="raise"), warnings.catch_warnings():
        warnings.simplefilter("ignore", CPMGEEWarning)
        res = fit(data, "y ~ arm + t", link="probit")
        found = res.marginal("arm", by="t", which="median").pairwise()
        res.summary(), res.table(), res.get_margeff("cdf", y=0.01), res.intercepts_bse
    assert found["pvalue"].notna().any()


class Noted(CPMGEE):
    note = ""


@pytest.mark.parametrize("again", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_answers_and_subclasses_can_be_pickled_and_copied(again):
    model = Noted.from_formula("y ~ arm + bs(x, df=3)", "id", study())
    model.note, res = "kept", model.fit()
    for one in (res, pool([res, res])):
        for answer in (one.marginal("arm"), one.get_prediction(one.grid()), one.get_prediction()):
            assert_allclose(again(answer).summary_frame(), answer.summary_frame())
    for other in (again(model), again(res).model):
        assert type(other) is Noted and other.note == "kept"
        assert_allclose(other.fit().params, res.params)
