"""How a function gets into a worker, and how a point is computed there.

The function of a sweep, with the Kwant system that it refers to, is pickled once and
loaded once by each worker. Only points and results travel after that.

A worker imports the user's modules, and then overwrites their members with the
caller's, so that it sees ``mymodule.t = 2`` if the caller has set that. Unlike
cloudpickle's copy by value, this keeps one namespace for a module and its functions,
and leaves in place what cannot be pickled, such as a lock.
"""

import functools
import importlib
import io
import os
import pickle
import sys
import threading
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from kwant.builder import SiteFamily
from threadpoolctl import ThreadpoolController

from .._kwant_internals import family_with_text
from .._numerics import as_worker
from .._progress import within_sweep
from .._warnings import UsersLine, ValidityWarning
from ._fingerprint import GENERATORS, is_library, names_and_constants

Function = Callable[[Any], object]
# A module or a class, the names that lead to a value in it, and that value.
Member = tuple[object, tuple[str, ...], object]
# The message, the class, the file and the line of a warning.
CaughtWarning = tuple[str, type[Warning], str, int]

_ATTRIBUTES = "__defaults__", "__kwdefaults__", "__dict__", "__name__", "__qualname__"
_REPEATED_NUMBERS = (
    "The function draws from a random generator of which each worker has a copy, so "
    "the workers repeat each other's numbers. Make a generator for each point from "
    "its seed, as in np.random.default_rng(seed), or run the sweep serially."
)


class Parcel(NamedTuple):
    """Tells a worker where to find the function of a sweep.

    A worker that has not loaded it yet looks in ``payload``, among what was given to
    `keep`, and in the file at ``path``. It asks for ``payload`` if none of them has it.
    """

    key: str
    sender: str  # The `process_name` of the caller.
    line: UsersLine  # Where the sweep was started, for warnings to point at.
    blas_threads: int | None = None
    path: str | None = None
    payload: bytes | None = None
    # Executors that cache, such as Dask's, must not take equal points for one.
    number: int = 0


class Outcome(NamedTuple):
    """What became of one point."""

    result: object = None
    error: BaseException | None = None
    warnings: tuple[CaughtWarning, ...] = ()


class _Loaded(NamedTuple):
    """The function of a sweep, as a worker keeps it between points."""

    func: Function
    members: list[Member]
    generators: list[object]
    crowded_pools: Any  # The BLAS libraries that have more threads than their share.


# Pickled functions that were delivered ahead of their points, by the key of the sweep.
_delivered: dict[str, bytes] = {}
# The functions of the latest sweeps. The members of the last one are in force.
_loaded: dict[str, _Loaded] = {}
_turn = threading.Lock()
_thread = threading.local()
_name = uuid.uuid4().hex
# The state of NumPy's global generator when this process was forked, if it was.
_state_at_fork = b""


def process_name() -> str:
    """Return a name that no other process has.

    A process id will not do: in containers, caller and worker are often both number 1.
    """
    return _name


# Computing a point


@contextmanager
def in_threads(func: Function) -> Iterator[Callable[[object], Outcome]]:
    """Yield the task that computes a point in another thread of this process."""
    over, line = threading.Event(), UsersLine.here()

    def run(point: object) -> Outcome:
        with _take_turn():
            try:
                return Outcome() if over.is_set() else Outcome(line.call(func, point))
            except Exception as error:
                return Outcome(error=error)

    try:
        yield run
    finally:
        # After Ctrl-C, the caller must not meet a straggler inside MUMPS.
        over.set()
        with _turn:
            pass


def run_pickled(parcel: Parcel, point: bytes) -> bytes | str:
    """Return the pickled `Outcome`, or this worker's name to ask for the function."""
    caught: list[warnings.WarningMessage] = []

    def warned() -> tuple[CaughtWarning, ...]:
        return tuple((str(w.message), w.category, w.filename, w.lineno) for w in caught)

    with _take_turn(), ExitStack() as stack:
        try:
            if not _load(parcel):
                return process_name()
            func, _, generators, crowded_pools = _loaded[parcel.key]
            if crowded_pools is not None:
                stack.enter_context(crowded_pools.limit(limits=parcel.blas_threads))
            if parcel.sender != process_name():  # The caller is to see the warnings.
                caught = stack.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("default")
            states = pickle.dumps(generators)
            result = parcel.line.call(func, pickle.loads(point))
            if pickle.dumps(generators) != states:
                warnings.warn_explicit(_REPEATED_NUMBERS, ValidityWarning, *parcel.line)
            return dumps(Outcome(result, None, warned()))
        except Exception as error:
            return dumps(Outcome(None, _portable(error), warned()))


