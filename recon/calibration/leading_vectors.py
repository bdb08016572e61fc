"""All eigenvalues of a Hermitian matrix, and only its leading vectors, in half of `eigh`'s time."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack, eigh_tridiagonal, lapack

from ammust.arrays import Array

_SMALLEST, _BLOCK = 64, 32


@cache
def _reduction() -> Callable[..., None]:
    """LAPACK's zhetrd. SciPy's wrapper holds the interpreter lock, and so stops other threads."""
    capsule, api = cython_lapack.__pyx_capi__["zhetrd"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = signature(("PyCapsule_GetPointer", api))(capsule, name(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


def eigensystem(matrix: Array) -> tuple[Array, Callable[[int], Array]]:
    """The eigenvalues from the largest down, and a function that gives so many vectors."""
    size = len(matrix)
    if size < _SMALLEST or not np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        return values[::-1], lambda count: vectors[:, ::-1][:, :count]
    reflectors, scales = np.array(matrix, complex, order="F"), np.zeros(size - 1, complex)
    diagonal, beside, work = np.zeros(size), np.zeros(size - 1), np.zeros(_BLOCK * size, complex)
    order, length, status = (np.array([each], np.intc) for each in (size, len(work), 0))
    arguments = order, reflectors, order, diagonal, beside, scales, work, length, status
    _reduction()(b"L", *(each.ctypes.data for each in arguments))
    values, rotated = eigh_tridiagonal(diagonal, beside)

    def leading(count: int) -> Array:
        found = rotated[:, ::-1][:, :count].astype(complex)
        found[1:] = lapack.zunmqr("L", "N", reflectors[1:, :-1], scales, found[1:], 128 * size)[0]
        return found

    return values[::-1], leading
