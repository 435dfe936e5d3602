"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import pymc_krylov

project = "pymc_krylov"
release = pymc_krylov.__version__
copyright = "the pymc_krylov developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"

myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
napoleon_use_rtype = False