def inside_point() -> bool:
    """Tell whether this thread is computing a point for an executor."""
    return getattr(_thread, "busy", False)


def keep(key: str, payload: bytes) -> None:
    """Hold the pickled function of a sweep until its points come."""
    _delivered[key] = payload


def forget(key: str) -> None:
    """Free the function of a sweep that has ended."""
    _delivered.pop(key, None)
    _loaded.pop(key, None)


@contextmanager
def _take_turn() -> Iterator[None]:
    """Keep other threads out, since any function may call MUMPS."""
    # The thread of an executor does not know from its context that it is in a sweep.
    with _turn, as_worker(), within_sweep():
        _thread.busy = True
        try:
            yield
        finally:
            _thread.busy = False


def _load(parcel: Parcel) -> bool:
    """Unpickle the function unless that is done, and tell whether it was found."""
    if parcel.key in _loaded:
        if parcel.key != list(_loaded)[-1]:  # Another sweep has had the worker since.
            _loaded[parcel.key] = _loaded.pop(parcel.key)
            _overwrite(_loaded[parcel.key].members)
        return True
    payload = parcel.payload or _delivered.get(parcel.key)
    if payload is None and parcel.path is not None:
        with suppress(OSError):
            payload = Path(parcel.path).read_bytes()
    if payload is None:
        return False

    # Two sweeps may share a worker. Older functions only take up memory.
    for key in list(_loaded)[:-1]:
        _loaded.pop(key, None)
    func, members, generators = _unpack(payload)
    crowded_pools = None
    if parcel.sender == process_name():
        members = []  # The modules are the caller's own, and must not become copies.
    elif parcel.blas_threads is not None:
        crowded_pools = _pools_with_more_threads(parcel.blas_threads)
    _overwrite(members)
    if _state_at_fork == _global_state():  # All forked workers would draw the same.
        np.random.seed()  # noqa: NPY002
    _loaded[parcel.key] = _Loaded(func, members, generators, crowded_pools)
    return True


def _pools_with_more_threads(limit: int) -> Any:
    pools = ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info() if pool["num_threads"] > limit]
    return pools.select(filepath=paths)


