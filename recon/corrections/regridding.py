"""From the samples of an EPI line, in the order of their sampling, to its profile along x."""

import numpy as np

from ammust.arrays import Array, hermitian
from ammust.operators.fourier import fourier_matrix
from ammust.operators.sampling import central_indices
from recon.data.acquisition import Ramp, sample_positions
from recon.data.sampling import Grid

# Singular values of the regridding below this share of the largest are damped, not inverted.
_WEAKEST = 0.05


def profile_matrices(grid: Grid, ramp: Ramp | None) -> Array:
    """(polarity, image column, sample): reversal, regridding, the transform and the crop.

    A reversed line retraces a forward one, so its sample j belongs at N − 1 − j. Where a scanner
    centres both polarities on sample N / 2 they are then one sample apart, which is a linear phase
    and is measured with the ghost.
    """
    inside = central_indices(grid.image_columns, grid.columns)
    transform = fourier_matrix(grid.columns, inverse=True)[np.ix_(inside, grid.sample_indices)]
    if ramp is None:
        return np.stack([transform, transform[:, ::-1]])
    positions = sample_positions(ramp, grid.samples)
    return np.stack([transform @ _onto_grid(each, grid) for each in positions])


def _onto_grid(positions: Array, grid: Grid) -> Array:
    """Least squares for the widest field of view that the samples determine.

    That is wider than the image, so that an object which sticks out of it does not fold in.
    """
    count = grid.samples
    width = int(count / np.abs(np.diff(positions)).max() + 1e-6)
    width = min(count, max(width, -(-count * grid.image_columns // grid.columns)))
    places = central_indices(width, count)
    turns = np.outer(positions, places - count // 2) / count
    left, values, right = np.linalg.svd(np.exp(-2j * np.pi * turns) / np.sqrt(count), False)
    gains = values / np.maximum(values, _WEAKEST * values[0]) ** 2
    return fourier_matrix(count)[:, places] @ (hermitian(right) * gains) @ hermitian(left)
