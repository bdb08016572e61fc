"""Voxels' time series of magnitudes, from a series that is stored frame by frame."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from ammust.arrays import Array
from analysis.timeseries.series import Series, SpooledSeries
from analysis.timeseries.transposed import TransposedSeries

_WORKING_VALUES = 500_000


def magnitudes(series: Series, fewest: int = 1) -> Iterator[Array]:
    """A few frames at a time, and at least `fewest` where the series can choose.

    A real series keeps its sign.
    """
    blocks = series.blocks(fewest) if isinstance(series, SpooledSeries) else series.blocks()
    return (np.abs(block) if np.iscomplexobj(block) else block for block in blocks)


def voxel_series(series: Series, voxels: Array) -> Iterator[tuple[slice, Array]]:
    """A few of the flat indices `voxels` at a time: which they are, and (voxel, frame)."""
    step = max(1, _WORKING_VALUES // series.frames)
    groups = [slice(start, start + step) for start in range(0, len(voxels), step)]

    def split(block: Array) -> list[Array]:
        chosen = block.reshape(len(block), -1).take(voxels, axis=1)
        return [chosen[:, each] for each in groups]

    stored_as: DTypeLike = np.float32
    if isinstance(series, SpooledSeries) and series.stored_as.kind in "iu":
        stored_as = series.stored_as
    shapes = [voxels[each].shape for each in groups]
    transposed = TransposedSeries(series.frames, shapes, stored_as)
    transposed.fill(magnitudes(series), split)
    for number, group in enumerate(groups):
        yield group, transposed.read(number).T
