"""Compiled loops for the covariances of large images.

Each has a plain NumPy twin that gives the same result to single precision. Importing a module of
this package imports Numba, so callers import one only for a large job.
"""

from math import prod

import numpy as np

from ammust.arrays import Array

# Complex numbers in one vector of a kernel.
LANES = 8


def aligned_empty(shape: tuple[int, ...]) -> Array:
    """Single-precision complex. Vectors that straddle two cache lines load at half the speed."""
    values = np.empty(prod(shape) + LANES, np.complex64)
    skipped = -(values.ctypes.data // values.itemsize) % LANES
    return values[skipped : skipped + prod(shape)].reshape(shape)
