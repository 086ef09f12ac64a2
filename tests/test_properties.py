import warnings

import numpy as np
import pandas as pd
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cpmgee import CPMGEEWarning, InputError, NoSolutionError
from tests.helpers import ESTIMATORS, LINKS, assert_same_fit, fit, study

seeds = st.integers(0, 10**6)


@st.composite
def analyses(draw, links=LINKS):
    """Draw data, options and their fit."""
    options, data = dict(draw(st.sampled_from(ESTIMATORS))), study(seed=draw(seeds))
    if options.pop("bins", None):
        data["y"] = pd.qcut(data["y"], 4, labels=False) + 1.0
    if options.get("method", "scores") == "scores":
        options["link"] = draw(st.sampled_from(links))
    try:
        return data, options, fit(data, **options)
    except NoSolutionError:
        assume(False)


@given(analyses(), seeds)
def test_row_order_and_cluster_labels_do_not_matter(analysis, seed):
    data, options, res = analysis
    labels = np.random.default_rng(seed).permutation(61)
    assert_same_fit(
        fit(data.assign(id=labels[data["id"]]).sample(frac=1, random_state=seed), **options), res
    )


@given(analyses(), st.floats(0.1, 5), st.floats(-1e3, 1e3))
def test_increasing_transformations_do_not_matter(analysis, power, shift):
    data, options, res = analysis
    assert_same_fit(
        fit(data.assign(y=data["y"] ** power + np.log(data["y"]) + shift), **options), res
    )


@given(analyses(), st.floats(-12, 12), st.sampled_from([-1, 1]))
def test_rescaling_a_covariate_rescales_its_slope(analysis, exponent, sign):
    data, options, res = analysis
    scale = np.array([1, 1, sign * 10**exponent, 1])
    other = fit(data.assign(x=data["x"] * scale[2]), **options)
    assert_allclose(other.params * scale, res.params, rtol=1e-6, atol=1e-8)
    assert_allclose(other.bse * abs(scale), res.bse, rtol=1e-6)


@given(analyses())
def test_reversing_the_outcome_flips_the_signs(analysis):
    data, options, res = analysis
    mirror = {"cloglog": "loglog", "loglog": "cloglog"}.get(res.link, res.link)
    other = fit(data.assign(y=-data["y"]), **{**options, "link": mirror})
    assert_allclose(other.params, -res.params, rtol=1e-6, atol=1e-8)
    assert_allclose(other.bse, res.bse, rtol=1e-6)


@given(analyses(), st.floats(-30, 30), st.booleans())
def test_cdfs_and_quantiles_rise(analysis, x, average):
    res = analysis[2]
    new = res.grid(x=[x, 0] if average else x)
    cdf = res.predict_cdf(new, np.linspace(-1, 40, 80), average=average)
    assert (np.diff(cdf["estimate"]) >= -1e-12).all()
    assert (np.diff(cdf[["ci_lower", "estimate", "ci_upper"]], axis=1) >= -1e-12).all()
    assert (cdf["ci_lower"] >= 0).all() and (cdf["ci_upper"] <= 1).all()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A quantile lies at")
        quantiles = res.predict_quantile(new, np.linspace(0.01, 0.99, 40), average=average)
    assert (np.diff(quantiles["estimate"]) >= -1e-12).all()
    assert (np.diff(quantiles[["ci_lower", "estimate", "ci_upper"]], axis=1) >= -1e-12).all()


numbers = st.sampled_from([0.0, 1.0, 2.0, np.nan]) | st.floats(-1e6, 1e6) | st.floats(-3, 3)
rows = st.tuples(
    numbers,
    numbers,
    st.sampled_from("aab"),
    st.integers(0, 5),
    st.sampled_from([0, 0, 0, -1, 1]),
    st.integers(0, 3),
)


@settings(max_examples=400)
@given(
    st.lists(rows, min_size=4, max_size=24),
    st.sampled_from(["y ~ x", "y ~ x + arm", "y ~ arm", "y ~ 1", "y ~ x * arm"]),
    st.sampled_from(ESTIMATORS),
    st.sampled_from(
        [{}, {}, {"censored": "flag"}, {"weights": "w"}, *({"link": link} for link in LINKS[1:])]
    ),
    st.sampled_from(["robust", "small_sample", "naive", "bias_reduced"]),
)
def test_any_small_frame_gives_finite_results_or_our_own_message(
    records, formula, options, extra, cov_type
):
    data = pd.DataFrame(records, columns=["y", "x", "arm", "id", "flag", "w"])
    options = {**options, **extra, **({"method": "scores", "bins": None} if extra else {})}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CPMGEEWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            res = fit(data, formula, time=None, cov_type=cov_type, **options)
        except InputError as error:
            assert len(str(error)) > 30
            return
        text, new = str(res.summary()), res.grid()
        values = [res.params, res.bse, res.intercepts, res.intercepts_bse]
        tables = [res.predict_mean(new), res.predict_quantile(new), res.predict_cdf(new, 1)]
    if res.converged and "cannot be compared" not in " ".join(text.split()):
        values += [] if "censored" in options else [table.iloc[0] for table in tables]
        assert np.isfinite(np.concatenate(values)).all()
    else:
        assert "Warning" in text
