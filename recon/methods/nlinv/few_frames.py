"""The fixed-coil image of a run that is too short to repay inverting every column."""

import numpy as np

from ammust.arrays import Array
from ammust.threads import one_blas_thread
from recon.calibration.nlinv.conjugate_gradients import solve_positive
from recon.kernels.line_projection import LineProjection

_TOLERANCE = 3e-7
# Single precision leaves an error of up to 1e-7 times the condition number.
_LARGEST_CONDITION = 1000
# Inverting the columns costs about rows² / (8 × coils) iterations.
_INVERSION_COST = 1 / 8


def iterations_needed(white: Array, weight: float) -> float:
    """The usual bound for conjugate gradients, or infinity where they would lose precision."""
    condition = 1 + float((np.abs(white) ** 2).sum(axis=-3).max()) / weight
    if condition > _LARGEST_CONDITION:
        return np.inf
    return np.sqrt(condition) * np.log(2 / _TOLERANCE) / 2


def iteration_pays(white: Array, weight: float, frames: float) -> bool:
    """Whether a run of `frames` costs less by iteration than by inverting its columns."""
    _, coils, rows, columns = white.shape
    return LineProjection.suits(rows, columns, white.size) and (
        frames * iterations_needed(white, weight) * coils < _INVERSION_COST * rows**2
    )


def solve(white: Array, held: Array, weight: float, coil_images: Array) -> Array:
    """(SᴴP S + weight)⁻¹ Sᴴ a for one slice, with whitened maps and images (frame, coil, y, x)."""
    shape = white.shape[1:]
    project = LineProjection(held, shape[1], white)

    def normal(z: Array) -> Array:
        return project(z.reshape(shape)).ravel() + weight * z

    images = (coil_images * white.conj()).sum(axis=1).astype(np.complex64)
    most = 2 * int(iterations_needed(white, weight))
    with one_blas_thread():
        for image in images:
            image[:] = solve_positive(normal, image.ravel(), _TOLERANCE, most)[0].reshape(shape)
    return images
