"""Smoothing of noisy maps, which are (..., readout, slice, phase)."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import ndimage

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
    counts = {each: _block_sums(inside.astype(np.float32), each).clip(1e-12) for each in _SPACINGS}
    for spacing, detail in _details(values, weights):
        squares = weights * detail**2
        energy, nearby_noise = _block_sums(squares, spacing) / counts[spacing]
        # Chance is the same everywhere, and physiology is not.
        level = (squares[1].sum() / np.count_nonzero(inside) + nearby_noise) / 2
        gain = (1 - divide_or_zero(_MARGIN * level, energy)).clip(0).astype(np.float32)
        kept += detail * _in_voxels(gain, spacing, inside.shape)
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
    source, target = values.swapaxes(axis, 0), total.swapaxes(axis, 0)
    target[spacing:] += source[:-spacing]
    target[:-spacing] += source[spacing:]
    return total


def _block_sums(values: Array, scale: int) -> Array:
    """Over blocks and their smooth surroundings, with one entry for each block."""
    columns, slices, rows = (
        _summing(size, block, passes)
        for size, block, passes in zip(values.shape[-3:], _block(scale), _PASSES, strict=True)
    )
    sums = columns @ values.reshape(*values.shape[:-2], -1)
    return slices @ sums.reshape(*sums.shape[:-1], *values.shape[-2:]) @ rows.T


def _block(scale: int) -> tuple[int, int, int]:
    return _BLOCK[0] * scale, _BLOCK[1], _BLOCK[2] * scale


@cache
def _summing(size: int, block: int, passes: int) -> Array:
    """Along one axis, as (block, voxel)."""
    matrix = np.add.reduceat(np.eye(size, dtype=np.float32), np.arange(0, size, block))
    for _ in range(passes):
        matrix = _taps(matrix, 0, 1)
    return matrix


def _in_voxels(blocks: Array, scale: int, shape: tuple[int, ...]) -> Array:
    for axis, size in reversed(list(enumerate(_block(scale)))):
        blocks = blocks.repeat(size, axis)
    return blocks[: shape[0], : shape[1], : shape[2]]
