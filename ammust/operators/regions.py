"""Averages over voxels: those of regions, and the global signal."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ammust.arrays import Array, multiply_axis, require_finite
from ammust.errors import InputError
from ammust.isomorphism import Sparse, real_matrix
from ammust.operator import Operator
from ammust.operators.separable import Separable
from ammust.operators.temporal.slice_timing import SliceTiming
from ammust.space import Space

_WORKING_VALUES = 500_000


class RegionMeans(Operator):
    """y = W x in each frame: from voxels to the dimension `region`.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    weights : array_like or sparse matrix, shape (region, voxel)
        W, over the row-major voxels of a frame. Rows that sum to 1 give means.
    """

    def __init__(self, space: Space, weights: Any) -> None:
        self.weights = sparse.csr_array(weights, dtype=float)
        require_finite(self.weights.data, "The weights of regions")
        self._frames = _frames_of(space, self.weights.shape[1])
        time = {"time": space["time"]} if "time" in space else {}
        super().__init__(space, Space({**time, "region": self.weights.shape[0]}))

    def _apply(self, data: Array) -> Array:
        means = multiply_axis(self.weights, data.reshape(len(data) * self._frames, -1), 1)
        return means.reshape(len(data), *self.output_space.shape)

    def _apply_transpose(self, data: Array) -> Array:
        return multiply_axis(self.weights.T, data, -1).reshape(len(data), *self.input_space.shape)

    def _sparse(self, max_bytes: float) -> Sparse:
        self._check_entries(2 * self._frames * self.weights.nnz, max_bytes)
        matrix = sparse.kron(sparse.eye_array(self._frames), self.weights)
        return real_matrix(self.output_space, self.input_space, matrix)

    def _streamed(self, earlier: Sequence[Operator], blocks: Iterable[Array]) -> Array | None:
        """Steps along time act alike on all voxels of a slice, so each slice's part of a region
        is summed first."""
        steps, space = list(earlier), self.input_space
        timing = steps.pop() if steps and isinstance(steps[-1], SliceTiming) else None
        matrices = [each._axis_matrices() if isinstance(each, Separable) else {} for each in steps]
        if (
            any(set(each) != {0} for each in matrices)
            or space.dims[0] != "time"
            or (timing and space.dims[1] != "slice")
        ):
            return None
        entries, slices = self.weights.tocoo(), space["slice"] if timing else 1
        voxels = entries.shape[1]
        keys = entries.row.astype(int) * slices + entries.col // (voxels // slices)
        keys, part = np.unique(keys, return_inverse=True)
        used, place = np.unique(entries.col, return_inverse=True)
        split = sparse.csr_array((entries.data, (part, place)), (len(keys), len(used)))
        frames = (frame for each in blocks for frame in each.reshape(len(each), -1).take(used, 1))
        parts = np.stack([split @ frame for frame in frames], axis=1)
        for each in matrices:
            parts = parts @ each[0].T
        means = np.zeros(self.output_space.shape[::-1], complex)
        for some in np.array_split(np.arange(len(keys)), 1 + parts.size // _WORKING_VALUES):
            rows, places = np.divmod(keys[some], slices)
            values = parts[some]
            if isinstance(timing, SliceTiming) and len(some):
                lines = Space(slice=len(some), time=self._frames)
                values = SliceTiming(lines, timing.delays[places]).apply(values)
            np.add.at(means, rows, values)
        return means.T


class GlobalSignalRegression(Operator):
    """y − slopes · Σ weights · y in each frame: every voxel less its share of the global signal.

    Parameters
    ----------
    space : Space
        The dimensions of the input.
    weights : array_like, shaped like one frame
        Each voxel's weight in the global signal.
    slopes : array_like, shaped like one frame
        Each voxel's fitted regression coefficient.
    """

    def __init__(self, space: Space, weights: ArrayLike, slopes: ArrayLike) -> None:
        super().__init__(space, space)
        self.weights = require_finite(weights, "The global signal's weights").astype(float)
        self.slopes = require_finite(slopes, "The global signal's slopes").astype(float)
        self._frames = _frames_of(space, self.weights.size)
        _frames_of(space, self.slopes.size)

    def _less(self, data: Array, gathered: Array, spread: Array) -> Array:
        frames = data.reshape(-1, gathered.size)
        return (frames - np.outer(frames @ gathered.ravel(), spread)).reshape(data.shape)

    def _apply(self, data: Array) -> Array:
        return self._less(data, self.weights, self.slopes)

    def _apply_transpose(self, data: Array) -> Array:
        return self._less(data, self.slopes, self.weights)

    def _sparse(self, max_bytes: float) -> Sparse:
        space = self.input_space
        slopes, weights = (
            sparse.csr_array(each.reshape(1, -1)) for each in (self.slopes, self.weights)
        )
        self._check_entries(2 * (self._frames * slopes.nnz * weights.nnz + space.size), max_bytes)
        removed = sparse.kron(sparse.eye_array(self._frames), slopes.T @ weights)
        return real_matrix(space, space, sparse.eye_array(space.size) - removed)


def _frames_of(space: Space, voxels: int) -> int:
    frames = space["time"] if space.dims[0] == "time" else 1
    if "time" in space.dims[1:] or frames * voxels != space.size:
        raise InputError(
            f"Weights for {voxels} voxels do not fit {space}. Give one for each voxel of a frame, "
            "and put time first."
        )
    return frames
