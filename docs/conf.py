"""Sphinx settings. Neither the build nor the pages use the network."""

import os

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
