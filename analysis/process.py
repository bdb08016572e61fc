"""Settings for a process that is ours alone: a command, or a study's worker.

They change no result. Functions that other programs call never apply them.
"""

import atexit
import ctypes
import gc
import os
import platform
import sys

# Of glibc's malloc.h.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX, _ARENA_MAX = -1, -2, -4, -8
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_SWITCH_INTERVAL_S = 0.0002


def tune_process() -> None:
    # We thread above BLAS. Its own threads spin, which costs up to tenfold on a shared machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A thread that returns from NumPy waits this long for one that imports or draws.
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # The libraries make half a million objects that are never garbage.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    _reuse_freed_memory()


def _reuse_freed_memory() -> None:
    """By default each large array is new memory, which the system must first fill with zeros."""
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_ARENA_MAX, 1)
    mallopt(_MMAP_MAX, 0)
    mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    mallopt(_TOP_PAD, 2**24)
