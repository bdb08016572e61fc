"""The correlation of thermal noise between near neighbours, from filters and zero filling."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.noise.estimation.spectra import FastFluctuations

_LAGS, _SAMPLED_VALUES = 8, 12_000_000
# Physiology that decays over a few frames has this many times its drop from the middle band to
# the high one left in the high one.
_USUAL_REST = 2 / 3
# Slices are excited one by one, so more than this between them comes from processing.
_BLURRED_SLICES = 0.15


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`kernels` has the correlation from lag 0 on, along the readout, the slices and the phase.

    White noise is what the high band holds, less `rest` times its drop from the middle band.
    `white_share` is its part of the high band, and `doubt` the relative error of a large region's
    thermal variance that comes from not knowing physiology's spectrum.
    """

    kernels: tuple[Array, Array, Array]
    rest: float
    white_share: float
    doubt: float

    def reach(self, axis: int) -> int:
        """The last lag of the central lobe."""
        return int(np.argmax(np.append(self.kernels[axis], 0) < 0.12)) - 1

    def fwhm(self, axis: int) -> float:
        """Of the Gaussian that would give the same correlation at lag 1, in voxels."""
        first = float(np.clip(np.append(self.kernels[axis], 0)[1], 1e-6, 0.999))
        return math.sqrt(-2 * math.log(2) / math.log(first))


def measure_neighbours(fast: FastFluctuations) -> Neighbours:
    sums, counts = np.zeros((2, 3, _LAGS + 1)), np.zeros((3, _LAGS + 1))
    width = max(2 * _LAGS, _SAMPLED_VALUES // (fast.mask[0].size * fast.count))
    [middle] = fast.spread_columns(1)
    earlier: deque[tuple[Array, Array]] = deque(maxlen=_LAGS + 1)
    for index in range(max(0, middle - width // 2), min(len(fast.mask), middle + width // 2)):
        values, inside = fast.column(index), fast.mask[index]
        values *= divide_or_zero(
            inside, np.sqrt(fast.power(values, slice(fast.middle.start, None)))
        )[..., None].astype(np.float32)
        earlier.appendleft((values, inside))
        for lag in range(_LAGS + 1):
            pairs: dict[int, Any] = {
                1: (np.s_[lag:], np.s_[: max(len(inside) - lag, 0)]),
                2: (np.s_[:, lag:], np.s_[:, : max(inside.shape[1] - lag, 0)]),
            }
            sides = {
                axis: (values[a], values[b], inside[a] & inside[b])
                for axis, (a, b) in pairs.items()
            }
            if lag < len(earlier):
                sides[0] = values, earlier[lag][0], inside & earlier[lag][1]
            for axis, (one, other, both) in sides.items():
                counts[axis, lag] += both.sum()
                for at, band in enumerate((fast.middle, fast.high)):
                    sums[at, axis, lag] += (
                        np.vecdot(one[..., band], other[..., band]).sum() / fast.worth[band].sum()
                    )
    in_middle, in_high = divide_or_zero(sums, counts)
    return _whitened(in_middle, in_high, counts * fast.count)


def _whitened(middle: Array, high: Array, samples: Array) -> Neighbours:
    drop, rest = middle - high, _USUAL_REST
    is_blurred = high[1, 1] - rest * drop[1, 1] > _BLURRED_SLICES * high[1, 0]
    is_clear = drop[1, 1:3] > 0.015 + 12 / np.sqrt(samples[1, 1:3] + 1)
    if not is_blurred and is_clear.any():
        # All that nearby slices share is physiology, which thus shows its own spectrum.
        rest = float(np.clip((high[1, 1:3][is_clear] / drop[1, 1:3][is_clear]).max(), 0.2, 1))
    white = high - rest * drop
    kernels = divide_or_zero(white, white[:, :1])
    # A filter's correlation ends or swings about zero. A level tail is pulsation or motion.
    tail = kernels[:, -4:].mean(axis=1, keepdims=True).clip(0) * (kernels[:, 3:4] < 0.12)
    kernels = (kernels - tail) / (1 - tail)
    kernels[1, 1:] *= is_blurred
    kernels[np.abs(kernels) < np.maximum(0.012, 9 / np.sqrt(samples + 1))] = 0
    kernels[:, 0] = 1
    removed = rest * (drop[0, 0] + 2 * drop[::2, 1:4].sum())
    kept = white[0, 0] * (1 + 2 * kernels[::2, 1:4].clip(0).sum())
    doubt = math.hypot(0.02, 0.25 * float(divide_or_zero(removed, kept)))
    readout, across, phase = (np.trim_zeros(each, "b") for each in kernels)
    return Neighbours(
        (readout, across, phase), rest, float(divide_or_zero(white[0, 0], high[0, 0])), doubt
    )
