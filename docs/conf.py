"""Sphinx settings. Neither the build nor the pages use the network."""

import os
from typing import Any

from docutils.nodes import Element, Node
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.nodes import make_refnode

import cpmgee

# The notebooks' kernels would inherit it in place of their own backend, and show no figures.
os.environ.pop("MPLBACKEND", None)

project = "cpmgee"
author = copyright = "The cpmgee developers"
release = cpmgee.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinxcontrib.katex",
]
exclude_patterns = [".ipynb_checkpoints"]
default_role = "py:obj"
# Curled quotes would spoil the option values in docstrings.
smartquotes = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 120
nb_merge_streams = True

autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

# KaTeX's own style sheet and fonts live on a CDN. MathML needs neither.
katex_options = 'output: "mathml",'
katex_css_path = "manual.css"

html_theme = "furo"
html_title = f"cpmgee {release}"
html_static_path = ["_static"]


def _link_short_name(app: Sphinx, env: BuildEnvironment, node: Element, text: Node) -> Any:
    """Link a name such as ``Marginal.pairwise`` from a docstring of another module."""
    own = node["reftarget"]
    if node["refdomain"] != "py" or not own[:1].isupper():
        return None
    # The methods that the two kinds of result share are documented once.
    for wanted in (own, own.replace("CPMMResults.", "CPMGEEResults.")):
        for name, _, _, page, anchor, _ in env.get_domain("py").get_objects():
            if name.endswith(f".{wanted}"):
                return make_refnode(app.builder, node["refdoc"], page, anchor, text)
    return None


def setup(app: Sphinx) -> None:
    """Add that to Sphinx's own search."""
    app.connect("missing-reference", _link_short_name)
