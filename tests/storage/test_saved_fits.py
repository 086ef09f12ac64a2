import copy
import json
import pickle
import subprocess
import sys
import zipfile
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmgee
from cpmgee import CPMGEEWarning, InputError, load
from cpmgee.cov_struct import STRUCTURES, Exchangeable
from cpmgee.storage import container
from tests.helpers import REFERENCE, ROOT, assert_same_fit, every_estimator, fit, study
from tests.reference.saved.write import FORMULA, numbers, numbers_with_deaths, retests

REPORT = """
import pickle, sys
import cpmgee
from tests.storage.test_saved_fits import report
fits = cpmgee.load(sys.argv[1]), pickle.load(open(sys.argv[2], "rb"))
print(*map(report, fits), sep="", end="")
"""


def report(res):
    new = res.grid(x=[-0.5, 0.5], arm=["a", "c"])
    tables = [
        res.predict_quantile(new),
        res.predict_cdf(new, 5),
        res.resid_prob.to_frame(),
        res.intercepts_bse.to_frame(),
        res.cluster_influence(),
    ]
    return "\n".join([str(res.summary()), *(table.round(6).to_string() for table in tables)])


def test_a_fresh_process_gets_the_same_fit(tmp_path):
    res = fit(study(), FORMULA, cov_struct="exchangeable")
    res.save(tmp_path / "fit.cpmgee")
    (tmp_path / "fit.pkl").write_bytes(pickle.dumps(res))
    command = [sys.executable, "-c", REPORT, tmp_path / "fit.cpmgee", tmp_path / "fit.pkl"]
    assert subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, check=True
    ).stdout == 2 * report(res)


@every_estimator
def test_every_estimator_comes_back_whole(options):
    res = fit(study().eval("z = z / 10"), FORMULA, offset="z", **options)
    restored = pickle.loads(pickle.dumps(res))
    assert report(restored) == report(res)
    assert report(restored.get_robustcov_results("naive")) == report(
        res.get_robustcov_results("naive")
    )
    assert_same_fit(restored.model.fit(), res)
    assert restored.fit_history == res.fit_history


def test_limits_weights_replicates_and_odd_labels_come_back():
    data = study()
    start = pd.Timestamp("2021-06-01", tz="Europe/Paris")
    data = data.assign(
        y=data["y"].clip(lower=2),
        flag=-1 * (data["y"] < 2),
        w=1 + data["id"] % 2,
        band=pd.cut(data["z"], [-9, 0, 9]),
        when=start + pd.to_timedelta(data["visit"], "D"),
        id=start + pd.to_timedelta(data["id"], "h"),
    ).set_index(["arm", "visit"], drop=False)
    res = fit(
        data,
        "y ~ x + arm + band + when",
        censored="flag",
        weights="w",
        time="when",
        cov_struct="unstructured",
    )
    res = res.bootstrap(10, rng=0, progress=False)
    restored = pickle.loads(pickle.dumps(res))
    assert report(restored) == report(res) == report(copy.deepcopy(res))
    assert_allclose(restored.predict(data, "linear"), res.predict(data, "linear"))
    pd.testing.assert_frame_equal(restored.cov_struct.dep_params, res.cov_struct.dep_params)


def test_constants_are_saved_and_functions_are_asked_for(tmp_path):
    names, path = (
        {"knots": np.array([0.0]), "half": lambda values: values / 2, "exp": np.exp},
        tmp_path / "fit",
    )
    res = fit(study(), "y ~ bs(x, knots=knots) + half(exp(t)) + arm", eval_env=names)
    with pytest.warns(CPMGEEWarning, match="cannot hold 'half',"):
        res.save(path)
    assert report(load(path, {"half": names["half"]})) == report(res)
    assert str(load(path).summary()) == str(res.summary())
    with pytest.raises(InputError, match="needs 'half'"):
        load(path).predict(study())
    with pytest.raises(InputError, match="changed since the fit"):
        load(path, {"half": np.sqrt}).predict(study())


