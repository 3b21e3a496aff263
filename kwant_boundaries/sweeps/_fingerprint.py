"""Recognize a user's function, and any other object, in another process.

A checkpoint must not mix the results of two studies. So it stores digests of the
source of the swept function and of every value that this refers to. They form a hash
tree: the digest of an object is the hash of the digests of its parts. Unlike a pickle,
it does not depend on addresses, on the order of a set or on the seed of Python's hash.

The user's own code is read. Installed software counts by its name alone, so that
an upgrade does not end a study. Its objects, ours too, count by what they pickle, less
what they have only cached: cached properties, and attributes with "cache" in the name.

Checkpoints hold these digests, so the way in which they are made must not change.
"""

import ast
import copyreg
import functools
import hashlib
import importlib.util
import inspect
import linecache
import os
import random
import re
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import kwant
import numpy as np
import scipy.sparse
from kwant import builder

from ..results import encode_plain
from ..systems import FIELD_NOTES, contents

GENERATORS = np.random.Generator, np.random.RandomState, random.Random
# These count as installed even if they are imported from a checkout.
_LIBRARIES = "kwant", "kwant_boundaries", "tinyarray", "numpy", "scipy"
_STDLIB = sysconfig.get_path("stdlib") + os.sep
# The statements that end a point without a result.
_STOPS = r"raise\b|(sys\.|os\._)?exit\(|os\.(kill|abort)|signal\.raise_signal"
# A dict of up to so many names holds settings. A larger one is a table of data.
_MAX_SETTINGS = 99


class Description(NamedTuple):
    """The digests of a function.

    ``release_dependent`` names those that involve an object of this package, such as
    a `Model`. Its private attributes may be others in another release.
    """

    digests: dict[str, str]
    release_dependent: set[str]


def describe_function(func: object) -> Description:
    """Return digests of the user's code behind ``func``, and of its values by name.

    Names that only decide whether to raise are left out, unless errors are caught.
    """
    walk = _Walk(by_name=True)
    digests = {"structure": walk.hexdigest(func)}
    # A module may be handed around, so any of the code may name its members. Those
    # that are functions bring more code, until nothing new turns up.
    done: set[tuple[int, str]] = set()
    while members := {
        (number, name): value
        for number, module in enumerate(walk.modules)
        for name, value in vars(module).copy().items()
        if name in walk.words and (number, name) not in done
    }:
        for (_, name), value in sorted(members.items()):
            walk.named({name: value})
        done |= members.keys()

    # Inner functions are part of the outer ones, whether or not they were made yet.
    inner = {constant for code in walk.code for constant in code.co_consts}
    codes = [code for code in walk.code if code not in inner]
    bodies = {code: _statements(code, code.co_filename).body for code in codes}
    tree = ast.Module([node for body in bodies.values() for node in body], [])
    sourceless = [code for code in codes if not bodies[code]]
    their_words = [names_and_constants(code) for code in sourceless]
    guards = _guard_names(tree) - walk.parameters.union(*their_words)
    for name in sorted(walk.values.keys() - guards):
        digests[f"value of {name}"] = walk.hexdigest(walk.values[name])
    dependent = set()
    if walk.own_objects:
        plain = walk.values.keys() - walk.names_with_own_objects
        dependent = digests.keys() - {f"value of {name}" for name in plain}

    # The methods that a dataclass makes have no source, and differ between versions.
    opaque = [code for code in sourceless if not code.co_name.startswith("__")]
    digests["source"] = fingerprint([ast.unparse(tree), *their_words])
    digests["compiled code"] = fingerprint(codes)
    digests["code without source"] = fingerprint(opaque)
    return Description(digests, dependent)


def values_in_version_1(func: object) -> dict[str, str]:
    """Return the digests of the plain values of `func`, as version 1 named them."""
    values: dict[str, object] = {}
    if type(func) is functools.partial:
        given = [*enumerate(func.args), *func.keywords.items()]
        values, func = {f"argument {name}": value for name, value in given}, func.func
    if isinstance(func, FunctionType):
        for name, value in _variables(func).items():
            values[f"variable {name}"] = values[f"default {name}"] = value
    digests = {}
    for name, value in values.items():
        with suppress(TypeError, RecursionError):
            encode_plain(value)
            digests[name] = fingerprint(value)
    return digests


def fingerprint(thing: object) -> str:
    """Return one digest of everything in `thing`."""
    return _Walk(by_name=False).hexdigest(thing)


def has_own_objects(thing: object) -> bool:
    """Tell whether the `fingerprint` of ``thing`` involves objects of this package."""
    walk = _Walk(by_name=False)
    walk.hexdigest(thing)
    return walk.own_objects > 0


