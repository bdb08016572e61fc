"""Many short stretches of a file at once."""

from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ammust import InputError
from ammust.arrays import Array

_WINDOW_BYTES = 32_000_000


def gather(path: Path, starts: Array, length: int) -> Array:
    """The bytes from each of `starts`, as (*starts.shape, length)."""
    if not starts.size or not length:
        return np.zeros((*starts.shape, length), np.uint8)
    first, end = int(starts.min()), int(starts.max()) + length
    if first < 0 or end > path.stat().st_size:
        raise InputError(f"{path.name} is truncated or damaged. Copy or export it again.")
    # Mapped anew at each read, so that the pages of earlier reads do not pile up in memory.
    mapped = np.memmap(path, np.uint8, "r", first, end - first)
    return sliding_window_view(mapped, length)[starts - first]


def records_at(path: Path, starts: Array, record: np.dtype) -> Array:
    """Records that lie far apart, read without mapping much of the file at a time."""
    result = np.zeros(len(starts), record)
    windows = starts // _WINDOW_BYTES
    order = np.argsort(windows, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(windows[order])) + 1):
        result[part] = gather(path, starts[part], record.itemsize).view(record)[:, 0]
    return result
