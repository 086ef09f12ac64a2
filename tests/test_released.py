"""Every released name, argument and import path still works.

At a release, ``python -m tests.test_released`` records the interface.
"""

import inspect
import json
import pickle
import pkgutil
import re

import pytest
from numpy.testing import assert_allclose

import cpmgee
from tests.helpers import REFERENCE, ROOT, reference
from tests.reference.pickles.write import results

#: Classes that the package makes and users do not, so their constructors are internal.
RETURNED = ("CPMGEEResults", "DropoutWeights", "PredictionResults", "ProportionalOddsTest")
#: Defaults that gave a wrong result. They averaged over the visits attended, or dropped weights.
CORRECTED = {"over='clusters'": "over=None", "over='rows'": "over=None"}


def arguments(thing):
    if not (inspect.isfunction(thing) or inspect.ismethod(thing)):
        return None
    return [
        str(one.replace(annotation=one.empty))
        for one in inspect.signature(thing).parameters.values()
    ]


def interface():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.rst"))
    names = re.findall(r"\.\. auto(?:class|function|exception):: ([\w.]+)", pages)
    paths = {name if "." in name else f"cpmgee.{name}" for name in names}
    paths |= {"cpmgee.datasets.simulate", "cpmgee.datasets.load_pbcseq"}
    paths |= {"cpmgee.model.from_bytes", "cpmgee.formats.fit_summary.FitSummary"}
    things = {path: pkgutil.resolve_name(path) for path in paths}
    for path, thing in list(things.items()):
        if inspect.isclass(thing):
            things[f"{thing.__module__}.{thing.__name__}"] = thing  # As a pickle names it.
            ours = [vars(base) for base in thing.__mro__ if base.__module__.startswith("cpmgee")]
            for name in (name for members in ours for name in members):
                built = (
                    name == "__init__" and thing.__name__ not in RETURNED and "." not in path[7:]
                )
                if built or not name.startswith("_"):
                    things[f"{path}.{name}"] = getattr(thing, name)
    return {path: arguments(things[path]) for path in sorted(things)}


def test_released_names_keep_their_arguments_order_and_defaults():
    for path, released in reference("released").items():
        now = arguments(pkgutil.resolve_name(path))
        if released is not None:
            released = [CORRECTED.get(one, one) for one in released]
            assert [one for one in now if one in released] == released, path
            assert all("=" in one or "*" in one for one in now if one not in released), path
            positional = inspect.signature(pkgutil.resolve_name(path)).parameters.values()
            count = sum(one.kind == one.POSITIONAL_OR_KEYWORD for one in positional)
            assert now[: min(count, len(released))] == released[:count], path


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy's own old paths.
@pytest.mark.parametrize("path", sorted(REFERENCE.glob("pickles/*.pickle")), ids=lambda p: p.stem)
def test_released_pickles_open_and_work(path):
    old = {name: pickle.loads(one) for name, one in pickle.loads(path.read_bytes()).items()}
    now = results()
    assert old.pop("functions") == now["functions"]()
    for name, one in old.items():
        assert isinstance(now[name](), type(one)) or name == "margeff summary"
        for method in ("as_text", "as_html", "as_latex", "summary", "summary_frame"):
            if hasattr(one, method) and name != "terms":
                assert len(str(getattr(one, method)())) > 10
    assert_allclose(old["table"], now["table"](), rtol=1e-5)
    assert "pvalue" in old["terms"].as_text()
    assert [axis.get_title("left") for axis in old["proportional odds"].plot().axes][-1] == "x"
    if "model" in old:
        assert_allclose(old["model"].fit().params, old["pooled"].params, rtol=1e-6)
        assert_allclose(old["margeff"].conf_int(), now["margeff"]().conf_int(), rtol=1e-5)


def test_the_version_is_past_the_last_release_and_is_the_one_cited():
    assert cpmgee.__version__ != "0.1.0"
    assert f"\nversion: {cpmgee.__version__}\n" in (ROOT / "CITATION.cff").read_text()


if __name__ == "__main__":
    every = sorted((reference("released") | interface()).items())
    lines = (f"{json.dumps(path)}: {json.dumps(value)}" for path, value in every)
    (REFERENCE / "released.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
