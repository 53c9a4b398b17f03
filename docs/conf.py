"""Sphinx settings. The build needs no network; pytest runs the examples."""

import re

from sphinx.application import Sphinx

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

# Only these classes document their attributes one by one. The others describe theirs in the class's
# docstring, and automodapi would list each field of the dataclass again with no text.
_LISTS_ATTRIBUTES = ("BlendResult", "SeriesResult", "Flag")
_ATTRIBUTE_SECTION = re.compile(r" +\.\. rubric:: Attributes .*?(?= +\.\. rubric::|\Z)", re.DOTALL)


def _drop_bare_attributes(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname.startswith("api/") and not docname.endswith(_LISTS_ATTRIBUTES):
        source[0] = _ATTRIBUTE_SECTION.sub("", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _drop_bare_attributes)
