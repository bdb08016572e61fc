"""Whether the two halves of a run give the same thermal variance."""

import math
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array
from analysis.noise.estimation.neighbours import Neighbours
from analysis.noise.estimation.spectra import FastFluctuations, fast_fluctuations, spread_columns
from analysis.noise.estimation.variance import band_powers, thermal_variance

_SAMPLED_VALUES = 6_000_000
_FEWEST_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class _Slab:
    values: Array

    def read(self, index: int) -> Array:
        return self.values[index]


def change_between_halves(fast: FastFluctuations, neighbours: Neighbours) -> float:
    """The logarithm of the typical voxel's variance in the second half over that in the first.

    It is measured in central columns, and in every few slices of a large series.
    """
    columns, slices, rows = fast.mask.shape
    per_slice = rows * int(fast.frames[-1] + 1)
    width = min(columns, max(_FEWEST_COLUMNS, _SAMPLED_VALUES // (slices * per_slice)))
    step = math.ceil(width * slices * per_slice / _SAMPLED_VALUES)
    [centre] = spread_columns(fast.mask, 1)
    first = max(0, min(centre - width // 2, columns - width))
    chosen = np.s_[int(fast.mask[centre].sum(axis=1).argmax()) % step :: step]
    slab = _Slab(np.stack([fast.columns.read(first + at)[:, chosen] for at in range(width)]))
    mask = fast.mask[first : first + width, chosen]
    variances = []
    for frames in np.array_split(fast.frames, 2):
        half = fast_fluctuations(slab, mask, frames)
        powers = np.stack([band_powers(half, half.column(at)) for at in range(width)], axis=1)
        variances.append(thermal_variance(half, powers, neighbours)[mask])
    earlier, later = variances
    is_known = (earlier > 0) & (later > 0)
    return float(np.median(np.log(later[is_known] / earlier[is_known]))) if is_known.any() else 0.0
