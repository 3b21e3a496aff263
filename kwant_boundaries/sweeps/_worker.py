"""The part of a sweep that runs in a worker."""

import hashlib
import os
import pickle
import platform
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ._modules import overwrite, unpack
from ._pickling import dumps

# Pickled functions that were delivered ahead of their points, by key.
delivered: dict[str, bytes] = {}
# The functions of the latest sweeps, each with the members of its modules, its random
# generators and its handle on the BLAS threads. The last one's members are in force.
_loaded: dict[str, tuple[Callable[[Any], Any], list[Any], list[Any], Any]] = {}
_turn = threading.Lock()
_thread = threading.local()
_inherited = b""
_REPLAY = (
    "The function draws from a random generator of which each worker has a copy, so "
    "the workers repeat each other's numbers. Make a generator for each point from "
    "its seed, as in np.random.default_rng(seed), or run the sweep serially."
)


@dataclass(frozen=True)
class Parcel:
    """Tells a worker where to find the function of a sweep.

    A worker that has not loaded it yet looks in `payload`, in `delivered`, and in the
    file at `path`. It asks for `payload` if none of them has it.
    """

    key: str
    sender: int
    digest: bytes
    blas_threads: int | None = None
    path: str | None = None
    payload: bytes | None = field(default=None, repr=False)
    # Executors that cache, such as Dask's, must not take equal points for one.
    number: int = 0


@dataclass
class Outcome:
    """What became of one point."""

    result: Any = None
    error: BaseException | None = None
    traceback: str = ""
    warnings: list[tuple[str, type[Warning], str, int]] = field(default_factory=list)


@contextmanager
def shared(func: Callable[[Any], Any]) -> Iterator[Callable[[Any], Outcome]]:
    """Yield the task that computes a point in another thread of this process."""
    over = threading.Event()

    def run(point: Any) -> Outcome:
        with _take_turn():
            try:
                return Outcome() if over.is_set() else Outcome(func(point))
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
    """Return the pickled outcome, or this worker's name to ask for the function."""
    with _take_turn(), ExitStack() as stack:
        caught: list[warnings.WarningMessage] = []
        try:
            if not _load(parcel):
                return f"{platform.node()}:{os.getpid()}"
            func, _, generators, blas = _loaded[parcel.key]
            if blas is not None:
                stack.enter_context(blas.limit(limits=parcel.blas_threads))
            if parcel.sender != os.getpid():
                caught = stack.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("default")
            before = pickle.dumps(generators)
            outcome = Outcome(func(pickle.loads(point)))
            if pickle.dumps(generators) != before:
                warnings.warn(_REPLAY, RuntimeWarning, stacklevel=1)
            outcome.warnings = _plain(caught)
            return dumps(outcome)
        except Exception as error:
            trace = traceback.format_exc()
            return dumps(Outcome(None, _portable(error), trace, _plain(caught)))


def inside_point() -> bool:
    """Tell whether this thread is computing a point for an executor."""
    return getattr(_thread, "busy", False)


def forget(key: str) -> None:
    """Free the function of a sweep that has ended."""
    delivered.pop(key, None)
    _loaded.pop(key, None)


@contextmanager
def _take_turn() -> Iterator[None]:
    """Keep other threads out, since any function may call MUMPS."""
    with _turn:
        _thread.busy = True
        try:
            yield
        finally:
            _thread.busy = False


def _load(parcel: Parcel) -> bool:
    """Unpickle the function unless that is done, and tell whether it was found."""
    if parcel.key in _loaded:
        if parcel.key != list(_loaded)[-1]:
            _loaded[parcel.key] = _loaded.pop(parcel.key)
            overwrite(_loaded[parcel.key][1])
        return True
    payload = parcel.payload or delivered.get(parcel.key)
    if payload is None and parcel.path is not None:
        with suppress(OSError):
            payload = Path(parcel.path).read_bytes()
    # On another machine, the same path may lead to another file.
    if payload is None or hashlib.sha256(payload).digest() != parcel.digest:
        return False

    # Two sweeps may share a worker. Older functions only take up memory.
    for key in list(_loaded)[:-1]:
        _loaded.pop(key, None)
    is_sender, blas = parcel.sender == os.getpid(), None
    func, members, generators = unpack(payload, is_sender)
    overwrite(members)
    if _inherited == _global_state():  # All forked workers would draw the same.
        np.random.seed()  # noqa: NPY002
    if parcel.blas_threads is not None and not is_sender:
        from threadpoolctl import ThreadpoolController

        pools = ThreadpoolController()
        crowded = [
            pool["filepath"]
            for pool in pools.info()
            if pool["num_threads"] > parcel.blas_threads
        ]
        blas = pools.select(filepath=crowded)
    _loaded[parcel.key] = func, members, generators, blas
    return True


def _plain(
    caught: list[warnings.WarningMessage],
) -> list[tuple[str, type[Warning], str, int]]:
    return [(str(w.message), w.category, w.filename, w.lineno) for w in caught]


def _portable(error: Exception) -> Exception:
    """Return `error` if it survives pickling, and otherwise a description of it."""
    try:
        pickle.loads(dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def _global_state() -> bytes:
    return pickle.dumps(np.random.get_state())  # noqa: NPY002


def _reset_after_fork() -> None:
    global _turn, _inherited
    _turn, _inherited = threading.Lock(), _global_state()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
