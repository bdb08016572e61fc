"""Compiled loops for the covariances of large images.

Each has a plain NumPy twin that gives the same result to single precision. Importing a module of
this package imports Numba, so callers import one only for a large job.
"""

from math import prod

import numpy as np

from ammust.arrays import Array

# Complex numbers in one vector of a kernel.
LANES = 8


def aligned(values: Array) -> Array:
    """All but `LANES` of some flat complex64 values, from the start of a cache line on.

    Vectors that straddle two lines load at half the speed.
    """
    skipped = -np.intp(values.ctypes.data // values.itemsize) % LANES
    return values[skipped : skipped + len(values) - LANES]


def aligned_empty(shape: tuple[int, ...]) -> Array:
    return aligned(np.empty(prod(shape) + LANES, np.complex64)).reshape(shape)
