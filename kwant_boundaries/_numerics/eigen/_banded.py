"""Eigenvalues of band matrices, in threads that run beside Python."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
from scipy import linalg

from .._lapack import routine
from .._parallel import allowed_threads

# Calling it gives the eigenvalues, after waiting for them if need be.
Promise = Callable[[], np.ndarray]
Starter = Callable[[np.ndarray], Promise]


def at_once(band: np.ndarray) -> Promise:
    """Diagonalize a matrix, given by its diagonal and those below, in this thread."""
    if routine("dsbev") and routine("zhbev"):
        values = _without_lock(band)
    else:
        values = linalg.eigvals_banded(band, lower=True, check_finite=False)
    return lambda: values


@contextmanager
def in_background() -> Iterator[Starter]:
    """Provide a stand-in for `at_once` that returns before the work is done.

    LAPACK's band solver uses one core. So several matrices are solved side by side,
    in as many threads as the user allows BLAS.
    """
    threads = allowed_threads()
    if threads < 2 or not (routine("dsbev") and routine("zhbev")):
        yield at_once
        return
    pool, running = ThreadPoolExecutor(threads), deque[Future[np.ndarray]]()

    def start(band: np.ndarray) -> Promise:
        if len(running) > 2 * threads:
            running.popleft().result()
        running.append(pool.submit(_without_lock, band))
        return running[-1].result

    try:
        yield start
    finally:
        pool.shutdown(cancel_futures=True)


def _without_lock(band: np.ndarray) -> np.ndarray:
    """Call LAPACK through ctypes, which unlike SciPy's wrapper releases the GIL."""
    is_complex, (rows, size) = np.iscomplexobj(band), band.shape
    band = np.array(band, complex if is_complex else float, order="F")
    values, unused, work = np.empty(size), band[:1, :1].copy(), np.empty(3 * size)
    n, width, stride, one, info = np.array([[size, rows - 1, rows, 1, 0]], np.intc).T
    arguments = [n, width, band, stride, values, unused, one]
    arguments += [np.empty(size, complex), work, info] if is_complex else [work, info]
    solve = routine("zhbev" if is_complex else "dsbev")
    assert solve
    solve(b"N", b"L", *arguments)
    if info[0]:
        raise np.linalg.LinAlgError("The band eigensolver did not converge.")
    return values
