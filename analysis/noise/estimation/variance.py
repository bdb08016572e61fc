"""Each voxel's thermal variance, and how far physiology leaves it in doubt.

Three things tell thermal noise from physiology: it is white in time, its level is smooth in space,
and its neighbours share no more of it than the scanner's filters give them.
"""

import math

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.smoothing import smoothed
from analysis.noise.estimation.spectra import SLOW_REST, FastFluctuations

# The surroundings, which stand in where no voxel nearby is quiet, are this many times as wide.
_SURROUNDINGS = 3
# They count as much as a neighbourhood of voxels with this weight.
_WEIGHT_OF_SURROUNDINGS = 0.05
# Thermal noise alone lifts one power in a few hundred by this many errors, so the weights that
# follow from it hardly lower the variance.
_CHANCE_ERRORS = 3
# The image's phase changes the correlation of neighbours after partial Fourier by about this much.
_KERNEL_PLAY = 0.05
# `SLOW_REST` is uncertain by this much, and so is the share of physiology that passes for white.
_DOUBT_PER_PHYSIOLOGY = 1 / 3


def band_powers(fast: FastFluctuations, values: Array) -> Array:
    """Of one column, as (4, slice, phase): the power in the middle band, the high one and all, and
    half that of the difference from the next row in the high band."""
    powers = [fast.power(values, band) for band in (fast.middle, fast.high, slice(None))]
    high = values[..., fast.high]
    shared = np.vecdot(high[:, 1:], high[:, :-1]) / fast.worth[fast.high].sum()
    apart = (powers[1][:, 1:] + powers[1][:, :-1]) / 2 - shared
    return np.stack([*powers, np.pad(apart, [(0, 0), (0, 1)])])


def smoothing_width(neighbours: Neighbours) -> float:
    """The Gaussian σ, in voxels, that averages about ten independent ones."""
    return max(1.0, 0.6 * math.sqrt(neighbours.fwhm(0) * neighbours.fwhm(2)))


def thermal_variance(fast: FastFluctuations, powers: Array, neighbours: Neighbours) -> Array:
    """From every voxel's `band_powers`. The object and its background do not mix."""
    middle, high, total, _ = powers
    width = smoothing_width(neighbours)
    background = ~fast.mask & (high > 0)
    variance = smoothed(high, background, width) * background

    weights = _quietness(total, fast, _SURROUNDINGS * width)
    nearby = smoothed(weights, fast.mask, width)
    own = ((1 + _WEIGHT_OF_SURROUNDINGS) * nearby / (nearby + _WEIGHT_OF_SURROUNDINGS)).clip(0, 1)
    level = own * smoothed(high, weights, width)
    level += (1 - own) * smoothed(high, weights, _SURROUNDINGS * width)
    white = level - SLOW_REST * smoothed(middle - high, weights, 1.5 * width)
    unshared = _unshared(powers, weights, neighbours, _SURROUNDINGS * width)
    white = np.where(unshared < 1, np.minimum(white, level * unshared), white)
    # Where little is white, the extrapolation is too unsure to go further.
    inside = np.maximum(white, 0.2 * level)
    return np.where(fast.mask, inside, variance).astype(np.float32)


def _quietness(total: Array, fast: FastFluctuations, width: float) -> Array:
    """Weights that fall as a voxel stands further above its surroundings than chance explains."""
    allowance = 1 + _CHANCE_ERRORS * math.sqrt(2 / fast.count)
    weights = divide_or_zero(fast.mask, total)
    weights /= max(float(np.median(weights[fast.mask])), 1e-30)
    for _ in range(2):
        level = smoothed(total, weights, width)
        weights = fast.mask * divide_or_zero(allowance * level, total).clip(0, 1) ** 2
    return weights.astype(np.float32)


def _unshared(powers: Array, weights: Array, neighbours: Neighbours, width: float) -> Array:
    """The share of the high band without what adjacent rows share beyond the kernel."""
    _, high, _, apart = powers
    pairs = weights * np.pad(weights[..., 1:], [(0, 0), (0, 0), (0, 1)])
    both = (high + np.roll(high, -1, axis=2)) / 2
    apart, both = smoothed(np.stack([apart, both]), pairs, width)
    expected = 1 - np.append(neighbours.kernels[2], 0)[1] - _KERNEL_PLAY
    if expected <= 0:
        return np.ones(high.shape)
    return np.where(both > 0, divide_or_zero(apart, both * expected), 1).clip(0, 1)


def local_doubt(powers: Array, variance: Array, mask: Array, neighbours: Neighbours) -> Array:
    """The variance's relative error from physiology, which neighbours share. It grows with the
    share of the fast fluctuations that was put down to physiology."""
    total, thermal = smoothed(
        np.stack([powers[2], variance]), mask, 2 * smoothing_width(neighbours)
    )
    physiology = 1 - divide_or_zero(thermal, total).clip(0, 1)
    return (mask * _DOUBT_PER_PHYSIOLOGY * physiology).astype(np.float32)


def dilution(power: Array, variance: Array, mask: Array) -> float:
    """The usual voxel's fast variance over its thermal variance."""
    return max(1.0, float(np.median(divide_or_zero(power, variance)[mask])))
