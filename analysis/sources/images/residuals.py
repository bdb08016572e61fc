"""Each voxel's cleaned time course, less the few time courses that many voxels share."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ammust import InputError
from ammust.arrays import Array, divide_or_zero
from analysis.timeseries.columns import Columns

_MOST_COMPONENTS = 10
_SAMPLED_VOXELS = 20_000
# Of a voxel's intensity: what varies less is the rounding of single precision.
_CONSTANT = 1e-6


class Residuals:
    """Networks, breathing and motion have few time courses, and thermal noise has many. So the
    leading principal components take away what could mimic or dilute aliasing, and leave that.

    `clean(index, frames)` turns a column as (time, slice, phase) into its cleaned frames, which
    replace it in the file.
    """

    def __init__(
        self, columns: Columns, mask: Array, intensity: Array, clean: Callable[[int, Array], Array]
    ) -> None:
        self._columns, self.mask = columns, mask.copy()
        stride = math.ceil(max(self.mask.sum(), 1) / _SAMPLED_VOXELS)
        products = np.zeros(())
        for index, inside in enumerate(self.mask):
            frames = clean(index, columns.read(index))
            self.frames, lengths = len(frames), np.linalg.norm(frames, axis=0)
            inside &= lengths > _CONSTANT * math.sqrt(self.frames) * intensity[index]
            frames = (frames * divide_or_zero(inside, lengths)).astype(np.float32)
            columns.write(index, frames)
            sample = frames[:, inside][:, ::stride]
            products = products + sample @ sample.T
        if not self.mask.any():
            raise InputError(
                "No voxel of the object varies over time. Give a series of a whole run."
            )
        powers, components = linalg.eigh(products)
        # Filters and regression leave fewer independent frames than there are frames.
        independent = int((powers > 0.01 * powers.mean()).sum())
        self.components = min(_MOST_COMPONENTS, independent // 5)
        self._shared = components[:, self.frames - self.components :].astype(np.float32)

    def column(self, index: int) -> Array:
        """As (slice, phase, time), each of unit length, or zero outside the mask."""
        courses = np.moveaxis(self._columns.read(index, self.frames), 0, -1)
        courses = courses - courses @ self._shared @ self._shared.T
        return courses * divide_or_zero(1.0, np.linalg.norm(courses, axis=-1, keepdims=True))
