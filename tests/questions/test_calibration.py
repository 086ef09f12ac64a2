import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import proportion_confint

from cpmgee import InputError
from tests.helpers import every_estimator, fit, study


def test_the_first_visit_is_a_group_of_its_own(pbc, pbc_fit):
    entry, first = pbc[pbc["day"] == 0], pbc_fit.calibration(cuts=[2]).iloc[0]
    assert first.name == (2, 0) and first["rows"] == 312
    assert first["observed"] == pytest.approx((entry["bili"] > 2).mean())
    assert first["fitted"] == pytest.approx(pbc_fit.predict(entry, "exceedance", y=2).mean())
    wilson = proportion_confint((entry["bili"] > 2).sum(), 312, method="wilson")
    assert_allclose(first[["ci_lower", "ci_upper"]], wilson)


def test_weighted_shares_allow_for_the_clusters():
    data = study().eval("w = 1 + id % 4").sample(frac=1, random_state=0)
    res = fit(data, "y ~ x + t", weights="w")
    found, rows = res.calibration("arm", cuts=[5]).iloc[1], data[data["arm"] == "b"]
    mean = sm.WLS(1.0 * (rows["y"] > 5), np.ones(len(rows)), rows["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": rows["id"], "use_correction": False}
    )
    share, size = (
        mean.params.item(),
        mean.params.item() * (1 - mean.params.item()) / mean.bse.item() ** 2,
    )
    assert found["observed"] == pytest.approx(share)
    assert_allclose(
        found[["ci_lower", "ci_upper"]], proportion_confint(share * size, size, method="wilson")
    )
    fitted = np.average(res.predict(rows, "exceedance", y=5), weights=rows["w"])
    assert found["fitted"] == pytest.approx(fitted)


def test_any_column_serves_and_a_loaded_fit_says_which_it_has():
    data = study().sample(frac=1, random_state=0)
    data.loc[data.index[:9], "y"] = np.nan
    res = fit(data, "y ~ x + t")
    expected, column = res.calibration("z"), data["z"].copy()
    data.loc[:, "z"] = 0.0
    loaded = pickle.loads(pickle.dumps(res))
    for table in (
        res.calibration("z"),
        res.calibration(column.to_numpy()),
        loaded.calibration(column),
    ):
        assert_allclose(table, expected)
    for by in ("visit", "x", None):
        pd.testing.assert_frame_equal(loaded.calibration(by), res.calibration(by))
    with pytest.raises(InputError, match=r"only the columns that it used \('visit', 'x', 't'\)"):
        loaded.calibration("z")


@every_estimator
def test_the_plot_draws_the_table(options):
    res = fit(study(), **options)
    table, axis = res.calibration(cuts=2), res.plot_calibration(cuts=2).axes[0]
    drawn = [line.get_ydata() for line in axis.lines]
    assert_allclose(np.concatenate(drawn[1::3]), table["observed"])
    assert_allclose(np.concatenate(drawn[2::3]), table["fitted"])
    assert axis.get_xlabel() == "visit" and len(axis.get_legend().texts) == 2


def test_dates_durations_labels_and_limits():
    data = study()
    data = data.assign(flag=-1 * (data["y"] < 4), y=data["y"].clip(lower=4))
    data["since"] = pd.to_timedelta(data["visit"], "D")
    data["date"] = pd.Timestamp("2020-01-01", tz="UTC") + data["since"] * data["id"]
    res = fit(data, censored="flag", time=None)
    for by in ("date", "arm", None, data["z"] > 0):
        assert res.plot_calibration(by).axes[0].get_legend().texts[0].get_text() == "y \u2265 4"
    assert res.plot_calibration("since").axes[0].get_xlim()[1] < 7
