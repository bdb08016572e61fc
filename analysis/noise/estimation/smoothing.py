"""Smoothing of noisy maps, which are (..., readout, slice, phase)."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ammust.arrays import Array, divide_or_zero

# The spacing of the taps at each scale. Together they smooth with σ = 3.2 voxels in plane.
_SPACINGS = (1, 2, 4)
# Detail is told from noise in (readout, slice, phase) blocks, smoothed this often along each axis.
# That averages about 100 independent values, whose mean square errs by 0.14.
_BLOCK = (2, 1, 2)
_PASSES = (3, 2, 3)
# So detail must pass the noise by about one and a half of those errors.
_MARGIN = 1.2


def smoothed(values: Array, weights: Array, width: float) -> Array:
    """Within slices, as a weighted mean. `width` is the Gaussian's σ in voxels."""

    def blurred(each: Array) -> Array:
        return ndimage.gaussian_filter(
            each.astype(np.float32), width, truncate=3, mode="constant", axes=(-3, -1)
        )

    return divide_or_zero(blurred(values * weights), blurred(weights)).astype(np.float32)


def broad_part(values: Array, weights: Array) -> Array:
    """Of each of `values`, the weighted mean over a few voxels in plane."""
    sums = np.stack([*(values * weights), weights])
    for spacing in _SPACINGS:
        sums = _taps(_taps(sums, -3, spacing), -1, spacing)
    return _means(sums)


def denoised(values: Array, weights: Array) -> Array:
    """`values` has a map and another draw of its noise. Both pass the filter that suits the map.

    An alias's map follows the image's phase: smooth in some places, in fine fringes in others. So
    each scale and direction is kept where it stands above the noise, by Wiener's gain. `weights`
    are inversely proportional to the noise's variance, and at most 1.
    """
    inside = weights > 0
    nearby = smoothed(values, weights, 1)
    # This gives all voxels the same noise.
    values = nearby + np.sqrt(weights) * (values - nearby)
    kept = broad_part(values, weights)
    for spacing, detail in _details(values, weights):
        squares = weights * detail**2
        energy, nearby_noise = _local_means(squares, inside, spacing)
        # Chance is the same everywhere, and physiology is not.
        level = (squares[1].sum() / inside.sum() + nearby_noise) / 2
        kept += detail * (1 - divide_or_zero(_MARGIN * level, energy)).clip(0).astype(np.float32)
    return kept


def _details(values: Array, weights: Array) -> Iterator[tuple[int, Array]]:
    """Parts whose sum is `values` less their broad part, each with its spacing. Each scale has
    three directions in plane, and each of those what adjacent slices share, and the rest."""
    sums = np.stack([*(values * weights), weights])
    sums = np.stack([sums, _taps(sums, -2, 1)], axis=1)
    whole = _means(sums)
    for spacing in _SPACINGS:
        along_readout = _taps(sums, -3, spacing)
        along_phase = _means(_taps(sums, -1, spacing))
        sums = _taps(along_readout, -1, spacing)
        along_readout, low = _means(along_readout), _means(sums)
        diagonal = whole - along_readout - along_phase + low
        for part in (along_readout - low, along_phase - low, diagonal):
            yield spacing, part[:, 1]
            if part.shape[-2] > 1:
                yield spacing, part[:, 0] - part[:, 1]
        whole = low


def _means(sums: Array) -> Array:
    """From weighted sums, with the sum of the weights last."""
    return sums[:-1] / np.maximum(sums[-1], np.float32(1e-12))


def _taps(values: Array, axis: int, spacing: int) -> Array:
    """Each value twice, plus those `spacing` to either side."""
    total = 2 * values
    source, target = np.moveaxis(values, axis, 0), np.moveaxis(total, axis, 0)
    target[spacing:] += source[:-spacing]
    target[:-spacing] += source[spacing:]
    return total


def _local_means(values: Array, inside: Array, scale: int) -> Array:
    block = np.array(_BLOCK) * (scale, 1, scale)
    sums = np.stack([*values, inside], dtype=np.float32)
    for axis, size in enumerate(block, 1):
        if size > 1:
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], size), axis)
    for axis in (1, 2, 3):
        for _ in range(_PASSES[axis - 1]):
            sums = _taps(sums, axis, 1)
    means = _means(sums)
    for axis, size in enumerate(block, 1):
        means = means.repeat(size, axis)
    return means[:, : inside.shape[0], : inside.shape[1], : inside.shape[2]]