@functools.cache
def release() -> str:
    """Return a digest of this package's source, which names a release or a commit."""
    digest = hashlib.blake2b(digest_size=6)
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class _Walk:
    """One pass over an object and all that it refers to.

    With ``by_name``, the user's variables, attributes and keys go to ``values``, and
    not into the digest of what holds them. A message can then say which has changed.

    On its way it collects the user's ``code`` and ``modules``, the ``words`` in that
    code, and the ``parameters`` of installed functions.
    """

    def __init__(self, by_name: bool) -> None:
        self.by_name = by_name
        self.seen: dict[int, tuple[object, bytes]] = {}
        self.values: dict[str, list[bytes]] = defaultdict(list)
        self.code: dict[CodeType, None] = {}
        self.modules: list[ModuleType] = []
        self.words: set[object] = set()
        self.parameters: set[str] = set()
        # How often an object of this package was met, within how many we are now, and
        # the ids and the names of all that hold one or are held by one.
        self.own_objects = self.own_depth = 0
        self.ids_with_own_objects: set[int] = set()
        self.names_with_own_objects: set[str] = set()

    def hexdigest(self, thing: object) -> str:
        try:
            return self.digest(thing).hex()
        except RecursionError:
            raise TypeError(
                "The function or a point is nested too deeply to be recognized by a "
                "checkpoint. Give the function a checkpoint_identity() method."
            ) from None

    def digest(self, thing: object) -> bytes:
        key, met_before = id(thing), self.own_objects
        if key not in self.seen:
            # Holding on to the object keeps its id from being used again.
            self.seen[key] = thing, b"cycle"
            is_own = _is_own(thing)
            self.own_objects += is_own
            self.own_depth += is_own
            digest = hashlib.blake2b(digest_size=16)
            for chunk in self._chunks(thing):
                digest.update(b"%d:" % len(chunk))
                digest.update(chunk)
            self.own_depth -= is_own
            self.seen[key] = thing, digest.digest()
            if self.own_objects > met_before:
                self.ids_with_own_objects.add(key)
        elif key in self.ids_with_own_objects:
            self.own_objects += 1
        return self.seen[key][1]

    def named(self, values: Mapping[str, object]) -> object:
        """Take note of values that have names, and return what stands for them."""
        if not self.by_name:
            return dict(values)
        for name in sorted(values):
            digest = self.digest(values[name])
            self.values[name].append(digest)
            if self.own_depth or id(values[name]) in self.ids_with_own_objects:
                self.names_with_own_objects.add(name)
        # The values are compared by name, apart from the digest of what holds them. Two
        # holders may have the same names, so return a count that tells them apart.
        return len(self.values[min(values)]) if values else 1

    def _chunks(self, thing: Any) -> Iterator[bytes]:
        """Yield the bytes that the digest of ``thing`` is made of."""
        kind = type(thing)
        if kind in (np.float64, np.complex128, np.int64, np.bool_, np.str_):
            yield from self._chunks(thing.item())
        elif thing is None or kind in (bool, float, complex, str, int):
            yield (hex if kind is int else ascii)(thing).encode()
        elif kind is bytes:
            yield from (b"bytes", thing)
        elif kind in (tuple, list):
            yield from (kind.__name__.encode(), *map(self.digest, thing))
        elif kind in (set, frozenset):
            yield from (b"set", *sorted(map(self.digest, thing)))
        elif kind in (dict, MappingProxyType):
            is_settings = len(thing) <= _MAX_SETTINGS and {*map(type, thing)} <= {str}
            if self.by_name and is_settings:
                thing = {None: self.named(thing)}
            yield b"dict"
            yield from sorted(self.digest(k) + self.digest(v) for k, v in thing.items())
        elif kind is np.ndarray and not thing.dtype.hasobject:
            yield from (f"{thing.dtype.descr}{thing.shape}".encode(), thing.tobytes())
        else:
            try:
                content = self._content(thing)
            except Exception:  # What cannot be pickled counts by its type.
                content = kind
            yield from (b"object", self.digest(content))

    def _content(self, thing: Any) -> object:
        """Return simpler objects that together define `thing`."""
        match thing:
            case CodeType():  # As opaque bytes.
                return thing.co_code, thing.co_names, _constants(thing)
            case FunctionType():
                return self._function(thing)
            case functools.partial():
                names = [*_signature(thing.func), *map(str, range(len(thing.args)))]
                given = dict(zip(names, thing.args, strict=False))
                return thing.func, self.named(given | thing.keywords)
            case MethodType():
                return thing.__func__, thing.__self__
            case ModuleType():
                if not is_library(vars(thing)):
                    self.modules.append(thing)
                return "module", thing.__name__
            case type() if _is_library_class(thing):
                return _public_name(thing)
            case type():
                # What Python, abc and enum keep in a class is none of the user's.
                members = {
                    name: member
                    for name, member in vars(thing).items()
                    if callable(member)
                    or not name.startswith(("__", "_abc_", "_value2"))
                }
                return thing.__name__, thing.__bases__, self.named(members)
            case property():
                return thing.fget, thing.fset
            case functools.cached_property():
                return thing.func
            case staticmethod() | classmethod() | functools._lru_cache_wrapper():
                return thing.__wrapped__
            case np.lib.npyio.NpzFile():
                return dict(thing)
            case builder.SiteFamily():  # Its hash differs between processes.
                return thing.canonical_repr
            case kwant.TranslationalSymmetry():
                return np.array(thing.periods)
            case kwant.Builder() | builder.FiniteSystem() | builder.InfiniteSystem():
                terms, rest = contents(thing)
                return b"".join(where + self.digest(v) for where, v in terms), rest
        if self.by_name and isinstance(thing, GENERATORS):
            return type(thing)  # A random function may go on from any state.
        if scipy.sparse.issparse(thing):
            (matrix := thing.tocoo(copy=True)).sum_duplicates()
            return type(thing), matrix.shape, matrix.row, matrix.col, matrix.data
        return self._instance(thing)

    def _function(self, func: FunctionType) -> object:
        """Return the code and the values of a function, or an installed one's name."""
        code = func.__code__
        # Code that is made at run time, as by sympy.lambdify, has no file.
        generated = code.co_filename[:1] == "<" and "<frozen" not in code.co_filename
        if is_library(func.__globals__) and not generated:
            # A wrapper from a library may hold the user's function, or values.
            held = [v for n, v in _closure(func).items() if "cache" not in n]
            defaults = "<locals>" in code.co_qualname and func.__defaults__
            return _public_name(func), self._parameters(func), held, defaults
        self.code[code] = None
        self.words |= (found := names_and_constants(code))
        names = code.co_varnames[: code.co_argcount]
        values = self.named(_variables(func) | vars(func))
        return names, found if self.by_name else code, values

    def _parameters(self, func: Callable[..., object]) -> list[str]:
        """Note the names that a library may look up in ``params``."""
        self.parameters.update(names := _signature(func))
        return names

    def _instance(self, thing: Any) -> object:
        """Return what pickle would store, less caches and the notes of a field."""
        kind = type(thing)
        reducer = copyreg.dispatch_table.get(kind)
        recipe: Any = reducer(thing) if reducer else thing.__reduce_ex__(4)
        if isinstance(recipe, str):
            return kind, recipe, getattr(thing, "__wrapped__", None)
        _, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        if type(state) is dict:
            lazy, library = functools.cached_property, _is_library_class(kind)
            state = {
                name: value
                for name, value in state.items()
                if not isinstance(getattr(kind, name, None), lazy)
                and not (library and ("cache" in name or name == "__name__"))
                and not (isinstance(thing, builder.Symmetry) and name in FIELD_NOTES)
            }
            if kind.__module__.startswith("kwant_boundaries"):  # Its names may change.
                state = [*state.values()], self._parameters(thing)
            elif library:
                state = sorted(state.items())
        return kind, arguments, state or None, list(items or ()), list(pairs or ())


