"""Keep BLAS to one thread where more would only get in each other's way."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

_SHARED_FROM = 1000


def blas_threads(width: int) -> AbstractContextManager[Any]:
    """Return the context in which to work on dense matrices of this size.

    NumPy and SciPy each bring a pool of threads, and the idle one spins. Short calls
    that alternate between the two can be many times slower than with no threads.
    """
    if width >= _SHARED_FROM:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
