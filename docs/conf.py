"""Builds the manual: `sphinx-build docs docs/_build`."""

project = "rocotorch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_custom_sections = ["Shape"]
napoleon_use_ivar = True
