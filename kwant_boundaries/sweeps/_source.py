"""The source of the user's functions, and the values that they refer to."""

import ast
import functools
import linecache
import re
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

_STOPS = r"raise\b|(sys\.|os\._)?exit\(|os\.(kill|abort)|signal\.raise_signal"


def syntax(code: CodeType) -> ast.Module | None:
    """Return the statements of a function, or None if its source cannot be found.

    Lambdas that share a line come together.
    """
    return _syntax(code, code.co_filename)


@functools.lru_cache(maxsize=1024)
def _syntax(code: CodeType, path: str) -> ast.Module | None:
    linecache.checkcache(path)
    found = _functions("".join(linecache.getlines(path)))
    body = found.get((code.co_name, code.co_firstlineno))
    return ast.Module(body, []) if body else None


@functools.lru_cache(maxsize=16)
def _functions(text: str) -> dict[tuple[str, int], list[Any]]:
    found: dict[tuple[str, int], list[Any]] = {}
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Lambda):
                found.setdefault(("<lambda>", node.lineno), []).append(node.body)
            elif isinstance(node, ast.FunctionDef):
                del node.body[: ast.get_docstring(node) is not None]
                line = min(
                    [node.lineno, *(each.lineno for each in node.decorator_list)]
                )
                found[node.name, line] = node.body
    return found


def constants(code: CodeType) -> tuple[Any, ...]:
    """Return the constants of `code`, less its docstring."""
    first, is_def = next(iter(code.co_consts), None), code.co_name[0] != "<"
    return code.co_consts[is_def and isinstance(first, str | None) :]


def outline(code: CodeType) -> set[Any]:
    """Return the names and the constants in `code`, and in the code inside it."""
    found: set[Any] = {*code.co_names}
    for constant in constants(code):
        found |= outline(constant) if isinstance(constant, CodeType) else {constant}
    return found - {None}


def closure(func: FunctionType) -> dict[str, Any]:
    """Return the values that `func` has from the functions around it."""
    values, cells = {}, func.__closure__ or ()
    for name, cell in zip(func.__code__.co_freevars, cells, strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            values[name] = cell.cell_contents
    return values


def variables(func: FunctionType) -> dict[str, Any]:
    """Return those, the globals that it names, and its defaults."""
    code = func.__code__
    names = outline(code) & func.__globals__.keys()
    if tree := syntax(code):  # An attribute may have the name of a global.
        names &= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    values = {name: func.__globals__[name] for name in names} | closure(func)
    arguments = code.co_varnames[: code.co_argcount]
    values |= zip(arguments[::-1], (func.__defaults__ or ())[::-1], strict=False)
    return values | (func.__kwdefaults__ or {})


def guard_words(trees: list[ast.Module]) -> set[str]:
    """Return the names and keys that only decide whether to raise or to exit.

    They cannot change a result, so a flag that made a sweep fail may be cleared.
    """
    whole = ast.Module([node for tree in trees for node in tree.body], [])
    if re.search(r"\b(except|suppress|StopIteration)\b", ast.unparse(whole)):
        return set()
    return {*_words(whole, guards=True)} - {*_words(whole, guards=False)}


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
