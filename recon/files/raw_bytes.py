"""Many short stretches of a file at once."""

from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ammust import InputError
from ammust.arrays import Array


def _span(path: Path, starts: Array, length: int) -> tuple[int, int]:
    first, end = int(starts.min()), int(starts.max()) + length
    if first < 0 or end > path.stat().st_size:
        raise InputError(f"{path.name} is truncated or damaged. Copy or export it again.")
    return first, end


def gather(path: Path, starts: Array, length: int) -> Array:
    """The bytes from each of `starts`, as (*starts.shape, length), copied once."""
    if not starts.size or not length:
        return np.zeros((*starts.shape, length), np.uint8)
    first, end = _span(path, starts, length)
    # Mapped anew at each read, so that the pages of earlier reads do not pile up in memory.
    mapped = np.memmap(path, np.uint8, "r", first, end - first)
    return sliding_window_view(mapped, length)[starts - first]


def read_each(path: Path, starts: Array, length: int) -> Array:
    """What `gather` gives, and faster for long stretches, since no page has to be mapped."""
    _span(path, starts, length)
    result = np.empty((starts.size, length), np.uint8)
    with path.open("rb", buffering=0) as file:
        for start, row in zip(starts.ravel().tolist(), result, strict=True):
            file.seek(start)
            if file.readinto(row.data) != length:
                raise InputError(f"{path.name} changed while it was read. Try again.")
    return result.reshape(*starts.shape, length)


def records_at(path: Path, starts: Array, record: np.dtype) -> Array:
    """Records that may lie far apart, where mapping would bring in all that is between them."""
    if not len(starts):
        return np.zeros(0, record)
    _span(path, starts, record.itemsize)
    leading = np.flatnonzero(np.diff(starts, prepend=-record.itemsize - 1) != record.itemsize)
    lengths = np.diff(leading, append=len(starts)) * record.itemsize
    content = bytearray()
    with path.open("rb", buffering=0) as file:
        for start, length in zip(starts[leading].tolist(), lengths.tolist(), strict=True):
            file.seek(start)
            content += file.read(length)
    return np.frombuffer(content, record, len(starts))
