"""Sparsity penalties, as steps that shrink images of shape (frame, channel, y, x).

Each step is v − Ψᴴ clip(Ψ v) with ‖Ψ‖ ≤ 1, which is soft thresholding where Ψ has orthonormal
rows. The step is given its `clip`, so that the same code runs the solver and its derivative.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from ammust import InputError
from ammust.arrays import Array, matrix_product
from ammust.lazy import pywt
from recon.data.variable_density import WAVELET

# Takes coefficients, whose first axis is thresholded jointly, and a factor on the threshold.
Clip = Callable[[Array, float], Array]
Shrink = Callable[[Array, Clip], Array]

PENALTIES = ("wavelet", "identity", "tv")
# The wavelet grid moves at each iteration, or its blocks would print on the noise maps. Each
# axis visits every offset of three levels, and each pair of parities comes up twice.
_SHIFTS = ((0, 0), (1, 3), (2, 5), (7, 2), (4, 6), (5, 1), (6, 7), (3, 4))
CYCLE = len(_SHIFTS)
_LEVELS = 3
_SHORTEST_AXIS = 4
# Shorter steps round off less of total variation's corner at zero.
TV_STEPS = 2


def check_penalty(penalty: str) -> None:
    if not isinstance(penalty, str) or not set(penalty.split("+")) <= set(PENALTIES):
        raise InputError(
            f"There is no penalty {penalty!r}. Choose {', '.join(PENALTIES)}, or a sum such as "
            "wavelet+tv."
        )


def shrink_steps(penalty: str, iteration: int, tv_steps: int = TV_STEPS) -> list[Shrink]:
    steps: dict[str, list[Shrink]] = {
        "wavelet": [partial(_shrink_wavelets, shift=_SHIFTS[iteration % CYCLE])],
        "identity": [_shrink_voxels],
        "tv": [partial(_shrink_gradients, steps=tv_steps)] * tv_steps,
    }
    return [step for name in penalty.split("+") for step in steps[name]]


def _shrink_voxels(images: Array, clip: Clip) -> Array:
    return images - clip(images[np.newaxis], 1)[0]


def _shrink_gradients(images: Array, clip: Clip, steps: int) -> Array:
    """Isotropic and periodic, as aliased images are.

    The gradient's squared norm is 8. The penalty is on half of it, which is as noisy as a voxel.
    """
    gradients = np.stack([np.roll(images, -1, axis) - images for axis in (-2, -1)])
    down, across = clip(gradients, 4 / steps)
    return images - (np.roll(down, 1, -2) - down + np.roll(across, 1, -1) - across) * 0.125


def _shrink_wavelets(images: Array, clip: Clip, shift: tuple[int, int]) -> Array:
    removed = _clipped_details(images.transpose(2, 0, 1, 3), clip, shift, _LEVELS)
    return images - removed.transpose(1, 2, 0, 3)


def _clipped_details(images: Array, clip: Clip, shift: tuple[int, int], levels: int) -> Array:
    """The image axes come first and last here, and each level swaps them."""
    rows, columns = images.shape[0], images.shape[-1]
    if not levels or min(rows, columns) < _SHORTEST_AXIS:
        return np.zeros_like(images)
    down, down_back = _filter_bank(rows, shift[0] % 2, images.real.dtype)
    across, across_back = _filter_bank(columns, shift[1] % 2, images.real.dtype)
    bands = _filtered(across, _filtered(down, images).swapaxes(0, -1))
    coarse = np.s_[: columns // 2, ..., : rows // 2]
    clipped = clip(bands[np.newaxis], 1)[0]
    inner_shift = (shift[1] // 2, shift[0] // 2)
    clipped[coarse] = _clipped_details(bands[coarse], clip, inner_shift, levels - 1)
    return _filtered(down_back, _filtered(across_back, clipped).swapaxes(0, -1))


@lru_cache(maxsize=256)
def _filter_bank(size: int, shift: int, dtype: np.dtype) -> tuple[Any, Any]:
    """One level's orthonormal rows, low-pass first, and their transpose.

    An odd length leaves one sample out, where padding would add a false edge.
    """
    samples = np.roll(np.eye(size), shift, axis=1)[: size - size % 2]
    rows = np.concatenate(pywt.dwt(samples, WAVELET, "periodization", axis=0)).astype(dtype)
    return sparse.csr_array(rows), sparse.csr_array(rows.T)


def _filtered(bank: Any, data: Array) -> Array:
    """Along the first axis, in real arithmetic."""
    return matrix_product(bank, data.reshape(len(data), -1)).reshape(-1, *data.shape[1:])
