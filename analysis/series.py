"""A reconstructed series that need not fit in memory."""

import tempfile
import weakref
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ammust import InputError, Space
from ammust.arrays import Array

_BLOCK_BYTES = 8_000_000


class Series(Protocol):
    frames: int

    def blocks(self) -> Iterator[Array]:
        """All frames in order, a few at a time, as complex (time, slice, y, x)."""


def frames_per_block(space: Space) -> int:
    return max(1, _BLOCK_BYTES // (8 * space.size))


class SpooledSeries:
    """Frames kept in a temporary file, with their mean and the spread of their magnitude."""

    def __init__(self, space: Space) -> None:
        self.space, self.frames = space, 0
        self._file = tempfile.SpooledTemporaryFile(8 * _BLOCK_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._total = np.zeros(space.shape, complex)
        self._first, self._change, self._squares = np.zeros((3, *space.shape))

    def append(self, block: Array) -> None:
        try:
            self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(block, np.complex64).data.cast("B"))
        except OSError as error:
            raise InputError(
                f"The series does not fit in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more space."
            ) from error
        if not self.frames:
            self._first = np.abs(block[0]).astype(float)
        change = np.abs(block) - self._first
        self._total += block.sum(axis=0, dtype=complex)
        self._change += change.sum(axis=0)
        self._squares += (change**2).sum(axis=0)
        self.frames += len(block)

    def blocks(self) -> Iterator[Array]:
        step, size = frames_per_block(self.space), 8 * self.space.size
        for start in range(0, self.frames, step):
            self._file.seek(start * size)
            yield np.frombuffer(self._file.read(step * size), np.complex64).reshape(
                -1, *self.space.shape
            )

    @property
    def mean(self) -> Array:
        return self._total / self.frames

    @property
    def mean_magnitude(self) -> Array:
        return self._first + self._change / self.frames

    @property
    def magnitude_std(self) -> Array:
        spread = self._squares - self._change**2 / self.frames
        return np.sqrt(spread.clip(0) / max(self.frames - 1, 1))
