"""Time courses of magnitudes, from a series that is stored frame by frame."""

import tempfile
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ammust.arrays import Array
from analysis.connectivity.cleaning import Cleaning
from analysis.series import Series, spool_folder

_WORKING_VALUES = 500_000


def magnitudes(series: Series) -> Iterator[Array]:
    """(frame, voxel), a few frames at a time."""
    return (np.abs(block).reshape(len(block), -1) for block in series.blocks())


def weighted_courses(
    series: Series, weights: sparse.csr_array, cleaning: Cleaning, slices: int
) -> Array:
    """The aligned course of each row of weights. Each slice's part is shifted by itself."""
    entries = weights.tocoo()
    in_slice = entries.col // (weights.shape[1] // slices) * (cleaning.delays is not None)
    keys, part = np.unique(entries.row.astype(int) * slices + in_slice, return_inverse=True)
    split = sparse.csr_array((entries.data, (part, entries.col)), (len(keys), weights.shape[1]))
    parts = np.concatenate([split @ block.T for block in magnitudes(series)], axis=1)
    courses, step = np.zeros((weights.shape[0], cleaning.kept)), _step(cleaning.frames)
    for start in range(0, len(keys), step):
        rows, places = np.divmod(keys[start : start + step], slices)
        np.add.at(courses, rows, cleaning.aligned(parts[start : start + step], places))
    return courses


def voxel_courses(series: Series, voxels: Array) -> Iterator[tuple[slice, Array]]:
    """(voxel, frame) for a few of `voxels` at a time, turned round through a temporary file."""
    frames, step = series.frames, _step(series.frames)
    starts = range(0, len(voxels), step)
    with tempfile.TemporaryFile(dir=spool_folder()) as file:
        done = 0
        for block in magnitudes(series):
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