def _portable(error: Exception) -> Exception:
    """Return `error` with its traceback, or a description if it cannot be pickled."""
    note = f"In the worker:\n{traceback.format_exc()}"
    try:
        pickle.loads(dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(note)
    return error


def _global_state() -> bytes:
    return pickle.dumps(np.random.get_state())  # noqa: NPY002


def _reset_after_fork() -> None:
    """A fork is another process, in which no thread would ever release the lock."""
    global _turn, _name, _state_at_fork
    _turn, _name, _state_at_fork = threading.Lock(), uuid.uuid4().hex, _global_state()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


# Pickling


class _Pickler(cloudpickle.Pickler):
    """A pickler for lambdas and closures, which lets site families hash anew.

    A family stores the hash of a string, which differs between processes. With the
    pickler's hash, a site would be found in no set or dict that the receiver made.

    Code keeps the name of its file, which cloudpickle may drop, so that warnings and
    tracebacks point at the user's line.
    """

    def reducer_override(self, thing: Any) -> object:
        kind = type(thing)
        if kind is CodeType:
            return _code_in, (thing.co_filename, *self.dispatch_table[kind](thing))
        if SiteFamily in kind.__mro__ and kind.__reduce__ is object.__reduce__:
            state = thing.__getstate__()
            if isinstance(state, dict):
                state = {name: item for name, item in state.items() if name != "hash"}
                return family_with_text, (kind, thing.canonical_repr), state
        return super().reducer_override(thing)


class _ModulePickler(_Pickler):
    """Also sends the code of the user's modules, in the state in which it is here.

    Pickle sends a function of a module by its name. The worker would then run what is
    in the file now, which may have been edited or be absent on its machine. This
    pickler sends the code itself, and collects the ``modules`` and the random
    ``generators`` that it meets.
    """

    def __init__(self, modules: dict[str, ModuleType]) -> None:
        self.file, self.modules, self.generators = io.BytesIO(), modules, list[object]()
        super().__init__(self.file)

    def reducer_override(self, thing: Any) -> object:
        kind = type(thing)
        if kind in GENERATORS:
            self.generators.append(thing)
        elif kind is ModuleType and self._user_module(thing.__name__) == thing:
            return _module, (thing.__name__,)
        elif kind is FunctionType and not is_library(thing.__globals__):
            for word in names_and_constants(
                thing.__code__
            ):  # It may import in its body.
                self._user_module(word)
            home = self._user_module(thing.__globals__.get("__name__"))
            if home and vars(home) is thing.__globals__:
                state = {name: getattr(thing, name) for name in _ATTRIBUTES}
                cells = thing.__closure__ or ()
                # The function is made empty and filled afterwards, since its closure
                # may refer to the function itself.
                arguments, rest = (thing.__code__, home), (state, cells)
                return _empty_function, arguments, rest, None, None, _fill_function
        elif kind is functools._lru_cache_wrapper and self._user_module(
            thing.__module__
        ):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        elif issubclass(kind, type) and (home := self._user_module(thing.__module__)):
            if id(vars(home).get(thing.__qualname__)) == id(thing):
                return _class, (home, thing.__qualname__, thing.__bases__)
        elif callable(thing):  # It may go by name.
            self._user_module(getattr(thing, "__module__", None))
        return super().reducer_override(thing)

    def _user_module(self, name: Any) -> ModuleType | None:
        """Return and collect the module of this name, if it is one of the user's."""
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
    """Pickle ``func``, the members of the modules it needs, and their generators."""

    def is_picklable(thing: object) -> bool:
        with suppress(Exception):
            _ModulePickler(modules).dump(thing)
            return True
        return False

    modules, members, done = dict[str, ModuleType](), list[Member](), set[str]()
    (pickler := _ModulePickler(modules)).dump(func)
    is_picklable(points)  # Each pickling adds the modules that it meets.
    # The members of one module may lead to further modules.
    while names := sorted(modules.keys() - done):
        done.update(names)
        for member in (m for name in names for m in _members(modules[name], name)):
            if is_picklable(member):
                members.append(member)
            else:
                members.extend(filter(is_picklable, _entries(*member)))
    pickler.dump(members)
    pickler.dump([*pickler.generators])
    return pickler.file.getvalue()


def _unpack(
    payload: bytes,
) -> tuple[Callable[[Any], object], list[Member], list[object]]:
    """Return the function, the members to `_overwrite`, and the random generators."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    return unpickler.load(), unpickler.load(), unpickler.load()


def _overwrite(members: list[Member]) -> None:
    """Give the members of the worker's modules and classes the caller's values."""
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


def _entries(owner: object, names: tuple[str, ...], value: object) -> list[Member]:
    """Return the entries of settings that cannot be sent whole, as with a lock."""
    home = sys.modules.get(type(value).__module__)
    if type(value) is SimpleNamespace or (home and not is_library(vars(home))):
        value = getattr(value, "__dict__", {})
    items = value.items() if type(value) is dict else ()
    return [(owner, (*names, key), item) for key, item in items]


# A worker calls the following to unpickle what the picklers have written.


def _code_in(filename: str, make: Callable[..., CodeType], arguments: Any) -> CodeType:
    return make(*arguments).replace(co_filename=filename)


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except Exception:  # It is not on this machine, or is being edited.
        if "." in name:
            _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name))


def _empty_function(code: CodeType, home: ModuleType) -> FunctionType:
    cells = tuple(CellType() for _ in code.co_freevars)
    return FunctionType(code, vars(home), closure=cells)


def _fill_function(
    func: FunctionType, state: tuple[dict[str, object], list[CellType]]
) -> None:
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
