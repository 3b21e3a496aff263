"""Digests of functions and other objects, the same in every process."""

import copyreg
import functools
import hashlib
import inspect
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from ._bytecode import listing, usage
from ._libraries import is_library_class, is_library_function, is_library_module
from ._systems import kwant_content

_CONTAINERS = (list, set, dict, deque, Counter)


def describe_function(func: Callable[[Any], Any]) -> dict[str, Any]:
    """Return digests of the code of `func`, and of each value that it refers to.

    State that provably cannot reach the result is left out: a list that is only
    appended to, or a flag that only decides whether to raise.
    """
    walk = _Walk()
    description = walk.describe(func)
    # What was left out is known to be harmless only once all the code has been seen.
    if walk.catches or walk.reflects or walk.skipped & walk.read:
        kept = None if walk.reflects else walk.read
        description = _Walk(guards_matter=walk.catches, kept=kept).describe(func)
    return description


def fingerprint(thing: Any) -> str:
    """Return a digest of everything in `thing`."""
    return _Walk(guards_matter=True, kept=None).hexdigest(thing)


class _Walk:
    """One pass over an object and all that it refers to.

    `kept` names the attributes that may not be left out, and None stands for all.
    """

    def __init__(
        self,
        guards_matter: bool = False,
        kept: set[str] | frozenset[str] | None = frozenset(),
    ) -> None:
        self.guards_matter, self.kept = guards_matter, kept
        self.seen: dict[int, tuple[Any, bytes]] = {}
        self.skipped: set[str] = set()
        self.read: set[str] = set()
        self.catches = self.reflects = False

    def describe(self, func: Any) -> dict[str, Any]:
        """Digest the parts of `func` one by one, so that a refusal can name them."""
        parts: dict[str, Any] = {}
        if type(func) is functools.partial:
            arguments = self._arguments(func.func, func.args, func.keywords)
            parts |= {f"argument {name}": item for name, item in arguments.items()}
            func = func.func
        if isinstance(func, FunctionType):
            self.seen[id(func)] = func, b"the function itself"
            parts |= self._function(func)
        else:
            parts["callable"] = func
        digests = {name: self.hexdigest(part) for name, part in parts.items()}
        return {"python": "{}.{}".format(*sys.version_info), **digests}

    def hexdigest(self, thing: Any) -> str:
        try:
            return self.digest(thing).hex()
        except RecursionError:
            raise TypeError(
                "The function or a point is nested too deeply to be recognized by a "
                "checkpoint. Give the function a checkpoint_identity() method."
            ) from None

    def digest(self, thing: Any) -> bytes:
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

    def _chunks(self, thing: Any) -> Iterator[bytes]:
        kind = type(thing)
        if kind in (np.float64, np.complex128, np.int64, np.bool_, np.str_):
            yield from self._chunks(thing.item())
        elif thing is None or kind in (bool, float, complex, str):
            yield ascii(thing).encode()
        elif kind is int:
            yield hex(thing).encode()
        elif kind is bytes:
            yield from (b"bytes", thing)
        elif kind in (tuple, list):
            yield kind.__name__.encode()
            yield from map(self.digest, thing)
        elif kind in (set, frozenset):
            yield b"set"
            yield from sorted(map(self.digest, thing))
        elif kind in (dict, MappingProxyType):
            yield b"dict"
            yield from sorted(self.digest(k) + self.digest(v) for k, v in thing.items())
        elif kind is np.ndarray and not thing.dtype.hasobject:
            yield from (f"{thing.dtype.descr}{thing.shape}".encode(), thing.tobytes())
        else:
            yield from (b"object", self.digest(self._content(thing)))

    def _content(self, thing: Any) -> Any:
        """Return simpler objects that together define `thing`."""
        if isinstance(thing, CodeType):
            steps, handlers = listing(thing)
            count = thing.co_argcount + thing.co_kwonlyargcount
            variadic = thing.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
            return thing.co_varnames[:count], variadic, [*map(tuple, steps)], handlers
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, ModuleType):
            return "module", thing.__name__
        if isinstance(thing, type):
            return _class(thing)
        if isinstance(thing, property):
            return thing.fget, thing.fset
        if isinstance(thing, functools.cached_property):
            return thing.func
        if callable(thing) and hasattr(thing, "__wrapped__"):
            if isinstance(thing, staticmethod) or hasattr(thing, "cache_info"):
                return thing.__wrapped__
        elif isinstance(thing, classmethod):
            return thing.__func__
        if scipy.sparse.issparse(thing):
            matrix = thing.tocoo(copy=True)
            matrix.sum_duplicates()
            return type(thing), matrix.shape, matrix.row, matrix.col, matrix.data
        return kwant_content(thing, self.digest) or self._instance(thing)

    def _function(self, func: FunctionType) -> dict[str, Any]:
        code = func.__code__
        values = {}
        for name, cell in zip(code.co_freevars, func.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable has no value yet.
                values[name] = cell.cell_contents
        defaults = func.__defaults__, func.__kwdefaults__
        signature = vars(func).get("__signature__")

        if is_library_function(func):
            module = func.__globals__.get("__name__")
            name = f"{str(module).partition('.')[0]}:{code.co_qualname}"
            # Lambdas share their name, so their arguments must tell them apart.
            arguments = (
                code.co_varnames[: code.co_argcount] if "<lambda>" in name else None
            )
            return {
                "code": (name, list(signature.parameters) if signature else arguments),
                "values": {k: v for k, v in values.items() if "cache" not in k},
                "defaults": defaults if "<locals>" in name else None,
            }

        uses = usage(code)
        self.catches |= uses.catches
        self.reflects |= uses.reflects
        self.read |= {name for name, how in uses.attributes.items() if "read" in how}
        names = code.co_varnames[: code.co_argcount]
        given = dict(zip(names[::-1], (defaults[0] or ())[::-1], strict=False))
        given = self._arguments(func, (), given | (defaults[1] or {}))
        parts: dict[str, Any] = {"code": code}
        parts |= {f"default {name}": value for name, value in given.items()}
        for name, how in sorted(uses.variables.items()):
            if name in values or name in func.__globals__:
                value = values[name] if name in values else func.__globals__[name]
                if self._matters(value, how):
                    parts[f"variable {name}"] = _resolve(value, set(uses.attributes))
        attributes = {k: v for k, v in vars(func).items() if k != "__wrapped__"}
        if attributes := self._without_incidental(attributes, [func]):
            parts["attributes"] = attributes
        return parts

    def _arguments(
        self, func: Any, args: tuple[Any, ...], keywords: dict[str, Any]
    ) -> dict[str, Any]:
        """Name the arguments of `func`, and drop those that cannot reach its result."""
        given = {str(position): value for position, value in enumerate(args)}
        if not isinstance(func, FunctionType) or is_library_function(func):
            return given | keywords
        code = func.__code__
        names = dict(zip(given, code.co_varnames[: code.co_argcount], strict=False))
        uses = {} if self.kept is None else usage(code).locals
        named = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        names |= {key: key for key in keywords if key in named}
        return {
            key: value
            for key, value in (given | keywords).items()
            if self._matters(value, uses.get(names.get(key, ""), {"read"}))
        }

    def _matters(self, value: Any, uses: set[str]) -> bool:
        return (
            "read" in uses
            or ("guard" in uses and self.guards_matter)
            or ("collect" in uses and type(value) not in _CONTAINERS)
        )

    def _without_incidental(
        self, state: dict[str, Any], methods: list[FunctionType]
    ) -> dict[str, Any]:
        """Drop the attributes that `methods` use, but never for their result."""
        if self.kept is None:
            return state
        usages = [usage(method.__code__).attributes for method in methods]
        kept = {}
        for name, value in state.items():
            uses = {how for found in usages for how in found.get(name, ())}
            if not uses or name in self.kept or self._matters(value, uses):
                kept[name] = value
            else:
                self.skipped.add(name)
        return kept

    def _instance(self, thing: Any) -> Any:
        """Return what pickle would store, or only the type if it would refuse."""
        kind = type(thing)
        try:
            reducer = copyreg.dispatch_table.get(kind)
            recipe: Any = reducer(thing) if reducer else thing.__reduce_ex__(4)
        except Exception:
            return kind
        if isinstance(recipe, str):
            return kind, recipe, getattr(thing, "__wrapped__", None)
        maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]

        if type(state) is dict and all(isinstance(name, str) for name in state):
            library = is_library_class(kind)
            state = {
                name: value
                for name, value in state.items()
                if not isinstance(getattr(kind, name, None), functools.cached_property)
                and not (library and "cache" in name)
            }
            # A library's methods could read any attribute.
            if not any(map(is_library_class, kind.__mro__[:-1])):
                members = [m for base in kind.__mro__ for m in vars(base).values()]
                methods = [m for m in members if isinstance(m, FunctionType)]
                state = self._without_incidental(state, methods)
        # How a library rebuilds its objects may change with its version.
        if isinstance(maker, FunctionType | type):
            maker = None
        contents = list(items or ()), list(pairs or ())
        return kind, maker, arguments, state or None, contents


def _class(kind: type) -> Any:
    if is_library_class(kind):
        return str(kind.__module__).partition(".")[0], kind.__qualname__
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType)
        or not name.startswith(("__", "_abc_", "_value2member"))
    }
    return kind.__name__, kind.__bases__, members


def _resolve(value: Any, names: set[str], parents: tuple[Any, ...] = ()) -> Any:
    """Replace one of the user's own modules by those of its members in `names`."""
    if not isinstance(value, ModuleType) or value in parents:
        return value
    if is_library_module(value):
        return value
    return {
        name: _resolve(member, names, (*parents, value))
        for name, member in vars(value).items()
        if name in names
    }
