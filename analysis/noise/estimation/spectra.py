"""Each voxel's fast fluctuations, less the few time series that many voxels share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg

from ammust.arrays import Array, divide_or_zero
from ammust.lazy import fft, ndimage

# White noise is what the high band holds, less this many times the drop to it from the middle band.
# That is exact for a random walk; physiology that decays within a frame or two needs 1 or more.
SLOW_REST = 2 / 3
_MOST_COMPONENTS = 10
# What is sampled to find those components.
_SAMPLED_COLUMNS = 16
_SAMPLED_VALUES = 3_000_000
# Coils change the noise little within this many (slices, rows).
_SURROUNDINGS = (3, 15)


class ColumnReader(Protocol):
    def read(self, index: int) -> Array:
        """One readout column as (time, slice, phase)."""


@dataclass(frozen=True, eq=False)
class FastFluctuations:
    """Cosine coefficients above 1/16 cycle per frame, where drift and most of BOLD have ended.

    `mask` is (readout, slice, phase), `frames` are those used, and `shared` has the components
    that are taken out, as (coefficient, component).
    """

    columns: ColumnReader
    mask: Array
    frames: Array
    shared: Array

    @property
    def length(self) -> int:
        return len(self.frames)

    @property
    def count(self) -> int:
        return len(self.shared)

    @property
    def components(self) -> int:
        return self.shared.shape[1]

    @cached_property
    def worth(self) -> Array:
        """What white noise of variance 1 leaves in each coefficient."""
        return 1 - (self.shared**2).sum(axis=1)

    def band(self, start: float, stop: float) -> slice:
        """The coefficients between two frequencies, in cycles per frame."""
        slow = self.length - self.count
        return slice(*(max(0, int(2 * each * self.length) - slow) for each in (start, stop)))

    @property
    def low(self) -> slice:
        return self.band(0, 1 / 8)

    @property
    def middle(self) -> slice:
        return self.band(1 / 8, 1 / 4)

    @property
    def high(self) -> slice:
        return self.band(1 / 4, 1 / 2)

    def all_coefficients(self, frames: Array) -> Array:
        """From (time, ...) to (..., coefficient), from frequency 0 on."""
        kept = frames if len(frames) == self.length else frames[self.frames]
        series = np.ascontiguousarray(np.moveaxis(kept - kept[0], 0, -1))
        return fft.dct(series, norm="ortho", overwrite_x=True)

    def of_voxels(self, frames: Array) -> Array:
        """From (time, ...) to (..., coefficient)."""
        fast = self.all_coefficients(frames)[..., -self.count :]
        flat = fast.reshape(-1, self.count)
        return (flat - flat @ self.shared @ self.shared.T).reshape(fast.shape)

    def column(self, index: int) -> Array:
        """(slice, phase, coefficient)."""
        return self.of_voxels(self.columns.read(index))

    def power(self, values: Array, band: slice) -> Array:
        return np.vecdot(values[..., band], values[..., band]) / self.worth[band].sum()


def fast_fluctuations(columns: ColumnReader, mask: Array, frames: Array) -> FastFluctuations:
    count = len(frames) - max(2, len(frames) // 8)
    plain = FastFluctuations(columns, mask, frames, np.zeros((count, 0), np.float32))
    return replace(plain, shared=_leading_components(plain))


def spread_columns(mask: Array, count: int) -> list[int]:
    """At most `count` readout columns, placed by the object's mass."""
    mass = np.cumsum(mask.sum(axis=(1, 2)))
    return np.unique(np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1])).tolist()


def _leading_components(fast: FastFluctuations) -> Array:
    """Only those beyond the reach of noise, whose removal would lower its estimate."""
    mask = fast.mask
    chosen = spread_columns(mask, max(_SAMPLED_COLUMNS, 20_000 // mask[0].size))
    step = math.ceil(mask[chosen].sum() / max(2000, _SAMPLED_VALUES // fast.count))
    sample = np.concatenate(
        [fast.of_voxels(fast.columns.read(at)[:, mask[at]][:, ::step]) for at in chosen]
    )
    # Each voxel's own slow physiology would otherwise make components of the low frequencies.
    power = np.mean(unit_length(sample) ** 2, axis=0)
    colour = np.sqrt(ndimage.median_filter(power, 2 * (fast.count // 16) + 1, mode="nearest"))
    sample = unit_length(divide_or_zero(sample, colour))
    is_wide = len(sample) < fast.count
    powers, vectors = linalg.eigh(sample @ sample.T if is_wide else sample.T @ sample)
    most = min(_MOST_COMPONENTS, len(powers) // 8)
    # Marchenko and Pastur's edge, from the spread of the bulk, as voxels are not independent.
    bulk = powers[: len(powers) - most]
    edge = bulk.mean() * (1.1 + 1.4 * divide_or_zero(bulk.std(), bulk.mean())) ** 2
    leading = vectors[:, len(powers) - min(most, int((powers > edge).sum())) :]
    return np.linalg.qr(colour[:, None] * (sample.T @ leading if is_wide else leading))[0]


def unit_length(values: Array) -> Array:
    scale = divide_or_zero(np.float32(1), np.sqrt(np.vecdot(values, values)))
    return values * scale[..., None].astype(np.float32)


def thermal_share(values: Array, inside: Array) -> Array:
    """Roughly how much of each voxel's power is thermal, for weighting; 0 outside the object.

    `values` is (..., slice, phase, coefficient). Thermal noise is smooth in space, so what stands
    above the quiet voxels around it is vessels, edges or a ghost.
    """
    power = np.vecdot(values, values)
    inside = inside & (power > 0)
    count, precision = ndimage.uniform_filter(
        np.stack([inside, divide_or_zero(inside, power)]).astype(float),
        _SURROUNDINGS,
        mode="constant",
        axes=(-2, -1),
    )
    # The harmonic mean follows the quiet voxels. Chance lifts a power by up to two of its errors.
    level = divide_or_zero(count, precision) * (1 + 2 * math.sqrt(2 / values.shape[-1]))
    return (inside * divide_or_zero(level, power).clip(0, 1)).astype(np.float32)
