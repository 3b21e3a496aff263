"""Digests of functions and other objects, the same in every process."""

import ast
import copyreg
import functools
import hashlib
import inspect
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import kwant
import numpy as np
import scipy.sparse
from kwant import builder

from ..systems import contents
from ._codec import encode
from ._pickling import GENERATORS
from ._source import (
    closure,
    constants,
    guard_words,
    is_library,
    outline,
    syntax,
    variables,
)


def describe_function(func: object) -> dict[str, str]:
    """Return digests of the user's code behind `func`, and of its values by name.

    Names that only decide whether to raise are left out, unless errors are caught.
    """
    walk = _Walk(by_name=True)
    identity = {"structure": walk.hexdigest(func)}
    # A module may be handed around, so any of the code may name its members.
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
    bodies = {code: syntax(code, code.co_filename).body for code in codes}
    tree = ast.Module([node for body in bodies.values() for node in body], [])
    unread = [code for code in codes if not bodies[code]]
    guards = guard_words(tree) - walk.parameters.union(*map(outline, unread))
    for name in sorted(walk.values.keys() - guards):
        identity[f"value of {name}"] = walk.hexdigest(walk.values[name])
    # The methods that a dataclass makes have no source, and differ between versions.
    opaque = [code for code in unread if code.co_name[:2] != "__"]
    return identity | {
        "source": fingerprint([ast.unparse(tree), *map(outline, unread)]),
        "compiled code": fingerprint(codes),
        "code without source": fingerprint(opaque),
    }


def values_in_version_1(func: object) -> dict[str, str]:
    """Return the digests of the plain values of `func`, as version 1 named them."""
    values: dict[str, object] = {}
    if type(func) is functools.partial:
        given = [*enumerate(func.args), *func.keywords.items()]
        values, func = {f"argument {name}": value for name, value in given}, func.func
    if isinstance(func, FunctionType):
        for name, value in variables(func).items():
            values[f"variable {name}"] = values[f"default {name}"] = value
    digests = {}
    for name, value in values.items():
        with suppress(TypeError, RecursionError):
            encode(value)
            digests[name] = fingerprint(value)
    return digests


def fingerprint(thing: object) -> str:
    """Return one digest of everything in `thing`."""
    return _Walk(by_name=False).hexdigest(thing)


class _Walk:
    """One pass over an object and all that it refers to.

    With `by_name`, the user's variables, attributes and keys go to ``values``, and
    not into the digest of what holds them.
    """

    def __init__(self, by_name: bool) -> None:
        self.by_name = by_name
        self.seen: dict[int, tuple[object, bytes]] = {}
        self.values: dict[str, list[bytes]] = defaultdict(list)
        self.code: dict[CodeType, None] = {}
        self.modules: list[ModuleType] = []
        self.words: set[object] = set()
        self.parameters: set[str] = set()

    def hexdigest(self, thing: object) -> str:
        try:
            return self.digest(thing).hex()
        except RecursionError:
            raise TypeError(
                "The function or a point is nested too deeply to be recognized by a "
                "checkpoint. Give the function a checkpoint_identity() method."
            ) from None

    def digest(self, thing: object) -> bytes:
        key = id(thing)
        if key not in self.seen:
            # Holding on to the object keeps its id from being used again.
            self.seen[key] = thing, b"cycle"
            digest = hashlib.blake2b(digest_size=16)
            for chunk in self._chunks(thing):
                digest.update(b"%d:" % len(chunk))
                digest.update(chunk)
            self.seen[key] = thing, digest.digest()
        return self.seen[key][1]

    def named(self, values: Mapping[str, object]) -> object:
        """Take note of values that have names, and return what stands for them."""
        if not self.by_name:
            return dict(values)
        for name in sorted(values):
            digest = self.digest(values[name])
            self.values[name].append(digest)
        return len(self.values[min(values)]) if values else 1  # Which of its like.

    def _chunks(self, thing: Any) -> Iterator[bytes]:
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
            if self.by_name and len(thing) < 100 and {*map(type, thing)} <= {str}:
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
                return thing.co_code, thing.co_names, constants(thing)
            case FunctionType():
                return self._function(thing)
            case functools.partial():
                names = [*_signature(thing.func), *map(str, range(len(thing.args)))]
                given = dict(zip(names, thing.args, strict=False))
                return thing.func, self.named(given | thing.keywords)
            case MethodType():
                return thing.__func__, thing.__self__
            case ModuleType():
                self.modules += [thing] * (not is_library(vars(thing)))
                return "module", thing.__name__
            case type() if _is_library_class(thing):
                return _public_name(thing)
            case type():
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
        code = func.__code__
        # Code that is made at run time, as by sympy.lambdify, has no file.
        generated = code.co_filename[:1] == "<" and "<frozen" not in code.co_filename
        if is_library(func.__globals__) and not generated:
            held = [v for n, v in closure(func).items() if "cache" not in n]
            defaults = "<locals>" in code.co_qualname and func.__defaults__
            return _public_name(func), self._parameters(func), held, defaults
        self.code[code] = None
        self.words |= (found := outline(code))
        names = code.co_varnames[: code.co_argcount]
        values = self.named(variables(func) | vars(func))
        return names, found if self.by_name else code, values

    def _parameters(self, func: Callable[..., object]) -> list[str]:
        """Note the names that a library may look up in ``params``."""
        self.parameters.update(names := _signature(func))
        return names

    def _instance(self, thing: Any) -> object:
        """Return what pickle would store."""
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
            }
            if kind.__module__.startswith("kwant_boundaries"):  # Its names may change.
                state = [*state.values()], self._parameters(thing)
            elif library:
                state = sorted(state.items())
        return kind, arguments, state or None, list(items or ()), list(pairs or ())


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
