"""A reconstructed series that need not fit in memory."""

import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Protocol

import numpy as np

from ammust import InputError, Space
from ammust.arrays import Array

_BLOCK_BYTES = 4_000_000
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


class SpooledSeries:
    """Frames kept in a temporary file, with their mean and the spread of their magnitude.

    `empty` frames are kept, and stay out of those figures.
    """

    def __init__(self, space: Space, dtype: type = np.complex64, empty: Sequence[int] = ()) -> None:
        self.space, self.frames, self._dtype = space, 0, np.dtype(dtype)
        self.empty, self._counted, self.energies = tuple(empty), 0, list[float]()
        self._folder = spool_folder()
        self._room = _MOST_BYTES_IN_MEMORY if _is_memory(self._folder) else np.inf
        # The file has no name, so not even a kill leaves it behind.
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, _close, self._file)
        self._total = np.zeros(space.shape, complex)
        self._first, self._change, self._squares = np.zeros((3, *space.shape))

    def append(self, block: Array) -> None:
        if self._dtype.itemsize * self.space.size * (self.frames + len(block)) > self._room:
            raise InputError(
                f"The series would fill the memory, because the temporary folder {self._folder} "
                "is held there. Set TMPDIR to a folder on a disk."
            )
        try:
            self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(block, self._dtype).data.cast("B"))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"The series does not fit in {self._folder}: {error.strerror}. "
                "Set TMPDIR to a folder with more space."
            ) from error
        counts = ~np.isin(self.frames + np.arange(len(block)), self.empty)
        self.frames += len(block)
        self.energies += np.vecdot(*[block.reshape(len(block), -1)] * 2).real.tolist()
        if not len(block := block if counts.all() else block[counts]):
            return
        if not self._counted:
            self._first = np.abs(block[0]).astype(float)
        change = np.abs(block) - self._first
        self._total += block.sum(axis=0, dtype=complex)
        self._change += change.sum(axis=0)
        self._squares += (change**2).sum(axis=0)
        self._counted += len(block)

    def blocks(self) -> Iterator[Array]:
        step, size = frames_per_block(self.space), self._dtype.itemsize * self.space.size
        for start in range(0, self.frames, step):
            self._file.seek(start * size)
            yield np.frombuffer(self._file.read(step * size), self._dtype).reshape(
                -1, *self.space.shape
            )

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
