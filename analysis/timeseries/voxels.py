"""Time courses of magnitudes, from a series that is stored frame by frame."""

import tempfile
from collections.abc import Iterator

import numpy as np

from ammust import Space
from ammust.arrays import Array
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.series import Scratch, Series, SpooledSeries, spool_folder

_WORKING_VALUES = 500_000


def magnitudes(series: Series, fewest: int = 1) -> Iterator[Array]:
    """A few frames at a time, and at least `fewest` where the series can choose."""
    blocks = series.blocks(fewest) if isinstance(series, SpooledSeries) else series.blocks()
    return (np.abs(block) if np.iscomplexobj(block) else block for block in blocks)


def slice_timed(series: Series, space: Space, cleaning: Cleaning) -> SpooledSeries:
    """The magnitudes at a common time. Frames outside the cleaning's window stay as they are."""
    turned, size = Scratch(), space["y"] * space["x"]
    for frame, volume in enumerate(each for block in magnitudes(series) for each in block):
        for index, values in enumerate(np.asarray(volume, np.float32)):
            turned.write(4 * size * (index * series.frames + frame), values)
    for index in range(space["slice"]):
        values = turned.read(
            start := 4 * size * index * series.frames, (series.frames, size), np.float32
        )
        values[cleaning.window] = cleaning.aligned(values.T, np.full(size, index)).T
        turned.write(start, values)
    result = SpooledSeries(space, np.float32)
    for frame in range(series.frames):
        starts = 4 * size * (np.arange(space["slice"]) * series.frames + frame)
        result.append(
            np.array([[turned.read(at, space.shape[1:], np.float32) for at in starts.tolist()]])
        )
    return result


def voxel_courses(series: Series, voxels: Array) -> Iterator[tuple[slice, Array]]:
    """(voxel, frame) for a few of `voxels` at a time, turned round through a temporary file."""
    frames, step = series.frames, _step(series.frames)
    starts = range(0, len(voxels), step)
    with tempfile.TemporaryFile(dir=spool_folder()) as file:
        done = 0
        for block in magnitudes(series):
            block = block.reshape(len(block), -1)
            for start in starts:
                piece = np.ascontiguousarray(block[:, voxels[start : start + step]], np.float32)
                file.seek(4 * (start * frames + done * piece.shape[1]))
                file.write(piece.data)
            done += len(block)
        file.seek(0)
        for start in starts:
            values = np.frombuffer(file.read(4 * step * frames), np.float32)
            yield slice(start, start + step), values.reshape(frames, -1).T


def _step(frames: int) -> int:
    return max(1, _WORKING_VALUES // frames)
