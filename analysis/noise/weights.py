"""Sparse weights of voxels, one row for each weighted sum, and their way back through a step."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ammust import Diagonal, GaussianSmoothing, Operator
from ammust.arrays import Array, multiply_axis

_WORKING_VOXELS = 600_000
# Of a row's largest smoothed weight. The smaller ones hold under 1% of a voxel's variance, even
# where neighbours share their noise, and far less of a region's.
_NEGLIGIBLE = 1e-3


def scaled_columns(weights: sparse.csr_array, image: Array) -> sparse.csr_array:
    values = weights.data * image.ravel()[weights.indices]
    return sparse.csr_array((values, weights.indices, weights.indptr), weights.shape)


def in_batches(weights: sparse.csr_array, shape: tuple[int, ...]) -> Iterator[Array]:
    """The rows as images, a few at a time."""
    step = max(2, _WORKING_VOXELS // weights.shape[1])
    for start in range(0, weights.shape[0], step):
        yield weights[start : start + step].astype(np.float32).toarray().reshape(-1, *shape)


def pulled_back(weights: sparse.csr_array, step: Operator) -> sparse.csr_array:
    """W times the matrix of a real step: weights of its output as weights of its input."""
    if isinstance(step, Diagonal):
        return scaled_columns(weights, np.broadcast_to(step.weights.real, step.input_space.shape))
    if isinstance(step, GaussianSmoothing):
        return _smoothed_in_boxes(weights, step)
    batches = in_batches(weights, step.output_space.shape)
    parts = [step.T.apply(each).real.reshape(len(each), -1) for each in batches]
    return sparse.vstack([sparse.csr_array(each) for each in parts], "csr")


def _smoothed_in_boxes(weights: sparse.csr_array, step: GaussianSmoothing) -> sparse.csr_array:
    """Each row within the box that it can reach."""
    space = step.input_space
    kernels = {axis: each.toarray() for axis, each in step._axis_matrices().items()}
    rows = []
    for own in map(slice, weights.indptr[:-1], weights.indptr[1:]):
        if own.start == own.stop:
            rows.append(sparse.csr_array((1, space.size)))
            continue
        voxels = np.array(np.unravel_index(weights.indices[own], space.shape))
        corner = voxels.min(axis=1)
        box = np.zeros(voxels.max(axis=1) + 1 - corner)
        box[*(voxels - corner[:, None])] = weights.data[own]
        for axis, kernel in kernels.items():
            part = kernel[corner[axis] : corner[axis] + box.shape[axis]]
            reached = np.flatnonzero(part.any(axis=0))
            box = multiply_axis(part[:, reached[0] : reached[-1] + 1].T, box, axis)
            corner[axis] = reached[0]
        kept = np.nonzero(np.abs(box) > _NEGLIGIBLE * np.abs(box).max())
        places = np.ravel_multi_index(tuple(np.array(kept) + corner[:, None]), space.shape)
        rows.append(sparse.csr_array((box[kept], places, [0, len(places)]), (1, space.size)))
    return sparse.vstack(rows, "csr")
