"""The code in the README, the manual and the example runs, and does what the text says."""

import json
import os
import re
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpmgee
from cpmgee import CPMGEEWarning, DetectionLimitWarning
from tests.helpers import ROOT, SEEDED_MICE

DOCS = ROOT / "docs"
#: A block of Python, less its cell options, and the output shown right after it, if any.
BLOCK = re.compile(
    r"^```(?:\{code-cell\} )?python\n(?::[^\n]*\n)*(.*?)^```\n(?:\n```text\n(.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)


def read(path):
    return path.read_text(encoding="utf-8")


def notebook_code():
    cells = json.loads(read(DOCS / "tutorial.ipynb"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a page's code in an empty folder, check what it prints, and return its variables."""
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("error", CPMGEEWarning)  # The manual follows its own advice.

    def run_page(path):
        if path.suffix == ".ipynb":
            blocks = [("".join(cell["source"]), "") for cell in notebook_code()]
        else:
            blocks = BLOCK.findall(read(path))
        assert blocks
        names = {"__name__": "__main__"}
        for code, shown in blocks:
            exec(compile(code, path.name, "exec"), names)
            printed = capsys.readouterr().out
            if shown:
                assert [line.rstrip() for line in printed.splitlines()] == shown.splitlines()
        return names

    return run_page


def covers(res, name, truth):
    lower, upper = res.conf_int().loc[name]
    return lower < truth < upper


def test_readme(run):
    assert "Drug vs Placebo" in BLOCK.findall(read(ROOT / "README.md"))[0][1]
    names = run(ROOT / "README.md")
    assert (names["paper"].method, names["res"].method) == ("onestep", "scores")
    assert names["figure"].axes[0].get_ylabel() == "Bilirubin (mg/dl), median"
    stayed = names["pbc"].query("5 < years < 7")["bili"].median()
    assert (names["medians"].summary_frame().loc[6, "ci_lower"] > stayed).all()


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = {ROOT / link for link in re.findall(r"\]\(([^)#]+)", read(ROOT / "README.md"))}
    assert [target for target in targets if not target.exists()] == []
    assert {*DOCS.glob("*.md"), *DOCS.glob("*.ipynb")} - targets == {DOCS / "index.md"}


def test_no_formula_holds_what_a_browser_would_read_as_a_tag():
    formulas = re.findall(r"\$\$(.*?)\$\$", "".join(map(read, DOCS.glob("*.md"))), re.DOTALL)
    assert formulas
    assert [one for one in formulas if re.search(r"<[A-Za-z/!?]", one)] == []


def test_index(run):
    assert run(DOCS / "index.md")["medians"]["estimate"].is_monotonic_increasing


def test_tutorial(run):
    names = run(DOCS / "tutorial.ipynb")
    assert len(names["res"].intercepts) == 192
    assert min(names["fits"], key=lambda name: names["fits"][name].qic()["cic"]) == "exchangeable"
    links = names["links"]
    assert links.index[0] == "loglog"
    assert -links.loc["logit", "difference"] < 2 * links.loc["logit", "se"]
    assert names["proportional"].pvalue > 0.1
    assert 0.05 < names["proportional"].table.loc["sex", "pvalue"] < 0.15
    assert names["influence"].abs().to_numpy().max() < 0.5
    early, late = names["curved"].odds_ratios(years=[(0, 5), (5, 10)])["odds_ratio"]
    assert late < early and names["curved"].anova().loc["years: nonlinear", "pvalue"] < 0.01
    assert names["rise"]["estimate"].iloc[0] == pytest.approx(1.8, abs=0.05)
    assert names["effect"]["pvalue"].iloc[0] > 0.5
    year = names["table"].loc["years (per 1)"]
    assert year["independence", "odds_ratio"] == pytest.approx(1.01, abs=0.005)
    correlated = [year[name, "odds_ratio"] for name in ("exchangeable", "serial")]
    assert correlated == pytest.approx([1.15, 1.15], abs=0.01)
    paper = names["paper"]
    assert paper.test_working_correlation().disagreeing == ["years"]
    assert paper.method == "onestep" and paper.cov_struct.dep_params < paper.resid_corr / 2


def test_the_notebook_is_stored_without_outputs():
    assert not any(cell["outputs"] or cell["execution_count"] for cell in notebook_code())


def test_trial(run, tmp_path):
    """The page runs here with few imputations. The manual's build runs it with all of them."""
    (page := tmp_path / "trial.md").write_text(read(DOCS / "trial.md").replace("m=50", "m=3"))
    with pytest.warns(CPMGEEWarning, match="press against the largest|3 imputations") as caught:
        names = run(page)
    assert all(re.search("press against|3 imputations", str(one.message)) for one in caught)
    assert "press against the largest" in repr(names["visits"])
    given = {"groups": "id", "time": "week", **names["options"]}
    attended = cpmgee.cpmgee(names["formula"], names["trial"], **given)
    assert "Use impute_visits()" in attended.summary().extra_txt
    last = names["visits"].datasets[0].query("week == 16").groupby("imputed")["crp"].median()
    assert last[True] > last[False]
    primary = names["primary"].iloc[0]
    assert primary["ci_lower"] < 0.7 < primary["ci_upper"] < 1
    assert names["useful"]["pvalue"].iloc[0] < 0.025
    found = names["found"].summary_frame()
    assert (found["ci_lower"] < 0.7).all() and (found["ci_upper"] > 0.7).all()
    assert names["sensitivity"]["estimate"].is_monotonic_increasing
    assert names["tip"].delta > 0


@pytest.mark.skipif(
    not SEEDED_MICE, reason="the page seeds its imputations as statsmodels 0.15 does"
)
def test_dropout(run):
    with pytest.warns(CPMGEEWarning, match="press against the largest"):
        names = run(DOCS / "dropout.md")
    assert "then jump to reference" in " ".join(repr(names["assumed"]).split())
    assert not covers(names["plain"], "t", 1)
    assert covers(names["weighted"], "t", 1)
    assert names["patients"]["log2_chol"].isna().sum() == 28
    assert "Cholesterol, per doubling" in names["table"].as_text()


def test_clusters(run):
    names = run(DOCS / "clusters.md")
    res, icc, clinics = names["res"], names["icc"], names["clinics"]
    assert (names["data"]["days"] == 0).mean() > 0.2
    assert icc["estimate"] == pytest.approx(0.36 / (0.36 + np.pi**2 / 3), abs=0.03)
    assert_allclose(res.concordance(5, rng=1)["estimate"], res.concordance()["estimate"], atol=0.02)
    assert 50 < clinics["estimate"] < clinics["ci_upper"]
    assert names["power"] < 0.9 and names["detectable"] < 0.6


def test_deaths(run):
    names = run(DOCS / "deaths.md")
    assert (names["both"].survival.nobs, names["pbc"].groupby("id")["died"].any().sum()) == (
        312,
        169,
    )
    medians = np.array(
        [[float(cell.split()[0]) for cell in one] for one in names["medians"].values()]
    )
    assert np.ptp(medians[:, 0]) <= 0.21 and np.ptp(medians[0]) <= 0.21
    assert medians[0, -1] < medians[1, -1] < medians[2, -1]
    assert "dead" in names["table"].iloc[-2, 0]
    check = names["both"].calibration("trt", cuts=[2])
    assert check["fitted"].between(check["ci_lower"], check["ci_upper"]).mean() > 0.9


def test_detection_limits(run):
    with pytest.warns(DetectionLimitWarning):
        names = run(DOCS / "detection-limits.md")
    res = names["res"]
    assert (names["data"]["flag"] == -1).mean() == pytest.approx(0.25, abs=0.01)
    assert covers(res, "x", 1) and covers(res, "t", 1)
    assert res.levels[0] == "< 2"
    assert names["above"]["estimate"].notna().all()
    assert names["medians"]["bound"].tolist() == ["< 2", "", ""]
    assert names["means"]["estimate"].isna().all()


def test_random_effects(run):
    names = run(DOCS / "random-effects.md")
    res = names["res"]
    table = cpmgee.compare({"GEE": names["gee"], "mixed": res}, years=1)
    assert names["slope_test"].pvalue < 1e-50 and res.aic < names["level"].aic - 500
    year = table.loc["years (per 1)"]
    assert year["GEE", "odds_ratio"] == pytest.approx(1.15, abs=0.02)
    assert year["mixed", "odds_ratio"] == pytest.approx(2.2, abs=0.1)
    ranges, medians = names["ranges"], names["medians"]
    widths = ranges["upper"] - ranges["lower"], medians["ci_upper"] - medians["ci_lower"]
    assert (widths[0] > 4 * widths[1]).all()
    shape = names["shape"]["statistic"]
    assert shape["years", "skewness"] > 2.5 and shape["Intercept", "kurtosis"] < -2.5


def test_choosing(run):
    names = run(DOCS / "choosing.md")
    assert 'scale="~ arm"' in names["simple"].test_proportional_odds().note
    truth = np.exp((0.5 + 1.5 * np.log(9)) / 6) - np.exp(np.log(9) / 6)
    assert truth == pytest.approx(0.44, abs=0.005)
    for name, res in names["fits"].items():
        row = res.marginal("arm", at={"t": 0}, which="quantile", q=0.9).pairwise().iloc[0]
        assert (row["ci_lower"] < truth < row["ci_upper"]) == (name != "simple")


def test_the_call_for_each_kind_of_study_runs():
    warnings.simplefilter("error", CPMGEEWarning)
    data = cpmgee.datasets.simulate(200, visits=3, rng=1)
    patient = data["id"]
    data = data.assign(arm=patient % 2, base=data["x"], clinic=patient % 40, psu=patient // 2)
    data = data.assign(weight=1 + patient % 3, end=0.4 + patient / 1000, died=patient % 5 == 0)
    data.loc[2, "y"] = np.nan
    history = {"id": "new", "arm": 1, "t": [0, 0.2], "y": [3, 4]}
    names = {**vars(cpmgee), "formula": "y ~ arm + t", "data": data, "history": history}
    calls = re.findall(r"\| `(.*)` \|", read(DOCS / "choosing.md").split("\n## ")[0])
    assert len(calls) == 8
    for call in calls:
        median = eval(call, names).predict_quantile({"id": "new", "arm": 1, "t": 0.2}).iloc[0]
        assert median["ci_lower"] < median["estimate"] < median["ci_upper"]


def test_data(run):
    assert run(DOCS / "data.md")["res"].converged


def test_saving(run):
    with pytest.warns(CPMGEEWarning, match="cannot hold 'capped'"):
        names = run(DOCS / "saving.md")
    res = names["res"]
    assert_allclose(names["medians"], res.predict_quantile(res.grid(years=[0, 5])))


def test_from_r(run):
    res = run(DOCS / "from-r.md")["res"]
    assert (res.converged, res.cov_type, len(res.levels)) == (True, "repolr", 5)


def test_contributing(run):
    names = run(DOCS / "contributing.md")
    assert covers(names["res"], "t", 1) and "0.400" in str(names["res"].summary())
    with pytest.raises(cpmgee.InputError, match="not defined with a neighbours correlation"):
        names["res"].model.fit(method="onestep")


def test_the_way_in_that_help_shows_runs_and_names_what_exists():
    code = textwrap.dedent(cpmgee.__doc__.split("::")[1].split("Then,")[0])
    exec(code, names := {})
    assert names["medians"].table().shape == (4, 3)
    for owner, name in re.findall(r"``(res\.)?(\w+)``", cpmgee.__doc__.split("help``")[1]):
        assert hasattr(names["res"], name) or name == "given" if owner else name in cpmgee.__all__


def test_the_reference_has_every_public_name():
    pages = "".join(map(read, (DOCS / "reference").glob("*.rst")))
    assert set(cpmgee.__all__) <= set(re.findall(r"\.\. auto\w+:: (?:\w+\.)*(\w+)", pages))
    members = {name for name in dir(cpmgee.CPMGEEResults) if name[0] != "_"} - {"scale"}
    assert members == set(re.findall(r":: CPMGEEResults\.(\w+)", pages))
    own = {name for name in vars(cpmgee.CPMMResults) if name[0] != "_"}
    assert own == set(re.findall(r":: CPMMResults\.(\w+)", pages))


def test_example(tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / "pbcseq.py", "new/figures"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr + done.stdout
    text = " ".join(done.stdout.split())
    assert text.count("Cumulative Probability Model") == text.count("variance_ratio") == 3
    assert "0.010 under independence and 0.137 under the serial" in text
    assert "patients with high bilirubin leave the study sooner" in text
    assert text.count("Difference (95% CI)") == 3 and "P for interaction" in text
    figures = {path.stem: path.read_bytes() for path in (tmp_path / "new" / "figures").iterdir()}
    checks = {"transformation", "diagnostics", "calibration"}
    assert set(figures) == {"curves", "effects", "subgroups", *checks}
    assert all(content.startswith(b"\x89PNG") for content in figures.values())
