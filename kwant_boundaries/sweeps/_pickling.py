"""Pickle functions, points and results for another process.

A worker imports the user's modules, and then overwrites their members with the
caller's. Unlike cloudpickle's copy by value, that keeps one namespace for a module and
its functions, and leaves in place what cannot be pickled, such as a lock.
"""

import functools
import importlib
import io
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
from kwant.builder import SiteFamily

from ._source import is_library, outline

GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_ATTRIBUTES = "__defaults__", "__kwdefaults__", "__dict__", "__name__", "__qualname__"
# A module or a class, the names that lead to a value in it, and that value.
Member = tuple[object, tuple[str, ...], object]


class _Pickler(cloudpickle.Pickler):
    """Lets each site family compute its hash anew.

    A family stores the hash of a string, which differs between processes. With the
    sender's hash, a site would be found in no set or dict that the receiver made.
    """

    def reducer_override(self, thing: Any) -> object:
        kind = type(thing)
        if SiteFamily in kind.__mro__ and kind.__reduce__ is object.__reduce__:
            state = thing.__getstate__()
            if isinstance(state, dict):
                state = {name: item for name, item in state.items() if name != "hash"}
                return _family, (kind, thing.canonical_repr), state
        return super().reducer_override(thing)


class _Sender(_Pickler):
    """Sends the code of the user's modules, and notes them and random generators."""

    def __init__(self, modules: dict[str, ModuleType]) -> None:
        self.file, self.modules, self.generators = io.BytesIO(), modules, list[object]()
        super().__init__(self.file)

    def reducer_override(self, thing: Any) -> object:
        kind = type(thing)
        if kind in GENERATORS:
            self.generators.append(thing)
        elif kind is ModuleType and self._note(thing.__name__) == thing:
            return _module, (thing.__name__,)
        elif kind is FunctionType and not is_library(thing.__globals__):
            for word in outline(thing.__code__):  # It may import in its body.
                self._note(word)
            home = self._note(thing.__globals__.get("__name__"))
            if home and vars(home) is thing.__globals__:
                state = {name: getattr(thing, name) for name in _ATTRIBUTES}
                cells = thing.__closure__ or ()
                return (
                    _function,
                    (thing.__code__, home),
                    (state, cells),
                    None,
                    None,
                    _fill,
                )
        elif kind is functools._lru_cache_wrapper and self._note(thing.__module__):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        elif issubclass(kind, type) and (home := self._note(thing.__module__)):
            if id(vars(home).get(thing.__qualname__)) == id(thing):
                return _class, (home, thing.__qualname__, thing.__bases__)
        elif callable(thing):  # It may go by name.
            self._note(getattr(thing, "__module__", None))
        return super().reducer_override(thing)

    def _note(self, name: Any) -> ModuleType | None:
        # cloudpickle sends what it needs of the main module.
        module = None if name in ("__main__", "__mp_main__") else sys.modules.get(name)
        if type(module) is ModuleType and not is_library(vars(module)):
            return self.modules.setdefault(name, module)
        return None


def dumps(thing: object) -> bytes:
    """Return a pickle of `thing`, with its lambdas and closures."""
    _Pickler(file := io.BytesIO()).dump(thing)
    return file.getvalue()


def pack(func: object, points: list[object]) -> bytes:
    """Pickle `func`, the members of the modules that it needs, and their generators."""

    def is_picklable(thing: object) -> bool:
        with suppress(Exception):
            _Sender(modules).dump(thing)
            return True
        return False

    modules, members, done = dict[str, ModuleType](), list[Member](), set[str]()
    (sender := _Sender(modules)).dump(func)
    is_picklable(points)  # Each pickling adds the modules that it meets.
    while names := sorted(modules.keys() - done):
        done.update(names)
        for member in (m for name in names for m in _members(modules[name], name)):
            whole = is_picklable(member)
            members += [member] if whole else filter(is_picklable, _parts(*member))
    sender.dump(members)
    sender.dump([*sender.generators])
    return sender.file.getvalue()


def unpack(
    payload: bytes,
) -> tuple[Callable[[Any], object], list[Member], list[object]]:
    """Return the function, the members to `overwrite`, and the random generators."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    return unpickler.load(), unpickler.load(), unpickler.load()


def overwrite(members: list[Member]) -> None:
    """Set the members of modules and classes."""
    for owner, (name, *keys), value in members:
        with suppress(AttributeError):  # The members of an Enum are final.
            if not keys:
                setattr(owner, name, value)
            else:
                inner = getattr(owner, name)
                (inner if type(inner) is dict else vars(inner))[keys[0]] = value


def _members(owner: object, module: str) -> Iterator[Member]:
    """Yield the attributes of a module, and those of the classes that it defines."""
    for name, value in vars(owner).copy().items():
        kind = type(value)
        if kind in (FunctionType, staticmethod, classmethod) or name[:2] != "__":
            yield owner, (name,), value
        is_class = issubclass(kind, type) and value.__module__ == module
        if is_class and type(owner) is ModuleType:
            yield from _members(value, module)


def _parts(owner: object, names: tuple[str, ...], value: object) -> list[Member]:
    """Return what is in settings that cannot be sent whole, as with a lock in them."""
    home = sys.modules.get(type(value).__module__)
    if type(value) is SimpleNamespace or (home and not is_library(vars(home))):
        value = getattr(value, "__dict__", {})
    items = value.items() if type(value) is dict else ()
    return [(owner, (*names, key), item) for key, item in items]


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except Exception:  # It is not on this machine, or is being edited.
        if "." in name:
            _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name))


def _function(code: CodeType, home: ModuleType) -> FunctionType:
    cells = tuple(CellType() for _ in code.co_freevars)
    return FunctionType(code, vars(home), closure=cells)


def _fill(func: FunctionType, state: tuple[dict[str, object], list[CellType]]) -> None:
    for name, value in state[0].items():
        setattr(func, name, value)
    for cell, source in zip(func.__closure__ or (), state[1], strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            cell.cell_contents = source.cell_contents


def _class(home: ModuleType, name: str, bases: tuple[type, ...]) -> object:
    if not isinstance(vars(home).get(name), type):  # The file no longer defines it.
        setattr(home, name, type(name, bases, {"__module__": home.__name__}))
    return getattr(home, name)


def _cached(func: FunctionType, parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(func)


def _family(kind: type[SiteFamily], canonical_repr: str) -> SiteFamily:
    family = object.__new__(kind)
    vars(family).update(canonical_repr=canonical_repr, hash=hash(canonical_repr))
    return family
