"""Eigenvalues of band matrices, in threads that run beside Python."""

from __future__ import annotations

import ctypes
import functools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import threadpoolctl
from scipy import linalg
from scipy.linalg import cython_lapack

# Calling it gives the eigenvalues, after waiting for them if need be.
Promise = Callable[[], np.ndarray]
Starter = Callable[[np.ndarray], Promise]


def at_once(band: np.ndarray) -> Promise:
    """Diagonalize a matrix, given by its diagonal and those below, in this thread."""
    if _routine("dsbev") and _routine("zhbev"):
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
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    threads = min((each["num_threads"] for each in libraries), default=1)
    if threads < 2 or not (_routine("dsbev") and _routine("zhbev")):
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
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arguments]
    _routine("zhbev" if is_complex else "dsbev")(b"N", b"L", *pointers)
    if info[0]:
        raise np.linalg.LinAlgError("The band eigensolver did not converge.")
    return values


@functools.cache
def _routine(name: str) -> Any:
    """Return a function of SciPy's C interface, or None if its integers are not int."""
    capsule = getattr(cython_lapack, "__pyx_capi__", {}).get(name)
    if capsule is None:
        return None
    api, text, wrap = ctypes.pythonapi, ctypes.c_char_p, ctypes.PYFUNCTYPE
    signature = wrap(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    if not signature.startswith(b"void (char *, char *, int *, int *, "):
        return None
    read = wrap(ctypes.c_void_p, ctypes.py_object, text)(("PyCapsule_GetPointer", api))
    pointers = [ctypes.c_void_p] * (signature.count(b"*") - 2)
    return ctypes.CFUNCTYPE(None, text, text, *pointers)(read(capsule, signature))
