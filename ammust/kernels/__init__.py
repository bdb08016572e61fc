"""Compiled loops for the covariances of large images.

Each has a plain NumPy twin that gives the same result to single precision. Importing a module of
this package imports Numba, so callers import one only for a large job.
"""

# Complex numbers in one vector of a kernel.
LANES = 8
