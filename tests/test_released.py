"""Every released name, argument and import path still works.

At a release, ``python -m tests.test_released`` records the interface.
"""

import inspect
import json
import pkgutil
import re

import cpmgee
from tests.helpers import REFERENCE, ROOT, reference

#: Classes that the package makes and users do not, so their constructors are internal.
RETURNED = ("CPMGEEResults", "DropoutWeights", "PredictionResults", "ProportionalOddsTest")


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
    paths |= {"cpmgee.storage.archive.from_bytes", "cpmgee.results.rendering.FitSummary"}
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
            assert [one for one in now if one in released] == released, path
            assert all("=" in one or "*" in one for one in now if one not in released), path
            positional = inspect.signature(pkgutil.resolve_name(path)).parameters.values()
            count = sum(one.kind == one.POSITIONAL_OR_KEYWORD for one in positional)
            assert now[: min(count, len(released))] == released[:count], path


def test_the_version_is_past_the_last_release_and_is_the_one_cited():
    assert tuple(map(int, cpmgee.__version__.split("."))) > (0, 1, 0)
    assert f"\nversion: {cpmgee.__version__}\n" in (ROOT / "CITATION.cff").read_text()


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(value)}" for path, value in interface().items())
    (REFERENCE / "released.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
