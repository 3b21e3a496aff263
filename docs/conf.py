"""Sphinx settings. ``make docs`` builds the manual and treats warnings as errors."""

import importlib.metadata
import os
import re
import shutil
from pathlib import Path

from sphinx.util.inspect import TypeAliasForwardRef

project = "kwant_boundaries"
author = copyright = "the kwant_boundaries authors"
release = importlib.metadata.version(project)

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1100px", "fixed_sidebar": True}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True
# Any other backend would keep the pictures out of the notebooks.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"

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
        "Over",
        "Params",
        "Sites",
        "Terminal",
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


def copy_tutorials(app):
    """Bring the notebooks into the manual, since Sphinx reads one directory only."""
    target = Path(app.srcdir, "tutorials")
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    for notebook in target.parents[1].glob("tutorials/*.ipynb"):
        shutil.copy(notebook, target)


def follow_tutorials(app, name, source):
    """Turn links that hold in the repository into ones that hold among the copies."""
    source[0] = source[0].replace("](../docs/", "](../")
    source[0] = source[0].replace("](../tutorials/", "](tutorials/")


def setup(app):
    app.connect("builder-inited", copy_tutorials)
    app.connect("source-read", follow_tutorials)
    app.connect("autodoc-process-docstring", escape_moduli)
