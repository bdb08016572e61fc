"""Squared correlation as a function of offset.

The sign of an induced correlation follows the phases of the two voxels, so squares are summed.
For voxels a and b at some offset, and a' and b' a step further along the phase-encoding axis,

    contrast = r²(a, b) + r²(a', b') − r²(a, b') − r²(a', b).

Both halves use the same four voxels, so whatever belongs to a voxel alone cancels.
"""

from collections.abc import Iterable

import numpy as np

from ammust.arrays import Array, divide_or_zero
from analysis.aliasing.residuals import Residuals
from analysis.sources.images.protocol import ImageProtocol

STEP = 2
# The squared correlation from which two voxels count as blurred together.
_BLURRED = 0.02
_FEWEST_SETS = 20


class Correlogram:
    """Sums over all pairs of voxels in one readout column, for each lag in slices and in rows.

    Arrays over offsets have the offset of 0 rows in their middle.
    """

    def __init__(self, rows: int, lags: Iterable[int]) -> None:
        self.rows = rows
        # Squared correlations and the number of pairs; contrasts and the number of sets of four.
        self._totals = {lag: np.zeros((4, rows, rows)) for lag in {0, *lags}}

    def add(self, time_series: Array) -> None:
        """`time_series` is (slice, row, time), each of unit length, or zero outside the object."""
        inside = np.asarray(time_series.any(axis=-1), np.float32)
        both = inside[:, STEP:] * inside[:, :-STEP]
        for lag, (squares, pairs, contrasts, sets) in self._totals.items():
            first, second = slice(len(time_series) - lag), slice(lag, None)
            square = (time_series[first] @ time_series[second].swapaxes(1, 2)) ** 2
            along_first = square[:, STEP:] - square[:, :-STEP]
            contrast = along_first[..., STEP:] - along_first[..., :-STEP]
            squares += square.sum(axis=0)
            pairs += inside[first].T @ inside[second]
            contrast *= both[first, :, None] * both[second, None]
            contrasts[STEP:, STEP:] += contrast.sum(axis=0)
            sets[STEP:, STEP:] += both[first].T @ both[second]

    @property
    def offsets(self) -> Array:
        return np.arange(1 - self.rows, self.rows)

    def sums(self, lag: int) -> Array:
        diagonals = -np.subtract.outer(*2 * [np.arange(self.rows)]).ravel() + self.rows - 1
        return np.array([np.bincount(diagonals, each.ravel()) for each in self._totals[lag]])

    def mean_squares(self, lag: int) -> Array:
        """NaN where too few pairs lie in the object."""
        squares, pairs = self.sums(lag)[:2]
        return np.where(pairs >= _FEWEST_SETS, divide_or_zero(squares, pairs), np.nan)

    def excess(self, lag: int) -> Array:
        """The mean square from 0 rows on, above what chance gives at most offsets."""
        means = self.mean_squares(lag)[self.rows - 1 :]
        if np.isnan(means).all():
            return np.zeros(self.rows)
        return np.nan_to_num(means - np.nanmedian(means))

    def is_blurred_over(self, lag: int) -> bool:
        """Whether voxels are correlated with those straight above them, `lag` slices away."""
        return lag == 0 or self.excess(lag)[0] > _BLURRED / 4

    def blur(self) -> Array:
        """The squared correlation of a voxel with itself and its next rows, while that matters."""
        excess = self.excess(0)
        return np.r_[1.0, excess[1 : max(1, int(np.argmax(excess < _BLURRED)))]]


def correlogram_of(residuals: Residuals, protocol: ImageProtocol) -> Correlogram:
    lags = [*protocol.band_lags, protocol.band_gap - 1] if protocol.multiband > 1 else []
    correlogram = Correlogram(protocol.rows, lags)
    for index in np.flatnonzero(residuals.mask.any(axis=(1, 2))).tolist():
        correlogram.add(residuals.column(index))
    return correlogram