def _is_own(thing: object) -> bool:
    """Tell whether this is a function or a class of the package, or an instance."""
    named = (
        thing
        if type(thing) is FunctionType or type in type(thing).__mro__
        else type(thing)
    )
    return str(named.__module__).startswith("kwant_boundaries")


def _signature(func: Callable[..., object]) -> list[str]:
    with suppress(TypeError, ValueError):
        return list(inspect.signature(func).parameters)
    return []


def _is_library_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return module is not None and is_library(vars(module))


def _public_name(thing: type | FunctionType) -> str:
    """Name an installed function or class, whichever module of its package has it."""
    package = str(thing.__module__).partition(".")[0]
    if package == "kwant_boundaries":
        modules = [m for n, m in list(sys.modules.items()) if n.startswith(package)]
        if not any(thing.__qualname__ in getattr(m, "__all__", ()) for m in modules):
            return package
    return f"{package}:{thing.__qualname__}"


# The user's source


def is_library(namespace: Mapping[str, Any]) -> bool:
    """Tell whether these are the globals of a module of installed software."""
    package = str(namespace.get("__name__")).partition(".")[0]
    path = namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None)
    if package in ("__main__", "__mp_main__", *_LIBRARIES):
        return package in _LIBRARIES
    if path is None:
        return package in sys.stdlib_module_names
    return path.startswith(_STDLIB) or bool(re.search(r"(site|dist)-packages", path))


