"""The user's own code: its source, and the values that it refers to."""

import ast
import functools
import importlib.util
import linecache
import os
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

_OURS = "kwant", "kwant_boundaries", "tinyarray", "numpy", "scipy"
_STDLIB = sysconfig.get_path("stdlib") + os.sep
_STOPS = r"raise\b|(sys\.|os\._)?exit\(|os\.(kill|abort)|signal\.raise_signal"


def is_library(namespace: Mapping[str, Any]) -> bool:
    """Tell whether these are the globals of a module of installed software."""
    package = str(namespace.get("__name__")).partition(".")[0]
    path = namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None)
    if package in ("__main__", "__mp_main__", *_OURS):
        return package in _OURS
    if path is None:
        return package in sys.stdlib_module_names
    return path.startswith(_STDLIB) or bool(re.search(r"(site|dist)-packages", path))


@functools.lru_cache(maxsize=1024)
def syntax(code: CodeType, path: str) -> ast.Module:
    """Return the statements of a function, or none if its source cannot be found.

    Lambdas that share a line come together.
    """
    linecache.checkcache(path)
    found = _functions("".join(linecache.getlines(path)))
    return ast.Module(found.get((code.co_name, code.co_firstlineno), []), [])


@functools.lru_cache(maxsize=16)
def _functions(text: str) -> dict[tuple[str, int], list[ast.stmt]]:
    found: dict[tuple[str, int], list[ast.stmt]] = {}
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Lambda):
                found.setdefault(("<lambda>", node.lineno), []).append(
                    ast.Expr(node.body)
                )
            elif isinstance(node, ast.FunctionDef):
                del node.body[: ast.get_docstring(node) is not None]
                line = min((d.lineno for d in node.decorator_list), default=node.lineno)
                found[node.name, line] = node.body
    return found


def constants(code: CodeType) -> tuple[object, ...]:
    """Return the constants of `code`, less its docstring."""
    first, is_def = next(iter(code.co_consts), None), code.co_name[0] != "<"
    return code.co_consts[is_def and isinstance(first, str | None) :]


def outline(code: CodeType) -> set[Any]:
    """Return the names and the constants in `code`, and in the code inside it."""
    found: set[object] = {*code.co_names}
    for constant in constants(code):
        found |= outline(constant) if isinstance(constant, CodeType) else {constant}
    return found - {None}


def closure(func: FunctionType) -> dict[str, object]:
    """Return the values that `func` has from the functions around it."""
    values, cells = {}, func.__closure__ or ()
    for name, cell in zip(func.__code__.co_freevars, cells, strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            values[name] = cell.cell_contents
    return values


def variables(func: FunctionType) -> dict[str, object]:
    """Return those, the globals that it names, its own imports and its defaults."""
    code, words = func.__code__, outline(func.__code__)
    nodes = list(ast.walk(tree := syntax(code, code.co_filename)))
    if tree.body and not words & {"globals", "eval"}:
        # An attribute or a key may have the name of a global.
        words &= {node.id for node in nodes if isinstance(node, ast.Name)}
    values = {name: func.__globals__[name] for name in words & func.__globals__.keys()}
    for name in (name for node in nodes for name in _imports(node)):
        with suppress(Exception):  # It is no module, or not on this machine.
            spec: Any = importlib.util.find_spec(name.partition(".")[0])
            path = spec.origin if spec.has_location else None
            if not is_library({"__name__": name, "__file__": path}):
                values[name] = importlib.import_module(name)
    arguments = code.co_varnames[: code.co_argcount]
    values |= zip(arguments[::-1], (func.__defaults__ or ())[::-1], strict=False)
    return values | closure(func) | (func.__kwdefaults__ or {})


def _imports(node: ast.AST) -> list[str]:
    if isinstance(node, ast.ImportFrom) and node.module and not node.level:
        return [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
    return [each.name for each in node.names] if isinstance(node, ast.Import) else []


def guard_words(tree: ast.Module) -> set[str]:
    """Return the names and keys that only decide whether to raise or to exit.

    They cannot change a result, so a flag that made a sweep fail may be cleared.
    """
    if re.search(r"\b(except|suppress|StopIteration)\b", ast.unparse(tree)):
        return set()
    return {*_words(tree, guards=True)} - {*_words(tree, guards=False)}


def _words(node: ast.AST, guards: bool) -> Iterator[str]:
    yield from (value for _, value in ast.iter_fields(node) if isinstance(value, str))
    skip = not guards and _is_guard(node)
    for child in getattr(node, "orelse", []) if skip else ast.iter_child_nodes(node):
        yield from _words(child, guards)


def _is_guard(node: ast.AST) -> bool:
    if not isinstance(node, ast.If):
        return isinstance(node, ast.Assert | ast.Raise)
    text = ast.unparse(ast.Module(node.body, []))
    stops = re.match(_STOPS, text.splitlines()[-1])
    return bool(stops) and not re.search(r"\b(return|break|continue)\b", text)
