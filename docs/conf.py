"""Sphinx settings. The build needs no network; pytest runs the examples."""

from blendextract import __version__

project = "blendextract"
author = "The blendextract developers"
copyright = f"2026, {author}"
version = release = __version__

extensions = ["sphinx.ext.mathjax", "numpydoc", "sphinx_automodapi.automodapi"]
exclude_patterns = ["_build"]
default_role = "py:obj"

automodapi_toctreedirnm = "api"
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False  # automodapi lists them
automodapi_inheritance_diagram = False  # would need Graphviz

html_theme = "alabaster"
html_theme_options = {"description": "Separate spectra that overlap on a long slit"}
