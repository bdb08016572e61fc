"""A series turned round in a temporary file, so that it can be read one readout column at a time.

Aliases share their readout column, so no step needs more of the series than that.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from ammust import InputError
from ammust.arrays import Array
from analysis.noise.maps import object_mask
from analysis.timeseries.image_file import ImageFile
from analysis.timeseries.series import spool_folder


class Columns:
    """Volumes here are (readout, slice, phase). `usable` voxels are finite in every frame."""

    def __init__(self, file: IO[bytes], image: ImageFile, order: tuple[int, int, int]) -> None:
        self._file, self._order, self.frames = file, order, image.frames
        self.shape = tuple(image.space.shape[axis] for axis in order)
        self._frame_bytes = 4 * self.shape[1] * self.shape[2]
        self.energies: list[float] = []
        self._squares, self.usable = np.zeros(self.shape), np.ones(self.shape, bool)

    def fill(self, blocks: Iterator[Array], progress: Callable[[int], None] | None) -> None:
        done = 0
        for block in blocks:
            turned = block.transpose(self._order[0] + 1, 0, self._order[1] + 1, self._order[2] + 1)
            finite = np.isfinite(turned)
            turned = np.where(finite, turned, np.float32(0))
            self.usable &= finite.all(axis=1)
            squares = np.square(turned, dtype=float)
            self._squares += squares.sum(axis=1)
            self.energies += squares.sum(axis=(0, 2, 3)).tolist()
            for index, frames in enumerate(turned):
                self.write(index, frames, done)
            done += len(block)
            if progress:
                progress(len(block))

    @property
    def intensity(self) -> Array:
        """The root mean square, which shows the object even if the mean has been taken out."""
        return np.sqrt(self._squares / self.frames)

    def object_mask(self) -> Array:
        return object_mask(self.intensity, np.zeros(self.shape)) & self.usable

    def write(self, index: int, frames: Array, start: int = 0) -> None:
        try:
            self._file.seek((index * self.frames + start) * self._frame_bytes)
            self._file.write(np.ascontiguousarray(frames, np.float32).data)
        except OSError as error:
            raise InputError(
                f"The series does not fit in {spool_folder()}: {error.strerror}. "
                "Set TMPDIR to a folder with more space."
            ) from error

    def read(self, index: int, frames: int | None = None) -> Array:
        """One column as (time, slice, phase)."""
        self._file.seek(index * self.frames * self._frame_bytes)
        data = self._file.read((frames or self.frames) * self._frame_bytes)
        return np.frombuffer(data, np.float32).reshape(-1, *self.shape[1:])

    def turned(self, volume: Array) -> Array:
        """From the file's (k, j, i)."""
        return volume.transpose(self._order)

    def as_in_file(self, volume: Array) -> Array:
        return volume.transpose(np.argsort(self._order))


@contextmanager
def spooled(
    image: ImageFile, order: tuple[int, int, int], progress: Callable[[int], None] | None
) -> Iterator[Columns]:
    with tempfile.TemporaryFile(dir=spool_folder()) as file:
        columns = Columns(file, image, order)
        columns.fill(image.blocks(), progress)
        yield columns
