"""Work on several dense matrices at once, one in each thread."""

from __future__ import annotations

import contextvars
import multiprocessing
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol, TypeVar

from ._threads import _SHARED_FROM, _controller, blas_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Smaller matrices are done before another thread has woken up.
_THREADED_FROM = 128


class Mapper(Protocol):
    """Like `map`, but returns a list."""

    def __call__(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> list[_Result]: ...


def in_turn(
    function: Callable[[_Item], _Result], items: Sequence[_Item]
) -> list[_Result]:
    """Do the work in this thread."""
    return [function(item) for item in items]


def allowed_threads() -> int:
    """Return the number of threads that the user allows BLAS."""
    libraries = _controller().select(user_api="blas").info()
    return min((each["num_threads"] for each in libraries), default=1)


@contextmanager
def side_by_side(width: int, count: int) -> Iterator[Mapper]:
    """Provide the way to work on ``count`` matrices of this size at a time.

    This takes the place of `blas_threads`, and uses the cores that BLAS may use. A
    worker, be it a process or a thread, leaves the other cores to its siblings.
    """
    is_worker = multiprocessing.parent_process() is not None
    is_worker |= threading.current_thread() is not threading.main_thread()
    threads = 1 if is_worker or width < _THREADED_FROM else allowed_threads()
    if min(threads, count) < 2 or (width >= _SHARED_FROM and threads > 2 * count):
        with blas_threads(width):
            yield in_turn
        return

    def at_once(
        function: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        if len(items) < 2:
            return in_turn(function, items)
        # The context holds NumPy's treatment of floating-point errors.
        runs = [pool.submit(contextvars.copy_context().run, function, x) for x in items]
        return [run.result() for run in runs]

    with blas_threads(0):
        pool = ThreadPoolExecutor(min(threads, count))
        try:
            yield at_once
        finally:
            pool.shutdown(cancel_futures=True)
