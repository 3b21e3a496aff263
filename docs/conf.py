"""Sphinx settings. ``make docs`` builds the manual and treats warnings as errors."""

import importlib
import os
import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "tools"))
from check_docs import EXAMPLE  # noqa: E402

project = "kwant_boundaries"
author = copyright = "the kwant_boundaries authors"
release = importlib.import_module(project).__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The pages and the tutorials are executed, and show what they print and draw.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True
# Any other backend would keep the pictures out of the pages.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
os.environ["PYTHONSTARTUP"] = str(HERE / "_kernel.py")

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 80
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings say in words what each argument takes.
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # It would repeat a text for each name that shares it.
napoleon_use_rtype = False
# Some file systems cannot tell the page of `Bands` from that of `bands`.
autosummary_filename_map = {
    f"{module}.{name}": f"{module}.{name}-class"
    for module in re.findall(r"currentmodule:: (\S+)", (HERE / "api.md").read_text())
    for name in importlib.import_module(module).__all__
    if name[0].isupper()
}

NOTEBOOK = "---\nfile_format: mystnb\nkernelspec:\n  name: python3\n---\n"


def execute_examples(app, name, source):
    """Make a page a notebook, whose cells are its Python blocks and hidden checks.

    The pages stay plain Markdown in the repository, where they are read as well.
    """

    def cell(match):
        if match["shown"] is None:
            return f"```{{code-cell}}\n:tags: [remove-cell]\n{match['check']}```"
        return f"```{{code-cell}} python\n{match['shown']}```"

    if str(app.env.doc2path(name)).endswith(".md"):
        text, count = EXAMPLE.subn(cell, source[0])
        source[0] = NOTEBOOK + text if count else text


def copy_tutorials(app):
    """Bring the notebooks into the manual, since Sphinx reads one directory only."""
    target = HERE / "tutorials"
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    for notebook in HERE.parent.glob("tutorials/*.ipynb"):
        shutil.copy(notebook, target)


def follow_tutorials(app, name, source):
    """Turn links that hold in the repository into ones that hold among the copies."""
    source[0] = source[0].replace("](../docs/", "](../")
    source[0] = source[0].replace("](../tutorials/", "](tutorials/")


def escape_moduli(app, what, name, obj, options, lines):
    """Keep a modulus such as |r| in prose from being read as a substitution."""
    pattern = re.compile(r"(``.*?``|`.*?`)|\|(?=[^\s|`]+\|)")
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = pattern.sub(lambda match: match[1] or r"\|", line)


def hide_constructors_of_results(app, what, name, obj, options, signature, returns):
    """Users get results from functions, so the fields need not be listed twice."""
    if what == "class" and name.rpartition(".")[2] not in ("Model", "Linear"):
        return "", None
    return None


def link_whole_names_only(app, doctree):
    """Keep a word in a type, such as "sites", from linking to an attribute."""
    for node in doctree.findall(addnodes.pending_xref):
        node.attributes.pop("refspecific", None)


def link_by_short_name(app, env, node, text):
    """Link a name such as `Model.build` from any module, if it is unambiguous."""
    if node.get("refdomain") != "py":
        return None
    domain, target = env.get_domain("py"), node["reftarget"].removeprefix("kb.")
    full = re.compile(rf"{project}(\.[a-z]+)?\.{re.escape(target)}")
    if len(names := list(filter(full.fullmatch, domain.objects))) != 1:
        return None
    return domain.resolve_xref(
        env, node["refdoc"], app.builder, "obj", names[0], node, text
    )


def write_mathml(translator, node):
    """Typeset a formula as MathML, which browsers show without any network."""
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
    else:
        formula = convert(node.astext())
    # A browser spaces the bars of a modulus as operators, and "sin k" not at all.
    formula = re.sub(r"<mo[^>]*>(&#x0007C;)</mo>", r"<mtext>\1</mtext>", formula)
    spaced = r'<mo lspace="0.17em" rspace="0.17em">\1</mo>'
    formula = re.sub(r"<mi>(sin|cos|tan|exp|ln|log)</mi>", spaced, formula)
    translator.body.append(formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("builder-inited", copy_tutorials)
    app.connect("source-read", follow_tutorials)
    app.connect("source-read", execute_examples)
    app.connect("autodoc-process-docstring", escape_moduli)
    app.connect("autodoc-process-signature", hide_constructors_of_results)
    app.connect("doctree-read", link_whole_names_only)
    app.connect("missing-reference", link_by_short_name)
