"""Give a worker the user's modules as the caller has them, not as they are on disk.

The worker imports each module, and then overwrites its members with the caller's.
Unlike a copy by value, that keeps one namespace for the module and its functions,
and leaves in place what cannot be pickled, such as a lock or an open file.
"""

import functools
import importlib
import io
import os
import pickle
import sys
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import IO, Any

from ._libraries import is_library
from ._pickling import Pickler
from ._source import outline

_METHODS = FunctionType, staticmethod, classmethod, property


class Sender(Pickler):
    """Notes the user's modules that a worker would import, and sends their code."""

    def __init__(self, file: IO[bytes], modules: dict[str, ModuleType]) -> None:
        super().__init__(file)
        self.modules = modules
        self.namespaces = {id(vars(module)) for module in modules.values()}

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if kind is FunctionType and id(thing.__globals__) in self.namespaces:
            self._note(*outline(thing.__code__))  # It may import in its body.
            return _reduce_function(thing)
        if kind is functools._lru_cache_wrapper and thing.__module__ in self.modules:
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        module = issubclass(kind, type) and self.modules.get(thing.__module__)
        if module and id(vars(module).get(thing.__qualname__)) == id(thing):
            return _class, (thing.__module__, thing.__qualname__, thing.__bases__)
        recipe = super().reducer_override(thing)
        if issubclass(kind, ModuleType):
            self._note(thing.__name__)
        elif recipe is NotImplemented and callable(thing):  # It goes by name.
            self._note(getattr(thing, "__module__", None))
        elif kind is FunctionType:
            self._note(*outline(thing.__code__))
        return recipe

    def _note(self, *names: Any) -> None:
        for name in names:
            module = sys.modules.get(name)
            if type(module) is ModuleType and not is_library(vars(module)):
                self.modules.setdefault(name, module)
        self.modules.pop("__main__", None)  # cloudpickle sends what it needs of this.
        self.modules.pop("__mp_main__", None)


def pack(func: Any, points: list[Any]) -> bytes:
    """Pickle `func` with the user's modules that it or the `points` need."""
    with io.BytesIO() as file:
        (sender := Sender(file, {})).dump([])
        modules = sender.modules
        sender.dump(([], func))
        members = _collect(modules, points)
        if modules:  # Only now is it known which functions must go by value.
            file.truncate(file.seek(0))
            (sender := Sender(file, modules)).dump(sorted(modules))
            sender.dump((members, func))
        sender.dump([*sender.generators])
        return file.getvalue()


def unpack(payload: bytes, is_sender: bool) -> tuple[Any, list[Any], list[Any]]:
    """Return the function, the members to `overwrite`, and their random generators."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    for name in unpickler.load():
        try:
            importlib.import_module(name)
        except Exception:  # It is not on this machine, or is being edited.
            while name:
                sys.modules.setdefault(name, ModuleType(name))
                name = name.rpartition(".")[0]
    members, func = unpickler.load()
    return func, [] if is_sender else members, unpickler.load()


def _collect(modules: dict[str, ModuleType], points: list[Any]) -> list[Any]:
    """Return the members that can be sent, adding to `modules` all that they need."""
    members, done = [], set[str]()
    with open(os.devnull, "wb") as sink:

        def is_picklable(thing: Any) -> bool:
            with suppress(Exception):
                Sender(sink, modules).dump(thing)
                return True
            return False

        is_picklable(points)
        while names := sorted(modules.keys() - done):
            done.update(names)
            for member in (m for n in names for m in _members(modules[n], n)):
                if is_picklable(member):
                    members.append(member)
                else:
                    members += filter(is_picklable, _parts(*member))
    return members


def _members(owner: Any, module: str) -> Any:
    """Yield the attributes of a module, and those of the classes that it defines."""
    for name, value in vars(owner).copy().items():
        kind = type(value)
        if issubclass(kind, _METHODS) or not name.startswith("__"):
            yield owner, name, value
        is_class = issubclass(kind, type) and value.__module__ == module
        if is_class and type(owner) is ModuleType:
            yield from _members(value, module)


def _parts(owner: Any, name: str, value: Any) -> list[tuple[Any, Any, Any]]:
    """Return what is in settings that cannot be sent whole, as with a lock in them."""
    home = sys.modules.get(type(value).__module__)
    if type(value) is SimpleNamespace or (home and not is_library(vars(home))):
        value = getattr(value, "__dict__", {})
    items = value.items() if type(value) is dict else ()
    return [(_Imported(owner, name), *item) for item in items]


class _Imported:
    """Stands for the worker's own value of an attribute."""

    def __init__(self, owner: Any, name: str) -> None:
        self.arguments = owner, name, None

    def __reduce__(self) -> Any:
        return getattr, self.arguments


def overwrite(members: list[tuple[Any, str, Any]]) -> None:
    """Set the members of modules and classes."""
    for owner, name, value in members:
        if type(owner) is dict:
            owner[name] = value
        else:
            with suppress(AttributeError):  # The members of an Enum are final.
                setattr(owner, name, value)


def _reduce_function(func: FunctionType) -> Any:
    names = "__defaults__", "__kwdefaults__", "__dict__", "__name__", "__qualname__"
    state = {name: getattr(func, name) for name in (*names, "__module__")}
    arguments = func.__code__, func.__globals__["__name__"]
    return _function, arguments, (state, func.__closure__ or ()), None, None, _fill


def _function(code: CodeType, module: str) -> FunctionType:
    cells = tuple(CellType() for _ in code.co_freevars)
    return FunctionType(code, vars(sys.modules[module]), closure=cells)


def _fill(func: FunctionType, state: tuple[dict[str, Any], tuple[Any, ...]]) -> None:
    for name, value in state[0].items():
        setattr(func, name, value)
    for cell, source in zip(func.__closure__ or (), state[1], strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            cell.cell_contents = source.cell_contents


def _class(module: str, name: str, bases: tuple[type, ...]) -> Any:
    members = vars(sys.modules[module])
    if not isinstance(members.get(name), type):  # The file no longer defines it.
        members[name] = type(name, bases, {"__module__": module})
    return members[name]


def _cached(func: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(func)
