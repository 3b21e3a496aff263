"""The part of a sweep that runs in a worker."""

import os
import pickle
import platform
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._pickling import Member, dumps, overwrite, unpack

Function = Callable[[Any], object]

# Pickled functions that were delivered ahead of their points, by key.
delivered: dict[str, bytes] = {}
# The functions of the latest sweeps, each with the members of its modules, its random
# generators and its handle on the BLAS threads. The last one's members are in force.
_loaded: dict[str, tuple[Function, list[Member], list[object], Any]] = {}
_turn = threading.Lock()
_thread = threading.local()
_inherited = b""
_REPLAY = (
    "The function draws from a random generator of which each worker has a copy, so "
    "the workers repeat each other's numbers. Make a generator for each point from "
    "its seed, as in np.random.default_rng(seed), or run the sweep serially."
)


class Parcel(NamedTuple):
    """Tells a worker where to find the function of a sweep.

    A worker that has not loaded it yet looks in `payload`, in `delivered`, and in the
    file at `path`. It asks for `payload` if none of them has it.
    """

    key: str
    sender: int
    blas_threads: int | None = None
    path: str | None = None
    payload: bytes | None = None
    # Executors that cache, such as Dask's, must not take equal points for one.
    number: int = 0


class Outcome(NamedTuple):
    """What became of one point."""

    result: object = None
    error: BaseException | None = None
    warnings: tuple[tuple[str, type[Warning], str, int], ...] = ()


@contextmanager
def shared(func: Function) -> Iterator[Callable[[object], Outcome]]:
    """Yield the task that computes a point in another thread of this process."""
    over = threading.Event()

    def run(point: object) -> Outcome:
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
    caught: list[warnings.WarningMessage] = []

    def plain() -> tuple[tuple[str, type[Warning], str, int], ...]:
        return tuple((str(w.message), w.category, w.filename, w.lineno) for w in caught)

    with _take_turn(), ExitStack() as stack:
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
            return dumps(outcome._replace(warnings=plain()))
        except Exception as error:
            return dumps(Outcome(None, _portable(error), plain()))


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
    if payload is None:
        return False

    # Two sweeps may share a worker. Older functions only take up memory.
    for key in list(_loaded)[:-1]:
        _loaded.pop(key, None)
    is_sender, blas = parcel.sender == os.getpid(), None
    func, members, generators = unpack(payload)
    overwrite(members := [] if is_sender else members)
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
    global _turn, _inherited
    _turn, _inherited = threading.Lock(), _global_state()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
