"""The correlation of thermal noise between near neighbours, from filters and zero filling.

Physiology correlates neighbours too, but in all directions at once. A scanner's filters act on each
axis apart, so the difference of neighbours along one axis cancels most physiology, and leaves the
thermal correlation along the others as it was.
"""

import math
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.threads import side_by_side
from analysis.noise.estimation.spectra import (
    SLOW_REST,
    FastFluctuations,
    spread_columns,
    thermal_share,
    unit_length,
)

_LAGS = 8
# What is sampled: adjacent columns, and fewer of their frequencies in a long run.
_SAMPLED_VALUES = 5_000_000
_FEWEST_COLUMNS = 2 * _LAGS
_FEWEST_COEFFICIENTS = 48
# Slices are excited one by one. Cubic interpolation at a random place between them gives 0.14,
# and no real run of the scoreboard gives over 0.03.
_BLURRED_SLICES = 0.06
# The correlation at which the central lobe ends: less than 1.5% of a squared correlation.
_LOBE_END = 0.12


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`kernels` has the correlation from lag 0 on, along the readout, the slices and the phase.

    `adjacent_slices` is the correlation of those, even where it is too small to be modelled.
    `unevenness` is the standard deviation, over the plane, of that of adjacent rows.
    """

    kernels: tuple[Array, Array, Array]
    adjacent_slices: float
    unevenness: float

    def reach(self, axis: int) -> int:
        """The last lag of the central lobe."""
        return int(np.argmax(np.append(self.kernels[axis], 0) < _LOBE_END)) - 1

    def fwhm(self, axis: int) -> float:
        """Of the Gaussian that would give the same correlation at lag 1, in voxels."""
        first = float(np.clip(np.append(self.kernels[axis], 0)[1], 1e-6, 0.999))
        return math.sqrt(-2 * math.log(2) / math.log(first))

    @property
    def is_blurred_across_slices(self) -> bool:
        return len(self.kernels[1]) > 1


@dataclass(frozen=True)
class _Lags:
    """Covariances from lag 0 on in two bands, and the number of values that each averages."""

    middle: Array
    high: Array
    samples: Array


def measure_neighbours(fast: FastFluctuations) -> Neighbours:
    values, inside, bands = _sample(fast)
    along_phase, along_readout = (_differences(values, inside, axis) for axis in (0, 2))
    readout, across, phase, unevenness = side_by_side(
        lambda: _lags(*along_readout, bands, axis=0),
        lambda: _kernel(_lags(*_differences(*along_readout, 0), bands, axis=1)),
        lambda: _lags(*along_phase, bands, axis=2),
        lambda: _unevenness(*along_phase),
    )
    adjacent = float(np.append(across, 0)[1])
    kernels = _kernel(readout), across if adjacent > _BLURRED_SLICES else np.ones(1), _kernel(phase)
    return Neighbours(kernels, adjacent, unevenness)


def _sample(fast: FastFluctuations) -> tuple[Array, Array, list[tuple[slice, float]]]:
    """Central columns as (readout, slice, phase, coefficient), their mask, and the middle and the
    high band with the power that white noise has in each."""
    [centre] = spread_columns(fast.mask, 1)
    rows = np.flatnonzero(fast.mask[centre].any(axis=0))
    held = slice(rows[0], rows[-1] + 1)
    voxels, start = fast.mask[centre, :, held].size, fast.middle.start
    width = max(_FEWEST_COLUMNS, _SAMPLED_VALUES // (voxels * (fast.count - start)))
    first = max(0, min(centre - width // 2, len(fast.mask) - width))
    chosen = range(first, min(first + width, len(fast.mask)))
    affordable = max(_FEWEST_COEFFICIENTS, _SAMPLED_VALUES // (voxels * len(chosen)))
    kept = np.arange(start, fast.count, max(1, (fast.count - start) // affordable))
    values = np.stack(
        [fast.of_voxels(fast.columns.read(at)[..., held]).take(kept, axis=-1) for at in chosen]
    )
    edge = int(np.searchsorted(kept, fast.high.start))
    bands = [(each, float(fast.worth[kept[each]].sum())) for each in (np.s_[:edge], np.s_[edge:])]
    return values, fast.mask[chosen.start : chosen.stop, :, held], bands


def _shifted(axis: int, lag: int, size: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    whole = (slice(None),) * axis
    return (*whole, slice(lag, None)), (*whole, slice(max(size - lag, 0)))


def _differences(values: Array, inside: Array, axis: int) -> tuple[Array, Array]:
    if inside.shape[axis] == 1:
        return values, inside
    later, earlier = _shifted(axis, 1, inside.shape[axis])
    return values[later] - values[earlier], inside[later] & inside[earlier]


def _lags(values: Array, inside: Array, bands: list[tuple[slice, float]], axis: int) -> _Lags:
    weights = thermal_share(values, inside) ** 2
    values = unit_length(values)
    values *= weights[..., None]
    sums, totals = np.zeros((2, _LAGS + 1)), np.zeros(_LAGS + 1)
    for lag in range(min(_LAGS + 1, weights.shape[axis])):
        later, earlier = _shifted(axis, lag, weights.shape[axis])
        totals[lag] = np.sum(weights[later] * weights[earlier], dtype=float)
        for at, (band, worth) in enumerate(bands):
            products = np.vecdot(values[later][..., band], values[earlier][..., band])
            sums[at, lag] = products.sum(dtype=float) / worth
    middle, high = divide_or_zero(sums, totals) * sum(worth for _, worth in bands)
    return _Lags(middle, high, totals * values.shape[-1])


def _unevenness(values: Array, inside: Array) -> float:
    """A filter is the same everywhere, but interpolation smooths by where it falls between voxels.

    The pattern is the covariance of two sets of slices, which neither noise nor anatomy share.
    """
    weights = thermal_share(values, inside) ** 2
    weights = weights[..., 1:] * weights[..., :-1]
    values = unit_length(values)
    correlations = weights * np.vecdot(values[:, :, 1:], values[:, :, :-1])
    middle = int(np.searchsorted(np.cumsum(weights.sum(axis=(0, 2))), weights.sum() / 2))
    halves = np.s_[:, :middle], np.s_[:, middle:]
    totals = [weights[each].sum(axis=1) for each in halves]
    if not (both := np.minimum(*totals)).any():
        return 0.0
    lower, upper = (
        divide_or_zero(correlations[each].sum(axis=1), total)
        for each, total in zip(halves, totals, strict=True)
    )
    products = (lower - np.average(lower, weights=both)) * (upper - np.average(upper, weights=both))
    error = math.sqrt(np.sum((both * products) ** 2)) / both.sum()
    return math.sqrt(max(np.average(products, weights=both) - 3 * error, 0))


def _kernel(lags: _Lags) -> Array:
    white = lags.high - SLOW_REST * (lags.middle - lags.high)
    kernel = divide_or_zero(white, white[0])
    # A filter's correlation ends or swings about zero. A level tail is pulsation or motion.
    tail = float(np.clip(kernel[-4:].mean(), 0, 0.9))
    kernel = (kernel - tail) / (1 - tail)
    kernel[np.abs(kernel) < np.maximum(0.012, 9 / np.sqrt(lags.samples + 1))] = 0
    kernel[0] = 1
    return np.trim_zeros(kernel, "b")
