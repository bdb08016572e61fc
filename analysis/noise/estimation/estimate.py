"""From a series to its aliases and its noise model, or to the reason why it has none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.threads import side_by_side
from analysis.noise.estimated import EstimatedNoise
from analysis.noise.estimation.halves import change_between_halves
from analysis.noise.estimation.history import TemporalFilters, find_temporal_filters, noise_floor
from analysis.noise.estimation.lattices import StatedProtocol
from analysis.noise.estimation.maps import estimate_maps
from analysis.noise.estimation.neighbours import Neighbours, measure_neighbours
from analysis.noise.estimation.search import Search, search_aliases
from analysis.noise.estimation.smoothing import smoothed
from analysis.noise.estimation.spectra import FastFluctuations, fast_fluctuations
from analysis.noise.estimation.spikes import Spikes, find_spikes
from analysis.noise.estimation.variance import local_doubt
from analysis.timeseries.columns import Columns
from analysis.timeseries.series import SpooledSeries

FEWEST_FRAMES_TO_ESTIMATE = 40
# In voxels. Blur beyond this hides the maps' detail, and is no longer told from physiology.
_WIDEST_BLUR = 3.5
# Noise gives the floor 1, and the local PCA of denoisers nearly 0.
_LOWEST_FLOOR = 0.25
# The relative error of a large region's thermal variance that comes from the neighbours' kernel.
_KERNEL_DOUBT = 0.03
# A mean magnitude squared over its mean square is π/4 for one channel, and 0.88 for two.
_RAYLEIGH_PLAY = 0.04
_EMPTY_FRAMES_WIDTH = 6


@dataclass(frozen=True, eq=False)
class NoiseMeasurements:
    """What a series shows with one of its axes taken as the phase encoding's."""

    columns: Columns
    spikes: Spikes
    fast: FastFluctuations
    neighbours: Neighbours
    filters: TemporalFilters
    search: Search


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """`halves` is the logarithm of the second half's thermal variance over the first's, and
    `error` the relative error of a large region's thermal variance, in the typical place.
    `saturated` counts the voxels whose correlation with an alias was held at 1."""

    model: EstimatedNoise
    has_noise_frames: bool
    halves: float
    error: float
    saturated: int


def measure_noise(
    columns: Columns, mean: Array, mask: Array, frames: Array, stated: StatedProtocol
) -> NoiseMeasurements:
    """`mean` and `mask` are in the file's layout."""
    mask = columns.turned(mask)
    spikes = find_spikes(columns, mask, frames, len(frames) - FEWEST_FRAMES_TO_ESTIMATE)
    fast = fast_fluctuations(columns, mask, np.setdiff1d(frames, spikes.frames))
    neighbours = measure_neighbours(fast)
    search = search_aliases(fast, neighbours, columns.turned(mean), stated)
    return NoiseMeasurements(columns, spikes, fast, neighbours, find_temporal_filters(fast), search)


def along_other_axis(
    measured: NoiseMeasurements, columns: Columns, mean: Array, stated: StatedProtocol
) -> NoiseMeasurements:
    """`columns` have the readout and the phase encoding exchanged."""
    fast = replace(measured.fast, columns=columns, mask=measured.fast.mask.T)
    neighbours = replace(measured.neighbours, kernels=measured.neighbours.kernels[::-1])
    search = search_aliases(fast, neighbours, columns.turned(mean), stated)
    return replace(measured, columns=columns, fast=fast, neighbours=neighbours, search=search)


def obstacle(measured: NoiseMeasurements, is_3d: bool) -> str | None:
    """Why the thermal noise cannot be estimated, as the middle of a sentence."""
    fast, neighbours = measured.fast, measured.neighbours
    if fast.length < FEWEST_FRAMES_TO_ESTIMATE:
        return (
            f"is too short, with {fast.length} usable frames of the {FEWEST_FRAMES_TO_ESTIMATE} "
            "needed"
        )
    if measured.filters.is_low_pass:
        return (
            f"has lost the noise of its highest frequencies in {measured.filters.damped:.0%} of "
            "its slices, so it has been slice-time corrected or filtered in time"
        )
    if measured.filters.high_pass > 1 / 16:
        return "has lost the noise of its low frequencies, so it has been filtered in time"
    if (blur := max(neighbours.fwhm(axis) for axis in range(3))) > _WIDEST_BLUR:
        return f"is smoothed to a FWHM of {blur:.1f} voxels, beyond the limit of {_WIDEST_BLUR}"
    if noise_floor(fast, neighbours) < _LOWEST_FLOOR:
        return "seems to be denoised: nearby voxels share a few patterns, and hold little else"
    # The partitions of 3D EPI may share noise as they are.
    if neighbours.is_blurred_across_slices and not is_3d and not measured.search.aliases:
        return (
            "has been resampled or smoothed across slices, and shows no aliases, which "
            "resampling may have moved off their offsets"
        )
    return None


def estimate_noise(measured: NoiseMeasurements, series: SpooledSeries) -> NoiseEstimate:
    fast, neighbours = measured.fast, measured.neighbours
    fit = measured.search.fit
    maps, halves = side_by_side(
        lambda: estimate_maps(fast, neighbours, fit.seen + fit.implied),
        lambda: change_between_halves(fast, neighbours),
    )
    variance, correlations = maps.variance, maps.correlations
    physiology = local_doubt(maps.powers, variance, fast.mask, neighbours)
    factor = _from_empty_frames(series, measured, variance)
    if factor is not None:
        # The covariances stay as they were measured.
        variance = variance * factor
        usual = np.float32(np.median(factor[fast.mask]))
        correlations = {key: each / usual for key, each in correlations.items()}
    # Each half lies about as far from a run like this one as from the other half, over √2.
    doubt = math.hypot(_KERNEL_DOUBT, halves / math.sqrt(2))
    model = EstimatedNoise(
        order=measured.columns.order,
        std=np.sqrt(variance),
        kernels=list(neighbours.kernels),
        offsets=list(correlations),
        maps=list(correlations.values()),
        frames=fast.length,
        window=maps.window,
        dilution=maps.dilution,
        doubt=doubt,
        local_doubt=physiology,
    )
    error = math.hypot(doubt, float(np.median(physiology[fast.mask])))
    return NoiseEstimate(model, factor is not None, halves, error, maps.saturated)


def _from_empty_frames(
    series: SpooledSeries, measured: NoiseMeasurements, variance: Array
) -> Array | None:
    """A smooth factor that takes out white physiology too, which no spectrum can show.

    Without signal a magnitude has Rayleigh's distribution, whose mean square is 2σ². Sums of
    squares over coils, or frames with a remnant of signal, have another, and are not used.
    """
    if not series.empty:
        return None
    mask = measured.fast.mask
    frames = np.stack([measured.columns.turned(series.read(at, 1)[0]) for at in series.empty])
    scaled = divide_or_zero(frames, np.sqrt(variance))
    inside = scaled[:, mask]
    shape = divide_or_zero(inside.mean() ** 2, np.mean(inside**2))
    if not abs(shape - math.pi / 4) < _RAYLEIGH_PLAY:
        return None
    return np.where(mask, smoothed(np.mean(scaled**2, axis=0) / 2, mask, _EMPTY_FRAMES_WIDTH), 1)
