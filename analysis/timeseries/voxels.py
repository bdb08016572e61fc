"""Time courses of magnitudes, from a series that is stored frame by frame."""

import tempfile
from collections.abc import Iterator

import numpy as np

from ammust.arrays import Array
from analysis.timeseries.series import Series, spool_folder

_WORKING_VALUES = 500_000


def magnitudes(series: Series) -> Iterator[Array]:
    """A few frames at a time."""
    return (np.abs(block) if np.iscomplexobj(block) else block for block in series.blocks())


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
