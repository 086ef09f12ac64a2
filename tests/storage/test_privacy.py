"""Saving never widens access to the records, or stores more of them than the manual says."""

import copy
import os
import pickle
import stat
import sys
import zipfile
from collections import namedtuple

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from cpmgee import CPMGEEWarning, InputError, cpmgee, load
from tests.helpers import assert_same_fit, fit, study

posix = pytest.mark.skipif(os.name != "posix", reason="modes and groups are POSIX's")
Limits = namedtuple("Limits", ["low", "high"])


@posix
def test_a_replacement_is_never_more_open_than_its_target(tmp_path, pbc_fit, monkeypatch):
    path, modes, save = tmp_path / "fit", set(), np.save
    path.touch(0o640)
    group = 4242 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(path, -1, group)

    def watch(*args, **keywords):
        modes.update(
            (stat.S_IMODE(one.stat().st_mode), one.stat().st_gid) for one in tmp_path.iterdir()
        )
        save(*args, **keywords)

    monkeypatch.setattr(np, "save", watch)
    pbc_fit.save(path)
    assert modes == {(0o640, group)} == {(stat.S_IMODE(path.stat().st_mode), path.stat().st_gid)}


def test_a_read_only_file_and_a_folder_are_refused(tmp_path, pbc_fit):
    (path := tmp_path / "fit").write_text("old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        pbc_fit.save(path)
    with pytest.raises(OSError, match="not a file"):
        pbc_fit.save(tmp_path)
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    "term", ["I(x - data['x'].mean())", "I(x - np.float64(len(data)))", "max(x, data)"]
)
def test_the_other_columns_of_a_table_in_the_formula_are_not_saved(term, tmp_path):
    data = {name: column.to_numpy() for name, column in study().items()}
    names = {
        "data": data | {"secret": np.full(len(data["y"]), 1234.5678)},
        "max": lambda x, table: x,
    }
    res = fit(data, f"y ~ {term}", eval_env=names)
    if term.startswith("max"):
        with pytest.warns(CPMGEEWarning, match="cannot hold 'max'.*'data'|cannot hold 'data'"):
            res.save(tmp_path / "fit")
    else:
        res.save(tmp_path / "fit")
        assert_allclose(load(tmp_path / "fit").predict(data), res.fittedvalues)
    with zipfile.ZipFile(tmp_path / "fit") as file:
        content = b"".join(map(file.read, file.namelist()))
    assert b"secret" not in content and np.float64(1234.5678).tobytes() not in content


def test_named_tuples_and_scipy_functions(tmp_path):
    names = {"limits": Limits(-1, 1), "expit": special.expit}
    res = fit(study(), "y ~ expit(x.clip(limits.low, limits.high))", eval_env=names)
    res.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").predict(study()), res.fittedvalues)
    with zipfile.ZipFile(tmp_path / "fit") as file:
        assert b'["scipy.special", "expit"]' in file.read("fit.json")
    with pytest.warns(CPMGEEWarning, match="cannot hold 'limits'"):
        fit(study(), "y ~ x.clip(*limits)", eval_env=names).save(tmp_path / "fit")


def test_a_module_that_fails_on_import_is_named(tmp_path, monkeypatch):
    module = tmp_path / "study_helpers.py"
    module.write_text("def half(x):\n    return x / 2\n")
    monkeypatch.syspath_prepend(tmp_path)
    res = fit(study(), "y ~ half(x)", eval_env=vars(__import__("study_helpers")))
    res.save(tmp_path / "fit")
    del sys.modules["study_helpers"]
    module.write_text("open('a settings file that is not there')\n")
    with pytest.warns(CPMGEEWarning, match="study_helpers raised FileNotFoundError"):
        loaded = load(tmp_path / "fit")
    assert_same_fit(loaded, res)
    with pytest.raises(InputError, match="study_helpers raised FileNotFoundError"):
        loaded.predict(study())


def test_a_model_can_be_pickled_and_copied(pbc_fit):
    for model in (pickle.loads(pickle.dumps(pbc_fit.model)), copy.deepcopy(pbc_fit.model)):
        assert_same_fit(model.fit(), pbc_fit)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_bootstrap_runs_on_the_multiprocessing_backend():
    res = cpmgee("y ~ x", study(), groups="id")
    with joblib.parallel_backend("multiprocessing"):
        parallel = res.bootstrap(25, rng=0, n_jobs=2, progress=False)
    assert_allclose(parallel.bse, res.bootstrap(25, rng=0, progress=False).bse)