def test_text_of_the_rows_left_out_is_not_saved(tmp_path):
    data = study(90).replace({"arm": {"c": "private"}})
    fit(data, subset=data["arm"] != "private").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as file:
        assert b'"b"' in file.read("fit.json") and b"private" not in file.read("fit.json")


def test_damaged_and_newer_files(tmp_path, pbc_fit):
    path = tmp_path / "fit"
    pbc_fit.save(path)
    content = path.read_bytes()
    middle = content.index(pbc_fit._fit.estimate.sample.rank.tobytes()) + 80
    for damaged in (
        b"",
        content[:100],
        content[:middle],
        content[:-5],
        content[:middle] + b"\xff" * 9 + content[middle + 9 :],
        b"a,b\n",
    ):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="truncated or damaged"):
            load(path)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(
            "fit.json", json.dumps({"version": container.FORMAT_VERSION + 1, "written_by": "9.0"})
        )
    with pytest.raises(InputError, match=r"cpmgee 9.0.*upgrade"):
        load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, pbc_fit, monkeypatch):
    def full_disk(*args, **keywords):
        raise OSError("No space left on device")

    path = tmp_path / "fit"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        pbc_fit.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "path", sorted((REFERENCE / "saved").glob("format-*[!n]")), ids=lambda path: path.name
)
def test_files_of_every_released_format_open(path):
    """The numbers beside each file are what the release that wrote it reported."""
    outdated = path.stem in ("format-1-onestep", "format-1-scores", "format-1-retests")
    with pytest.warns(CPMGEEWarning, match="refit would correct") if outdated else nullcontext():
        res = cpmgee.load(path) if path.suffix == ".cpmgee" else pickle.loads(path.read_bytes())
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, values in numbers(res).items():
        assert_allclose(values, expected[name], rtol=1e-7, err_msg=name)
    assert res.model.formula == FORMULA and "Clusters" in str(res.summary())


@pytest.mark.filterwarnings("ignore::cpmgee.FewClustersWarning")
@pytest.mark.parametrize(
    "path", sorted((REFERENCE / "saved").glob("deaths-*.cpmgee")), ids=lambda path: path.name
)
def test_joined_fits_of_every_released_format_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, values in numbers_with_deaths(cpmgee.load(path)).items():
        assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)


def test_a_format_1_fit_stays_as_it_was_until_it_is_refitted():
    path = REFERENCE / "saved" / "format-1-retests.cpmgee"
    with pytest.warns(CPMGEEWarning, match="correct its slopes.*; and its means") as caught:
        old = load(path)
        again = pickle.loads(pickle.dumps(old))  # Now in the current format.
        jackknife = again.get_robustcov_results("jackknife")
    assert len(caught) == 3 and "format 1" in str(old.summary())
    assert numbers(again) == numbers(old)
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_allclose(jackknife.intercepts_bse, expected["jackknife"], rtol=1e-5)
    refit = old.model.fit()
    assert_same_fit(refit, fit(retests(), FORMULA, cov_struct="ar1", method="scores"))
    assert not np.allclose(refit.params, old.params, rtol=0.01)


class Mine(Exchangeable):
    """It has the name of ours, as which it would be opened."""


class Renamed(Exchangeable):
    name = "renamed"


@pytest.mark.parametrize("kind", [Mine, Renamed])
def test_a_users_own_working_correlation_is_refused_at_once(kind, tmp_path):
    res = fit(study(), cov_struct=kind())
    for keep in (lambda: res.save(tmp_path / "fit"), lambda: pickle.dumps([res.model, res])):
        with pytest.raises(InputError, match=f"{kind.__name__} cannot be saved or pickled"):
            keep()
    assert not list(tmp_path.iterdir())
    assert_same_fit(copy.deepcopy(res), res)


def test_an_older_file_with_such_a_correlation_is_not_called_damaged(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(STRUCTURES, "renamed", Renamed)
        fit(study(), cov_struct=Renamed()).save(tmp_path / "fit")
    with pytest.raises(InputError, match="'renamed', which is not one of cpmgee's own"):
        load(tmp_path / "fit")
