"""Imports run one way and through doors, and every public name is documented."""

import ast
import configparser
import graphlib
import importlib
import inspect
import re
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import kwant_boundaries as kb

ROOT = Path(kb.__file__).parent
ORDER = [
    "_startup", "_tolerances", "_checks", "_warnings", "_number_parser",
    "_kwant_internals", "_numerics", "_progress", "_types", "_interference", "systems",
    "geometry", "results", "lattices", "interfaces", "models", "exact", "devices",
    "sweeps", "spectra", "transport", "spectroscopy", "topology", "dynamics",
    "plotting", "_pickles", "__init__", "__main__",
]  # fmt: skip
FILES = sorted(ROOT.rglob("*.py"))


def part_of(path):
    return Path(path.relative_to(ROOT).parts[0]).stem


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    """Yield the dotted name of all that a file imports, starting within the package."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_run_one_way():
    for path in FILES:
        part = part_of(path)
        forbidden = set(ORDER[ORDER.index(part) + 1 :])
        if part != "plotting":
            forbidden |= {"matplotlib", "mpl_toolkits"}
        assert not forbidden & {name[0] for name in imports(path)}, path


def test_modules_of_a_package_import_each_other_in_no_circle():
    names = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in FILES
    }
    graph = {
        name: {".".join(each[:-1]) for each in imports(path)} & names.keys()
        for name, path in names.items()
    }
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a circle.


def test_packages_are_entered_through_their_doors():
    for path in FILES:
        for part, *inside in imports(path):
            if part in ORDER and part != part_of(path):
                assert len(inside) <= 1, (path, part, inside)
                assert not any(name.startswith("_") for name in inside), (path, inside)


def test_doors_pass_only_what_is_public_or_used():
    used = {
        tuple(name)
        for path in FILES
        for name in imports(path)
        if name[0] != part_of(path)
    }
    for door in ROOT.glob("*/__init__.py"):
        part = part_of(door)
        public = importlib.import_module(f"kwant_boundaries.{part}").__all__
        for *_, name in imports(door):
            assert name in public or name[0] == "_" or (part, name) in used, (
                part,
                name,
            )


def test_numerics_know_no_site_and_no_builder():
    for path in (ROOT / "_numerics").rglob("*.py"):
        from_kwant = [name for name in imports(path) if name[0] == "kwant"]
        assert all("mumps" in name for name in from_kwant), path


def test_private_methods_are_called_only_inside_their_class():
    private = {
        method.name
        for path in FILES
        for node in nodes(path)
        if isinstance(node, ast.ClassDef)
        for method in node.body
        if isinstance(method, ast.FunctionDef) and re.match("_[^_]", method.name)
    }
    for path in FILES:
        for node in nodes(path):
            if isinstance(node, ast.Attribute) and node.attr in private:
                owner = ast.unparse(node.value)
                assert owner in ("self", "cls", "super()"), (path, node.lineno)


@pytest.mark.parametrize("part", ["", *(p for p in ORDER if not p.startswith("_"))])
def test_public_names_have_docstrings(part):
    module = importlib.import_module(f"kwant_boundaries.{part}".rstrip("."))
    for name in module.__all__:
        assert inspect.getdoc(getattr(module, name)), name


def test_mypy_reads_no_dependency_that_is_not_pinned():
    project = Path(__file__).parents[2]
    mypy = tomllib.loads((project / "pyproject.toml").read_text())["tool"]["mypy"]
    skipped = {name.removesuffix(".*") for name in mypy["overrides"][0]["module"]}
    setup = configparser.ConfigParser()
    setup.read(project / "setup.cfg")
    pinned = {n.split("==")[0] for n in setup["options.extras_require"]["lint"].split()}
    used = {name[0] for path in FILES for name in imports(path)}
    foreign = used - sys.stdlib_module_names - {*ORDER, "mpl_toolkits"}
    assert foreign <= skipped | pinned


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in FILES
        for node in nodes(path)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
