"""A series turned round: written frame by frame, and read group by group."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from ammust.arrays import Array
from ammust.threads import read_ahead
from analysis.timeseries.scratch import scratch_for

# Several of these may exist beside the series itself.
_SHARE_OF_MEMORY = 0.25


class TransposedSeries:
    """Groups of voxels, such as slices or columns. `shapes` has that of each group in one frame.

    `stored_as` must hold all values exactly. They are read back in single precision.
    """

    def __init__(
        self, frames: int, shapes: Sequence[tuple[int, ...]], stored_as: DTypeLike = np.float32
    ) -> None:
        self._stored_as = np.dtype(stored_as)
        self.frames = frames
        self._shapes = shapes
        self._sizes = [math.prod(each) for each in shapes]
        self._starts = np.cumsum([0, *self._sizes]).tolist()
        size = self._stored_as.itemsize * frames * self._starts[-1]
        self._scratch = scratch_for(size, _SHARE_OF_MEMORY)

    def fill(self, blocks: Iterable[Array], split: Callable[[Array], Iterable[Array]]) -> None:
        """`split` gives each group's part of a block of frames, with time first."""
        done = 0
        turned = (list(map(self._to_store, split(block))) for block in blocks)
        for parts in read_ahead(turned):
            for group, values in enumerate(parts):
                self.write(group, values, done)
            done += len(parts[0]) if parts else 0

    def write(self, group: int, values: Array, start: int = 0) -> None:
        self._scratch.write(self._place(group, start), self._to_store(values))

    def _to_store(self, values: Array) -> Array:
        return np.ascontiguousarray(values, self._stored_as)

    def read(self, group: int, frames: int | None = None, start: int = 0) -> Array:
        """With time first; by default all frames."""
        shape = (frames or self.frames, *self._shapes[group])
        stored = self._scratch.read(self._place(group, start), shape, self._stored_as)
        return stored.astype(np.float32, copy=False)

    def _place(self, group: int, frame: int) -> int:
        before = self._starts[group] * self.frames + frame * self._sizes[group]
        return self._stored_as.itemsize * before
