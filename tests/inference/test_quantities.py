import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cpmgee import CPMGEEWarning, InputError
from cpmgee.inference import gradient
from tests import dense
from tests.helpers import LINKS, every_estimator, fit, study

A = pd.DataFrame({"x": [1.0, 0.0, -0.5], "t": [0.2, 0.8, 0.0]})
B = A.assign(x=[0.0, -1.0, 0.3])
CRITICAL = stats.norm.ppf(0.975)


class Definitions:
    """The quantities as plain functions of the user's intercepts and slopes."""

    def __init__(self, res):
        self.theta, self.covariance = (
            np.r_[res.intercepts, res.params],
            res.cov_params(intercepts=True).to_numpy(),
        )
        self.error, self.levels = dense.ERRORS[res.link], res.levels.to_numpy()

    def cdf(self, theta, rows, average):
        cdf = self.error.cdf(theta[:-2] - rows[["x", "t"]].to_numpy() @ theta[-2:, None])
        return cdf.mean(axis=0, keepdims=True) if average else cdf

    def value(self, theta, rows, average, which):
        cdf = self.cdf(theta, rows, average)
        if which == "mean":
            return np.diff(cdf, axis=1, prepend=0, append=1) @ self.levels
        at = cdf[:, np.flatnonzero(self.levels <= 5)[-1]]
        return at if which == "cdf" else 1 - at

    def se(self, function):
        slopes = dense.jacobian(function, self.theta)
        return np.sqrt(np.einsum("...i,ij,...j", slopes, self.covariance, slopes))

    def band(self, rows, average):
        def z(theta):
            return self.error.ppf(self.cdf(theta, rows, average))

        return [self.error.cdf(z(self.theta) + side * CRITICAL * self.se(z)) for side in (-1, 1)]


def arguments(which):
    return {"which": which} if which == "mean" else {"which": which, "y": 5}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("which", ["mean", "cdf", "exceedance"])
def test_estimates_and_contrasts_follow_the_delta_method(link, average, which):
    res = fit(study(), "y ~ x + t", link=link, cov_struct="exchangeable", bins=20)
    plain = Definitions(res)

    def value(theta, rows):
        return plain.value(theta, rows, average, which)

    for table, function in [
        (
            res.get_prediction(A, average=average, **arguments(which)).summary_frame(),
            lambda theta: value(theta, A),
        ),
        (
            res.contrast(A, B, average=average, **arguments(which)),
            lambda theta: value(theta, A) - value(theta, B),
        ),
        (
            res.contrast(A, B, average=average, kind="ratio", **arguments(which)),
            lambda theta: value(theta, A) / value(theta, B),
        ),
    ]:
        assert_allclose(table["estimate"], function(plain.theta), rtol=1e-9)
        assert_allclose(table["se"], plain.se(function), rtol=1e-6)
    z = np.log(table["estimate"]) / (table["se"] / table["estimate"])
    assert_allclose(table["pvalue"], 2 * stats.norm.sf(abs(z)))
    assert_allclose(
        table["ci_upper"], table["estimate"] * np.exp(CRITICAL * table["se"] / table["estimate"])
    )


@pytest.mark.parametrize("average", [False, True])
def test_bands_and_quantile_limits_follow_their_definitions(average):
    res = fit(study(), "y ~ x + t", cov_struct="ar1", bins=20)
    plain = Definitions(res)
    cdf, (low, high), y = plain.cdf(plain.theta, A, average), plain.band(A, average), plain.levels
    table = res.predict_cdf(A, y[:-1], average=average)
    assert_allclose(table[["ci_lower", "ci_upper"]], np.c_[low.ravel(), high.ravel()], rtol=1e-6)
    for q in (0.2, 0.5, 0.8):
        table, steps = (
            res.predict_quantile(A, q, average=average, discrete=flag) for flag in (False, True)
        )
        for row, curves in enumerate(zip(cdf, high, low, strict=True)):
            w = (curves[0] - curves[0][0]) / (curves[0][-1] - curves[0][0])
            knots = np.r_[y[0], (1 - w) * y[:-1] + w * y[1:], y[-1]]
            ends = ["estimate", "ci_lower", "ci_upper"]
            assert_allclose(
                table[ends].iloc[row],
                [np.interp(q, np.r_[0, curve, 1], knots) for curve in curves],
                rtol=1e-6,
            )
            assert_allclose(
                steps[ends].iloc[row], [y[np.searchsorted(curve, q)] for curve in curves]
            )
        assert_allclose(table["se"], (table["ci_upper"] - table["ci_lower"]) / (2 * CRITICAL))


