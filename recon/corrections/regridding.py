"""From the samples of an EPI line, in the order of their sampling, to its profile along x."""

import numpy as np

from ammust import InputError
from ammust.arrays import Array, hermitian
from ammust.operators.fourier import fourier_matrix
from ammust.operators.sampling import central_indices
from recon.data.acquisition import Ramp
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


def sample_positions(ramp: Ramp, samples: int) -> Array:
    """Where the samples of a forward (row 0) and a reversed line lie, in steps of the grid.

    The forward line's window spans the grid, and its middle is at zero.
    """
    total = ramp.rise + ramp.flat_top + ramp.fall
    start, end, whole = _area(ramp, np.array([ramp.delay, ramp.delay + ramp.duration, total]))
    if not (min(ramp.rise, ramp.flat_top, ramp.fall) >= 0 and end > start):
        raise InputError(
            f"The readout is sampled from {ramp.delay:g} to {ramp.delay + ramp.duration:g} µs, "
            f"outside its gradient of {total:g} µs. Check the ramp's timing, or give --no-regrid."
        )
    area = _area(ramp, ramp.delay + (np.arange(samples) + 0.5) * ramp.duration / samples)
    return (np.stack([area, whole - area]) - (start + end) / 2) * samples / (end - start)


def _area(ramp: Ramp, times: Array) -> Array:
    rising = times.clip(0, ramp.rise)
    falling = (times - ramp.rise - ramp.flat_top).clip(0, ramp.fall)
    return (
        rising**2 / (2 * ramp.rise or 1)
        + (times - ramp.rise).clip(0, ramp.flat_top)
        + falling
        - falling**2 / (2 * ramp.fall or 1)
    )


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
