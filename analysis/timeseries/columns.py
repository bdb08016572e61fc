"""A series that can be read one readout column at a time.

Aliases share their readout column, so no step needs more of the series than that.
"""

import numpy as np

from ammust.arrays import Array
from analysis.timeseries.series import SpooledSeries
from analysis.timeseries.transposed import TransposedSeries

_FRAMES_AT_A_TIME = 8


class Columns(TransposedSeries):
    """Volumes here are (readout, slice, phase): the file's (k, j, i) transposed by `order`.

    `read` gives one column as (time, slice, phase).
    """

    def __init__(self, series: SpooledSeries, order: tuple[int, int, int]) -> None:
        self.order = order
        self.shape = tuple(series.space.shape[axis] for axis in order)
        super().__init__(series.frames, [self.shape[1:]] * self.shape[0], series.stored_as)
        readout, slices, phase = (axis + 1 for axis in order)
        self.fill(
            series.blocks(_FRAMES_AT_A_TIME),
            lambda block: block.transpose(readout, 0, slices, phase),
        )

    def turned(self, volume: Array) -> Array:
        """From the file's (k, j, i)."""
        return volume.transpose(self.order)

    def as_in_file(self, volume: Array) -> Array:
        return volume.transpose(np.argsort(self.order))
