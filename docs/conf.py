"""Sphinx settings. ``make docs`` builds the manual and treats warnings as errors."""

import importlib.metadata
import re

from sphinx.util.inspect import TypeAliasForwardRef

project = "kwant_boundaries"
author = copyright = "the kwant_boundaries authors"
release = importlib.metadata.version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1100px", "fixed_sidebar": True}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_type_aliases = {
    name: name
    for name in (
        "ArrayLike",
        "Block",
        "Device",
        "Energy",
        "KwantSystem",
        "KwantValue",
        "Momentum",
        "Operator",
        "Params",
        "Sites",
    )
}
# Within a union, Sphinx writes an alias by its repr, which would name this class.
TypeAliasForwardRef.__repr__ = lambda self: self.name
napoleon_google_docstring = False
napoleon_use_ivar = True


def escape_moduli(app, what, name, obj, options, lines):
    """Keep a modulus such as |r| in prose from being read as a substitution."""
    pattern = re.compile(r"(``.*?``|`.*?`)|\|(?=[^\s|`]+\|)")
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = pattern.sub(lambda match: match[1] or r"\|", line)


def setup(app):
    app.connect("autodoc-process-docstring", escape_moduli)
