"""Runs a kernel as plain Python, in which a vector outside its array is an error.

Compiled, such a load or store would go unnoticed.
"""

import numpy as np

from ammust.kernels import LANES


def _place(array, index):
    assert array.dtype == np.complex64 and array.flags.c_contiguous
    assert 0 <= index <= array.size - LANES
    return array.reshape(-1)[index : index + LANES]


def _of(real, imag):
    return (real + 1j * imag).astype(np.complex64)


IN_NUMPY = {
    "load": lambda array, index: _place(array, index).copy(),
    "store": lambda array, index, values: np.copyto(_place(array, index), values),
    "repeated": lambda value: np.full(LANES, value, np.complex64),
    "filled": lambda value: np.full(LANES, value * (1 + 1j), np.complex64),
    "swapped": lambda a: _of(a.imag, a.real),
    "total": lambda a: (a.real + a.imag).sum(),
    "by_parts": lambda a, b: _of(a.real * b.real, a.imag * b.imag),
    "joined": lambda a, b: _of(a.real - a.imag, b.real + b.imag),
}


def interpret(module, monkeypatch):
    for name, value in list(vars(module).items()):
        if name in IN_NUMPY:
            monkeypatch.setattr(module, name, IN_NUMPY[name])
        elif hasattr(value, "py_func"):
            monkeypatch.setattr(module, name, value.py_func)
