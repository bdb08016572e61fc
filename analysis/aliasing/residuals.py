"""Each voxel's cleaned time series, less the few that many voxels share.

This takes passes over the series that the audit itself does not need.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ammust.arrays import Array, divide_or_zero
from analysis.sources.images.source import ImageRun
from analysis.timeseries.cleaning import Cleaning
from analysis.timeseries.columns import Columns

_MOST_COMPONENTS = 10
_SAMPLED_VOXELS = 20_000


@dataclass(frozen=True, eq=False)
class Residuals:
    """Networks, breathing and motion have few time series, and thermal noise has many. So the
    leading principal components, `shared` as (time, component), take away what could mimic or
    dilute aliasing, and leave that. `columns` hold the cleaned frames."""

    columns: Columns
    mask: Array
    shared: Array

    @property
    def components(self) -> int:
        return self.shared.shape[1]

    def column(self, index: int) -> Array:
        """As (slice, phase, time), each of unit length, or zero outside the mask."""
        values = np.moveaxis(self.columns.read(index, len(self.shared)), 0, -1)
        return _unit_length(values - values @ self.shared @ self.shared.T)


def residuals_of(run: ImageRun, cleaning: Cleaning) -> Residuals:
    columns = Columns(run.series, run.protocol.order)
    mask = columns.turned(run.noisy.mask)
    stride = math.ceil(mask.sum() / _SAMPLED_VOXELS)
    products = np.zeros((cleaning.kept, cleaning.kept))
    for index, inside in enumerate(mask):
        frames = np.zeros((cleaning.kept, *inside.shape), np.float32)
        if inside.any():
            aligned = cleaning.aligned(columns.read(index)[:, inside].T, np.nonzero(inside)[0])
            cleaned = _unit_length(cleaning.cleaned(aligned))
            frames[:, inside] = cleaned.T
            products += cleaned[::stride].T @ cleaned[::stride]
        columns.write(index, frames)
    powers, components = linalg.eigh(products)
    # Filters and regression leave fewer independent frames than there are frames.
    independent = int((powers > 0.01 * powers.mean()).sum())
    count = min(_MOST_COMPONENTS, independent // 5)
    return Residuals(columns, mask, components[:, cleaning.kept - count :].astype(np.float32))


def _unit_length(values: Array) -> Array:
    return values * divide_or_zero(1.0, np.linalg.norm(values, axis=-1, keepdims=True))
