"""Model options, singly and in pairs, against every public question.

An option is a line of `models.OPTIONS`, and a question a function under `questions.question`.
The plain model is asked everything, and so is each single option, but for a share of the slow
questions. Each pair is asked for its distribution and one thing more. The draws are a hash of the
names, so a new option or question leaves nearly all the other draws as they were.

To run the full product, which takes about half an hour::

    CPMGEE_PAIRINGS=all python -m pytest tests/pairings

Any other value of that variable is the seed of another draw.
"""

import hashlib
import os
from itertools import combinations

import pytest

from cpmgee import CPMGEEResults, CPMMResults, InputError, PooledResults, subgroups
from tests.pairings import describing  # noqa: F401 (it adds its questions to the grid)
from tests.pairings.models import MIXED, OPTIONS, REFUSED_PAIRS, model_of
from tests.pairings.questions import NEW, QUESTIONS, with_death

pytestmark = pytest.mark.filterwarnings("ignore::cpmgee.CPMGEEWarning")

SEED = os.environ.get("CPMGEE_PAIRINGS", "0")


def draw(*names):
    """Return a number in (0, 1) that depends on the seed and these names alone."""
    return int(hashlib.sha256(repr((SEED, names)).encode()).hexdigest()[:8], 16) / 16**8


def is_mixed(options):
    return bool(set(options) & set(MIXED.split()))


def can_pair(first, second):
    """Two options can be given together unless they set one keyword to different values."""
    if is_mixed([first, second]) and {first, second} & {"bias_corrected", "bootstrap"}:
        return False  # A fit with random effects has no such methods.
    one, other = OPTIONS[first].sets, OPTIONS[second].sets
    return all(one[keyword] == other[keyword] for keyword in one.keys() & other.keys())


def refusal(pair):
    for firsts, seconds, reason in REFUSED_PAIRS:
        if set(pair) & set(firsts.split()) and set(pair) & set(seconds.split()):
            return reason
    return None


def is_fitted(pair):
    share = min(OPTIONS[name].share for name in pair)
    return not refusal(pair) and (SEED == "all" or draw(pair) < share)


def applies(name, options):
    question, kind = QUESTIONS[name], CPMMResults if is_mixed(options) else CPMGEEResults
    kind = PooledResults if "pooled" in options else kind
    return (
        all(hasattr(kind, asked) for asked in question.asks if "." not in asked)
        and (not question.only or set(question.only) & set(options))
        and not set(question.never) & set(options)
        # An offset fixes the latent units, so the spread's origin is then part of the model.
        and not ("under origin" in name and {"scale", "offset"} <= set(options))
    )


def questions_for(options):
    names = [name for name in QUESTIONS if applies(name, options)]
    if SEED == "all" or not options:
        return names
    odds = {name: draw(options, name) / QUESTIONS[name].share for name in names}
    if len(options) == 1:
        return [name for name in names if odds[name] < 1]
    return ["distribution", min(set(names) - {"distribution"}, key=odds.get)]


PAIRS = [pair for pair in combinations(OPTIONS, 2) if can_pair(*pair)]
MODELS = [(), *((name,) for name in OPTIONS), *filter(is_fitted, PAIRS)]
GRID = [(options, name) for options in MODELS for name in questions_for(options)]


def label(value):
    return value if isinstance(value, str) else "+".join(value) or "plain"


@pytest.mark.parametrize(("options", "name"), GRID, ids=label)
def test_the_answer_is_right_or_refused_with_a_reason(options, name):
    model, question = model_of(options), QUESTIONS[name]
    if reasons := [reason for option, reason in question.refused.items() if option in options]:
        assert model.res.nobs  # It is the question that is refused, and not the fit.
        with pytest.raises(InputError, match="|".join(reasons)):
            question.check(model)
    else:
        question.check(model)


@pytest.mark.parametrize("pair", list(filter(refusal, PAIRS)), ids=label)
def test_a_pair_is_refused_with_its_reason(pair):
    with pytest.raises(InputError, match=refusal(pair)):
        model_of(pair).res.summary()


def test_every_public_question_is_in_the_grid():
    res = model_of(("exchangeable",)).res
    answers = [
        res.marginal("arm"),
        res.get_margeff(),
        res.get_prediction(NEW),
        res.wald_test_terms(),
        res.test_proportional_odds(2),
        res.test_working_correlation(),
        model_of(("random_intercept",)).res.given(),
        with_death(model_of(())),
        subgroups("y ~ arm", model_of(()).rows, "arm", "lab"),
    ]
    prefixes = {CPMGEEResults: "", CPMMResults: "", PooledResults: ""}
    prefixes |= {type(one): f"{type(one).__name__}." for one in answers}
    public = {
        prefix + name
        for kind, prefix in prefixes.items()
        for name in dir(kind)
        if name[0] != "_" and name not in ("note", "col_names")  # Those are no methods.
    }
    assert public == {asked for _, name in GRID for asked in QUESTIONS[name].asks}
