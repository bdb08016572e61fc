"""A reconstructed series that need not fit in memory."""

import os
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ammust import InputError, Space
from ammust.arrays import Array

FEWEST_FRAMES_TO_CORRELATE = 4
_BLOCK_BYTES = 4_000_000
_CACHED_VALUES = 65_000
_MOST_BYTES_IN_MEMORY = 250_000_000
_FOLDER_ON_DISK = "/var/tmp"
_MOUNTS = Path("/proc/self/mounts")


class Series(Protocol):
    frames: int

    def blocks(self) -> Iterator[Array]:
        """All frames in order, a few at a time, as complex (time, slice, y, x)."""


def with_signal(series: Series, empty: Sequence[int]) -> Iterator[Array]:
    done = 0
    for block in series.blocks():
        counts = ~np.isin(done + np.arange(len(block)), empty)
        done += len(block)
        if counts.any():
            yield block if counts.all() else block[counts]


def in_groups(blocks: Iterator[Array], fewest: int) -> Iterator[Array]:
    """Blocks joined until they have `fewest` frames."""
    for first in blocks:
        others = list(islice(blocks, (fewest - 1) // len(first)))
        yield np.concatenate([first, *others]) if others else first


def cached_parts(flat: Array) -> Iterator[slice]:
    """Runs of the voxels of (frame, voxel), few enough to stay in the cache through many steps."""
    step = max(1, _CACHED_VALUES // len(flat))
    return (slice(start, start + step) for start in range(0, flat.shape[1], step))


def frames_per_block(space: Space) -> int:
    return max(1, _BLOCK_BYTES // (8 * space.size))


def _is_memory(folder: str) -> bool:
    """Whether files there take up RAM, as those in /tmp do on many Linux systems."""
    with suppress(OSError):
        mounts = [line.split()[1:3] for line in _MOUNTS.read_text(errors="replace").splitlines()]
        kinds = {Path(point.replace(r"\040", " ")): kind for point, kind in mounts}
        path = Path(folder).resolve()
        kind = next((kinds[each] for each in (path, *path.parents) if each in kinds), None)
        return kind in ("tmpfs", "ramfs")
    return False


def _close(file: IO[bytes]) -> None:
    # On a full disk, closing repeats the error that was already reported.
    with suppress(OSError):
        file.close()


def spool_folder() -> str:
    usual = tempfile.gettempdir()
    usable = (each for each in (usual, _FOLDER_ON_DISK) if os.access(each, os.W_OK))
    return next((each for each in usable if not _is_memory(each)), usual)


class Scratch:
    """A temporary file. It has no name, so not even a kill leaves it behind."""

    def __init__(self) -> None:
        self._folder = spool_folder()
        self._room = _MOST_BYTES_IN_MEMORY if _is_memory(self._folder) else np.inf
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, _close, self._file)

    def write(self, start: int, values: Array) -> None:
        if start + values.nbytes > self._room:
            raise InputError(
                f"The series would fill the memory, because the temporary folder {self._folder} "
                "is held there. Set TMPDIR to a folder on a disk."
            )
        try:
            with self._lock:
                self._file.seek(start)
                self._file.write(values.data.cast("B"))
                self._file.flush()
        except OSError as error:
            raise InputError(
                f"The series does not fit in {self._folder}: {error.strerror}. "
                "Set TMPDIR to a folder with more space."
            ) from error

    def read(self, start: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        values = np.empty(shape, dtype)
        with self._lock:
            self._file.seek(start)
            self._file.readinto(values.data.cast("B"))
        return values


class SpooledSeries:
    """Frames kept in a temporary file, with their mean and the spread of their magnitude.

    `empty` frames are kept, and stay out of those figures. `energies` are sums of squares.
    `stored_as` is a smaller type that holds all values exactly, if there is one.
    """

    def __init__(
        self,
        space: Space,
        dtype: type = np.complex64,
        empty: Sequence[int] = (),
        stored_as: DTypeLike | None = None,
    ) -> None:
        self.stored_as = np.dtype(dtype if stored_as is None else stored_as)
        self.space, self.frames, self._dtype = space, 0, np.dtype(dtype)
        self._scratch, self.energies = Scratch(), list[float]()
        self.leave_out(empty)

    def leave_out(self, empty: Sequence[int]) -> None:
        self.empty, self._counted = tuple(empty), 0
        self._total = np.zeros(self.space.shape, np.result_type(self._dtype, float))
        self._first, self._change, self._squares = np.zeros((3, *self.space.shape))
        for block in with_signal(self, empty):
            self._count(block)

    def append(self, block: Array) -> None:
        block = np.ascontiguousarray(block, self._dtype)
        stored = block.astype(self.stored_as, copy=False)
        self._scratch.write(self.frames * stored[0].nbytes, stored)
        counts = ~np.isin(self.frames + np.arange(len(block)), self.empty)
        self.frames += len(block)
        self.energies += np.vecdot(*[block.reshape(len(block), -1)] * 2).real.tolist()
        if counts.any():
            self._count(block if counts.all() else block[counts])

    def _count(self, block: Array) -> None:
        if not self._counted:
            self._first = np.abs(block[0]) if np.iscomplexobj(block) else block[0].copy()
        flat = block.reshape(len(block), -1)
        for part in cached_parts(flat):
            values = flat[:, part]
            change = (np.abs(values) if np.iscomplexobj(block) else values) - self._first.ravel()[
                part
            ]
            self._total.ravel()[part] += values.sum(axis=0, dtype=self._total.dtype)
            self._change.ravel()[part] += change.sum(axis=0)
            wide = change.astype(float)
            self._squares.ravel()[part] += np.einsum("tv,tv->v", wide, wide)
        self._counted += len(block)

    def blocks(self, fewest: int = 1) -> Iterator[Array]:
        step = max(frames_per_block(self.space), fewest)
        for start in range(0, self.frames, step):
            yield self.read(start, min(step, self.frames - start))

    def read(self, start: int, count: int) -> Array:
        at = start * self.stored_as.itemsize * self.space.size
        stored = self._scratch.read(at, (count, *self.space.shape), self.stored_as)
        return stored.astype(self._dtype, copy=False)

    @property
    def mean(self) -> Array:
        return self._total / self._counted

    @property
    def mean_magnitude(self) -> Array:
        return self._first + self._change / self._counted

    @property
    def magnitude_std(self) -> Array:
        spread = self._squares - self._change**2 / self._counted
        return np.sqrt(spread.clip(0) / max(self._counted - 1, 1))
