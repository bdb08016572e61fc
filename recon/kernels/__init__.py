"""Compiled versions of the steps that take most of a large reconstruction's time.

Each has a plain NumPy twin that gives the same result to single precision. Importing a module of
this package imports Numba, so callers import one only once `pays` has said so.
"""

# Below this many coil voxels in a run, loading Numba takes longer than its kernels save.
SMALLEST_JOB = 300_000


def pays(coil_voxels: float) -> bool:
    """Depends on the size alone, so that the same job always rounds the same way."""
    return coil_voxels >= SMALLEST_JOB
