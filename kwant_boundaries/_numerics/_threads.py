"""Share the cores between BLAS's own threads and ours.

BLAS gains from threads only on large matrices. Several smaller ones are done faster
side by side, one in each thread, with BLAS limited to one thread for each. That takes
three things: the limit (`blas_threads`), a pool of threads (`side_by_side`), and calls
of LAPACK that release Python's global lock (`lapack_routine`).

We never use more threads than the user allows BLAS, as with ``OMP_NUM_THREADS``.
"""

from __future__ import annotations

import contextvars
import ctypes
import functools
import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import cython_lapack
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# From this size on, one dense matrix keeps several of BLAS's threads busy.
_BLAS_THREADS_FROM = 1000
# Smaller matrices are done before another thread has woken up.
_THREADED_FROM = 128

# Held while a thread reads and changes the limits of BLAS.
_changing_limits = threading.Lock()
_in_executor = contextvars.ContextVar("in_executor", default=False)


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    """Return the BLAS libraries. NumPy and SciPy may each bring their own."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(width: int) -> Iterator[None]:
    """Limit BLAS to one thread, unless dense matrices of this size gain from more.

    NumPy and SciPy each bring a pool of threads, and the idle one spins. Short calls
    that alternate between the two can be many times slower than with no threads.
    """
    if width >= _BLAS_THREADS_FROM:
        yield
        return
    # Some libraries have a limit for each thread (MKL, OpenBLAS with OpenMP), others
    # one for the process. One rule serves both: a thread restores only the limits that
    # it has lowered itself. So it never takes another thread's 1 for the user's wish.
    limits = ExitStack()
    with _changing_limits:
        libraries = _blas_libraries()
        threaded = [
            library.filepath
            for library in libraries.lib_controllers
            if (library.num_threads or 1) > 1
        ]
        if threaded:
            limits.enter_context(libraries.select(filepath=threaded).limit(limits=1))
    try:
        yield
    finally:
        with _changing_limits:
            limits.close()


@contextmanager
def as_worker() -> Iterator[None]:
    """Mark the work of an executor. Under MPI, nothing else shows that it is one."""
    token = _in_executor.set(True)
    try:
        yield
    finally:
        _in_executor.reset(token)


def is_worker() -> bool:
    """Tell whether this process or thread is probably one of several at work."""
    return (
        _in_executor.get()
        or multiprocessing.parent_process() is not None
        or threading.current_thread() is not threading.main_thread()
    )


def _available_threads() -> int:
    """Return how many threads the caller may keep busy."""
    if is_worker():  # It leaves the other cores to its siblings.
        return 1
    libraries = _blas_libraries().lib_controllers
    return min((library.num_threads or 1 for library in libraries), default=1)


class Mapper:
    """Applies functions in several threads, or with ``threads=1`` in the caller's."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._started: deque[Future[Any]] = deque()

    def __call__(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """Return the results for all items, in order."""
        if len(items) < 2:
            return [function(item) for item in items]
        pending = [self.start(function, item) for item in items]
        self._started.clear()
        return [result() for result in pending]

    def start(
        self, function: Callable[[_Item], _Result], item: _Item
    ) -> Callable[[], _Result]:
        """Begin one call, and return a function that waits for its result."""
        if self._pool is None:
            result = function(item)
            return lambda: result

        def in_thread() -> _Result:
            with blas_threads(0):  # The caller's limit may hold for its thread only.
                return function(item)

        # A short queue keeps the threads busy without holding all matrices in memory.
        if len(self._started) > 2 * self._threads:
            self._started.popleft().result()
        # The context holds NumPy's treatment of floating-point errors.
        future = self._pool.submit(contextvars.copy_context().run, in_thread)
        self._started.append(future)
        return future.result

    def close(self) -> None:
        """End the threads, and drop the calls that have not begun."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


@contextmanager
def side_by_side(width: int, count: int) -> Iterator[Mapper]:
    """Provide the fastest way to work on ``count`` matrices of the size ``width``.

    That is one matrix in each thread, unless they are too small for that, or so few
    and large that BLAS makes better use of the cores. This includes `blas_threads`.
    """
    threads = _available_threads() if width >= _THREADED_FROM else 1
    if width >= _BLAS_THREADS_FROM and threads > 2 * count:
        threads = 1
    threads = min(threads, count)
    with blas_threads(0 if threads > 1 else width):
        mapper = Mapper(threads)
        try:
            yield mapper
        finally:
            mapper.close()


@functools.cache
def lapack_routine(name: str) -> Callable[..., None] | None:
    """Return a LAPACK routine that lets other threads run while it works.

    SciPy's Python wrappers hold the global lock. But SciPy also exports the routines
    as C functions for Cython, and ctypes releases the lock when it calls those.

    The routine takes an array or its address for each argument, but bytes for a letter.
    The result is None if SciPy does not export it with C's ``int`` for the integers.
    """
    capsule = getattr(cython_lapack, "__pyx_capi__", {}).get(name)
    if capsule is None:
        return None
    # The capsule's name is the C signature, and its pointer is the function.
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = get_name(capsule)
    if not signature.endswith(b", int *)"):
        return None
    pointers = [ctypes.c_void_p] * signature.count(b"*")
    function = ctypes.CFUNCTYPE(None, *pointers)(get_pointer(capsule, signature))
    return lambda *arguments: function(
        *(x.ctypes.data if isinstance(x, np.ndarray) else x for x in arguments)
    )
