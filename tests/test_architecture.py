"""Imports run one way, and every public name is documented."""

import ast
import configparser
import importlib
import inspect
import sys
import tomllib
from pathlib import Path

import pytest

import kwant_boundaries as kb

ROOT = Path(kb.__file__).parent
ORDER = [
    "_startup", "_checks", "_typed", "_interference", "systems", "lattices", "models",
    "exact", "devices", "sweeps", "spectra", "transport", "topology", "dynamics",
    "plotting", "__init__", "__main__",
]  # fmt: skip


def imports(path):
    """Yield the dotted name of all that a file imports, starting within the package."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_run_one_way():
    for path in ROOT.rglob("*.py"):
        part = Path(path.relative_to(ROOT).parts[0]).stem
        forbidden = set(ORDER[ORDER.index(part) + 1 :])
        if part != "plotting":
            forbidden |= {"matplotlib", "mpl_toolkits"}
        assert not forbidden & {name[0] for name in imports(path)}, path


@pytest.mark.parametrize("part", ["", *(p for p in ORDER if not p.startswith("_"))])
def test_public_names_have_docstrings(part):
    module = importlib.import_module(f"kwant_boundaries.{part}".rstrip("."))
    for name in module.__all__:
        assert inspect.getdoc(getattr(module, name)), name


def test_mypy_reads_no_dependency_that_is_not_pinned():
    project = Path(__file__).parents[1]
    mypy = tomllib.loads((project / "pyproject.toml").read_text())["tool"]["mypy"]
    skipped = {name.removesuffix(".*") for name in mypy["overrides"][0]["module"]}
    setup = configparser.ConfigParser()
    setup.read(project / "setup.cfg")
    pinned = {n.split("==")[0] for n in setup["options.extras_require"]["lint"].split()}
    used = {name[0] for path in ROOT.rglob("*.py") for name in imports(path)}
    foreign = used - sys.stdlib_module_names - {*ORDER, "mpl_toolkits"}
    assert foreign <= skipped | pinned
