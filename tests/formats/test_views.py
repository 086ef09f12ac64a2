"""Every result shows what it holds, in a terminal and in a notebook, and quietly."""

import html
import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cpmgee import CPMGEE, CPMGEEWarning, InputError, cpmm, dropout_weights, pool
from cpmgee.formats.table import Table
from cpmgee.inference import diagnostics
from tests.deaths.helpers import joined, trial
from tests.helpers import few_clusters, fit, study

MARKUP = "<b>$5</b>"
DATA = study(visits=(2, 4)).replace({"arm": {"c": f"c{MARKUP}"}}).round({"y": 0})


@pytest.fixture(scope="module")
def res():
    return fit(DATA, cov_struct="exchangeable")


@pytest.fixture(scope="module")
def mixed():
    return cpmm("y ~ x + arm", DATA, groups="id")


def shown(result):
    """Return the words of the text and of the HTML, neither of which may warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        text, page = repr(result), result._repr_html_()
    assert str(result) == text and MARKUP not in page and "mathjax_ignore" in page
    page = html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL))
    return [" ".join(one.split()) for one in (text, page)]


def assert_shows(result, *phrases):
    for text in shown(result):
        assert [one for one in phrases if one not in text] == []


def test_every_result_says_what_it_holds_and_still_does_once_pickled(res, mixed):
    counts, slope = f"{len(DATA)} rows in 60 clusters", f"x {res.params['x']:#.4g}"
    test, gap = res.wald_test("x = t, x = 1"), res.params["t"] - 2 * res.params["x"]
    expected = [
        (res, "(GEE)", "y ~ x + t + arm", "exchangeable", counts, slope, MARKUP),
        (res.model, "before fitting", "y ~ x + t + arm", counts),
        (CPMGEE(DATA["y"], DATA[["x", "t"]], DATA["id"]), "y ~ x + t"),
        (fit(DATA, "y ~ 1"), "y ~ 1", counts),
        (pool([res, res]), "pooled over 2", slope, "nothing in them was imputed"),
        (mixed, f"SD(Intercept) = {mixed.cov_re.iloc[0, 0] ** 0.5:.4f}", "within a cluster"),
        (mixed.given(), f"Given {len(DATA)} rows of 60 clusters"),
        (mixed.compare_lr_test(), "Smaller: y ~ x + arm, with no random effects", "p is halved"),
        (res.t_test("t - 2 * x = 1"), f"- 2 * x + t = 1 {gap:#.4g}", "statistic (z)"),
        (test, "x - t = 0; x = 1", f"chi-squared = {test.statistic:#.4g} on 2 df"),
        (res.wald_test("x", use_f=True), "F(1, 59) = "),
        (res.wald_test_terms(), "statistic (chi-squared)"),
        (res.test_proportional_odds(2), "every cut point", "statistic (F)"),
        (res.test_working_correlation(), "Overall: F(4, 56) = ", MARKUP),
        (res.odds_ratios(alpha=0.1), "over 1 mean higher values of y", "90% CI", MARKUP),
        (res.get_prediction(DATA[:2], which="exceedance", y=5), "P(y > 5), at 2 rows"),
        (res.marginal("arm", which="median"), "averages: Median of y", "study's 60", MARKUP),
        (res.get_margeff(), "marginal effects", "Mean of y: its change", MARKUP),
        (res.predict_cdf(DATA[:2], 5, 0.1), "P(y \u2264 5), with 90% confidence intervals"),
        (res.contrast(DATA[:1], DATA[1:2], kind="ratio"), "Ratio of means of y, a against b"),
        (joined(*trial())[1], "death the worst outcome", "Survival: end ~", "patients died"),
        (dropout_weights("y ~ lag(y)", DATA, groups="id", time="visit"), "Dropout weights from"),
    ]
    for result, *phrases in expected:
        assert_shows(result, *phrases)
        assert_shows(pickle.loads(pickle.dumps(result)), *phrases)
    assert "Overall: F(4, 56) = " in res.test_working_correlation().as_latex()
    statistic, pvalue, df = mixed.compare_lr_test()
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, df) / 2)


def test_a_fit_shows_its_warnings_over_its_slopes_and_refits_nothing(monkeypatch):
    with pytest.warns(Warning, match="did not converge"):
        stopped = fit(DATA, maxiter=1)
    with few_clusters():
        small = fit(DATA.query("id < 10"), cov_struct="exchangeable")
    monkeypatch.delattr(diagnostics, "independence_fit")
    for one, warning in ((stopped, "The fit did not converge"), (small, "Few clusters")):
        for text in shown(one):
            assert text.index(f"Warning: {warning}") < text.index("estimate se")


def test_predictions_show_their_first_rows_and_what_they_would_warn_of():
    res = fit(study(), "y ~ x + t", scale="~ t")
    found = res.get_prediction(which="median")
    assert_shows(found, f"at {res.nobs} rows", f" 9 {found.predicted[9]:#.4g} ")
    gaps = res.get_prediction(study().assign(x=lambda d: d["x"].mask(d.index == 3)), "median")
    assert_shows(gaps, "3 NaN", f" 9 {found.predicted[9]:#.4g} ")
    extreme = res.get_prediction({"x": [1], "t": [1]}, which="quantile", q=0.9999)
    assert_shows(extreme, "Warning: A quantile lies at the largest")
    with pytest.warns(CPMGEEWarning, match="lies at the largest"):
        extreme.summary_frame()


@pytest.mark.parametrize(("cov_type", "name"), [("robust", "chi-squared"), ("small_sample", "F")])
def test_every_rendering_of_anova_names_its_statistic(res, cov_type, name, tmp_path):
    table = res.get_robustcov_results(cov_type).anova()
    for part in (table, table.round(2)[:2], pickle.loads(pickle.dumps(table))):
        for text in (*shown(part), part.as_text(), part.as_html(), part.as_latex()):
            assert f"statistic ({name})" in text and "e-0" not in text
    table.save(tmp_path / "anova.xlsx")
    for saved in (pd.read_csv(io.StringIO(table.as_csv())), pd.read_excel(tmp_path / "anova.xlsx")):
        assert list(saved) == [f"{name} test", *table] and "statistic" in table
        assert list(saved["pvalue"][: len(table)]) == pytest.approx(table["pvalue"], rel=1e-3)


def test_a_table_shows_readable_numbers():
    table = Table({"estimate": [1 / 3, 2e4 / 3, np.nan], "pvalue": [6.195719e-2, 1e-30, np.nan]})
    assert_shows(table, "0 0.3333 0.062 1 6667 <0.001 2 NaN NaN")
    assert_shows(Table({"pvalue": [0.0, 1.0]}), "0 <0.001 1 >0.999")
    close = Table({"ci_lower": [1 + 1e-5 / 3], "ci_upper": [1 + 1e-4 / 3], "se": [1 / 3]})
    assert_shows(close, "1.00000 1.00003 0.3333")
    with pd.option_context("display.precision", 9):
        assert_shows(table, "0.333333333")


@pytest.mark.parametrize("options", [(), ("display.max_rows", 6, "display.max_columns", 4)])
def test_a_large_table_is_cut_as_pandas_cuts_it(options):
    frame = pd.DataFrame(np.arange(3000.0).reshape(100, 30))
    frame[29] += 0.5  # It has a format of its own, which must stay with it.
    frame[0] /= 7
    with pd.option_context("display.max_columns", 20, "display.width", 900, *options):
        table, cells = Table(frame), lambda page: re.findall(r"<th>(.*?)</th>", page)
        assert cells(table._repr_html_()) == cells(frame._repr_html_())
        lines = [[line.split()[:1] for line in repr(one).splitlines()] for one in (table, frame)]
        assert lines[0] == lines[1] and repr(table).endswith("[100 rows x 30 columns]")
        assert_shows(table, "99 424.3 2971", "2998 2999.5")


def test_odd_tables_show(res):
    table = res.summary_frame()
    twice = pd.concat([table, table], axis=1)
    for odd in (table[:0], table[[]], Table(), twice, table.convert_dtypes(), table.astype(object)):
        assert ("Empty" in shown(odd)[0]) == odd.empty and odd.as_text()


@pytest.mark.parametrize("name", ["table.docx", "table.DOC", "table.rtf"])
def test_word_is_pointed_to_html(res, name, tmp_path):
    with pytest.raises(InputError, match=r"Word opens \.html.*'table\.html'"):
        res.table().save(tmp_path / name)
    assert not list(tmp_path.iterdir())
