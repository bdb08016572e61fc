"""A large series that is decompressed once, though it is gone through several times."""

from collections.abc import Iterator

import numpy as np

from ammust import Space
from ammust.arrays import Array
from analysis.timeseries.scratch import Scratch
from analysis.timeseries.series import Series, frames_per_block


class KeptVoxels:
    """The first pass gives whole frames, and stores the voxels of `support`. Later passes give
    those, and zero elsewhere. Values that are not finite become zero."""

    def __init__(self, series: Series, support: Array) -> None:
        self._series = series
        self._scratch: Scratch | None = None
        self.support = support
        self.frames = series.frames

    def blocks(self) -> Iterator[Array]:
        return self._first_pass() if self._scratch is None else self._stored(self._scratch)

    def _first_pass(self) -> Iterator[Array]:
        voxels = np.flatnonzero(self.support)
        scratch = Scratch()
        done = 0
        for block in self._series.blocks():
            finite = block if np.isfinite(block).all() else np.where(np.isfinite(block), block, 0)
            values = finite.reshape(len(block), -1).take(voxels, axis=1).astype(np.float32)
            scratch.write(done, values)
            done += values.nbytes
            yield finite
        self._scratch = scratch

    def _stored(self, scratch: Scratch) -> Iterator[Array]:
        voxels = np.flatnonzero(self.support)
        slices, rows, columns = self.support.shape
        step = frames_per_block(Space(slice=slices, y=rows, x=columns))
        for start in range(0, self.frames, step):
            count = min(step, self.frames - start)
            volumes = np.zeros((count, self.support.size), np.float32)
            shape = count, len(voxels)
            volumes[:, voxels] = scratch.read(4 * len(voxels) * start, shape, np.float32)
            yield volumes.reshape(count, slices, rows, columns)
