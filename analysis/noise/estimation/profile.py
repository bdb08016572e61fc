"""The mean squared correlation of voxels in one readout column, at every offset between them.

Squares are used because an alias's sign follows the voxels' phases. Offsets do not wrap around the
image, which phase oversampling or a crop makes smaller than the encoded field of view.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ammust.arrays import Array, divide_or_zero
from ammust.threads import parallel_map
from analysis.noise.estimation.spectra import (
    FastFluctuations,
    spread_columns,
    thermal_share,
    unit_length,
)

# These limit the work. All distances in slices share the pairs; the favoured ones get the columns.
_SAMPLED_PAIRS = 60_000_000
_SAMPLED_VOXELS = 40_000
_FEWEST_COLUMNS = 6
_MOST_COEFFICIENTS = 192
# Below this, a mean of squares is too far from normal to test.
FEWEST_PAIRS = 60


@dataclass(frozen=True, eq=False)
class OffsetProfile:
    """Sums over pairs, as (column, distance in slices, offset in rows). The last axis runs from
    1 − `rows` to `rows` − 1. `chance` is the mean square for independent voxels.
    `signed` is the mean correlation itself within slices, by offset."""

    weighted_squares: Array
    weights: Array
    squared_weights: Array
    signed: Array
    chance: float

    @property
    def rows(self) -> int:
        return (self.weights.shape[2] + 1) // 2

    @property
    def pairs(self) -> Array:
        """The number of equally weighted pairs that would be as precise."""
        return divide_or_zero(self.weights.sum(axis=0) ** 2, self.squared_weights.sum(axis=0))

    @property
    def squares(self) -> Array:
        """Over all columns; NaN where there are too few pairs."""
        means = divide_or_zero(self.weighted_squares.sum(axis=0), self.weights.sum(axis=0))
        return np.where(self.pairs >= FEWEST_PAIRS, means, np.nan)


def measure_profile(fast: FastFluctuations, favoured: Collection[int] = ()) -> OffsetProfile:
    """Distance 0, and the `favoured` distances in slices, are measured in more columns."""
    slices = fast.mask.shape[1]
    voxels = fast.mask.sum(axis=(1, 2)).max()
    chosen = spread_columns(fast.mask, max(_FEWEST_COLUMNS, int(_SAMPLED_VOXELS // voxels)))
    whole = min(len(chosen), max(_FEWEST_COLUMNS, int(2 * _SAMPLED_PAIRS // voxels**2)))
    with_all_lags = {chosen[int((each + 0.5) * len(chosen) / whole)] for each in range(whole)}
    used = min(fast.count, _MOST_COEFFICIENTS)

    def of_column(index: int) -> Array:
        lags = range(slices) if index in with_all_lags else {0, *favoured}
        return _column_sums(fast.column(index)[..., -used:], fast.mask[index], lags)

    sums = np.stack(parallel_map(of_column, chosen), axis=1)
    signed = divide_or_zero(sums[3, :, 0].sum(axis=0), sums[1, :, 0].sum(axis=0))
    return OffsetProfile(sums[0], sums[1], sums[2], signed, 1 / float(fast.worth[-used:].sum()))


def _column_sums(values: Array, inside: Array, lags: Collection[int]) -> Array:
    slices, rows = inside.shape
    # A ghost or a vessel correlates the voxels that it dominates; an alias, the quiet ones too.
    share = thermal_share(values, inside)
    held_slices, held_rows = (np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0))
    box = np.s_[held_slices[0] : held_slices[-1] + 1, held_rows[0] : held_rows[-1] + 1]
    values = unit_length(values[box]) * share[box][..., None]
    weights = share[box] ** 2
    own = np.arange(weights.shape[1])
    offsets = (own - own[:, None] + rows - 1).ravel()
    sums = np.zeros((4, slices, 2 * rows - 1))
    for lag in lags:
        if (count := len(weights) - lag) <= 0:
            continue
        products = values[:count] @ values[lag:].mT
        by_rows = [
            np.einsum("zab,zab->ab", products, products),
            weights[:count].T @ weights[lag:],
            weights[:count].T ** 2 @ weights[lag:] ** 2,
        ]
        if not lag:
            by_rows.append(np.einsum("zab,za,zb->ab", products, share[box], share[box]))
        for at, each in enumerate(by_rows):
            sums[at, lag] = np.bincount(offsets, each.ravel(), 2 * rows - 1)
    return sums
