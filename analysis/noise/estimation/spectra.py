"""Each voxel's fast fluctuations, less the few time series that many voxels share."""

import math

import numpy as np
from scipy import fft, linalg, ndimage

from ammust.arrays import Array, divide_or_zero
from analysis.timeseries.columns import Columns

_MOST_COMPONENTS, _SAMPLED_COLUMNS, _SAMPLED_VALUES = 10, 16, 3_000_000


class FastFluctuations:
    """Cosine coefficients above 1/16 cycle per frame, where drift and most of BOLD have ended.

    The bands `low`, `middle` and `high` meet at 1/8 and 1/4. White noise of variance 1 leaves
    `worth` in each coefficient. `mask` is (readout, slice, phase).
    """

    def __init__(self, columns: Columns, mask: Array, frames: Array) -> None:
        self.columns, self.mask, self._frames = columns, mask, frames
        self._first, self.length = max(2, len(frames) // 8), len(frames)
        self.count = len(frames) - self._first
        edges = [len(frames) // part - self._first for part in (4, 2)]
        self.low, self.middle, self.high = slice(edges[0]), slice(*edges), slice(edges[1], None)
        self._shared = np.zeros((self.count, 0), np.float32)
        self._shared = self._leading_components()
        self.worth = 1 - (self._shared**2).sum(axis=1)

    @property
    def components(self) -> int:
        return self._shared.shape[1]

    def spread_columns(self, count: int) -> list[int]:
        """At most `count`, placed by the object's mass."""
        mass = np.cumsum(self.mask.sum(axis=(1, 2)))
        return np.unique(
            np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1])
        ).tolist()

    def of_voxels(self, frames: Array) -> Array:
        """From (time, ...) to (..., coefficient)."""
        kept = frames if len(frames) == self.length else frames[self._frames]
        series = np.ascontiguousarray(np.moveaxis(kept - kept[0], 0, -1))
        fast = fft.dct(series, norm="ortho", overwrite_x=True)[..., self._first :]
        flat = fast.reshape(-1, self.count)
        return (flat - flat @ self._shared @ self._shared.T).reshape(fast.shape)

    def column(self, index: int) -> Array:
        """(slice, phase, coefficient)."""
        return self.of_voxels(self.columns.read(index))

    def power(self, values: Array, band: slice) -> Array:
        return np.vecdot(values[..., band], values[..., band]) / self.worth[band].sum()

    def _leading_components(self) -> Array:
        """Only those beyond the reach of noise, whose removal would lower its estimate."""
        count = max(_SAMPLED_COLUMNS, 20_000 // self.mask[0].size)
        chosen = self.spread_columns(count)
        step = math.ceil(self.mask[chosen].sum() / max(2000, _SAMPLED_VALUES // self.count))
        sample = np.concatenate(
            [self.of_voxels(self.columns.read(at)[:, self.mask[at]][:, ::step]) for at in chosen]
        )
        # Each voxel's own slow physiology would otherwise make components of the low frequencies.
        power = np.mean(unit_length(sample) ** 2, axis=0)
        colour = np.sqrt(ndimage.median_filter(power, 2 * (self.count // 16) + 1, mode="nearest"))
        sample = unit_length(divide_or_zero(sample, colour))
        is_wide = len(sample) < self.count
        powers, vectors = linalg.eigh(sample @ sample.T if is_wide else sample.T @ sample)
        most = min(_MOST_COMPONENTS, len(powers) // 8)
        # Marchenko and Pastur's edge, from the spread of the bulk, as voxels are not independent.
        bulk = powers[: len(powers) - most]
        edge = bulk.mean() * (1.1 + 1.4 * divide_or_zero(bulk.std(), bulk.mean())) ** 2
        leading = vectors[:, len(powers) - min(most, int((powers > edge).sum())) :]
        return np.linalg.qr(colour[:, None] * (sample.T @ leading if is_wide else leading))[0]


def unit_length(values: Array) -> Array:
    return values * divide_or_zero(np.float32(1), np.sqrt(np.vecdot(values, values)))[
        ..., None
    ].astype(np.float32)
