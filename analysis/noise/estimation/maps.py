"""A signed map of thermal correlation for each alias offset, and the variance that it refers to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import ndimage
from ammust.threads import parallel_map
from analysis.noise.estimated import kernel_root
from analysis.noise.estimation.alias_pairs import (
    AliasPairs,
    PairCovariances,
    alias_pairs,
    measure_pairs,
)
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.peaks import MAD_TO_SD
from analysis.noise.estimation.smoothing import broad_part, denoised, smoothed
from analysis.noise.estimation.spectra import FastFluctuations
from analysis.noise.estimation.variance import dilution, smoothing_width, thermal_variance

# Slow signal that two voxels share biases their covariance by this share of its step from the low
# band to the others, if it decays by 0.7 from frame to frame.
_SLOW_BIAS = 0.38
# Blur makes the rows' noise nearly the same. This share of it is taken to be each row's own.
_OWN_NOISE = 0.01
# The independent voxels that a map averages, where there is none to measure it on.
_USUAL_WINDOW = 10.0
# Detail that the average halves comes back to 94%.
_SHARPENING_STEPS = 3


@dataclass(frozen=True, eq=False)
class NoiseMaps:
    """`correlations` has, by (slices, rows), each voxel's correlation with the one at that offset
    around the image; 0 where either lies outside the object. `powers` are the `band_powers`,
    `dilution` is total over thermal variance, and `window` the independent voxels that a map
    averages. In `saturated` voxels, the variance was raised to keep a correlation at 1."""

    variance: Array
    powers: Array
    correlations: dict[tuple[int, int], Array]
    dilution: float
    window: float
    saturated: int


def estimate_maps(
    fast: FastFluctuations, neighbours: Neighbours, aliases: Sequence[tuple[int, float]]
) -> NoiseMaps:
    """`aliases` are (slices, rows), not wrapped."""
    all_pairs = alias_pairs(aliases, fast.mask, neighbours)
    powers, covariances = measure_pairs(fast, all_pairs)
    variance = thermal_variance(fast, powers, neighbours)
    usual = dilution(powers[2], variance, fast.mask)
    # A covariance errs by the product of the voxels' powers, which a vessel's pulsation raises.
    precision = fast.mask / np.maximum(1, divide_or_zero(powers[2], usual * variance))
    std, precision = np.sqrt(variance), precision.astype(np.float32)
    results = parallel_map(
        lambda at: _maps_of(all_pairs[at], covariances[at], std, precision, neighbours),
        range(len(all_pairs)),
    )
    correlations: dict[tuple[int, int], Array] = {}
    for pairs, (maps, _) in zip(all_pairs, results, strict=True):
        for row, values in zip(pairs.rows, maps, strict=True):
            for key, placed in _around_the_image(pairs, row, values, fast.mask.shape):
                correlations[key] = correlations.get(key, 0) + placed
    held = _hold_correlations(variance, correlations)
    saturated = int(np.count_nonzero((held > variance) & fast.mask))
    window = 1 / np.mean([1 / each for _, each in results] or [1 / _USUAL_WINDOW])
    return NoiseMaps(held, powers, correlations, usual, float(window), saturated)


def _hold_correlations(variance: Array, correlations: dict[tuple[int, int], Array]) -> Array:
    """A correlation beyond 1 shows a peak of the g-factor that smoothing has flattened. The
    variance rises there, and the `correlations` fall in place, so that the covariances stay."""
    factor = np.ones(variance.shape, np.float32)
    for (lag, row), values in correlations.items():
        earlier, later = factor[:, : values.shape[1]], factor[:, lag:]
        np.maximum(earlier, np.abs(values), out=earlier)
        np.maximum(later, np.roll(np.abs(values), row, axis=2), out=later)
    if factor.max() > 1:
        for (lag, row), values in correlations.items():
            values /= np.sqrt(factor[:, : values.shape[1]] * np.roll(factor[:, lag:], -row, axis=2))
    return variance * factor


def _maps_of(
    pairs: AliasPairs,
    covariances: PairCovariances,
    std: Array,
    precision: Array,
    neighbours: Neighbours,
) -> tuple[Array, float]:
    """One map for each of the alias's rows, and the independent voxels that they average."""
    main = pairs.main
    weights, scales = (pairs.products(each, pairs.rows) for each in (precision, std))
    alias = divide_or_zero(covariances.alias, scales)
    slow = divide_or_zero(covariances.slow, scales[main])
    slow = _standing_out(smoothed(slow, weights[main], smoothing_width(neighbours)), weights[main])
    sizes = np.sum(alias * weights * smoothed(alias[main], weights[main], 1), axis=(1, 2, 3))
    alias -= _SLOW_BIAS * slow * divide_or_zero(sizes, sizes[main]).clip(0, 1)[:, None, None, None]

    # The control, scaled to be as noisy as the alias's pairs, is a draw of the maps' noise.
    control_weights = pairs.products(precision, pairs.control) * (weights > 0)
    control = divide_or_zero(covariances.control, pairs.products(std, pairs.control))
    control *= np.sqrt(divide_or_zero(control_weights, weights))
    control *= np.sqrt(np.count_nonzero(weights) / (np.count_nonzero(control_weights) or 1))

    maps, noise = _without_noise(np.stack([alias, control], dtype=np.float32), weights)
    window = divide_or_zero(*(np.sum(weights[main] * each[main] ** 2) for each in (control, noise)))
    # The kernel along the readout averages a map, which must not fade towards the edge.
    maps *= ndimage.maximum_filter1d(weights > 0, 2 * neighbours.reach(0) + 1, axis=1)
    return _sharpened(maps, neighbours), max(float(window), 1.0)