@pytest.mark.parametrize("average", [False, True])
def test_a_quantile_contrast_uses_the_cdfs_gradient_scaled_to_the_quantiles_error(average):
    res = fit(study(), "y ~ x + t", bins=20)
    plain, moves = Definitions(res), []
    for rows in (A, B):
        places = [
            np.interp(0.5, curve, np.arange(len(curve)))
            for curve in plain.cdf(plain.theta, rows, average)
        ]

        def at_median(theta, rows=rows, places=places):
            curves = plain.cdf(theta, rows, average)
            return np.array(
                [
                    np.interp(place, np.arange(len(curve)), curve)
                    for place, curve in zip(places, curves, strict=True)
                ]
            )

        scale = res.predict_quantile(rows, average=average)["se"].to_numpy() / plain.se(at_median)
        moves.append(scale[:, None] * dense.jacobian(at_median, plain.theta))
    change = moves[0] - moves[1]
    expected = np.sqrt(np.diag(change @ plain.covariance @ change.T))
    assert_allclose(res.contrast(A, B, "median", average=average)["se"], expected, rtol=1e-6)


@every_estimator
@pytest.mark.parametrize("cov_type", ["robust", "naive", "bias_reduced"])
def test_every_covariance_reaches_the_quantities(options, cov_type):
    res = fit(study(), "y ~ x + t", **{"bins": 12, **options}, cov_type=cov_type)
    plain = Definitions(res)
    for which in ("mean", "cdf"):
        se = plain.se(lambda theta, which=which: plain.value(theta, A, False, which))
        assert_allclose(res.get_prediction(A, **arguments(which)).se, se, rtol=1e-6)
    table = res.predict_mean(A)
    critical = stats.t.ppf(0.975, 58) if cov_type == "bias_reduced" else CRITICAL
    assert_allclose(table["ci_upper"], table["estimate"] + critical * table["se"])


@pytest.mark.parametrize("link", LINKS)
def test_interpolated_means_equal_exact_ones(link, monkeypatch):
    data = study(300)
    res = fit(data, "y ~ x + t", link=link)
    many, few = res.predict_mean(data), res.predict_mean(data[::200])
    assert_allclose(many[::200], few, rtol=1e-6)
    assert_allclose(res.fittedvalues, many["estimate"], rtol=1e-12)
    monkeypatch.setattr(gradient, "_BUDGET", 2**12)
    assert_allclose(res.predict_mean(data), many, rtol=1e-9)


def test_degenerate_requests_are_flagged():
    data = study()
    res = fit(data.eval("y = y - 5"), "y ~ x + t")
    with pytest.warns(CPMGEEWarning, match="positive"):
        assert res.contrast(A, B, kind="ratio")["estimate"].isna().any()
    with pytest.warns(CPMGEEWarning, match="largest observed"):
        res.predict_quantile(A, 0.9999)
    zeros = fit(data.assign(y=(data["y"] - 7).clip(lower=0)), "y ~ x + t")
    with pytest.warns(CPMGEEWarning, match="no width"):
        assert zeros.contrast(A[2:], B[1:2], "median")["pvalue"].isna().all()
    with pytest.raises(InputError, match="3 rows and b has 2"):
        res.contrast(A, B[:2])
