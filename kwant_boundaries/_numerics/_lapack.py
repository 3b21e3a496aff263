"""LAPACK through ctypes, which unlike SciPy's wrappers lets other threads run."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_lapack, lapack


def invert(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a complex matrix, which is used up, or NaN if singular."""
    if matrix.flags.c_contiguous and not matrix.flags.f_contiguous:
        return invert(matrix.T).T
    matrix, size = np.asfortranarray(matrix, complex), len(matrix)
    assert matrix.shape == (size, size)
    getrf, getri = routine("zgetrf"), routine("zgetri")
    if getrf and getri:
        n, room, info = np.array([[size, 64 * size, 0]], np.intc).T
        pivots = np.empty(size, np.intc)
        getrf(n, n, matrix, n, pivots, info)
        getri(n, matrix, n, pivots, np.empty(64 * size, complex), room, info)
    else:
        matrix, info = lapack.zgetri(*lapack.zgetrf(matrix)[:2], lwork=64 * size)
    return np.full_like(matrix, np.nan) if info else matrix


@functools.cache
def routine(name: str) -> Callable[..., None] | None:
    """Return a function of SciPy's C interface, or None if its integers are not int.

    It takes an array for each argument, but bytes for a letter.
    """
    capsule = getattr(cython_lapack, "__pyx_capi__", {}).get(name)
    if capsule is None:
        return None
    api, text, wrap = ctypes.pythonapi, ctypes.c_char_p, ctypes.PYFUNCTYPE
    signature = wrap(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    if not signature.endswith(b", int *)"):
        return None
    read = wrap(ctypes.c_void_p, ctypes.py_object, text)(("PyCapsule_GetPointer", api))
    pointers = [ctypes.c_void_p] * signature.count(b"*")
    function = ctypes.CFUNCTYPE(None, *pointers)(read(capsule, signature))
    return lambda *arguments: function(
        *(each if isinstance(each, bytes) else each.ctypes.data for each in arguments)
    )
