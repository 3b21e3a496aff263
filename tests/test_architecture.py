"""Imports run one way, and every public name is documented."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import kwant_boundaries as kb

ROOT = Path(kb.__file__).parent
ORDER = [
    "_startup", "_checks", "_interference", "systems", "lattices", "models", "exact",
    "devices", "sweeps", "spectra", "transport", "topology", "dynamics", "plotting",
    "__init__", "__main__",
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