@functools.lru_cache(maxsize=1024)
def _statements(code: CodeType, path: str) -> ast.Module:
    """Return the statements of a function, or none if its source cannot be found.

    Lambdas that share a line come together.
    """
    linecache.checkcache(path)
    found = _functions("".join(linecache.getlines(path)))
    return ast.Module(found.get((code.co_name, code.co_firstlineno), []), [])


@functools.lru_cache(maxsize=16)
def _functions(text: str) -> dict[tuple[str, int], list[ast.stmt]]:
    """Return the bodies of the functions in a file, by their name and first line."""
    found: dict[tuple[str, int], list[ast.stmt]] = {}
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Lambda):
                found.setdefault(("<lambda>", node.lineno), []).append(
                    ast.Expr(node.body)
                )
            elif isinstance(node, ast.FunctionDef):
                if ast.get_docstring(node) is not None:
                    del node.body[0]
                line = min((d.lineno for d in node.decorator_list), default=node.lineno)
                found[node.name, line] = node.body
    return found


def _constants(code: CodeType) -> tuple[object, ...]:
    """Return the constants of `code`, less its docstring."""
    # The first constant of a def is its docstring, or None. A lambda has no such place.
    first, is_def = next(iter(code.co_consts), None), code.co_name[0] != "<"
    if is_def and isinstance(first, str | None):
        return code.co_consts[1:]
    return code.co_consts


def names_and_constants(code: CodeType) -> set[Any]:
    """Return the names and the constants in `code`, and in the code inside it."""
    found: set[object] = {*code.co_names}
    for constant in _constants(code):
        found |= (
            names_and_constants(constant)
            if isinstance(constant, CodeType)
            else {constant}
        )
    return found - {None}


def _closure(func: FunctionType) -> dict[str, object]:
    """Return the values that `func` has from the functions around it."""
    values, cells = {}, func.__closure__ or ()
    for name, cell in zip(func.__code__.co_freevars, cells, strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            values[name] = cell.cell_contents
    return values


def _variables(func: FunctionType) -> dict[str, object]:
    """Return the closure, the defaults, and the globals and modules that are named."""
    code, words = func.__code__, names_and_constants(func.__code__)
    nodes = list(ast.walk(tree := _statements(code, code.co_filename)))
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
    return values | _closure(func) | (func.__kwdefaults__ or {})


def _imports(node: ast.AST) -> list[str]:
    """Return the names of the modules that a statement may import."""
    if isinstance(node, ast.ImportFrom) and node.module and not node.level:
        return [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
    return [each.name for each in node.names] if isinstance(node, ast.Import) else []


def _guard_names(tree: ast.Module) -> set[str]:
    """Return the names and keys that only decide whether to raise or to exit.

    They cannot change a result, so a flag that made a sweep fail may be cleared.
    """
    # If errors are caught, raising one is just another way to choose the result.
    # A phase diagram catches those that say that there is no gap or no convergence.
    caught = r"\b(except|suppress|StopIteration|ClosedGapError|ConvergenceError)\b"
    if re.search(caught, ast.unparse(tree)):
        return set()
    return {*_words(tree, guards=True)} - {*_words(tree, guards=False)}


def _words(node: ast.AST, guards: bool) -> Iterator[str]:
    """Yield the names and strings in a tree, with or without those in ``guards``."""
    yield from (value for _, value in ast.iter_fields(node) if isinstance(value, str))
    skip = not guards and _is_guard(node)
    for child in getattr(node, "orelse", []) if skip else ast.iter_child_nodes(node):
        yield from _words(child, guards)


def _is_guard(node: ast.AST) -> bool:
    """Tell whether a statement raises or exits, or is an ``if`` that only does so."""
    if not isinstance(node, ast.If | ast.Assert | ast.Raise):
        return False
    if any(isinstance(part, ast.NamedExpr) for part in ast.walk(node)):
        return False  # What it assigns with := may go into the result.
    if not isinstance(node, ast.If):
        return True
    text = ast.unparse(ast.Module(node.body, []))
    stops = re.match(_STOPS, text.splitlines()[-1])
    return bool(stops) and not re.search(r"\b(return|break|continue)\b", text)