def _sharpened(maps: Array, neighbours: Neighbours) -> Array:
    """The model averages a map along the readout, which the measured one has been through already.
    Van Cittert's iteration finds the map whose average is the measured one."""
    if not neighbours.reach(0):
        return maps
    averaging = kernel_root(neighbours.kernels[0], maps.shape[1]).astype(np.float32) ** 2
    measured = maps.reshape(*maps.shape[:2], -1)
    sharp = measured
    for _ in range(_SHARPENING_STEPS):
        sharp = sharp + (measured != 0) * (measured - averaging @ sharp)
    return sharp.reshape(maps.shape)


def _without_noise(raw: Array, weights: Array) -> Array:
    """`raw` has the maps and a draw of their noise, as (2, row, readout, slice, phase).

    The rows' maps are largely a few patterns at different sizes, and physiology is much the same in
    all rows. The broad part, which decides the sums over regions, is only filtered across the rows.
    """
    broad = np.stack([broad_part(raw[:, at], each) for at, each in enumerate(weights)], axis=1)
    detail = (raw - broad) * (weights > 0)
    ratios, analysis, synthesis = _patterns(broad, weights)
    gains = (analysis * (1 - 1 / ratios.clip(1))) @ synthesis
    result = np.einsum("ab,ta...->tb...", gains.astype(np.float32), broad)

    ratios, analysis, synthesis = _patterns(detail, weights)
    for at in np.flatnonzero(ratios > 1):
        pattern = np.tensordot(analysis[:, at].astype(np.float32), detail, (0, 1))
        sizes = synthesis[at].astype(np.float32)[:, None, None, None]
        result += denoised(pattern, weights.max(axis=0))[:, None] * sizes
    return result


def _patterns(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The mixtures of rows whose maps and noise are both uncorrelated: each one's power over its
    noise's, the matrix whose columns make them, and its inverse."""
    sample = (values * np.sqrt(weights))[:, :, weights.any(axis=0)].astype(float)
    total, noise = sample @ sample.mT
    own = _OWN_NOISE * max(np.trace(noise), 1e-6 * np.trace(total), 1e-30) / len(noise)
    ratios, mixtures = linalg.eigh(total, noise + own * np.eye(len(noise)))
    return ratios, mixtures, np.linalg.inv(mixtures)


def _standing_out(values: Array, weights: Array) -> Array:
    """A map of physiology, without the part within three deviations, which is its own noise."""
    level = float(np.median(values[weights > 0]))
    distances = np.abs(values - level)
    scatter = MAD_TO_SD * float(np.median(distances[weights > 0]))
    return level + (values - level) * (divide_or_zero(distances, scatter) - 3).clip(0, 1)


def _around_the_image(
    pairs: AliasPairs, row: int, values: Array, shape: tuple[int, ...]
) -> list[tuple[tuple[int, int], Array]]:
    """As `EstimatedNoise` keeps them: two offsets a whole image apart share one array. Within a
    slice, a pair is kept at the voxel with the shorter way around, and at both if it is as long."""
    columns, slices, rows = shape
    placed = np.zeros((columns, slices - pairs.lag, rows), np.float32)
    placed[pairs.box] = values
    versions = []
    if pairs.lag or 2 * row <= rows:
        versions.append(((pairs.lag, row % rows), placed))
    if not pairs.lag and 2 * row >= rows:
        versions.append(((0, rows - row), np.roll(placed, row, axis=2)))
    return versions
