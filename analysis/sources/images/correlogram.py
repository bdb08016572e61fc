"""Squared correlation as a function of offset, and the test for a peak at the aliases' offsets.

The sign of an induced correlation follows the phases of the two voxels, so squares are summed.
For voxels a and b at some offset, and a' and b' a step further along the phase-encoding axis,

    contrast = r²(a, b) + r²(a', b') − r²(a, b') − r²(a', b).

Both halves use the same four voxels, so whatever belongs to a voxel alone cancels: its tissue,
its autocorrelation, its share in a global signal. The contrast's sum at the aliases' offsets is
compared with its scatter over the neighbouring offsets, which holds every dependence between
voxels, and the ripple that zero filling gives to all offsets.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ammust.arrays import Array, divide_or_zero
from analysis.sources.images.protocol import Offset

STEP = 2
# The squared correlation from which two voxels count as blurred together.
_BLURRED = 0.02
_FEWEST_SETS = 20
_FEWEST_NEIGHBOURS = 3


class Correlogram:
    """Sums over all pairs of voxels in one readout column, for each lag in slices and in rows.

    Arrays over offsets have the offset of 0 rows in their middle.
    """

    def __init__(self, rows: int, lags: Iterable[int]) -> None:
        self.rows = rows
        # Squared correlations and the number of pairs; contrasts and the number of sets of four.
        self._totals = {lag: np.zeros((4, rows, rows)) for lag in {0, *lags}}

    def add(self, courses: Array) -> None:
        """`courses` is (slice, row, time), each of unit length, or zero outside the object."""
        inside = np.asarray(courses.any(axis=-1), np.float32)
        both = inside[:, STEP:] * inside[:, :-STEP]
        for lag, (squares, pairs, contrasts, sets) in self._totals.items():
            first, second = slice(len(courses) - lag), slice(lag, None)
            square = (courses[first] @ courses[second].swapaxes(1, 2)) ** 2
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


@dataclass(frozen=True)
class Peak:
    """`excess` is the root of what the mean squared correlation at `offsets` has above its
    neighbours. `height` is the numerator of `t`. `p` is one-sided."""

    offsets: tuple[Offset, ...]
    excess: float
    height: float
    t: float
    degrees_of_freedom: float
    p: float


def peak_at(
    correlogram: Correlogram, offsets: Sequence[Offset], period: float, blurred_lags: Sequence[int]
) -> Peak | None:
    """None where the object leaves too few pairs at these offsets, or too few offsets between.

    At `blurred_lags`, smoothing makes a peak of its own around 0 rows, which is left out.
    """
    blur, places = correlogram.blur(), correlogram.offsets
    reach = STEP + len(blur) - 1
    tested, sums, neighbours = [], np.zeros(2), []
    for lag in sorted({offset.slices for offset in offsets}):
        contrasts, sets = correlogram.sums(lag)[2:]
        usable = sets >= _FEWEST_SETS
        if lag in blurred_lags:
            usable &= (np.abs(places) if lag else places) > reach + len(blur) - 1
        aliases = np.array([offset.rows for offset in offsets if offset.slices == lag])
        indices = np.round(aliases).astype(int) - places[0]
        if not (kept := usable[indices]).any():
            continue
        tested += [Offset(lag, float(rows)) for rows in aliases[kept]]
        sums += contrasts[indices[kept]].sum(), sets[indices[kept]].sum()
        distances = np.abs(places[:, None] - aliases)
        usable &= distances.min(axis=1) >= reach + 1
        usable &= distances[:, kept].min(axis=1) <= max(period / 2, 4 * reach)
        neighbours.append((places[usable], contrasts[usable], sets[usable]))
    if sum(len(each[0]) for each in neighbours) < _FEWEST_NEIGHBOURS:
        return None
    count = sum(sets.sum() for _, _, sets in neighbours)
    variance = sum((contrasts**2).sum() for _, contrasts, _ in neighbours) / count
    if not variance > 0:
        return None
    # Satterthwaite's degrees of freedom, for a weighted sum of correlated squares.
    freedom = count**2 / sum(sets @ _likeness(at, blur) ** 2 @ sets for at, _, sets in neighbours)
    height = sums[0] / math.sqrt(sums[1])
    t = height / math.sqrt(variance)
    excess = math.sqrt(max(sums[0], 0) / (2 * sums[1]))
    return Peak(tuple(tested), excess, height, t, freedom, float(special.stdtr(freedom, -t)))


def _likeness(places: Array, blur: Array) -> Array:
    """The correlation between the contrasts at these offsets, where nothing is aliased."""
    spread = np.r_[blur[:0:-1], blur]
    difference = np.zeros(2 * STEP + 1)
    difference[::STEP] = -1, 2, -1
    response = np.convolve(spread, difference)
    by_distance = np.correlate(response, response, "full")[len(response) - 1 :]
    distances = np.abs(np.subtract.outer(places, places)).clip(max=len(by_distance))
    return np.r_[by_distance / by_distance[0], 0][distances]
