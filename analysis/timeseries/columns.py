"""A series turned round in a temporary file, so that it can be read one readout column at a time.

Aliases share their readout column, so no step needs more of the series than that.
"""

import numpy as np

from ammust.arrays import Array
from analysis.timeseries.series import Scratch, SpooledSeries

_FRAMES_AT_A_TIME = 8


class Columns:
    """Volumes here are (readout, slice, phase): the file's (k, j, i) transposed by `order`."""

    def __init__(self, series: SpooledSeries, order: tuple[int, int, int]) -> None:
        self.order, self.frames = order, series.frames
        self.shape = tuple(series.space.shape[axis] for axis in order)
        self._frame_bytes = 4 * self.shape[1] * self.shape[2]
        self._scratch, done = Scratch(), 0
        for block in series.blocks(_FRAMES_AT_A_TIME):
            for index, frames in enumerate(
                block.transpose(order[0] + 1, 0, order[1] + 1, order[2] + 1)
            ):
                self.write(index, frames, done)
            done += len(block)

    def write(self, index: int, frames: Array, start: int = 0) -> None:
        self._scratch.write(
            (index * self.frames + start) * self._frame_bytes,
            np.ascontiguousarray(frames, np.float32),
        )

    def read(self, index: int, frames: int | None = None) -> Array:
        """One column as (time, slice, phase)."""
        start, shape = (
            index * self.frames * self._frame_bytes,
            (frames or self.frames, *self.shape[1:]),
        )
        return self._scratch.read(start, shape, np.float32)

    def turned(self, volume: Array) -> Array:
        """From the file's (k, j, i)."""
        return volume.transpose(self.order)

    def as_in_file(self, volume: Array) -> Array:
        return volume.transpose(np.argsort(self.order))
