"""All eigenvalues of a Hermitian matrix, and only its leading vectors, in half of `eigh`'s time."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack

from ammust.arrays import Array

_SMALLEST, _BLOCK = 64, 32


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    """Of LAPACK. SciPy's wrappers hold the interpreter lock, and so stop other threads."""
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = signature(("PyCapsule_GetPointer", api))(capsule, name_of(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, *arguments: bytes | int | Array) -> None:
    """With all arguments but the last, the status."""
    held = [
        np.array([each], np.intc) if isinstance(each, int) else each for each in (*arguments, 0)
    ]
    addresses = [each if isinstance(each, bytes) else each.ctypes.data for each in held]
    _routine(name, len(held))(*addresses)
    if held[-1][0]:
        raise np.linalg.LinAlgError(f"{name} failed with status {held[-1][0]}.")


def eigensystem(matrix: Array) -> tuple[Array, Callable[[int], Array]]:
    """The eigenvalues from the largest down, and a function that gives so many vectors."""
    size = len(matrix)
    if size < _SMALLEST or not np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        return values[::-1], lambda count: vectors[:, ::-1][:, :count]
    reflectors, scales = np.array(matrix, complex, order="F"), np.zeros(size - 1, complex)
    values, beside, work = np.zeros(size), np.zeros(size - 1), np.empty(_BLOCK * size, complex)
    _call("zhetrd", b"L", size, reflectors, size, values, beside, scales, work, len(work))
    rotated = np.empty((size, size), order="F")
    reals, integers = np.empty(1 + 4 * size + size**2), np.empty(3 + 5 * size, np.intc)
    room = reals, len(reals), integers, len(integers)
    _call("dstedc", b"I", size, values, beside, rotated, size, *room)

    def leading(count: int) -> Array:
        found = np.array(rotated[:, ::-1][:, :count], complex, order="F")
        room = np.empty(128 * size, complex)
        shapes = size, count, reflectors, size, scales, found, size
        _call("zunmtr", b"L", b"L", b"N", *shapes, room, len(room))
        return found

    return values[::-1], leading
